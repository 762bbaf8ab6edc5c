"""The reduced model: a model, a manifold and a projection."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .. import _checks
from .._errors import InputError
from .._files import PathLike
from .._manifolds.manifold import Manifold
from .._models.base import Model, require_model
from .._onnx.runtime import Session, resolve_device
from .._solvers.reduced import Online, ReducedProblem
from . import norms
from .indicator import Calibration

if TYPE_CHECKING:
    from .._embedding import LatentODE


@dataclass(frozen=True)
class Sampling:
    """What `hyperreduce` chose, and the error it measured on training parameters."""

    method: str
    cells: np.ndarray
    weights: np.ndarray  # on the cells' rows: the norm's diagonal, or its matrix
    error: float
    tolerance: float | None


class ReducedModel:
    """`model` projected onto `manifold`. Pass it to `solve` as you would the model.

    projection
        "lspg" minimises each step's residual. "galerkin" projects the velocity on the tangent.
    device
        Where the decoder runs: "cpu", "cuda", or "auto" for CUDA if it works.
    weights
        The norm is sqrt(r^T W r), with W given per channel, per unknown or as a sparse matrix.
        None is the plain 2-norm, and "auto" scales channels as the manifold's training did.
    conserve
        For LSPG, keeps the residual's sum over each subdomain and channel at zero. It is a
        number of equal runs of cells, or each cell's subdomain.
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
        self.projection = _checks.choice(projection, "projection", ("lspg", "galerkin"))
        layout = model._layout(model.n_dofs or manifold.n_dofs)
        if layout.conflicts_with(manifold._layout):
            raise InputError(
                f"the model has {layout}, which does not match the manifold's {manifold._layout}; "
                "use a manifold trained on this model's snapshots"
            )
        self._layout = layout if layout.n_channels > 1 or layout.grid else manifold._layout
        coverage = manifold._coverage
        if model.n_dofs is None and coverage is not None and coverage.parameters is not None:
            model._initial_state(coverage.parameters[0], manifold.n_dofs)
        if conserve is not None and projection != "lspg":
            raise InputError("conserve constrains the LSPG residual; pass projection='lspg'")
        self._requested_device, self.device = device, resolve_device(device)
        self._weights = norms.checked_weights(weights, self._layout, manifold._channel_scale)
        self._subdomains = norms.checked_subdomains(conserve, self._layout)
        self.sampling: Sampling | None = None
        self._calibration: Calibration | None = None

    def save(self, path: PathLike) -> None:
        """Write one file that `fastrom.load` opens. A failed save leaves an older file intact."""
        from .storage import save

        save(self, path)

    def ode(self, mu: ArrayLike) -> "LatentODE":
        """A Galerkin model's right-hand side at `mu`, as `scipy.integrate.solve_ivp` takes it."""
        from .._embedding import LatentODE

        return LatentODE(self, mu)

    def __repr__(self) -> str:
        cells = "" if self.sampling is None else f", {self.sampling.cells.size} sampled cells"
        return f"<ReducedModel: {self.projection} of {self.model!r} on {self.manifold!r}{cells}>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_online"}

    def _with(self, sampling: Sampling | None, calibration: Calibration | None) -> "ReducedModel":
        changed = copy.copy(self)
        changed.sampling, changed._calibration = sampling, calibration
        return changed

    @cached_property
    def _online(self) -> Online:
        manifold, layout, sampling = self.manifold, self._layout, self.sampling
        sample = self.model._sample(layout, None if sampling is None else sampling.cells)
        decoder = replace(manifold._decoder, native=True)
        weights = norms.per_unknown(self._weights, layout)
        if sampling is not None:
            decoder, weights = decoder.on_rows(sample.stencil), sampling.weights
            if not manifold._steady:  # Subtracting the origin removes any constant.
                decoder = decoder.up_to_a_constant()
        metric, mass = norms.as_metric(weights), self.model.mass
        # A worker may not have the device of the process that sent this model.
        session = Session(decoder.jet_graph(), resolve_device(self._requested_device))
        start = manifold._initial_latent[None].astype(decoder.dtype)
        return Online(
            self.projection,
            session,
            decoder.dtype,
            sample,
            None if manifold._steady else session(start)[0, 0].astype(float),
            metric,
            None if mass is None else sp.csr_matrix(mass[sample.rows][:, sample.stencil]),
            norms.conservation_sums(self._subdomains, layout, metric.diagonal),
        )

    def _problem(self, mus: np.ndarray) -> ReducedProblem:
        manifold, online = self.manifold, self._online
        start = np.tile(manifold._initial_latent, (len(mus), 1))
        if manifold._steady and manifold._coverage is not None:
            start = np.array([manifold._coverage.steady_guess(mu) for mu in mus])
        return ReducedProblem(online, start, online.references(mus))

    def _reconstruct(
        self, mu: np.ndarray, latent: np.ndarray, rows: np.ndarray | None = None
    ) -> np.ndarray:
        manifold = self.manifold
        states = manifold._offsets(latent, rows)
        if not manifold._steady:
            states += self.model._initial_state(mu, manifold.n_dofs, rows)
        return states


def require_reduced(value: Any) -> ReducedModel:
    if not isinstance(value, ReducedModel):
        raise InputError(
            f"expected a ReducedModel, got {value!r:.80}; make one with "
            "fastrom.ReducedModel(model, manifold)"
        )
    return value
