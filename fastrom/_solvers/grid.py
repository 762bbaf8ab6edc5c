"""The times of a solve, with its scheme."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._solvers.schemes import Multistep, resolve
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.memory import require_memory


@dataclass(frozen=True)
class TimeGrid:
    """A steady problem has the one time infinity."""

    times: np.ndarray
    scheme: str | Multistep

    @property
    def steady(self) -> bool:
        return bool(np.isinf(self.times[0]))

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
) -> TimeGrid:
    resolve(scheme)
    uniform = dt is not None or n_steps is not None
    if uniform + (times is not None) + bool(steady) != 1:
        raise InputError(
            f"got dt={dt!r}, n_steps={n_steps!r}, steady={steady!r} and "
            f"{'no ' * (times is None)}times; pass exactly one of: dt with n_steps, times, "
            "or steady=True"
        )
    if steady:
        return TimeGrid(np.array([np.inf]), "backward_euler")
    if uniform:
        count = checks.integer(n_steps, "n_steps", minimum=0)
        require_memory(100 * count, f"n_steps={count:,}", "take fewer, or use a Stepper")
        times = checks.positive(dt, "dt") * np.arange(count + 1)
    return TimeGrid(increasing(times, "times"), scheme)


def increasing(times: Any, name: str) -> np.ndarray:
    array = checks.vector(times, name)
    if array.size == 0:
        raise InputError(f"{name} is empty; it needs at least the starting time")
    backwards = np.flatnonzero(np.diff(array) <= 0)
    if backwards.size:
        i = backwards[0]
        raise InputError(
            f"{name} must increase, but entry {i} is {array[i]} and the next is {array[i + 1]}"
        )
    return array


def scheme_to_json(scheme: str | Multistep) -> Any:
    return scheme if isinstance(scheme, str) else [list(scheme.alpha), list(scheme.beta)]


def scheme_from_json(data: Any) -> str | Multistep:
    scheme = data if isinstance(data, str) else Multistep(*data)
    resolve(scheme)
    return scheme
