"""The reduced model: a model, a manifold and a projection."""

import copy
import os
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.view import View
from fastrom._models.base import Model, require_model
from fastrom._models.function import FunctionModel
from fastrom._models.outputs import evaluate_outputs
from fastrom._models.sample import Case, Part, Start
from fastrom._models.signals import as_signal
from fastrom._onnx.runtime import resolve_device
from fastrom._solvers.algebraic import consistent_state, start_on
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.online import Online
from fastrom._solvers.projections import PROJECTIONS, norms
from fastrom._solvers.projections.algebraic_galerkin import AlgebraicGalerkin
from fastrom._solvers.reduced import ReducedProblem
from fastrom._solvers.state import EPSILON
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.paths import PathLike

from .indicator import Calibration
from .ode import LatentODE
from .report import Report

TYPICAL_STEPS = 200


@dataclass(frozen=True)
class Sampling:
    """What `hyperreduce` chose, and the error it measured on training parameters."""

    method: str
    local_cells: np.ndarray  # (region, cell)
    weights: np.ndarray  # for each region, on its cells' rows: the norm's diagonal, or its matrix
    error: float
    tolerance: float | None
    # With several: each one's centre on the manifold, then the unit of distance.
    regions: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def cells(self) -> np.ndarray:
        return np.unique(self.local_cells)

    @property
    def n_regions(self) -> int:
        return len(self.local_cells)

    def __str__(self) -> str:
        count, size = self.local_cells.shape
        return f"{size} cells" + f" in each of {count} regions" * (count > 1)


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
    device : str
        "cpu" or "cuda".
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
        self.model, self.manifold = require_model(model), manifold
        if not isinstance(manifold, Manifold):
            raise InputError(f"expected a manifold from pod or train, got {manifold!r:.80}")
        self.projection = checks.choice(projection, "projection", PROJECTIONS)
        layout = model.layout(model.n_dofs or manifold.n_dofs)
        if layout.conflicts_with(manifold.layout):
            raise InputError(
                f"the model has {layout}, which does not match the manifold's {manifold.layout}; "
                "use a manifold trained on this model's snapshots"
            )
        self.layout = layout if layout.is_declared else manifold.layout
        if self.layout.mesh is None and (mesh := layout.mesh or manifold.layout.mesh):
            self.layout = replace(self.layout, mesh=mesh)
        coverage = manifold.coverage
        if model.n_dofs is None and coverage is not None and coverage.parameters is not None:
            model.initial_rows(coverage.parameters[0], manifold.n_dofs)
        if conserve is not None and projection != "lspg":
            raise InputError("conserve constrains the LSPG residual; pass projection='lspg'")
        self._requested_device, self.device = device, resolve_device(device)
        self.weights = norms.checked_weights(weights, self.layout, manifold)
        if isinstance(weights, str) and model.constraints is not None:
            self.weights = self._balanced(norms.per_unknown(self.weights, self.layout))
        self.subdomains = norms.checked_subdomains(conserve, self.layout)
        self._built: dict[Any, Any] = {}
        self.sampling: Sampling | None = None
        self.remembered: Remembered | None = None
        self.report: Report | None = None
        self.calibration: Calibration | None = None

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
        import_module("fastrom._files.model_file").save(self, path)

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
        if not self.online.projection.steps_latent_state or self.manifold.steady:
            raise InputError(
                f"{self!r} has no right-hand side; use projection='galerkin' on a manifold "
                "trained on trajectories, and an invertible mass matrix"
            )
        case, signal = Case(self.model.checked_mu(mu)), as_signal(inputs, self.model.n_inputs)
        return LatentODE(self.problem([case]), case.mu, signal, partial(self.reconstruct, case))

    def __repr__(self) -> str:
        cells = "" if self.sampling is None else f", sampled on {self.sampling}"
        return f"<ReducedModel: {self.projection} of {self.model!r} on {self.manifold!r}{cells}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": {}}

    def with_sampling(
        self, sampling: Sampling | None, calibration: Calibration | None
    ) -> "ReducedModel":
        changed = copy.copy(self)
        changed.sampling, changed.calibration = sampling, calibration
        if sampling is not self.sampling:
            changed.report = changed.remembered = None
        return changed

    def with_sample_weights(self, weights: np.ndarray) -> "ReducedModel":
        """On the same cells, so that each region's graph need not be built again."""
        assert self.sampling is not None
        changed = self.with_sampling(replace(self.sampling, weights=weights), None)
        vars(changed)["_built"] = {
            (os.getpid(), region): self.online_in(region).with_metric(norms.as_metric(each))
            for region, each in enumerate(weights)
        }
        return changed

    @property
    def online(self) -> Online:
        return self.online_in(0)

    def online_in(self, region: int) -> Online:
        """Built once in each process, since a forked one cannot use its parent's GPU."""
        key = os.getpid(), int(region)
        if key not in self._built:
            self._built[key] = self._build(region)
        return self._built[key]

    def problem(self, cases: list[Case]) -> ReducedProblem:
        manifold, regions = (
            self.manifold,
            np.empty((0, 0)) if self.sampling is None else self.sampling.regions,
        )
        start = np.tile(manifold.initial_latent, (len(cases), 1))
        if manifold.steady and manifold.coverage is not None:
            start = np.array([manifold.coverage.steady_guess(case.mu) for case in cases])
        return ReducedProblem(self.model, self.online_in, regions, start, cases)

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
        self, case: Case, latent: np.ndarray, slopes: np.ndarray, rows: np.ndarray | None
    ) -> np.ndarray:
        """(parameter, time, row)"""
        return _slopes(*self._view(rows), case, latent, slopes)

    def outputs(
        self,
        case: Case,
        mu: np.ndarray,
        times: np.ndarray,
        latent: np.ndarray,
        slopes: np.ndarray | None,
    ) -> np.ndarray | None:
        """(1, time, output), and with `slopes` their derivatives after that."""
        if "outputs" not in self._built:
            sample = self.model.outputs(self.layout.n_dofs)
            self._built["outputs"] = sample and (sample, *self._view_on(sample.part))
        if self._built["outputs"] is None:
            return None
        sample, view, start = self._built["outputs"]
        states = view.states(latent, 0.0 if start is None else start.value(case))[None]
        if slopes is not None:
            states = np.concatenate([states, _slopes(view, start, case, latent, slopes)])
        return evaluate_outputs(sample, mu, times, states)

    def _view(self, rows: np.ndarray | None) -> tuple[View, Start | None]:
        """The last one is kept, since probes are read again and again."""
        key, known = None if rows is None else rows.tobytes(), self._built.get("view")
        if known is None or known[0] != key:
            known = self._built["view"] = key, self._view_on(None if rows is None else Part(rows))
        return known[1]

    def _view_on(self, part: Part | None) -> tuple[View, Start | None]:
        manifold = self.manifold
        where = part or Part(np.arange(manifold.n_dofs))
        return manifold.on(part), None if manifold.steady else start_on(
            self.model, manifold.n_dofs, where
        )

    def _build(self, region: int) -> Online:
        model, manifold, layout, sampling = self.model, self.manifold, self.layout, self.sampling
        sample = model.sample(layout, None if sampling is None else sampling.local_cells[region])
        decoder, part = replace(manifold.decoder, native=True), sample.part
        if sampling is not None:
            decoder = decoder.on_part(part)
            if not manifold.steady:  # Subtracting the origin removes any constant.
                decoder = decoder.up_to_a_constant()
        metric = norms.as_metric(
            norms.per_unknown(self.weights, layout)
            if sampling is None
            else sampling.weights[region]
        )
        mass = (
            None if model.mass is None else sp.csr_matrix(model.mass[sample.rows][:, part.stencil])
        )
        if mass is not None:
            mass.resize(sample.rows.size, part.width)
        kind = PROJECTIONS[self.projection]
        if kind.steps_latent_state and model.constraints is not None:
            kind = AlgebraicGalerkin
        case, widths = self._typical_case(), np.ptp(manifold.latent_box, axis=0)
        is_exact = case is None or not isinstance(model, FunctionModel)
        return Online(
            kind(metric, norms.conservation_sums(self.subdomains, layout, metric.diagonal)),
            decoder,
            resolve_device(self._requested_device),  # A worker may lack its sender's device.
            sample,
            None if manifold.steady else start_on(model, layout.n_dofs, part),
            manifold.initial_latent,
            np.where(widths > 0, widths, 1.0),
            mass,
            layout,
            manifold.variation(part),
            EPSILON
            if is_exact or case is None
            else model.precision(model.initial_rows(case.mu, layout.n_dofs), case),
        )

    def _typical_case(self) -> Case | None:
        coverage = self.manifold.coverage
        if coverage is None or coverage.parameters is None:
            return None
        inputs = (
            np.zeros(self.model.n_inputs)
            if coverage.input_box is None
            else coverage.input_box.mean(axis=0)
        )
        return Case(
            coverage.parameters[0],
            0.0 if coverage.time_span is None else coverage.time_span[0],
            inputs,
        )

    def _balanced(self, weights: np.ndarray) -> np.ndarray:
        """An algebraic equation may be in any unit. This gives it that of its own unknown."""
        case, coverage = self._typical_case(), self.manifold.coverage
        if case is None or coverage is None or coverage.time_span is None:
            return weights
        assert self.model.mass is not None
        jacobian = self.model.jacobian(
            consistent_state(self.model, case), case.time, case.mu, case.inputs
        )
        if callable(jacobian):
            return weights
        is_algebraic = np.ravel(abs(self.model.mass).sum(axis=1)) == 0
        sizes = np.ravel(abs(jacobian.multiply(weights**-0.5)).max(axis=1).toarray())
        step = np.ptp(coverage.time_span) / TYPICAL_STEPS
        factors = 1 / np.maximum(step * sizes * np.sqrt(weights), 1e-150)
        # A least-squares norm meets the equation twice; Galerkin's test function is the state's.
        power = 2 if PROJECTIONS[self.projection].minimises else 1
        return np.where(is_algebraic & (sizes > 0), weights * factors**power, weights)


def _slopes(
    view: View, start: Start | None, case: Case, latent: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    return view.slopes(latent, slopes) + (0.0 if start is None else start.slopes(case)[:, None])


def require_reduced(value: Any) -> ReducedModel:
    if not isinstance(value, ReducedModel):
        raise InputError(
            f"expected a ReducedModel, got {value!r:.80}; make one with "
            "fastrom.ReducedModel(model, manifold)"
        )
    return value
