"""The Euler equations in one, two or three dimensions, with Rusanov's flux.

The last axis of a state q holds the density, the momentum in each direction, and the energy.
"""

import numpy as np

from .finite_volumes import centres, rate_of_change

GAMMA = 1.4


def conserved(density, velocity, p):
    """q from the density, a list of the velocity's components, and the pressure."""
    energy = p / (GAMMA - 1) + 0.5 * density * sum(v**2 for v in velocity)
    return np.stack(np.broadcast_arrays(density, *(density * v for v in velocity), energy), axis=-1)


def pressure(q):
    return (GAMMA - 1) * (q[..., -1] - 0.5 * (q[..., 1:-1] ** 2).sum(axis=-1) / q[..., 0])


def face_flux(left, right, direction):
    """The flux through the faces between two states, with the wave speed of their Roe average."""

    def side(q):
        """The flux, the root of the density, and that root times the velocity and the enthalpy."""
        density = q[..., 0]
        p = pressure(q)
        velocity = q[..., 1:-1] / density[..., None]
        flux = q * velocity[..., direction, None]
        flux[..., 1 + direction] += p
        flux[..., -1] += p * velocity[..., direction]
        root = np.sqrt(density)
        return flux, root, root[..., None] * velocity, (q[..., -1] + p) / root

    sums = (a + b for a, b in zip(side(left), side(right), strict=True))
    flux, roots, velocity, enthalpy = sums
    square = (velocity**2).sum(axis=-1) / roots**2
    speed = np.sqrt(square) + np.sqrt((GAMMA - 1) * (enthalpy / roots - 0.5 * square))
    return 0.5 * (flux + speed[..., None] * (left - right))


class Euler:
    """A gas in a box, with `n` cells along each of `dimensions` axes from `low` to `high`."""

    def __init__(self, n, dimensions, low, high, walls=()):
        self.grid = (n,) * dimensions
        self.walls = walls
        self.widths = [(high - low) / n] * dimensions
        axes = [centres(low, high, n)] * dimensions
        self.points = np.meshgrid(*axes, indexing="ij")[::-1]  # x first

    def velocity(self, x, t, mu):
        q = x.reshape(*self.grid, -1)
        return rate_of_change(q, self.widths, face_flux, self.walls).ravel()


class ShockTube(Euler):
    """A shock tube, which is Sod's by default. mu is the density and the pressure on the left."""

    def __init__(self, n=400, half_length=0.5, inflow=0.0, right=(0.125, 0.1)):
        super().__init__(n, dimensions=1, low=-half_length, high=half_length)
        self.inflow = inflow  # the velocity on the left
        self.right = right  # the density and the pressure on the right

    def initial_state(self, mu):
        is_left = self.points[0] < 0
        density = np.where(is_left, mu[0], self.right[0])
        p = np.where(is_left, mu[1], self.right[1])
        return conserved(density, [self.inflow * is_left], p).ravel()


class Riemann(Euler):
    """Four states that meet at (0.8, 0.8). mu is the north-east pressure and the inflow speed."""

    def __init__(self, n=256):
        super().__init__(n, dimensions=2, low=0.0, high=1.0)

    def initial_state(self, mu):
        east = self.points[0] > 0.8
        north = self.points[1] > 0.8
        corners = [east & north, east | north]
        density = np.select(corners, [1.5, 0.5321745374726118], 0.1379321110646287)
        p = np.select(corners, [mu[0], 0.2999082643462423], 0.029)
        return conserved(density, [mu[1] * ~east, mu[1] * ~north], p).ravel()


class Sedov(Euler):
    """One octant of a blast, whose energy is mu[0]."""

    def __init__(self, n=20):
        super().__init__(n, dimensions=3, low=0.0, high=0.4, walls=[(0, 0), (1, 0), (2, 0)])

    def initial_state(self, mu):
        inside = np.sqrt(sum(c**2 for c in self.points)) <= 0.06
        p = np.where(inside, 3 * (GAMMA - 1) * mu[0] / (4 * np.pi * 0.06**3), 2.5e-5)
        return conserved(1.0, [0.0] * 3, p).ravel()
