"""The reduced model: a manifold, and a rule that advances its latent state."""

import copy
from collections import deque
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.view import View
from fastrom._models.base import Model
from fastrom._models.outputs import evaluate_outputs
from fastrom._models.sample import Case, Part, Start
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.time_loop import TimeLoop
from fastrom._support.errors import InputError
from fastrom._support.paths import PathLike

from .indicator import Calibration
from .ode import LatentODE
from .report import Report
from .rules import Rule
from .rules.projected import Projected
from .rules.sampling import Sampling

IDLE_LOOPS = 4


class Remembered(NamedTuple):
    """The time arguments that `reduce` was given, and how it chose to meet them."""

    asked: TimeGrid
    used: TimeGrid
    tolerance: float | None


class ReducedModel:
    """A model projected onto a manifold. Pass it to `solve` as you would the model.

    Parameters
    ----------
    model : Model
        The full model.
    manifold : Manifold
        From `pod`, `fastrom_training.train` or `manifold_from_onnx`.
    projection : str
        "lspg" minimises each step's residual. "galerkin" projects the velocity on the tangent.
    device : str
        Where the decoder runs: "cpu", "cuda", or "auto" for CUDA if it works.
    weights : array_like, mapping, sparse matrix, None or "auto"
        The norm is sqrt(r^T W r), with W given per channel or field, per unknown or as a matrix.
        None is the plain 2-norm, and "auto" scales channels or fields as the manifold's training
        did.
    conserve : int or array_like of int, optional
        For LSPG, keeps the residual's sum over each subdomain and channel at zero. It is a number
        of equal runs of cells, or each cell's subdomain.

    Attributes
    ----------
    model, manifold, projection
        As given.
    sampling
        What `hyperreduce` chose, or None.
    report : Report or None
        What `reduce` found.

    Raises
    ------
    InputError
        If the parts do not fit each other.
    FastromError
        If `device` is "cuda" and no GPU works.

    Examples
    --------
    >>> import fastrom
    >>> model, time = fastrom.problems.Burgers1D(48), {"dt": 0.25, "n_steps": 20}
    >>> snapshots = fastrom.collect(model, [(4.5, 0.02), (5.0, 0.02)], **time)
    >>> rom = ReducedModel(model, fastrom.pod(snapshots, 10))
    >>> fastrom.solve(rom, (4.7, 0.02), **time).latent.shape
    (21, 10)
    """

    def __init__(
        self,
        model: Model,
        manifold: Manifold,
        projection: str = "lspg",
        device: str = "auto",
        *,
        weights: Any = "auto",
        conserve: Any = None,
    ) -> None:
        self._adopt(Projected.checked(model, manifold, projection, device, weights, conserve))

    @staticmethod
    def of(rule: Rule) -> "ReducedModel":
        rom = object.__new__(ReducedModel)
        ReducedModel._adopt(rom, rule)
        return rom

    def _adopt(self, rule: Rule) -> None:
        self.rule, self.model, self.manifold, self.layout = (
            rule,
            rule.model,
            rule.manifold,
            rule.layout,
        )
        self.projection = rule.name
        self.sampling = rule.sampling
        self.remembered: Remembered | None = None
        self.report: Report | None = None
        self.calibration: Calibration | None = None
        self._views: dict[str, Any] = {}
        self.idle_loops: deque[tuple[Any, TimeLoop]] = deque(maxlen=IDLE_LOOPS)

    @property
    def device(self) -> str:
        """Where its solves run: "cpu" or "cuda"."""
        return self.rule.device_in_use

    def save(self, path: PathLike) -> None:
        """Write one file that `load` opens.

        Parameters
        ----------
        path : path-like
            The file.

        Raises
        ------
        FastromError
            If the file cannot be written. An older file is then left intact.
        """
        import_module("fastrom._formats.model_file").save(self, path)

    def ode(self, mu: ArrayLike, inputs: Any = None) -> LatentODE:
        """A Galerkin model's right-hand side, as `scipy.integrate.solve_ivp` takes it.

        Parameters
        ----------
        mu : array_like
            The parameter vector.
        inputs : optional
            As in `solve`.

        Returns
        -------
        callable
            `ode(t, z)`, with the start `ode.initial`, and `ode.decode(z)` for full states.

        Raises
        ------
        InputError
            If the projection is not Galerkin, or the manifold is steady.
        """
        if not self.rule.has_velocity:
            raise InputError(
                f"{self!r} has no right-hand side; use projection='galerkin' on a manifold "
                "trained on trajectories, and an invertible mass matrix"
            )
        case, signal = Case(self.model.checked_mu(mu)), self.model.signal(inputs)
        return LatentODE(
            self.rule.problem([case]), case.mu, signal, partial(self.reconstruct, case)
        )

    def __repr__(self) -> str:
        cells = "" if self.sampling is None else f", sampled on {self.sampling}"
        return f"<ReducedModel: {self.projection} of {self.model!r} on {self.manifold!r}{cells}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_views": {}, "idle_loops": deque(maxlen=IDLE_LOOPS)}

    @property
    def projected(self) -> Projected:
        """Its rule, for what only a projection can do."""
        if not isinstance(self.rule, Projected):
            raise InputError(
                f"{self!r} does not evaluate the model's equations, so this does not apply to it; "
                "make a projection with fastrom.ReducedModel(model, manifold)"
            )
        return self.rule

    def with_sampling(self, sampling: Sampling | None) -> "ReducedModel":
        return ReducedModel.of(replace(self.projected, sampling=sampling))

    def with_calibration(self, calibration: Calibration | None) -> "ReducedModel":
        changed = copy.copy(self)
        changed.calibration = calibration
        return changed

    def reconstruct(
        self,
        case: Case,
        latent: np.ndarray,
        rows: np.ndarray | None = None,
        dtype: Any = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        view, start = self._view(rows)
        return view.states(latent, 0.0 if start is None else start.value(case), dtype, out)

    def state_slopes(
        self, case: Case, latent: np.ndarray, derivatives: np.ndarray, rows: np.ndarray | None
    ) -> np.ndarray:
        """(parameter, time, row)"""
        return _derivatives(*self._view(rows), case, latent, derivatives)

    def outputs(
        self,
        case: Case,
        mu: np.ndarray,
        times: np.ndarray,
        latent: np.ndarray,
        derivatives: np.ndarray | None,
    ) -> np.ndarray | None:
        """(1, time, output), and with `slopes` their derivatives after that."""
        if "outputs" not in self._views:
            sample = self.rule.outputs()
            self._views["outputs"] = sample and (sample, *self._view_on(sample.part))
        if self._views["outputs"] is None:
            return None
        sample, view, start = self._views["outputs"]
        states = view.states(latent, 0.0 if start is None else start.value(case))[None]
        if derivatives is not None:
            states = np.concatenate([states, _derivatives(view, start, case, latent, derivatives)])
        return evaluate_outputs(sample, mu, times, states)

    def _view(self, rows: np.ndarray | None) -> tuple[View, Start | None]:
        """The last one is kept, since probes are read again and again."""
        key, known = None if rows is None else rows.tobytes(), self._views.get("view")
        if known is None or known[0] != key:
            known = self._views["view"] = key, self._view_on(None if rows is None else Part(rows))
        return known[1]

    def _view_on(self, part: Part | None) -> tuple[View, Start | None]:
        return self.manifold.on(part), self.rule.start_on(
            part or Part(np.arange(self.layout.n_dofs))
        )


def _derivatives(
    view: View, start: Start | None, case: Case, latent: np.ndarray, derivatives: np.ndarray
) -> np.ndarray:
    return view.derivatives(latent, derivatives) + (
        0.0 if start is None else start.derivatives(case)[:, None]
    )


def require_reduced(value: Any) -> ReducedModel:
    if not isinstance(value, ReducedModel):
        raise InputError(
            f"expected a ReducedModel, got {value!r:.80}; make one with "
            "fastrom.ReducedModel(model, manifold)"
        )
    return value
