"""The rule that projects the model's equations onto the manifold, on all cells or a sample.

This is Lee and Carlberg's method: manifold Galerkin (section 3.2) or manifold LSPG (section 3.3).
The rule builds a `SampledSystem` once, and makes a `ReducedProblem` on it for the time loop.
"""

import math
import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._manifolds.decoders import Decoder
from fastrom._manifolds.manifold import Manifold
from fastrom._models.base import Model, require_model
from fastrom._models.function import FunctionModel
from fastrom._models.parameter_derivatives import differentiate_by_parameters
from fastrom._models.sample import Case, Part, Sample
from fastrom._models.without_velocity import WithoutVelocity
from fastrom._onnx.runtime import resolve_device
from fastrom._solvers.algebraic import grid_for_model
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.latent_sensitivity import SolvedStages, latent_derivatives
from fastrom._solvers.projections import PROJECTIONS
from fastrom._solvers.projections.algebraic_galerkin import AlgebraicGalerkin
from fastrom._solvers.projections.base import Projection
from fastrom._solvers.projections.weights import (
    Weights,
    as_metric,
    checked_subdomains,
    checked_weights,
    conservation_sums,
    per_unknown,
)
from fastrom._solvers.reduced import ReducedProblem
from fastrom._solvers.sampled_system import SampledSystem
from fastrom._solvers.state import EPSILON
from fastrom._solvers.switches import moving_switch_warning
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout

from .algebraic_weights import balanced_weights, typical_case
from .base import Rule, Saved
from .sampling import restored_sampling, saved_sampling

USUAL_FEATURES = 32  # that a decoder's last factor turns into each unknown


@dataclass(frozen=True, eq=False)
class Projected(Rule):
    """A projection of the model's equations. Its `name` says which, as a key of `PROJECTIONS`."""

    kind = "projected"
    weights: Weights  # the norm's W on the whole mesh; a sampling brings its own
    subdomains: np.ndarray | None  # (cell,): the subdomains in which LSPG conserves
    requested_device: str  # as the user gave it, so perhaps "auto"
    # By process and region.
    _systems: dict[tuple[int, int], SampledSystem] = field(default_factory=dict, init=False)

    @staticmethod
    def checked(
        model: Model, manifold: Manifold, *, name: str, device: str, weights: Any, conserve: Any
    ) -> "Projected":
        """The rule for the arguments of `ReducedModel`. Raises if they do not fit each other."""
        if isinstance(require_model(model), WithoutVelocity):
            raise InputError(model.refusal)  # type: ignore[attr-defined]
        if not isinstance(manifold, Manifold):
            raise InputError(f"expected a manifold from pod or train, got {manifold!r:.80}")
        checks.choice(name, "projection", PROJECTIONS)
        layout = _common_layout(model, manifold)
        coverage = manifold.coverage
        if model.n_dofs is None and coverage is not None and coverage.parameters is not None:
            # Only its initial state can show that such a model has the manifold's size.
            model.initial_rows(coverage.parameters[0], manifold.n_dofs)
        if conserve is not None and name != "lspg":
            raise InputError("conserve constrains the LSPG residual; pass projection='lspg'")
        rule = Projected(
            model=model,
            manifold=manifold,
            layout=layout,
            weights=checked_weights(weights, layout, manifold),
            subdomains=checked_subdomains(conserve, layout),
            requested_device=device,
            name=name,
            device=resolve_device(device),
        )
        has_automatic_weights = isinstance(weights, str)
        if has_automatic_weights and model.constraints is not None:
            balanced = balanced_weights(
                model,
                coverage,
                per_unknown(rule.weights, layout),
                is_least_squares=PROJECTIONS[name].minimises,
            )
            return replace(rule, weights=balanced)
        return rule

    # Solving

    def solvable_grid(self, grid: TimeGrid) -> TimeGrid:
        grid = grid_for_model(self.model, grid)
        PROJECTIONS[self.name].check(grid)
        if self.manifold.steady and not grid.steady:
            raise InputError(
                "this manifold was trained on steady solutions and cannot meet an initial "
                "condition; pass steady=True, or train on trajectories"
            )
        return grid

    def problem(self, cases: list[Case]) -> ReducedProblem:
        regions = np.empty((0, 0)) if self.sampling is None else self.sampling.regions
        return ReducedProblem(
            self.model,
            cases,
            sampled_system_in=self.sampled_system_in,
            regions=regions,
            latent_starts=self.manifold.starts,
        )

    def derivatives(self, solved: SolvedStages) -> np.ndarray:
        coordinates = self.manifold.time_parameter_coordinates
        if coordinates is None or coordinates.span is None:
            return latent_derivatives(solved)
        # With time and parameter coordinates, the first latent state depends on mu too.
        start_derivatives = differentiate_by_parameters(
            lambda mu: coordinates.starts(mu[None])[0], solved.case.mu
        )
        return latent_derivatives(solved, first=start_derivatives.T)

    def derivative_warning(self, solved: SolvedStages) -> str:
        """A warning if the model switches at a time that depends on mu."""
        system = self.sampled_system
        if not system.sample.reads_time:
            return ""
        case = solved.case
        reference = system.references([case])[0]
        origin = 0.0 if system.start is None else system.origin
        decoded = self.manifold.on(system.sample.part).states(solved.points[-1:], origin)[0]
        last_state = reference + decoded
        stage_times = np.unique(solved.plan.stages["time"])
        return moving_switch_warning(system.sample, last_state, case.mu, stage_times, case.inputs)

    def step_residuals(self, log: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Galerkin's residual is that of a velocity, so it counts for the step's length."""
        return log["residual"] * steps if self.has_velocity else log["residual"]

    @property
    def has_velocity(self) -> bool:
        return self.sampled_system.projection.steps_latent_state and not self.manifold.steady

    @property
    def width(self) -> int:
        return self.sampled_system.sample.part.stencil.size

    @property
    def shares_batches(self) -> bool:
        """False with several regions, since members in different ones need different samples."""
        return self.sampling is None or self.sampling.n_regions == 1

    @property
    def is_compiled(self) -> bool:
        return self.model.is_compiled and self.device_in_use == "cpu"

    @property
    def device_in_use(self) -> str:
        """Under "auto", a small decoder stays on the CPU although there is a GPU."""
        return "cpu" if self.device == "cpu" else self.sampled_system.device

    @property
    def identity_bytes(self) -> tuple[bytes, bytes]:
        """The sample's rows, and their weights."""
        system = self.sampled_system
        rows = system.sample.rows.astype(np.int64)
        return rows.tobytes(), system.projection.metric.diagonal.tobytes()

    # The sampled system, which every solve shares

    @property
    def sampled_system(self) -> SampledSystem:
        """That of the first region, which is usually the only one."""
        return self.sampled_system_in(0)

    def sampled_system_in(self, region: int) -> SampledSystem:
        """A region's system. Each process builds its own: a fork cannot use its parent's GPU."""
        key = (os.getpid(), int(region))
        if key not in self._systems:
            self._systems[key] = self._build_system(region)
        return self._systems[key]

    def with_sample_weights(self, weights: np.ndarray) -> "Projected":
        """A copy with other weights on the same cells, which shares each region's graph."""
        changed = replace(self, sampling=replace(self.sampling, weights=weights))
        for region, region_weights in enumerate(weights):
            system = self.sampled_system_in(region).with_metric(as_metric(region_weights))
            changed._systems[os.getpid(), region] = system  # noqa: SLF001
        return changed

    def _build_system(self, region: int) -> SampledSystem:
        """Restrict the model, the decoder and the norm to a region's sample."""
        manifold = self.manifold
        sample = self._sample(region)
        part = sample.part
        decoder = self._decoder_on(part)
        latent_widths = np.ptp(manifold.latent_box, axis=0)
        return SampledSystem(
            projection=self._projection(region),
            decoder=decoder,
            device=self._device_for(decoder, part),
            sample=sample,
            start=self.start_on(part),
            initial_latent=manifold.initial_latent,
            n_free=manifold.n_free,
            latent_widths=np.where(latent_widths > 0, latent_widths, 1.0),
            mass=self._mass_on(sample),
            layout=self.layout,
            scales=manifold.variation(part),
            model_precision=self._model_precision(),
            is_steady=manifold.steady,
        )

    def _sample(self, region: int) -> Sample:
        """The model on a region's cells, or on all cells without a sampling."""
        if self.sampling is None:
            return self.model.sample(self.layout, None)
        sample = self.model.sample(self.layout, self.sampling.local_cells[region])
        if self.manifold.decoder.basis is not None and self.model.mass is None:
            return sample.narrowed(self.layout.n_dofs)
        return sample

    def _decoder_on(self, part: Part) -> Decoder:
        """The decoder in its own precision, cut down to what the sample reads."""
        decoder = replace(self.manifold.decoder, keeps_dtype=True)
        if self.sampling is None:
            return decoder
        decoder = decoder.on_part(part)
        if self.manifold.is_absolute:
            return decoder
        return decoder.up_to_a_constant()  # Subtracting the origin removes any constant.

    def _projection(self, region: int) -> Projection:
        """The projection, with its norm and its conservation constraints."""
        if self.sampling is None:
            metric = as_metric(per_unknown(self.weights, self.layout))
        else:
            metric = as_metric(self.sampling.weights[region])
        projection_type = PROJECTIONS[self.name]
        if projection_type.steps_latent_state and self.model.constraints is not None:
            projection_type = AlgebraicGalerkin
        constraints = conservation_sums(self.subdomains, self.layout, metric.diagonal)
        return projection_type(metric, constraints)

    def _device_for(self, decoder: Decoder, part: Part) -> str:
        """The device for a decoder of this size. A worker may lack its sender's device."""
        work = math.inf
        if decoder.can_sample:
            work = part.width * (1 + self.manifold.dim) * USUAL_FEATURES
        return resolve_device(self.requested_device, work)

    def _mass_on(self, sample: Sample) -> sp.csr_matrix | None:
        """The mass matrix, (row, part). The part's sums get columns of zeros."""
        if self.model.mass is None:
            return None
        mass = sp.csr_matrix(self.model.mass[sample.rows][:, sample.part.stencil])
        mass.resize(sample.rows.size, sample.part.width)
        return mass

    def _model_precision(self) -> float:
        """The velocity's relative round-off. Only a user's function can be coarser than float64."""
        model = self.model
        case = typical_case(model, self.manifold.coverage)
        if case is None or not isinstance(model, FunctionModel):
            return EPSILON
        return model.precision(model.initial_rows(case.mu, self.layout.n_dofs), case)

    # Saving

    def saved(self) -> Saved:
        """The projection's name, its norm, its subdomains and its sampling."""
        header: dict[str, Any] = {"projection": self.name}
        members: dict[str, Any] = {"subdomains": self.subdomains}
        if isinstance(self.weights, np.ndarray):
            members["weights"] = self.weights
        else:
            matrix = self.weights.tocoo()
            members["weights"] = matrix.data
            members["weight_positions"] = np.array([matrix.row, matrix.col])
        if self.sampling is not None:
            header["sampling"], sampling_members = saved_sampling(self.sampling)
            members |= sampling_members
        return header, members

    @staticmethod
    def restored(
        saved: Saved, model: Model, manifold: Manifold, layout: Layout, device: str
    ) -> Rule:
        """The saved rule on `model`, which must have the saved `layout`."""
        header, members = saved
        weights: Any = checks.member(members, "weights", None)
        positions = checks.member(members, "weight_positions", 2, weights.size)
        if positions is not None:
            shape = (layout.n_dofs, layout.n_dofs)
            weights = sp.coo_matrix((weights, tuple(positions)), shape=shape)
        subdomains = checks.member(members, "subdomains", layout.n_cells)
        rule = Projected.checked(
            model,
            manifold,
            name=header["projection"],
            device=device,
            weights=weights,
            conserve=subdomains,
        )
        if rule.layout.conflicts_with(layout) or rule.layout.n_cells != layout.n_cells:
            raise InputError(
                f"the model has {rule.layout}, which does not match the saved {layout}; "
                "pass the model that it was saved with"
            )
        rule = replace(
            rule,
            layout=replace(rule.layout, mesh=layout.mesh or rule.layout.mesh),
            sampling=restored_sampling(header, members, layout, manifold.dim),
        )
        # Decode once, so that a graph that cannot run fails here and not in a solve.
        _ = rule.sampled_system.origin
        return rule

    def __getstate__(self) -> dict[str, Any]:
        """A copy builds its own sampled systems."""
        return vars(self) | {"_systems": {}}


def _common_layout(model: Model, manifold: Manifold) -> Layout:
    """The model's layout if it declares one, or else the manifold's, with the mesh of either."""
    model_layout = model.layout(model.n_dofs or manifold.n_dofs)
    if model_layout.conflicts_with(manifold.layout):
        raise InputError(
            f"the model has {model_layout}, which does not match the manifold's {manifold.layout}; "
            "use a manifold trained on this model's snapshots"
        )
    layout = model_layout if model_layout.is_declared else manifold.layout
    mesh = model_layout.mesh or manifold.layout.mesh
    if layout.mesh is None and mesh:
        return replace(layout, mesh=mesh)
    return layout
