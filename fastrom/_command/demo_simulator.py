"""A simulator in plain NumPy: a hot spot that drifts, spreads and radiates on a square plate."""

import numpy as np

N = 64
x, y = np.meshgrid(*[(np.arange(N) + 0.5) / N] * 2)


def initial_state(mu: np.ndarray) -> np.ndarray:
    return np.exp(-30 * ((x - 0.3) ** 2 + (y - 0.4) ** 2)).ravel()


def velocity(state: np.ndarray, t: float, mu: np.ndarray) -> np.ndarray:
    u = state.reshape(N, N)
    v = np.pad(u, 1, mode="edge")
    spread = (v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2] - 4 * u) * N**2
    drift = (u - v[1:-1, :-2]) * N
    return (mu[0] * spread - mu[1] * drift - u**4).ravel()
