"""What a solve returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fastrom._solvers.schemes import Multistep
from fastrom._solvers.state import PENALISED, STOP_REASONS
from fastrom._support import checks
from fastrom._support.errors import InputError, SolveError
from fastrom._support.layout import Layout

# From latent states and rows (None for all) to full states.
Reconstruct = Callable[[np.ndarray, np.ndarray | None], np.ndarray]


@dataclass
class Stats:
    """How a solve went. The per-step entries start at step 1."""

    seconds: float
    device: str
    log: np.ndarray = field(repr=False)
    linear_solver: str | None = None  # full models only
    residual: float | None = None  # reduced models only: relative, summed over the steps

    @property
    def evaluations(self) -> np.ndarray:
        """Model evaluations in each step."""
        return self.log["evaluations"].astype(int)

    @property
    def stop_reasons(self) -> list[str]:
        """The test that ended each step: "update", "stagnation" or "explicit"."""
        return [STOP_REASONS[code] for code in self.log["reason"]]

    @property
    def penalty_steps(self) -> np.ndarray:
        """The steps at which conservation could only be penalised."""
        return 1 + np.flatnonzero(self.log["attempt"] == PENALISED)


@dataclass(eq=False, repr=False)
class Solution:
    """What a solve returns. A reduced one decodes its states only when asked.

    Attributes
    ----------
    mu : ndarray
        The parameter vector.
    times : ndarray
        The time of each state.
    latent : ndarray or None
        A reduced model's unknowns, (time, dim).
    probes : ndarray or None
        What `solve_many` kept for its `probes`, (time, probe).
    failure : SolveError or None
        Why the trajectory stops early.
    error_estimate : float or None
        For a calibrated reduced model, an estimate of `relative_error`.
    warnings : dict
        A sentence for each kind of doubt.
    stats
        `seconds`, `device`, `linear_solver`, `residual` and `penalty_steps`, and for each step
        `evaluations` and `stop_reasons`.
    """

    mu: np.ndarray
    times: np.ndarray
    stats: Stats
    layout: Layout
    full_states: np.ndarray | None = None
    reconstruct: Reconstruct | None = None
    scheme: str | Multistep = "backward_euler"
    latent: np.ndarray | None = None
    probes: np.ndarray | None = None
    failure: SolveError | None = None
    error_estimate: float | None = None
    warnings: dict[str, str] = field(default_factory=dict)

    @property
    def success(self) -> bool:
        """Whether every step was solved."""
        return self.failure is None

    @cached_property
    def states(self) -> np.ndarray:
        """Every state, (time, unknown)."""
        return self.decode() if self.full_states is None else self.full_states

    def decode(self, steps: Any = None, rows: Any = None) -> np.ndarray:
        """The states at some times and unknowns. A single integer drops its axis, as in NumPy.

        Parameters
        ----------
        steps : int, slice or array_like of int, optional
            Positions in `times`; all by default.
        rows : int, slice or array_like of int, optional
            Unknowns; all by default.

        Returns
        -------
        ndarray
            (time, unknown)

        Raises
        ------
        InputError
            If an index is out of range, or only probes were kept.
        """
        at: Any = slice(None) if steps is None else checks.indices(steps, "steps", self.times.size)
        where = None if rows is None else checks.indices(rows, "rows", self.layout.n_dofs)
        if self.full_states is not None:
            values = (
                self.full_states[at].copy() if where is None else self.full_states[:, where][at]
            )
        elif self.reconstruct is not None and self.latent is not None:
            values = self.reconstruct(self.latent[at], where)
        else:
            raise InputError("this solution kept only its probes; solve again without `probes`")
        single = [isinstance(index, int | np.integer) for index in (steps, rows)]
        return values.squeeze(tuple(np.flatnonzero(single)))

    def __repr__(self) -> str:
        outcome = "" if self.failure is None else f", failed at step {self.failure.step}"
        return f"<Solution: mu={self.mu.tolist()}, {self.times.size} times{outcome}>"
