"""Shallow water in a rotating box. mu is gravity, the Coriolis rate and the hump's height."""

import numpy as np

from .finite_volumes import centres, rate_of_change


class ShallowWater:
    """Rusanov's flux on `n` by `n` cells, each with the depth and the two momenta."""

    def __init__(self, n=25):
        self.grid = (n, n)
        self.width = 10 / n
        self.x, self.y = np.meshgrid(centres(-5, 5, n), centres(-5, 5, n))

    def initial_state(self, mu):
        q = np.zeros((*self.grid, 3))
        q[..., 0] = 1 + mu[2] * np.exp(-((self.x - 1) ** 2) - (self.y - 1) ** 2)
        return q.ravel()

    def velocity(self, x, t, mu):
        g = mu[0]
        q = x.reshape(*self.grid, 3)

        def face_flux(left, right, direction):
            # Sums over the two sides. normal / roots is the Roe average of the normal velocity.
            flux = 0.0
            roots = 0.0
            normal = 0.0
            for side in left, right:
                h = side[..., 0]
                side_flux = side * (side[..., 1 + direction] / h)[..., None]
                side_flux[..., 1 + direction] += 0.5 * g * h**2
                flux = flux + side_flux
                roots = roots + np.sqrt(h)
                normal = normal + side[..., 1 + direction] / np.sqrt(h)
            speed = np.abs(normal / roots) + np.sqrt(g * (left[..., 0] + right[..., 0]) / 2)
            return 0.5 * (flux + speed[..., None] * (left - right))

        walls = [(0, 0), (0, -1), (1, 0), (1, -1)]
        rate = rate_of_change(q, [self.width] * 2, face_flux, walls)
        rate[..., 1] += mu[1] * q[..., 2] / q[..., 0]
        rate[..., 2] -= mu[1] * q[..., 1] / q[..., 0]
        return rate.ravel()
