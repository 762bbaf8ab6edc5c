"""A simulator in plain NumPy: a hot spot that drifts, spreads and radiates on a square plate."""

import numpy as np

N = 64  # cells along each side
centres = (np.arange(N) + 0.5) / N
x, y = np.meshgrid(centres, centres)


def initial_state(mu: np.ndarray) -> np.ndarray:
    return np.exp(-30 * ((x - 0.3) ** 2 + (y - 0.4) ** 2)).ravel()


def velocity(state: np.ndarray, t: float, mu: np.ndarray) -> np.ndarray:
    """du/dt = mu[0] (u_xx + u_yy) - mu[1] u_x - u^4, with insulated edges and an upwind u_x."""
    u = state.reshape(N, N)
    v = np.pad(u, 1, mode="edge")  # with ghost cells
    spread = (v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2] - 4 * u) * N**2
    drift = (u - v[1:-1, :-2]) * N
    return (mu[0] * spread - mu[1] * drift - u**4).ravel()
