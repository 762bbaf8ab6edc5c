"""What a solve returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from . import _checks
from ._errors import InputError, SolveError
from ._layout import Layout
from ._solvers.state import PENALISED, STOP_REASONS
from ._time.schemes import Multistep

# From latent states and rows (None for all) to full states.
Reconstruct = Callable[[np.ndarray, np.ndarray | None], np.ndarray]


@dataclass
class Stats:
    """How a solve went. The per-step entries start at step 1."""

    seconds: float
    device: str
    _log: np.ndarray = field(repr=False)
    linear_solver: str | None = None  # full models only
    residual: float | None = None  # reduced models only: relative, summed over the steps

    @property
    def evaluations(self) -> np.ndarray:
        """Model evaluations in each step."""
        return self._log["evaluations"].astype(int)

    @property
    def stop_reasons(self) -> list[str]:
        """The test that ended each step: "update", "stagnation" or "explicit"."""
        return [STOP_REASONS[code] for code in self._log["reason"]]

    @property
    def penalty_steps(self) -> np.ndarray:
        """The steps at which conservation could only be penalised."""
        return 1 + np.flatnonzero(self._log["attempt"] == PENALISED)


@dataclass(eq=False, repr=False)
class Solution:
    """A trajectory. A reduced one holds `latent`, and decodes states only when asked."""

    mu: np.ndarray
    times: np.ndarray
    stats: Stats
    _layout: Layout
    _states: np.ndarray | None = None
    _reconstruct: Reconstruct | None = None
    _scheme: str | Multistep = "backward_euler"
    latent: np.ndarray | None = None
    probes: np.ndarray | None = None
    failure: SolveError | None = None
    error_estimate: float | None = None
    warnings: dict[str, str] = field(default_factory=dict)

    @property
    def success(self) -> bool:
        return self.failure is None

    @cached_property
    def states(self) -> np.ndarray:
        """(time, unknown)"""
        return self.decode() if self._states is None else self._states

    def decode(self, steps: Any = None, rows: Any = None) -> np.ndarray:
        """The states at positions `steps` of `times` and at unknowns `rows`; None means all.

        A single integer drops its axis, as in NumPy.
        """
        at: Any = slice(None) if steps is None else _checks.indices(steps, "steps", self.times.size)
        where = None if rows is None else _checks.indices(rows, "rows", self._layout.n_dofs)
        if self._states is not None:
            values = self._states[at].copy() if where is None else self._states[:, where][at]
        elif self._reconstruct is not None and self.latent is not None:
            values = self._reconstruct(self.latent[at], where)
        else:
            raise InputError("this solution kept only its probes; solve again without `probes`")
        single = [isinstance(index, int | np.integer) for index in (steps, rows)]
        return values.squeeze(tuple(np.flatnonzero(single)))

    def __repr__(self) -> str:
        outcome = "" if self.failure is None else f", failed at step {self.failure.step}"
        return f"<Solution: mu={self.mu.tolist()}, {self.times.size} times{outcome}>"
