"""A tubular reactor: concentration, then temperature. The input is the flux of reactant."""

import numpy as np

N = 1000  # cells
PECLET = 25.0


def initial_state(mu):
    return np.ones(2 * N)


def transport(w, inflow):
    """The rate of change of w by convection and diffusion, with the flux `inflow` at the inlet."""
    inner = (w[1:] + w[:-1]) / 2 - N * np.diff(w) / PECLET
    return -N * np.diff(np.concatenate([[inflow], inner, w[-1:]]))


def velocity(x, t, mu, u):
    c = x[:N]
    temperature = x[N:]
    reaction = 0.15 * c * np.exp(25 - 25 / temperature)
    heating = reaction / 2 - 2.5 * (temperature - 1)
    return np.concatenate([transport(c, u[0]) - reaction, transport(temperature, 1.0) + heating])
