"""The times of a solve, with its scheme."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fastrom._solvers.schemes import Multistep, resolve
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.memory import require_memory

SAME_TIME = 1e-6  # as a share of a step


@dataclass(frozen=True)
class TimeGrid:
    """A steady problem has the one time infinity."""

    times: np.ndarray
    scheme: str | Multistep
    reported: np.ndarray | None = None  # other times, at which the solution is wanted instead

    @property
    def steady(self) -> bool:
        return bool(np.isinf(self.times[0]))

    @property
    def output_times(self) -> np.ndarray:
        return self.times if self.reported is None else self.reported

    def own_steps(self, length: float) -> "TimeGrid":
        """For a problem that takes its own steps of `length`. Longer ones are divided."""
        if self.steady:
            raise InputError(
                "this model takes its own steps, and has no steady solve; pass n_steps"
            )
        if np.diff(self.times).max(initial=0) <= length * (1 + SAME_TIME):
            return TimeGrid(self.times, "step", self.reported)
        count = math.ceil(np.ptp(self.times) / length - SAME_TIME)
        require_memory(100 * count, f"{count:,} steps", "take fewer, or use a Stepper")
        knots = np.minimum(self.times[0] + length * np.arange(count + 1), self.times[-1])
        return TimeGrid(knots, "step", self.output_times)

    def kept_steps(self, every: int, first: int) -> np.ndarray:
        """Every `every`-th step, with all of the `first` ones and the last."""
        steps = np.arange(self.times.size)
        return steps[(steps % every == 0) | (steps <= first) | (steps == steps[-1])]


def time_grid(
    dt: float | None = None,
    n_steps: int | None = None,
    scheme: str | Multistep = "backward_euler",
    times: ArrayLike | None = None,
    steady: bool = False,
    t_eval: ArrayLike | None = None,
) -> TimeGrid:
    resolve(scheme)
    uniform = dt is not None or n_steps is not None
    if uniform + (times is not None) + bool(steady) != 1:
        raise InputError(
            f"got dt={dt!r}, n_steps={n_steps!r}, steady={steady!r} and "
            f"{'no ' * (times is None)}times; pass exactly one of: dt with n_steps, times, "
            "or steady=True"
        )
    if steady and t_eval is not None:
        raise InputError("a steady solve has no times; leave out t_eval")
    if steady:
        return TimeGrid(np.array([np.inf]), "backward_euler")
    if uniform:
        count = checks.integer(n_steps, "n_steps", minimum=0)
        require_memory(100 * count, f"n_steps={count:,}", "take fewer, or use a Stepper")
        times = checks.positive(dt, "dt") * np.arange(count + 1)
    steps = checks.increasing(times, "times")
    reported = None if t_eval is None else checks.increasing(t_eval, "t_eval")
    slack = 1e-9 * (steps[-1] - steps[0])
    if reported is not None and (
        reported[0] < steps[0] - slack or reported[-1] > steps[-1] + slack
    ):
        raise InputError(
            f"t_eval runs from {reported[0]:g} to {reported[-1]:g}, outside the steps' "
            f"{steps[0]:g} to {steps[-1]:g}; extend the steps"
        )
    return TimeGrid(steps, scheme, reported)


def scheme_to_json(scheme: str | Multistep) -> Any:
    return scheme if isinstance(scheme, str) else [list(scheme.alpha), list(scheme.beta)]


def scheme_from_json(data: Any) -> str | Multistep:
    scheme = data if isinstance(data, str) else Multistep(*data)
    resolve(scheme)
    return scheme


def interpolation(times: np.ndarray, at: np.ndarray, order: int) -> sp.csr_matrix:
    """The weights of the polynomials of degree `order` through the nearest of `times`."""
    after = np.clip(np.searchsorted(times, at), 1, max(times.size - 1, 1))
    columns, weights = np.zeros((at.size, order + 1), dtype=int), np.zeros((at.size, order + 1))
    weights[:, 0] = 1.0
    for count in range(2, min(order + 1, times.size) + 1):
        window = np.clip(after - (count + 1) // 2, 0, times.size - count)[:, None] + np.arange(
            count
        )
        found = lagrange_weights(times[window] - at[:, None])
        # Beside a very short step, a high degree would amplify the errors.
        posed = np.abs(found).sum(axis=1) <= 10
        columns[posed, :count], weights[posed, :count] = window[posed], found[posed]
    indptr = (order + 1) * np.arange(at.size + 1)
    return sp.csr_matrix((weights.ravel(), columns.ravel(), indptr), (at.size, times.size))


def nearest_places(times: np.ndarray, at: np.ndarray) -> np.ndarray:
    return np.searchsorted((times[1:] + times[:-1]) / 2, at)


def lagrange_weights(nodes: np.ndarray) -> np.ndarray:
    """For the value at zero, from each row of nodes. They are not finite where nodes coincide."""
    gaps = nodes[:, None, :] - nodes[:, :, None]
    with np.errstate(all="ignore"):
        return np.where(np.eye(nodes.shape[1], dtype=bool), 1.0, nodes[:, None, :] / gaps).prod(
            axis=2
        )
