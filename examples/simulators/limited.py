"""Second-order finite volumes with a slope limiter, whose fronts stay a few cells wide."""

import numpy as np

from .euler import GAMMA, conserved, face_flux, pressure


def face_values(cells):
    """The values on the left and on the right of each face, by van Leer's limiter.

    `cells` includes two ghost cells at each end.
    """
    behind = cells[1:-1] - cells[:-2]
    ahead = cells[2:] - cells[1:-1]
    product = np.maximum(behind * ahead, 0)
    half = product / np.where(product > 0, behind + ahead, 1)
    return (cells[1:-1] + half)[:-1], (cells[1:-1] - half)[1:]


class Limited:
    """A simulator whose step is as many of Heun's as its `fastest` wave asks for."""

    def step(self, x, t, mu):
        remaining = self.dt
        while remaining > 0:
            dt = min(remaining, 0.8 / (self.n * self.fastest(x, mu)))
            ahead = x + dt * self.velocity(x, t, mu)
            x = (x + ahead + dt * self.velocity(ahead, t, mu)) / 2
            remaining = remaining - dt
        return x

    def run(self, mu):
        states = [self.initial_state(mu)]
        for i in range(self.n_steps):
            states.append(self.step(states[-1], i * self.dt, mu))
        return np.array(states)


class BuckleyLeverett(Limited):
    """Water drives oil from a core. mu: the ratio of their viscosities, and the flow rate."""

    dt = 0.002
    n_steps = 200
    bounds = (0.25, 0.75), (0.8, 1.2)

    def __init__(self, n=2000):
        self.n = n

    def initial_state(self, mu):
        return np.zeros(self.n)

    def fastest(self, x, mu):
        return 3.5 * mu[1]

    def velocity(self, x, t, mu):
        water, _ = face_values(np.concatenate([[1.0, 1.0], x, x[-1:], x[-1:]]))
        return -self.n * mu[1] * np.diff(water**2 / (water**2 + mu[0] * (1 - water) ** 2))


class LimitedSod(Limited):
    """Sod's shock tube, as (cell, variable). mu is the density and the pressure on the left."""

    dt = 0.001
    n_steps = 200
    bounds = (0.8, 1.2), (0.8, 1.2)

    def __init__(self, n=2000):
        self.n = n
        self.cells = (n,)

    def initial_state(self, mu):
        is_left = np.arange(self.n) < self.n // 2
        density = np.where(is_left, mu[0], 0.125)
        p = np.where(is_left, mu[1], 0.1)
        return conserved(density, [0.0], p)

    def fastest(self, q, mu):
        return np.max(np.abs(q[:, 1] / q[:, 0]) + np.sqrt(GAMMA * pressure(q) / q[:, 0]))

    def velocity(self, q, t, mu):
        left, right = face_values(np.concatenate([q[:1], q[:1], q, q[-1:], q[-1:]]))
        return -self.n * np.diff(face_flux(left, right, direction=0), axis=0)
