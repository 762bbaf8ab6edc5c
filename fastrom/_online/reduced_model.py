"""The reduced model: a model, a manifold and a projection."""

import copy
import os
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fastrom._manifolds.manifold import Manifold
from fastrom._models.base import Model, require_model
from fastrom._onnx.runtime import Session, resolve_device
from fastrom._solvers.projections import PROJECTIONS, norms
from fastrom._solvers.reduced import Online, ReducedProblem
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.memory import require_memory
from fastrom._support.paths import PathLike

from .indicator import Calibration
from .ode import LatentODE


@dataclass(frozen=True)
class Sampling:
    """What `hyperreduce` chose, and the error it measured on training parameters."""

    method: str
    cells: np.ndarray
    weights: np.ndarray  # on the cells' rows: the norm's diagonal, or its matrix
    error: float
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
    weights : array_like, sparse matrix, None or "auto"
        The norm is sqrt(r^T W r), with W given per channel, per unknown or as a matrix. None is the
        plain 2-norm, and "auto" scales channels as the manifold's training did.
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
        self.layout = layout if layout.n_channels > 1 or layout.grid else manifold.layout
        coverage = manifold.coverage
        if model.n_dofs is None and coverage is not None and coverage.parameters is not None:
            model.initial_rows(coverage.parameters[0], manifold.n_dofs)
        if conserve is not None and projection != "lspg":
            raise InputError("conserve constrains the LSPG residual; pass projection='lspg'")
        self._requested_device, self.device = device, resolve_device(device)
        self.weights = norms.checked_weights(weights, self.layout, manifold.channel_scale)
        self.subdomains = norms.checked_subdomains(conserve, self.layout)
        self._built: dict[int, Online] = {}
        self.sampling: Sampling | None = None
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

    def ode(self, mu: ArrayLike) -> LatentODE:
        """A Galerkin model's right-hand side, as `scipy.integrate.solve_ivp` takes it.

        Parameters
        ----------
        mu : array_like
            The parameter vector.

        Returns
        -------
        callable
            `ode(t, z)`, with the start `ode.initial`, and `ode.decode(z)` for full states.

        Raises
        ------
        InputError
            If the projection is not Galerkin, or the manifold is steady.
        """
        if self.projection != "galerkin" or self.manifold.steady:
            raise InputError(
                f"{self!r} has no right-hand side; use projection='galerkin' on a manifold "
                "trained on trajectories"
            )
        mus = self.model.checked_mu(mu)[None]
        return LatentODE(self.problem(mus), mus[0], self.reconstruct)

    def __repr__(self) -> str:
        cells = "" if self.sampling is None else f", {self.sampling.cells.size} sampled cells"
        return f"<ReducedModel: {self.projection} of {self.model!r} on {self.manifold!r}{cells}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": {}}

    def with_sampling(
        self, sampling: Sampling | None, calibration: Calibration | None
    ) -> "ReducedModel":
        changed = copy.copy(self)
        changed.sampling, changed.calibration = sampling, calibration
        return changed

    @property
    def online(self) -> Online:
        """Built once in each process, since a forked one cannot use its parent's GPU."""
        process = os.getpid()
        if process not in self._built:
            self._built[process] = self._build()
        return self._built[process]

    def _build(self) -> Online:
        manifold, layout, sampling = self.manifold, self.layout, self.sampling
        sample = self.model.sample(layout, None if sampling is None else sampling.cells)
        decoder = replace(manifold.decoder, native=True)
        weights = norms.per_unknown(self.weights, layout)
        if sampling is not None:
            decoder, weights = decoder.on_rows(sample.stencil), sampling.weights
            if not manifold.steady:  # Subtracting the origin removes any constant.
                decoder = decoder.up_to_a_constant()
        metric, mass = norms.as_metric(weights), self.model.mass
        # A worker may not have the device of the process that sent this model.
        session = Session(decoder.jet_graph(), resolve_device(self._requested_device))
        start = manifold.initial_latent[None].astype(decoder.dtype)
        sums = norms.conservation_sums(self.subdomains, layout, metric.diagonal)
        return Online(
            PROJECTIONS[self.projection](metric, sums),
            session,
            decoder.dtype,
            sample,
            None if manifold.steady else session(start)[0, 0].astype(float),
            None if mass is None else sp.csr_matrix(mass[sample.rows][:, sample.stencil]),
            layout,
            manifold.variation(sample.stencil),
            max(float(np.finfo(decoder.dtype).eps), self._model_precision()),
            decoder.network is None,
        )

    def _model_precision(self) -> float:
        coverage = self.manifold.coverage
        if self.model.is_benchmark or coverage is None or coverage.parameters is None:
            return 0.0
        mu, t = coverage.parameters[0], 0.0 if coverage.time_span is None else coverage.time_span[0]
        return self.model.precision(self.model.initial_rows(mu, self.layout.n_dofs), t, mu)

    def problem(self, mus: np.ndarray) -> ReducedProblem:
        manifold, online = self.manifold, self.online
        start = np.tile(manifold.initial_latent, (len(mus), 1))
        if manifold.steady and manifold.coverage is not None:
            start = np.array([manifold.coverage.steady_guess(mu) for mu in mus])
        return ReducedProblem(self.model, online, start, online.references(mus))

    def reconstruct(
        self, mu: np.ndarray, latent: np.ndarray, rows: np.ndarray | None = None
    ) -> np.ndarray:
        manifold = self.manifold
        width = manifold.n_dofs if rows is None else rows.size
        require_memory(
            8 * len(latent) * width,
            f"{len(latent):,} decoded states",
            "decode some steps or rows at a time",
        )
        states = manifold.offsets(latent, rows)
        if not manifold.steady:
            states += self.model.initial_rows(mu, manifold.n_dofs, rows)
        return states


def require_reduced(value: Any) -> ReducedModel:
    if not isinstance(value, ReducedModel):
        raise InputError(
            f"expected a ReducedModel, got {value!r:.80}; make one with "
            "fastrom.ReducedModel(model, manifold)"
        )
    return value
