"""Linear multistep methods, and the one-step methods that start them.

    sum_j alpha_j x^(n-j) = dt sum_j beta_j f(x^(n-j), t^(n-j))

Source: Lee and Carlberg, section 2; for order and zero-stability, Hairer, Norsett and Wanner,
"Solving Ordinary Differential Equations I", chapter III.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastrom._support import checks
from fastrom._support.errors import InputError

from .runge_kutta import RungeKutta, Stage


@dataclass(frozen=True)
class Multistep:
    """The method sum_j alpha[j] x^(n-j) = dt sum_j beta[j] f(x^(n-j)).

    Parameters
    ----------
    alpha, beta : sequence of float
        The coefficients, newest term first.

    Raises
    ------
    InputError
        If the method is not consistent and zero-stable.

    Examples
    --------
    >>> Multistep(alpha=(1, -4 / 3, 1 / 3), beta=(2 / 3, 0, 0)).order
    2
    """

    alpha: tuple[float, ...]
    beta: tuple[float, ...]

    def __post_init__(self) -> None:
        alpha = checks.vector(self.alpha, "alpha")
        beta = checks.vector(self.beta, "beta", alpha.size)
        if alpha.size < 2 or alpha[0] == 0:
            raise InputError(f"alpha={self.alpha} needs two or more entries, the first not zero")
        object.__setattr__(self, "alpha", tuple((alpha / alpha[0]).tolist()))
        object.__setattr__(self, "beta", tuple((beta / alpha[0]).tolist()))
        if self.order < 1:
            raise InputError(
                f"alpha={self.alpha}, beta={self.beta} is not a consistent method: it needs "
                "sum(alpha) = 0 and sum(beta) = -sum(j alpha[j]), with the newest term first"
            )
        roots = np.roots(self.alpha)
        on_circle = roots[np.abs(roots) > 1 - 1e-6]
        gaps = np.abs(on_circle[:, None] - on_circle) + np.eye(on_circle.size)
        if np.abs(roots).max() > 1 + 1e-6 or gaps.min() < 1e-6:
            raise InputError(
                f"alpha={self.alpha} is not zero-stable (its roots are {roots}), so the method "
                "diverges as dt shrinks; check the coefficients"
            )

    @cached_property
    def order(self) -> int:
        """The order of accuracy."""
        lags = -np.arange(len(self.alpha), dtype=float)
        terms = _order_conditions(lags[None], 2 * lags.size)[0] * (self.alpha + self.beta)
        satisfied = np.abs(terms.sum(axis=1)) <= 1e-9 * np.abs(terms).sum(axis=1)
        return int(np.argmin(satisfied)) - 1

    def coefficients(self, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """alpha and dt * beta for each row of times (t^n, t^(n-1), ...).

        On an uneven grid the nonzero coefficients change as little as keeps the order. For BDF
        and Adams methods that change is unique, and gives their usual variable-step forms.
        """
        steps = windows[:, :1] - windows[:, 1:2]
        lags = (windows - windows[:, :1]) / steps
        size = len(self.alpha)
        coefficients = np.tile(self.alpha + self.beta, (len(windows), 1))
        uneven = np.abs(lags + np.arange(size)).max(axis=1) > 1e-9
        if uneven.any():
            free = np.flatnonzero(coefficients[0])[1:]
            conditions = _order_conditions(lags[uneven], self.order)
            conditions /= np.abs(conditions).max(axis=2, keepdims=True)
            adjusted = coefficients[uneven][..., None]
            adjusted[:, free] -= np.linalg.pinv(conditions[..., free]) @ (conditions @ adjusted)
            if np.abs(conditions @ adjusted).max() > 1e-7:
                raise InputError(
                    f"{self} cannot keep order {self.order} on this uneven time grid; "
                    "use equal steps, or a BDF or Adams method"
                )
            coefficients[uneven] = adjusted[..., 0]
        return coefficients[:, :size], coefficients[:, size:] * steps


def _order_conditions(lags: np.ndarray, order: int) -> np.ndarray:
    """Rows that vanish on (alpha, beta) when the method is exact for t^0 ... t^order."""
    powers = np.arange(order + 1)[:, None]
    nodes = lags[:, None, :]
    return np.concatenate([nodes**powers, -powers * nodes ** np.maximum(powers - 1, 0)], axis=2)


def starter(method: Multistep, order: int) -> RungeKutta:
    """A one-step method of `order`: extrapolated Euler steps, implicit if `method` is."""
    levels = range(1, max(order, 1) + 1)
    is_implicit = method.beta[0] != 0
    stages: list[Stage] = []
    combination = [0.0]
    for level in levels:
        for substep in range(level):
            source = (0.0,) * (len(stages) if substep else 0)
            offset, states = (substep + 1) / level, (*source, 1.0)
            if is_implicit:
                stages.append(Stage(offset, states, implicit=1 / level))
            else:
                stages.append(Stage(offset, states, velocities=(*source, 1 / level)))
        weight = np.prod([level / (level - other) for other in levels if other != level])
        combination += [0.0] * (level - 1) + [float(weight)]
    if len(levels) > 1:
        stages.append(Stage(1.0, tuple(combination)))
    return RungeKutta(tuple(stages), len(levels))
