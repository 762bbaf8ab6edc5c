"""What `reduce` found."""

import math
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from fastrom._support.paths import PathLike, replacing


@dataclass(frozen=True, repr=False)
class Report:
    """What `reduce` found. It prints as a summary, and shows as a page in a notebook.

    Attributes
    ----------
    error : float
        The worst `relative_error` on full solves that played no part in any choice.
    tolerance : float
        What was asked for.
    speedup : float
        Over the faster of the full model and its trace, without decoding.
    advice : str
        Where reduction does not pay, the one change most likely to help.
    online_seconds, full_seconds, offline_seconds : float
        Of a reduced solve, a full one, and the whole reduction.
    failures : list of str
        Why some full solves failed.
    """

    error: float
    tolerance: float
    speedup: float
    choice: str
    advice: str
    online_seconds: float
    full_seconds: float
    offline_seconds: float
    failures: list[str]
    details: dict[str, Any] = field(default_factory=dict)  # for the page

    @property
    def met(self) -> bool:
        """Whether `error` is within the tolerance."""
        return bool(self.error <= self.tolerance)

    @property
    def break_even(self) -> float:
        """The number of solves after which the reduction has paid for itself."""
        saved = self.full_seconds - self.online_seconds
        return math.ceil(self.offline_seconds / saved) if saved > 0 else math.inf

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
        tests = len(self.details.get("test", ()))
        paid = (
            f"paid for after {self.break_even:.0f} solves"
            if self.break_even < math.inf
            else "never paid for"
        )
        lines = {
            "model": self.choice,
            "error": (
                f"{self.error:.1e} at worst on {tests} unseen solves; the tolerance of "
                f"{self.tolerance:.1e} is {'met' if self.met else 'missed'}"
            ),
            "speed-up": (
                f"{self.speedup:.3g} times: {1e3 * self.online_seconds:.3g} ms against "
                f"{1e3 * self.full_seconds:.5g} ms, without decoding"
            ),
            "offline": f"{self.offline_seconds:.0f} s, {paid}",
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
