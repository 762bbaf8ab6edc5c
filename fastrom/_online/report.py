"""`Report`: the errors, speed and cost of what `reduce` found, and their summary as text."""

import math
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from fastrom._support.paths import PathLike, replacing

MOST_LISTED = 8  # fields in the summary, the worst first


@dataclass(frozen=True, repr=False)
class Report:
    """What `reduce` found. It prints as a summary, and shows as a page in a notebook.

    Attributes
    ----------
    errors : dict
        For each field and output, the largest of its `field_errors` on full runs of your own code
        that played no part in any choice. With `norm="state"`, the largest `relative_error`.
    error : float
        The largest of those.
    tolerance : float or dict
        What was asked for.
    speedup, speedup_with_states : float
        Over the faster of the full model and its trace: without decoding, and with every state
        decoded. They are NaN if there was no simulator to time.
    n_runs, n_probes : int
        The full runs used, and the short runs from states of our choosing.
    advice : str
        Where reduction does not pay, the one change most likely to help.
    online_seconds, full_seconds, offline_seconds : float
        Of a reduced solve, a full one, and the whole reduction.
    failures : list of str
        Why some full solves failed.
    """

    error: float
    tolerance: Any
    speedup: float
    choice: str  # the chosen model, in words
    advice: str
    online_seconds: float
    full_seconds: float
    offline_seconds: float
    failures: list[str]
    details: dict[str, Any] = field(default_factory=dict)  # for the page
    errors: dict[str, float] = field(default_factory=dict)
    speedup_with_states: float = math.nan
    n_runs: int = 0
    n_probes: int = 0

    def __post_init__(self) -> None:
        if not self.errors:  # Files of format version 2 have the one measure.
            object.__setattr__(self, "errors", {"state": self.error})

    def tolerance_of(self, name: str) -> float:
        """The tolerance of one field or output."""
        if isinstance(self.tolerance, dict):
            return self.details["tolerances"][name]
        return self.tolerance

    @property
    def worst_field(self) -> str:
        """The field or output whose error is largest beside its tolerance."""
        return max(self.errors, key=self._error_over_tolerance)

    @property
    def met(self) -> bool:
        """Whether each field and output is within its tolerance."""
        within = all(error <= self.tolerance_of(name) for name, error in self.errors.items())
        return within and self.error <= max(map(self.tolerance_of, self.errors))

    @property
    def break_even(self) -> float:
        """The number of solves after which the reduction has paid for itself, if it is `met`."""
        seconds_saved = self.full_seconds - self.online_seconds
        if seconds_saved > 0 and self.met:
            return math.ceil(self.offline_seconds / seconds_saved)
        return math.inf

    def save(self, path: PathLike) -> None:
        """Write the report as one self-contained HTML page.

        Parameters
        ----------
        path : path-like
            The file.

        Raises
        ------
        FastromError
            If the file cannot be written. An older file is then left intact.
        """
        with replacing(path) as temporary:
            temporary.write_text(self._page(whole=True), "utf-8")

    def summary(self) -> dict[str, str]:
        """The lines of the printed summary, by their labels.

        `load` calls it to find entries of the wrong type, so it should use every one.
        """
        lines = {
            "model": self.choice,
            "error": self._error_line(),
            "fields": self._fields_line(),
            "speed-up": self._speedup_line(),
            "offline": self._offline_line(),
            "failures": self._failures_line(),
            "advice": self.advice,
        }
        return {label: text for label, text in lines.items() if text}

    def _error_over_tolerance(self, name: str) -> float:
        return self.errors[name] / self.tolerance_of(name)

    def _error_line(self) -> str:
        """The worst field's error, and whether the tolerance is met."""
        worst = self.worst_field
        n_tests = len(self.details.get("test", ()))
        if math.isfinite(self.error):
            outcome = f"{self.errors[worst]:.1e}, the largest of {n_tests} unseen runs"
        else:
            outcome = f"the model fails in some of {n_tests} unseen runs"
        verdict = "met" if self.met else "missed"
        return f"{outcome}; the tolerance of {self.tolerance_of(worst):.1e} is {verdict}"

    def _fields_line(self) -> str:
        if len(self.errors) <= 1 or not math.isfinite(self.error):
            return ""
        ranked = sorted(self.errors, key=lambda name: -self._error_over_tolerance(name))
        return ", ".join(f"{name} {self.errors[name]:.1e}" for name in ranked[:MOST_LISTED])

    def _speedup_line(self) -> str:
        online = f"{1e3 * self.online_seconds:.3g} ms"
        with_states = ""
        if self.speedup_with_states > 0:
            with_states = f"; {self.speedup_with_states:.3g} times with the states"
        if not self.speedup > 0:  # It is NaN if there was no simulator to time.
            return f"unknown without the simulator; a solve takes {online}"
        full = f"{1e3 * self.full_seconds:.5g} ms"
        return f"{self.speedup:.3g} times, {online} against {full}{with_states}"

    def _offline_line(self) -> str:
        costs = [f"{self.offline_seconds:.0f} s"]
        if self.n_runs:
            costs.append(f"{self.n_runs} full runs")
        if self.n_probes != 0:
            costs.append(f"{self.n_probes:,} probes")
        if self.break_even < math.inf:
            costs.append(f"paid for after {self.break_even:.0f} solves")
        return ", ".join(costs)

    def _failures_line(self) -> str:
        if not self.failures:
            return ""
        return f"{len(self.failures)} full solves; the first: {self.failures[0]}"

    def __repr__(self) -> str:
        return "\n".join(f"{name:9} {text}" for name, text in self.summary().items())

    def _repr_html_(self) -> str:
        return self._page(whole=False)

    def _page(self, whole: bool) -> str:
        """The report as HTML: a `whole` document, or a fragment for a notebook."""
        return import_module("fastrom._exports.report_page").render(self, whole)
