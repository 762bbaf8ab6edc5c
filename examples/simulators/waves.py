"""Two kinds of travelling wave."""

import numpy as np
from scipy.ndimage import laplace


class Advection:
    """A pulse on a ring, by third-order upwinding. mu is its speed and its width."""

    def __init__(self, n=4000):
        self.x = np.arange(n) / n

    def initial_state(self, mu):
        return np.exp(-((np.sin(np.pi * (self.x - 0.25)) / (np.pi * mu[1])) ** 2))

    def velocity(self, w, t, mu):
        slope = (2 * np.roll(w, -1) + 3 * w - 6 * np.roll(w, 1) + np.roll(w, 2)) * (len(w) / 6)
        return -mu[0] * slope


class FitzHughNagumo:
    """A ring of excitation spreads from a corner. mu is the threshold and the recovery rate."""

    def __init__(self, n=96):
        self.grid = (n, n)
        self.width = 40 / n
        centres = (np.arange(n) + 0.5) * self.width
        self.x, self.y = np.meshgrid(centres, centres)

    def initial_state(self, mu):
        v = 0.5 - 0.5 * np.tanh(np.hypot(self.x, self.y) / 2 - 4)
        return np.concatenate([v.ravel(), np.zeros(v.size)])

    def velocity(self, x, t, mu):
        v, w = x.reshape(2, *self.grid)
        dv = laplace(v, mode="nearest") / self.width**2 + v * (v - mu[0]) * (1 - v) - w
        dw = mu[1] * (v - 2 * w)
        return np.concatenate([dv.ravel(), dw.ravel()])
