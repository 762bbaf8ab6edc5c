"""What a solve returns: the trajectory as a `Solution`, with its `Stats`."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from fastrom._manifolds.view import checked_out
from fastrom._models.names import Names
from fastrom._models.sample import Case
from fastrom._models.signals import NO_SIGNAL, Signal
from fastrom._solvers.schemes import Multistep
from fastrom._solvers.state import PENALISED, STOP_REASONS
from fastrom._support import checks
from fastrom._support.errors import InputError, SolveError
from fastrom._support.layout import Layout


@dataclass
class Stats:
    """How a solve went. The per-step entries start at step 1."""

    seconds: float
    device: str
    log: np.ndarray = dataclasses.field(repr=False)  # (step,) of STEP_LOG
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


class _Selection(NamedTuple):
    """The checked form of a caller's `steps` and `rows`."""

    steps: slice | np.ndarray
    rows: np.ndarray | None  # None for all
    dropped_axes: tuple[int, ...]  # 0 for steps and 1 for rows, where a single integer was given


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
        For a calibrated reduced model, an estimate of the largest of the `field_errors`.
    warnings : dict
        A sentence for each kind of warning.
    stats
        `seconds`, `device`, `linear_solver`, `residual` and `penalty_steps`, and for each step
        `evaluations` and `stop_reasons`.
    """

    mu: np.ndarray
    times: np.ndarray
    stats: Stats
    layout: Layout
    full_states: np.ndarray | None = None  # (time, unknown), of a full model
    case: Case | None = None  # what fixed the initial state
    rom: Any = None  # the reduced model or interpolant that decodes `latent`
    derivatives: np.ndarray | None = None  # (time, parameter, unknown or latent coordinate)
    observed: np.ndarray | None = None  # what `output_jet` returns, once it is known
    signal: Signal = NO_SIGNAL
    names: Names = dataclasses.field(default_factory=Names)
    scheme: str | Multistep = "backward_euler"
    latent: np.ndarray | None = None
    probes: np.ndarray | None = None
    failure: SolveError | None = None
    error_estimate: float | None = None
    warnings: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def success(self) -> bool:
        """Whether every step was solved."""
        return self.failure is None

    @cached_property
    def states(self) -> np.ndarray:
        """Every state, (time, unknown)."""
        return self.decode() if self.full_states is None else self.full_states

    def decode(
        self,
        steps: Any = None,
        rows: Any = None,
        *,
        dtype: DTypeLike | None = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """The states at some times and unknowns. A single integer drops its axis, as in NumPy.

        Parameters
        ----------
        steps : int, slice or array_like of int, optional
            Positions in `times`; all by default.
        rows : int, slice, array_like of int or str, optional
            Unknowns, or a field's name; all by default.
        dtype : dtype, optional
            "float64", the default, or "float32", which is faster.
        out : ndarray, optional
            A C-contiguous array to fill, which spares allocating one.

        Returns
        -------
        ndarray
            (time, unknown)

        Raises
        ------
        InputError
            If an index is out of range, or only probes were kept.
        """
        selected = self._select(steps, rows)
        n_times = self.times[selected.steps].size
        n_rows = self.layout.n_dofs if selected.rows is None else selected.rows.size
        shape = (n_times, n_rows)
        out_shape = tuple(n for axis, n in enumerate(shape) if axis not in selected.dropped_axes)
        out = checked_out(out, dtype, out_shape)
        if self.full_states is None:
            latent = self._latent(selected.steps)
            self.rom.reconstruct(self.case, latent, selected.rows, out=out.reshape(shape))
        elif selected.rows is None:
            out.reshape(shape)[...] = self.full_states[selected.steps]
        else:
            out.reshape(shape)[...] = self.full_states[:, selected.rows][selected.steps]
        return out

    def field(self, name: str) -> np.ndarray:
        """One field at every time, in its own shape.

        Parameters
        ----------
        name : str
            A declared field, or a key of a `StepModel`'s state. Without names it is "state",
            "channel 0" and so on, or "part 0" and so on for a tuple.

        Returns
        -------
        ndarray
            (time, *shape)

        Raises
        ------
        InputError
            If there is no such field.
        """
        rows, shape = self.layout.rows_and_shape(name)
        return self.decode(rows=rows).reshape(-1, *shape)

    @property
    def outputs(self) -> np.ndarray | None:
        """The model's outputs, (time, output), or None if it has none."""
        jet = self.output_jet()
        return None if jet is None else jet[0]

    @property
    def output_sensitivity(self) -> np.ndarray | None:
        """The outputs' derivatives by mu, (time, output, parameter), or None."""
        jet = self.output_jet()
        if jet is None:
            return None
        if len(jet) == 1:  # Without derivatives, this raises the error that names the remedy.
            self._require_derivatives()
        return jet[1:].transpose(1, 2, 0)

    def sensitivity(self, steps: Any = None, rows: Any = None) -> np.ndarray:
        """The derivatives of the states by mu.

        Parameters
        ----------
        steps, rows
            As in `decode`.

        Returns
        -------
        ndarray
            (time, row, parameter)

        Raises
        ------
        InputError
            If the solve was not asked for them, with `sensitivities=True`.
        """
        selected = self._select(steps, rows)
        derivatives = self._require_derivatives()[selected.steps]  # (time, parameter, unknown)
        if self.full_states is None:
            latent = self._latent(selected.steps)
            decoded = self.rom.state_derivatives(self.case, latent, derivatives, selected.rows)
            result = decoded.transpose(1, 2, 0)
        elif selected.rows is None:
            result = derivatives.copy().swapaxes(1, 2)
        else:
            result = derivatives[..., selected.rows].swapaxes(1, 2)
        return result.squeeze(selected.dropped_axes)

    def output_jet(self) -> np.ndarray | None:
        """The outputs and any derivatives of them by mu, (1 + parameter, time, output), or None.

        A reduced model evaluates them on the first call.
        """
        can_evaluate = self.rom is not None and self.latent is not None and self.times.size > 0
        if self.observed is None and can_evaluate:
            self.observed = self.rom.outputs(
                self.case, self.mu, self.times, self.latent, self.derivatives
            )
        return self.observed

    def _select(self, steps: Any, rows: Any) -> _Selection:
        dropped_axes = tuple(
            axis for axis, index in enumerate((steps, rows)) if isinstance(index, int | np.integer)
        )
        return _Selection(
            steps=slice(None) if steps is None else checks.indices(steps, "steps", self.times.size),
            rows=None if rows is None else self.layout.select(rows, "rows"),
            dropped_axes=dropped_axes,
        )

    def _latent(self, steps: slice | np.ndarray) -> np.ndarray:
        if self.rom is None or self.latent is None:
            raise InputError("this solution kept only its probes; solve again without `probes`")
        return self.latent[steps]

    def _require_derivatives(self) -> np.ndarray:
        if self.derivatives is None:
            raise InputError("this solution has no derivatives; solve with sensitivities=True")
        return self.derivatives

    def __repr__(self) -> str:
        outcome = "" if self.failure is None else f", failed at step {self.failure.step}"
        return f"<Solution: mu={self.mu.tolist()}, {self.times.size} times{outcome}>"
