"""Input signals u(t), and the forms in which a user can pass them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastrom._support import checks
from fastrom._support.errors import InputError

from .names import in_order

# An excursion between two steps is worth a warning beyond this share of the signal's range.
LARGEST_MISSED_EXCURSION = 0.2


@dataclass(frozen=True)
class Signal:
    """The inputs u(t) of one solve, in one of three forms.

    It is a `function` of t; or samples joined by straight lines, as `times` and `values`,
    (time, input); or constant `values`, (input,).
    """

    n_inputs: int
    function: Callable[[float], Any] | None = None
    times: np.ndarray | None = None
    values: np.ndarray | None = None
    missed: str = ""  # a warning on what was lost when `sampled` made this signal

    @property
    def is_constant(self) -> bool:
        return self.function is None and self.times is None

    def at(self, times: np.ndarray) -> np.ndarray:
        """The values at `times`, (time, input)."""
        if self.function is not None:
            distinct, places = np.unique(times, return_inverse=True)
            return self._call_at(distinct.tolist())[places]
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
        """This signal as samples at `times`."""
        values = self.at(times)
        missed = self.missed_excursion(times, start=times[0])
        return Signal(self.n_inputs, times=times, values=values, missed=missed)

    def missed_excursion(self, times: np.ndarray, start: float) -> str:
        """A warning if the samples have a peak that steps from `start` to `times` miss, or ""."""
        if self.times is None or self.values is None:
            return ""
        step_times = np.unique(np.r_[start, times])
        first, end = np.searchsorted(self.times, step_times[[0, -1]])
        if first >= end or step_times.size < 2:
            return ""
        sample_times = self.times[first:end]
        samples = self.values[first:end]

        # Each sample is compared with the values at the two ends of the step that it falls in.
        step_values = self.at(step_times)
        steps = np.clip(np.searchsorted(step_times, sample_times) - 1, 0, step_times.size - 2)
        low, high = np.sort([step_values[steps], step_values[steps + 1]], axis=0)
        excursions = np.abs(samples - np.clip(samples, low, high))
        is_missed = excursions > LARGEST_MISSED_EXCURSION * self._ranges
        if not is_missed.any():
            return ""
        sample, i = np.argwhere(is_missed)[0]
        return (
            f"u[{i}] reaches {samples[sample, i]:g} at t = {sample_times[sample]:g}, between two "
            "steps that do not see it; shorten the steps there, with dt or times"
        )

    @cached_property
    def _ranges(self) -> np.ndarray:
        """The range of each input's samples, which is never below their round-off."""
        values = np.asarray(self.values)
        return np.ptp(values, axis=0) + 1e-12 * np.abs(values).max(axis=0)

    def _call_at(self, times: list[float]) -> np.ndarray:
        """The function's checked values, (time, input)."""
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
    """A checked signal, from a function of t, a pair (times, values), or constant values."""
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
        return Signal(n_inputs, function=value)
    if _is_samples(value):
        return _from_samples(value[0], value[1], n_inputs)
    return Signal(n_inputs, values=checks.vector(value, "inputs", n_inputs))


def as_signals(values: Any, n_inputs: int, count: int) -> list[Signal]:
    """The signals of `count` solves. `values` has one for each, or is one for them all."""
    if _is_one_signal(values, n_inputs):
        return [as_signal(values, n_inputs)] * count
    if len(values) != count:
        raise InputError(
            f"there are {len(values)} input signals for {count} parameters; give one for each, or "
            "one for all"
        )
    return [as_signal(value, n_inputs) for value in values]


def by_name(value: Any, names: tuple[str, ...]) -> Any:
    """A dict with a signal for each input, joined into one value that `as_signal` takes.

    Anything else is left as it is.
    """
    if not isinstance(value, Mapping):
        return value
    signals = [as_signal(entry, n_inputs=1) for entry in in_order(value, names, "inputs")]
    if all(signal.is_constant for signal in signals):
        return np.concatenate([signal.at(np.zeros(1))[0] for signal in signals])
    if any(signal.function is not None for signal in signals):
        return lambda t: np.concatenate([signal.at(np.array([t]))[0] for signal in signals])

    # Samples are joined at all their times, within the span that they share.
    grids = [signal.times for signal in signals if signal.times is not None]
    start = max(grid[0] for grid in grids)
    end = min(grid[-1] for grid in grids)
    times = np.unique(np.concatenate(grids))
    times = times[(times >= start) & (times <= end)]
    return times, np.hstack([signal.at(times) for signal in signals])


def _from_samples(times: Any, values: Any, n_inputs: int) -> Signal:
    """A checked signal from samples. The values of a single input may be flat."""
    times = checks.increasing(times, "the times of inputs")
    values = checks.finite_array(values, "the values of inputs")
    is_flat = n_inputs == 1 and values.shape == times.shape
    if values.shape != (times.size, n_inputs) and not is_flat:
        raise InputError(
            f"the values of inputs have shape {values.shape}; expected ({times.size}, "
            f"{n_inputs}), a row for each time"
        )
    return Signal(n_inputs, times=times, values=values.reshape(-1, n_inputs).copy())


def _is_samples(value: Any) -> bool:
    """Whether it has the form (times, values)."""
    return (
        isinstance(value, tuple | list)
        and len(value) == 2
        and all(isinstance(entry, list | tuple) or np.ndim(entry) > 0 for entry in value)
    )


def _is_one_signal(value: Any, n_inputs: int) -> bool:
    """Whether it is a single signal, rather than a sequence of them."""
    if not isinstance(value, list | tuple | np.ndarray):
        return True
    if isinstance(value, tuple) and _is_samples(value) and not any(map(_is_samples, value)):
        return True
    # With a single input, a list of numbers is a constant for each solve.
    return n_inputs > 1 and all(np.isscalar(entry) for entry in value)


NO_SIGNAL = Signal(0, values=np.empty(0))  # of a model without inputs
