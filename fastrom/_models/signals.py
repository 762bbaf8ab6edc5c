"""Input signals u(t)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastrom._support import checks
from fastrom._support.errors import InputError

from .names import in_order

LOST = 0.2  # of a signal's range: an excursion between two steps that is worth a warning


@dataclass(frozen=True)
class Signal:
    """A function, samples joined by straight lines, or (without `times`) constant `values`."""

    n_inputs: int
    function: Callable[[float], Any] | None = None
    times: np.ndarray | None = None
    values: np.ndarray | None = None
    missed: str = ""  # what was lost in sampling it

    @property
    def is_constant(self) -> bool:
        return self.function is None and self.times is None

    def at(self, times: np.ndarray) -> np.ndarray:
        """(time, input)"""
        if self.function is not None:
            distinct, places = np.unique(times, return_inverse=True)
            return self._called(distinct.tolist())[places]
        assert self.values is not None
        if self.times is None:
            return np.tile(self.values, (times.size, 1))
        # Steps that were rounded to float32 may end just beyond the samples.
        slack = max(1e-6 * np.ptp(self.times), 1e-9 * np.abs(self.times).max())
        if times.min() < self.times[0] - slack or times.max() > self.times[-1] + slack:
            raise InputError(
                f"the inputs are sampled from t = {self.times[0]:g} to {self.times[-1]:g}, which "
                f"does not cover the solve's {times.min():g} to {times.max():g}; extend the "
                "samples"
            )
        return np.stack([np.interp(times, self.times, column) for column in self.values.T], axis=1)

    def sampled(self, times: np.ndarray) -> "Signal":
        return Signal(self.n_inputs, None, times, self.at(times), self.passed_over(times, times[0]))

    def passed_over(self, times: np.ndarray, start: float) -> str:
        """A sentence if the samples show something that reading them at `times` loses."""
        if self.times is None or self.values is None:
            return ""
        read = np.unique(np.r_[start, times])
        first, end = np.searchsorted(self.times, read[[0, -1]])
        if first >= end or read.size < 2:
            return ""
        own, seen = self.values[first:end], self.at(read)
        before = np.clip(np.searchsorted(read, self.times[first:end]) - 1, 0, read.size - 2)
        ends = np.sort([seen[before], seen[before + 1]], axis=0)
        beyond = np.abs(own - np.clip(own, ends[0], ends[1])) > LOST * self._ranges
        for sample, i in np.argwhere(beyond)[:1]:
            return (
                f"u[{i}] reaches {own[sample, i]:g} at t = {self.times[first + sample]:g}, "
                "between two "
                "steps that do not see it; shorten the steps there, with dt or times"
            )
        return ""

    @cached_property
    def _ranges(self) -> np.ndarray:
        values = np.asarray(self.values)
        return np.ptp(values, axis=0) + 1e-12 * np.abs(values).max(axis=0)

    def _called(self, times: list[float]) -> np.ndarray:
        assert self.function is not None
        table = np.empty((len(times), self.n_inputs))
        for i, t in enumerate(times):
            try:
                value = self.function(t)
            except Exception as error:
                raise InputError(
                    f"inputs({t:g}) raised {error!r}; the signal must cover the whole span"
                ) from error
            if not (type(value) is float and self.n_inputs == 1):  # The usual case is quick.
                value = checks.real_array(value, f"inputs({t:g})")
                if value.size != self.n_inputs:
                    raise InputError(
                        f"inputs({t:g}) has shape {value.shape}, but the model has "
                        f"{self.n_inputs} inputs"
                    )
                value = value.ravel()
            table[i] = value
        if not np.isfinite(table).all():
            first = int(np.argwhere(~np.isfinite(table))[0, 0])
            raise InputError(
                f"inputs({times[first]:g}) is {table[first].tolist()}; it must be finite"
            )
        return table


def as_signal(value: Any, n_inputs: int) -> Signal:
    if isinstance(value, Signal) and value.n_inputs == n_inputs:
        return value
    if n_inputs == 0:
        if value is not None:
            raise InputError(
                "inputs were given, but the model has none; pass n_inputs to FunctionModel, with "
                "velocity(x, t, mu, u)"
            )
        return NO_SIGNAL
    if value is None:
        raise InputError(
            f"the model has {n_inputs} inputs; pass inputs= as a function of t, as (times, "
            "values), or as constant values"
        )
    if isinstance(value, Signal):
        value = value.times, value.values
    if callable(value):
        return Signal(n_inputs, value)
    if not _is_sampled(value):
        return Signal(n_inputs, values=checks.vector(value, "inputs", n_inputs))
    times = checks.increasing(value[0], "the times of inputs")
    values = checks.finite_array(value[1], "the values of inputs")
    if values.shape != (times.size, n_inputs) and (n_inputs > 1 or values.shape != times.shape):
        raise InputError(
            f"the values of inputs have shape {values.shape}; expected ({times.size}, "
            f"{n_inputs}), a row for each time"
        )
    return Signal(n_inputs, None, times, values.reshape(-1, n_inputs).copy())


def as_signals(values: Any, n_inputs: int, count: int) -> list[Signal]:
    """From one signal for each of `count` solves, or one for them all."""
    is_one_pair = (
        isinstance(values, tuple) and _is_sampled(values) and not any(map(_is_sampled, values))
    )
    is_one_vector = (
        n_inputs > 1
        and isinstance(values, list | tuple | np.ndarray)
        and all(np.isscalar(v) for v in values)
    )
    if not isinstance(values, list | tuple | np.ndarray) or is_one_pair or is_one_vector:
        return [as_signal(values, n_inputs)] * count
    if len(values) != count:
        raise InputError(
            f"there are {len(values)} input signals for {count} parameters; give one for each, or "
            "one for all"
        )
    return [as_signal(value, n_inputs) for value in values]


def by_name(value: Any, names: tuple[str, ...]) -> Any:
    """One signal from a dict that has one for each input. Anything else is left as it is."""
    if not isinstance(value, Mapping):
        return value
    parts = [as_signal(each, 1) for each in in_order(value, names, "inputs")]
    if all(part.is_constant for part in parts):
        return np.concatenate([part.at(np.zeros(1))[0] for part in parts])
    if all(part.function is None for part in parts):
        clocks = [part.times for part in parts if part.times is not None]
        times = np.unique(np.concatenate(clocks))
        times = times[(times >= max(c[0] for c in clocks)) & (times <= min(c[-1] for c in clocks))]
        return times, np.hstack([part.at(times) for part in parts])
    return lambda t: np.concatenate([part.at(np.array([t]))[0] for part in parts])


def _is_sampled(value: Any) -> bool:
    return (
        isinstance(value, tuple | list)
        and len(value) == 2
        and all(isinstance(part, list | tuple) or np.ndim(part) > 0 for part in value)
    )


NO_SIGNAL = Signal(0, values=np.empty(0))
