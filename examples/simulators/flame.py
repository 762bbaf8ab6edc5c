"""A premixed hydrogen flame, in two or three dimensions, with the variables (T, H2, O2, H2O).

mu is the Arrhenius factor and the activation energy. Two inputs in [-1, 1] may move the inlet's
temperature and fuel.
"""

from functools import partial

import numpy as np

DIFFUSIVITY = 2.0
SPEED = 50.0
DENSITY = 1.39e-3
# Molecular weights.
W_H2 = 2.016
W_O2 = 31.9
W_H2O = 18.0
# The change of each variable per unit of reaction rate.
YIELDS = np.array([2 * W_H2O * 9800, -2 * W_H2, -W_O2, 2 * W_H2O]) / DENSITY
COLD = np.array([300.0, 0, 0, 0])


class Flame:
    """The flame on `nx` cells along the flow, and one or two numbers of cells across it."""

    def __init__(self, nx=64, *across):
        across = across or (32,)
        self.grid = (*across[::-1], nx)
        self.widths = [0.9 / n for n in self.grid[:-1]] + [1.8 / nx]
        thirds = np.meshgrid(*[3 * (np.arange(n) + 0.5) / n for n in self.grid[:-1]], indexing="ij")
        self.is_inlet = np.all([(third > 1) & (third <= 2) for third in thirds], axis=0)

    def initial_state(self, mu):
        return np.tile(COLD, np.prod(self.grid))

    def velocity(self, x, t, mu, u=(0.0, 0.0)):
        """Reaction, and then diffusion and convection along each axis by central differences."""
        w = x.reshape(*self.grid, 4)
        fuel = DENSITY * w[..., 1] / W_H2
        oxygen = DENSITY * w[..., 2] / W_O2
        reaction = mu[0] * fuel**2 * oxygen * np.exp(-mu[1] / (8.314 * w[..., 0]))
        rate = reaction[..., None] * YIELDS
        inlet = np.array([950 + 150 * u[0], 0.0282 + 0.0085 * u[1], 0.2259, 0])
        for axis, width in enumerate(self.widths):
            cells = np.moveaxis(w, axis, 0)
            padded = np.concatenate([cells[1:2], cells, cells[-2:-1]])
            is_along_flow = axis == len(self.grid) - 1
            if is_along_flow:
                edge = np.where(self.is_inlet[..., None], inlet, COLD)
                padded[0] = 8 / 3 * edge - 2 * cells[0] + cells[1] / 3
            change = DIFFUSIVITY / width**2 * (padded[2:] - 2 * cells + padded[:-2])
            if is_along_flow:
                change -= SPEED / (2 * width) * (padded[2:] - padded[:-2])
            rate += np.moveaxis(change, 0, axis)
        return rate.ravel()


def forcing(rng):
    """Random inputs as a function of t. Each is the mean of two sines, of 5 to 60 Hz."""
    rates = 2 * np.pi * rng.uniform(5, 60, (2, 2))
    phases = rng.uniform(0, 2 * np.pi, (2, 2))
    return partial(sines, rates, phases)


def sines(rates, phases, t):
    return np.sin(rates * t + phases).mean(axis=1)
