"""What `reduce` found."""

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
    choice: str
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
        return (
            self.details["tolerances"][name] if isinstance(self.tolerance, dict) else self.tolerance
        )

    @property
    def worst_field(self) -> str:
        return max(self.errors, key=lambda name: self.errors[name] / self.tolerance_of(name))

    @property
    def met(self) -> bool:
        """Whether each field and output is within its tolerance."""
        within = all(error <= self.tolerance_of(name) for name, error in self.errors.items())
        return within and self.error <= max(map(self.tolerance_of, self.errors))

    @property
    def break_even(self) -> float:
        """The number of solves after which the reduction has paid for itself, if it is `met`."""
        saved = self.full_seconds - self.online_seconds
        return math.ceil(self.offline_seconds / saved) if saved > 0 and self.met else math.inf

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
        tests, worst = len(self.details.get("test", ())), self.worst_field
        outcome = (
            f"{self.errors[worst]:.1e}, the largest of"
            if math.isfinite(self.error)
            else "the model fails in some of"
        )
        ranked = sorted(self.errors, key=lambda name: -self.errors[name] / self.tolerance_of(name))
        sampled_system = f"{1e3 * self.online_seconds:.3g} ms"
        with_states = f"; {self.speedup_with_states:.3g} times with the states" * (
            self.speedup_with_states > 0
        )
        costs = [f"{self.offline_seconds:.0f} s", *[f"{self.n_runs} full runs"] * bool(self.n_runs)]
        costs += [f"{self.n_probes:,} probes"] * bool(self.n_probes)
        costs += [f"paid for after {self.break_even:.0f} solves"] * (self.break_even < math.inf)
        lines = {
            "model": self.choice,
            "error": (
                f"{outcome} {tests} unseen runs; the tolerance of {self.tolerance_of(worst):.1e} "
                f"is {'met' if self.met else 'missed'}"
            ),
            "fields": ", ".join(f"{name} {self.errors[name]:.1e}" for name in ranked[:MOST_LISTED])
            * (len(ranked) > 1 and math.isfinite(self.error)),
            "speed-up": f"{self.speedup:.3g} times, {sampled_system} against {1e3 * self.full_seconds:.5g} "
            f"ms{with_states}"
            if self.speedup > 0
            else f"unknown without the simulator; a solve takes {sampled_system}",
            "offline": ", ".join(costs),
            "failures": f"{len(self.failures)} full solves; the first: {self.failures[0]}"
            if self.failures
            else "",
            "advice": self.advice,
        }
        return {name: text for name, text in lines.items() if text}

    def __repr__(self) -> str:
        return "\n".join(f"{name:9} {text}" for name, text in self.summary().items())

    def _repr_html_(self) -> str:
        return self._page(whole=False)

    def _page(self, whole: bool) -> str:
        return import_module("fastrom._exports.report_page").render(self, whole)
