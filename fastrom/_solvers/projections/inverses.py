"""The inverse of each member's p x p Newton matrix, which may serve several iterations."""

from typing import Any, NamedTuple

import numpy as np

from fastrom._solvers.state import record_type
from fastrom._support.jit import dot, fill, inlined, kernel, set_scaled

from .dense import solve_augmented

# An inverse serves while the stage's beta is within this share of its own.
SAME_BETA = 1e-3
# A saved Stepper holds these fields by name.
MADE_FOR = record_type(
    alpha="f8",  # 0 until there is an inverse
    beta="f8",
    last_size="f8",  # of the update before the last, which shows how well it serves
    is_stale="?",
)


class Inverses(NamedTuple):
    """Each member's inverse, the stage that it was made for, and room to make one."""

    made_for: np.ndarray  # (member,) of MADE_FOR
    matrices: np.ndarray  # (member, p, p)
    augmented: np.ndarray  # (p, 2 p)
    scales: np.ndarray  # (p,)

    @staticmethod
    def blank(count: int, p: int) -> "Inverses":
        return Inverses(
            made_for=np.zeros(count, dtype=MADE_FOR),
            matrices=np.zeros((count, p, p)),
            augmented=np.zeros((p, 2 * p)),
            scales=np.zeros(p),
        )


@inlined
def serves(inverses: Inverses, member: int, request: Any) -> bool:
    """Whether a member's inverse was made for a stage with the coefficients of `request`."""
    made_for = inverses.made_for[member]
    same_beta = abs(made_for.beta - request.beta) <= SAME_BETA * abs(request.beta)
    return made_for.alpha == request.alpha and same_beta


@kernel
def invert(matrix: np.ndarray, inverses: Inverses, member: int, request: Any) -> bool:
    """Keep the inverse of `matrix` for a member. Returns False if it is singular."""
    p = len(matrix)
    augmented = inverses.augmented
    for i in range(p):
        set_scaled(1.0, matrix[i], augmented[i, :p])
        fill(0.0, augmented[i, p:])
        augmented[i, p + i] = 1.0
    is_regular = solve_augmented(augmented, p, 2 * p, inverses.scales)
    for i in range(p):
        set_scaled(1.0, augmented[i, p:], inverses.matrices[member, i])
    made_for = inverses.made_for[member]
    made_for.alpha = request.alpha
    made_for.beta = request.beta
    made_for.is_stale = not is_regular
    return is_regular


@inlined
def newton_update(
    inverses: Inverses, member: int, projected_residual: np.ndarray, update: np.ndarray
) -> None:
    """update = -inverse @ projected_residual, where that vector, (p,), is to become zero."""
    inverse = inverses.matrices[member]
    for i in range(projected_residual.size):
        update[i] = -dot(inverse[i], projected_residual)
