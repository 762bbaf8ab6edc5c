"""Time loops as the simulators' authors would write them, in NumPy, SciPy or Numba."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from examples.simulators.euler import GAMMA

Rate = Callable[[np.ndarray, float], np.ndarray]


def explicit(
    rate: Rate, x: np.ndarray, dt: float, n_steps: int, scheme: str, every: int = 1
) -> np.ndarray:
    states = np.empty((n_steps // every + 1, x.size))
    states[0] = x
    for step in range(n_steps):
        t = step * dt
        k1 = rate(x, t)
        if scheme == "forward_euler":
            x = x + dt * k1
        elif scheme == "ssprk3":
            first = x + dt * k1
            second = 0.75 * x + 0.25 * (first + dt * rate(first, t + dt))
            x = x / 3 + 2 / 3 * (second + dt * rate(second, t + dt / 2))
        else:
            k2 = rate(x + dt / 2 * k1, t + dt / 2)
            k3 = rate(x + dt / 2 * k2, t + dt / 2)
            x = x + dt / 6 * (k1 + 2 * (k2 + k3) + rate(x + dt * k3, t + dt))
        if (step + 1) % every == 0:
            states[(step + 1) // every] = x
    return states


def riemann_in_numba(n: int) -> Callable[..., np.ndarray]:
    """The velocity of `Riemann(n)`, with each cell's quantities and each face's flux found once."""
    cells = np.empty((n, n, 5))

    def velocity(x: np.ndarray, *_: Any) -> np.ndarray:
        return _euler_2d(x.reshape(n, n, 4), cells).ravel()

    return velocity


@numba.njit(fastmath=True, inline="always")
def _face(a: Any, b: Any, ca: Any, cb: Any, normal: int) -> tuple[float, float, float, float]:
    per_roots = 1 / (ca[0] + cb[0])
    u, v = (ca[0] * ca[1] + cb[0] * cb[1]) * per_roots, (ca[0] * ca[2] + cb[0] * cb[2]) * per_roots
    square = u * u + v * v
    speed = math.sqrt(square) + math.sqrt(
        (GAMMA - 1) * ((ca[4] + cb[4]) * per_roots - 0.5 * square)
    )
    va, vb, p = ca[normal], cb[normal], ca[3] + cb[3]
    return (
        0.5 * (a[0] * va + b[0] * vb + speed * (a[0] - b[0])),
        0.5 * (a[1] * va + b[1] * vb + (normal == 1) * p + speed * (a[1] - b[1])),
        0.5 * (a[2] * va + b[2] * vb + (normal == 2) * p + speed * (a[2] - b[2])),
        0.5 * ((a[3] + ca[3]) * va + (b[3] + cb[3]) * vb + speed * (a[3] - b[3])),
    )


@numba.njit(fastmath=True)
def _euler_2d(q: np.ndarray, cells: np.ndarray) -> np.ndarray:
    n, rate, below = len(q), np.empty_like(q), np.empty((len(q), 4))
    for j in range(n):
        for i in range(n):
            density, x_momentum, y_momentum, energy = q[j, i, 0], q[j, i, 1], q[j, i, 2], q[j, i, 3]
            root, u, v = math.sqrt(density), x_momentum / density, y_momentum / density
            p = (GAMMA - 1) * (energy - 0.5 * (x_momentum * u + y_momentum * v))
            cells[j, i, 0], cells[j, i, 1], cells[j, i, 2] = root, u, v
            cells[j, i, 3], cells[j, i, 4] = p, (energy + p) / root
    for i in range(n):
        below[i, 0], below[i, 1], below[i, 2], below[i, 3] = _face(
            q[0, i], q[0, i], cells[0, i], cells[0, i], 2
        )
    for j in range(n):
        west, up = _face(q[j, 0], q[j, 0], cells[j, 0], cells[j, 0], 1), min(j + 1, n - 1)
        for i in range(n):
            right = min(i + 1, n - 1)
            east = _face(q[j, i], q[j, right], cells[j, i], cells[j, right], 1)
            north = _face(q[j, i], q[up, i], cells[j, i], cells[up, i], 2)
            for c in range(4):
                rate[j, i, c] = n * (west[c] - east[c] + below[i, c] - north[c])
                below[i, c] = north[c]
            west = east
    return rate
