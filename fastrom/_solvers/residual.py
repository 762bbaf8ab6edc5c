"""The residual of one stage of a time scheme.

For a linear multistep scheme on the model x' = f, the paper writes

    r^n(x) = alpha_0 x - dt beta_0 f(x, t^n) + sum_j (alpha_j x^(n-j) - dt beta_j f^(n-j))

Here `alpha` is alpha_0, `beta` is dt beta_0, and `past_terms` is the sum over the earlier steps.
With a mass matrix the state is M x. Manifold Galerkin applies the same formula to z and z'.

Source: Lee and Carlberg, section 2.
"""

from typing import Any

import numpy as np

from fastrom._support.jit import inlined

from .state import LAST_DIGITS


@inlined
def stage_residual(
    request: Any, state: np.ndarray, velocity: np.ndarray, past_terms: np.ndarray, out: np.ndarray
) -> None:
    """out = r, with the coefficients of `request`."""
    alpha = request.alpha
    beta = request.beta
    for i in range(out.size):
        out[i] = alpha * state[i] - beta * velocity[i] + past_terms[i]


@inlined
def implied_velocity(
    request: Any, state: np.ndarray, past_terms: np.ndarray, velocity: np.ndarray
) -> None:
    """Replace a velocity from before the last update by the one that makes r zero.

    On a very short step that quotient is mostly round-off, and the evaluated one stays.
    """
    alpha = request.alpha
    inverse_beta = 1.0 / request.beta
    for i in range(velocity.size):
        implied = (alpha * state[i] + past_terms[i]) * inverse_beta
        round_off = 4 * LAST_DIGITS * abs(past_terms[i] * inverse_beta)
        velocity[i] = implied if abs(implied - velocity[i]) > round_off else velocity[i]
