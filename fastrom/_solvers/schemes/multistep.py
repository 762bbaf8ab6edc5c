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
        self._check_zero_stability()

    def _check_zero_stability(self) -> None:
        """The roots of alpha must lie in the unit disc, and those on its edge must be simple."""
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
        conditions = _order_conditions(lags[None], order=2 * lags.size)[0]
        terms = conditions * (*self.alpha, *self.beta)
        satisfied = np.abs(terms.sum(axis=1)) <= 1e-9 * np.abs(terms).sum(axis=1)
        first_inexact_power = int(np.argmin(satisfied))
        return first_inexact_power - 1

    def coefficients(self, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """alpha and dt * beta for each row of times (t^n, t^(n-1), ...).

        On an uneven grid the nonzero coefficients change as little as keeps the order. For BDF
        and Adams methods that change is unique, and gives their usual variable-step forms.
        """
        dt = windows[:, :1] - windows[:, 1:2]
        lags = (windows - windows[:, :1]) / dt
        size = len(self.alpha)
        coefficients = np.tile((*self.alpha, *self.beta), (len(windows), 1))
        uneven = np.abs(lags + np.arange(size)).max(axis=1) > 1e-9
        if uneven.any():
            coefficients[uneven] = self._keeping_order(coefficients[uneven], lags[uneven])
        return coefficients[:, :size], coefficients[:, size:] * dt

    def _keeping_order(self, coefficients: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """The rows of (alpha, beta) nearest to `coefficients` that have the order at `lags`."""
        free = np.flatnonzero(coefficients[0])[1:]  # alpha_0 stays 1, and zeros stay zero.
        conditions = _order_conditions(lags, self.order)
        conditions /= np.abs(conditions).max(axis=2, keepdims=True)
        adjusted = coefficients[..., None].copy()
        adjusted[:, free] -= np.linalg.pinv(conditions[..., free]) @ (conditions @ adjusted)
        if np.abs(conditions @ adjusted).max() > 1e-7:
            raise InputError(
                f"{self} cannot keep order {self.order} on this uneven time grid; "
                "use equal steps, or a BDF or Adams method"
            )
        return adjusted[..., 0]


def _order_conditions(lags: np.ndarray, order: int) -> np.ndarray:
    """Rows that vanish on (alpha, beta) when the method is exact for t^0 ... t^order.

    `lags`, (step, j), is (t^(n-j) - t^n) / dt. The result is (step, power, coefficient).
    """
    powers = np.arange(order + 1)[:, None]
    nodes = lags[:, None, :]
    on_alpha = nodes**powers
    on_beta = -powers * nodes ** np.maximum(powers - 1, 0)
    return np.concatenate([on_alpha, on_beta], axis=2)


def starter(method: Multistep, order: int) -> RungeKutta:
    """A one-step method of `order`: extrapolated Euler steps, implicit if `method` is.

    Level k crosses the step in k Euler substeps. A last stage extrapolates the ends of the levels
    to substeps of length zero.
    """
    levels = range(1, max(order, 1) + 1)
    is_implicit = method.beta[0] != 0
    stages: list[Stage] = []
    combination = [0.0]  # the last stage's weights of the start and of each other stage
    for level in levels:
        for substep in range(level):
            # A level's first substep leaves from the step's start, and others from the last stage.
            source = len(stages) if substep else 0
            skipped = (0.0,) * source
            offset = (substep + 1) / level
            states = (*skipped, 1.0)
            if is_implicit:
                stages.append(Stage(offset, states, implicit=1 / level))
            else:
                stages.append(Stage(offset, states, velocities=(*skipped, 1 / level)))
        weight = np.prod([level / (level - other) for other in levels if other != level])
        combination += [0.0] * (level - 1) + [float(weight)]
    if len(levels) > 1:
        stages.append(Stage(offset=1.0, states=tuple(combination)))
    return RungeKutta(tuple(stages), order=len(levels))
