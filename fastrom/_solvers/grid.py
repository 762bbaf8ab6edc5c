"""The times of a solve with its scheme, and interpolation between them."""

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

SAME_TIME = 1e-6  # Times that differ by less than this share of a step count as one.
BYTES_PER_STEP = 100
# Beside a very short step, a high degree would amplify errors. This limits the sum of |weights|.
LARGEST_INTERPOLATION_GAIN = 10


@dataclass(frozen=True)
class TimeGrid:
    """The times that a solve steps through, and its scheme.

    A steady problem has the one time infinity.
    """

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
        """The grid of a problem that takes its own steps of `length`. Longer ones are divided."""
        if self.steady:
            raise InputError(
                "this model takes its own steps, and has no steady solve; pass n_steps"
            )
        if np.diff(self.times).max(initial=0) <= length * (1 + SAME_TIME):
            return TimeGrid(self.times, "step", reported=self.reported)
        count = math.ceil(np.ptp(self.times) / length - SAME_TIME)
        require_memory(BYTES_PER_STEP * count, f"{count:,} steps", "take fewer, or use a Stepper")
        times = np.minimum(self.times[0] + length * np.arange(count + 1), self.times[-1])
        return TimeGrid(times, "step", reported=self.output_times)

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
    """The grid that the time arguments of `solve` describe, once they are checked."""
    resolve(scheme)  # It raises for an unknown name.
    is_uniform = dt is not None or n_steps is not None
    choices = [is_uniform, times is not None, bool(steady)]
    if choices.count(True) != 1:
        got_times = "no times" if times is None else "times"
        raise InputError(
            f"got dt={dt!r}, n_steps={n_steps!r}, steady={steady!r} and {got_times}; "
            "pass exactly one of: dt with n_steps, times, or steady=True"
        )
    if steady:
        if t_eval is not None:
            raise InputError("a steady solve has no times; leave out t_eval")
        return TimeGrid(np.array([np.inf]), "backward_euler")

    if is_uniform:
        count = checks.integer(n_steps, "n_steps", minimum=0)
        require_memory(BYTES_PER_STEP * count, f"n_steps={count:,}", "take fewer, or use a Stepper")
        times = checks.positive(dt, "dt") * np.arange(count + 1)
    step_times = checks.increasing(times, "times")
    reported = None if t_eval is None else _checked_t_eval(t_eval, step_times)
    return TimeGrid(step_times, scheme, reported)


def _checked_t_eval(t_eval: ArrayLike, step_times: np.ndarray) -> np.ndarray:
    """`t_eval` as an array, which must lie within the span of the steps."""
    reported = checks.increasing(t_eval, "t_eval")
    start = step_times[0]
    end = step_times[-1]
    slack = 1e-9 * (end - start)
    if reported[0] < start - slack or reported[-1] > end + slack:
        raise InputError(
            f"t_eval runs from {reported[0]:g} to {reported[-1]:g}, outside the steps' "
            f"{start:g} to {end:g}; extend the steps"
        )
    return reported


def scheme_to_json(scheme: str | Multistep) -> Any:
    """A scheme as files keep it: its name, or its coefficients [alpha, beta]."""
    return scheme if isinstance(scheme, str) else [list(scheme.alpha), list(scheme.beta)]


def scheme_from_json(data: Any) -> str | Multistep:
    """The inverse of `scheme_to_json`."""
    scheme = data if isinstance(data, str) else Multistep(*data)
    resolve(scheme)  # It raises for an unknown name.
    return scheme


def interpolation(times: np.ndarray, at: np.ndarray, order: int) -> sp.csr_matrix:
    """The matrix, (at, time), that takes values at `times` to values at the times `at`.

    Each row is a polynomial through the nearest times. Its degree is `order`, or else the highest
    that is well conditioned.
    """
    derived_from_mus = np.clip(np.searchsorted(times, at), 1, max(times.size - 1, 1))
    columns = np.zeros((at.size, order + 1), dtype=int)
    weights = np.zeros((at.size, order + 1))
    weights[:, 0] = 1.0
    for n_points in range(2, min(order + 1, times.size) + 1):
        first = np.clip(derived_from_mus - (n_points + 1) // 2, 0, times.size - n_points)
        window = first[:, None] + np.arange(n_points)
        candidates = lagrange_weights(times[window] - at[:, None])
        well_posed = np.abs(candidates).sum(axis=1) <= LARGEST_INTERPOLATION_GAIN
        columns[well_posed, :n_points] = window[well_posed]
        weights[well_posed, :n_points] = candidates[well_posed]
    indptr = (order + 1) * np.arange(at.size + 1)
    return sp.csr_matrix((weights.ravel(), columns.ravel(), indptr), (at.size, times.size))


def nearest_indices(times: np.ndarray, at: np.ndarray) -> np.ndarray:
    """For each of `at`, the index of the nearest of `times`."""
    midpoints = (times[1:] + times[:-1]) / 2
    return np.searchsorted(midpoints, at)


def lagrange_weights(nodes: np.ndarray) -> np.ndarray:
    """The weights that give a polynomial's value at zero from its values at `nodes`.

    Both are (polynomial, node). The weights are not finite where nodes coincide.
    """
    gaps = nodes[:, None, :] - nodes[:, :, None]
    same_node = np.eye(nodes.shape[1], dtype=bool)
    with np.errstate(all="ignore"):
        factors = np.where(same_node, 1.0, nodes[:, None, :] / gaps)
        return factors.prod(axis=2)
