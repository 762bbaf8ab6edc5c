"""The rule that projects the model's equations onto the manifold, on all cells or a sample."""

import math
import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._manifolds.manifold import Manifold
from fastrom._models.base import Model, require_model
from fastrom._models.function import FunctionModel
from fastrom._models.parameter_derivatives import differentiate_by_parameters
from fastrom._models.sample import Case
from fastrom._models.without_velocity import WithoutVelocity
from fastrom._onnx.runtime import resolve_device
from fastrom._solvers.algebraic import consistent_state, suitable
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.latent_sensitivity import SolvedStages, latent_derivatives
from fastrom._solvers.projections import PROJECTIONS
from fastrom._solvers.projections.algebraic_galerkin import AlgebraicGalerkin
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
from fastrom._solvers.switches import moving_switch
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout

from .base import Rule, Saved
from .sampling import saved_sampling

TYPICAL_STEPS = 200
USUAL_FEATURES = 32  # that a decoder's last factor turns into each unknown


@dataclass(frozen=True, eq=False)
class Projected(Rule):
    kind = "projected"
    weights: Weights
    subdomains: np.ndarray | None
    requested_device: str
    _systems: dict[tuple[int, int], SampledSystem] = field(default_factory=dict, init=False)

    @staticmethod
    def checked(
        model: Model, manifold: Manifold, name: str, device: str, weights: Any, conserve: Any
    ) -> "Projected":
        """From the arguments of `ReducedModel`."""
        if isinstance(require_model(model), WithoutVelocity):
            raise InputError(model.lacks)  # type: ignore[attr-defined]
        if not isinstance(manifold, Manifold):
            raise InputError(f"expected a manifold from pod or train, got {manifold!r:.80}")
        checks.choice(name, "projection", PROJECTIONS)
        layout = model.layout(model.n_dofs or manifold.n_dofs)
        if layout.conflicts_with(manifold.layout):
            raise InputError(
                f"the model has {layout}, which does not match the manifold's {manifold.layout}; "
                "use a manifold trained on this model's snapshots"
            )
        mesh, layout = (
            layout.mesh or manifold.layout.mesh,
            layout if layout.is_declared else manifold.layout,
        )
        if layout.mesh is None and mesh:
            layout = replace(layout, mesh=mesh)
        coverage = manifold.coverage
        if model.n_dofs is None and coverage is not None and coverage.parameters is not None:
            model.initial_rows(coverage.parameters[0], manifold.n_dofs)
        if conserve is not None and name != "lspg":
            raise InputError("conserve constrains the LSPG residual; pass projection='lspg'")
        rule = Projected(
            model,
            manifold,
            layout,
            checked_weights(weights, layout, manifold),
            checked_subdomains(conserve, layout),
            device,
            name=name,
            device=resolve_device(device),
        )
        if isinstance(weights, str) and model.constraints is not None:
            return replace(
                rule, weights=Projected._balanced(rule, per_unknown(rule.weights, layout))
            )
        return rule

    def saved(self) -> Saved:
        header: dict[str, Any] = {"projection": self.name}
        members = {"subdomains": self.subdomains, "weights": self.weights}
        if not isinstance(self.weights, np.ndarray):
            matrix = self.weights.tocoo()
            members |= {
                "weights": matrix.data,
                "weight_positions": np.array([matrix.row, matrix.col]),
            }
        if (sampling := self.sampling) is not None:
            header["sampling"] = {
                key: getattr(sampling, key) for key in ("method", "error", "tolerance")
            }
            members |= {"cells": sampling.local_cells, "cell_weights": sampling.weights}
            members["regions"] = sampling.regions if sampling.n_regions > 1 else None
        return header, members

    @staticmethod
    def restored(
        saved: Saved, model: Model, manifold: Manifold, layout: Layout, device: str
    ) -> Rule:
        header, members = saved
        weights: Any = checks.member(members, "weights", None)
        if (positions := checks.member(members, "weight_positions", 2, weights.size)) is not None:
            weights = sp.coo_matrix((weights, tuple(positions)), shape=(layout.n_dofs,) * 2)
        subdomains = checks.member(members, "subdomains", layout.n_cells)
        rule = Projected.checked(model, manifold, header["projection"], device, weights, subdomains)
        if rule.layout.conflicts_with(layout) or rule.layout.n_cells != layout.n_cells:
            raise InputError(
                f"the model has {rule.layout}, which does not match the saved {layout}; "
                "pass the model that it was saved with"
            )
        rule = replace(
            rule,
            layout=replace(rule.layout, mesh=layout.mesh or rule.layout.mesh),
            sampling=saved_sampling(header, members, layout, manifold.dim),
        )
        rule.sampled_system.origin  # noqa: B018  (a graph that cannot run should fail here, not in a solve)
        return rule

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_systems": {}}

    def suited(self, grid: TimeGrid) -> TimeGrid:
        grid = suitable(self.model, grid)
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
        time_parameter_coordinates = self.manifold.time_parameter_coordinates
        if time_parameter_coordinates is None or time_parameter_coordinates.span is None:
            return latent_derivatives(solved)
        first = differentiate_by_parameters(
            lambda mu: time_parameter_coordinates.starts(mu[None])[0], solved.case.mu
        )
        return latent_derivatives(solved, first=first.T)

    def derivative_warning(self, solved: SolvedStages) -> str:
        sampled_system, case = self.sampled_system, solved.case
        if not sampled_system.sample.reads_time:
            return ""
        x = (
            sampled_system.references([case])[0]
            + self.manifold.on(sampled_system.sample.part).states(
                solved.points[-1:], 0.0 if sampled_system.start is None else sampled_system.origin
            )[0]
        )
        return moving_switch(
            sampled_system.sample, x, case.mu, np.unique(solved.plan.stages["time"]), case.inputs
        )

    def step_residuals(self, log: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return log["residual"] * steps if self.has_velocity else log["residual"]

    @property
    def has_velocity(self) -> bool:
        return self.sampled_system.projection.steps_latent_state and not self.manifold.steady

    @property
    def width(self) -> int:
        return self.sampled_system.sample.part.stencil.size

    @property
    def shares_batches(self) -> bool:
        """Members in different regions would need different samples."""
        return self.sampling is None or self.sampling.n_regions == 1

    @property
    def is_compiled(self) -> bool:
        return self.model.is_compiled and self.device_in_use == "cpu"

    @property
    def device_in_use(self) -> str:
        """Under "auto", a small decoder stays on the CPU although there is a GPU."""
        return "cpu" if self.device == "cpu" else self.sampled_system.device

    @property
    def marks(self) -> tuple[bytes, bytes]:
        sampled_system = self.sampled_system
        return sampled_system.sample.rows.astype(
            np.int64
        ).tobytes(), sampled_system.projection.metric.diagonal.tobytes()

    def with_sample_weights(self, weights: np.ndarray) -> "Projected":
        """On the same cells, so that each region's graph need not be built again."""
        changed = replace(self, sampling=replace(self.sampling, weights=weights))
        for region, each in enumerate(weights):
            system = self.sampled_system_in(region).with_metric(as_metric(each))
            vars(changed)["_systems"][os.getpid(), region] = system
        return changed

    @property
    def sampled_system(self) -> SampledSystem:
        return self.sampled_system_in(0)

    def sampled_system_in(self, region: int) -> SampledSystem:
        """Built once in each process, since a forked one cannot use its parent's GPU."""
        key = os.getpid(), int(region)
        if key not in self._systems:
            self._systems[key] = self._build(region)
        return self._systems[key]

    def _build(self, region: int) -> SampledSystem:
        model, manifold, layout, sampling = self.model, self.manifold, self.layout, self.sampling
        sample = model.sample(layout, None if sampling is None else sampling.local_cells[region])
        if sampling is not None and manifold.decoder.basis is not None and model.mass is None:
            sample = sample.narrowed(layout.n_dofs)
        decoder, part = replace(manifold.decoder, native=True), sample.part
        if sampling is not None:
            decoder = decoder.on_part(part)
            if not manifold.is_absolute:  # Subtracting the origin removes any constant.
                decoder = decoder.up_to_a_constant()
        metric = as_metric(
            per_unknown(self.weights, layout) if sampling is None else sampling.weights[region]
        )
        mass = (
            None if model.mass is None else sp.csr_matrix(model.mass[sample.rows][:, part.stencil])
        )
        if mass is not None:
            mass.resize(sample.rows.size, part.width)
        kind = PROJECTIONS[self.name]
        if kind.steps_latent_state and model.constraints is not None:
            kind = AlgebraicGalerkin
        case, widths = self._typical_case(), np.ptp(manifold.latent_box, axis=0)
        is_exact = not isinstance(model, FunctionModel)
        sums = conservation_sums(self.subdomains, layout, metric.diagonal)
        return SampledSystem(
            kind(metric, sums),
            decoder,
            # A worker may lack its sender's device.
            resolve_device(
                self.requested_device,
                math.inf
                if not decoder.can_sample
                else part.width * (1 + manifold.dim) * USUAL_FEATURES,
            ),
            sample,
            self.start_on(part),
            manifold.initial_latent,
            manifold.n_free,
            np.where(widths > 0, widths, 1.0),
            mass,
            layout,
            manifold.variation(part),
            EPSILON
            if is_exact or case is None
            else model.precision(model.initial_rows(case.mu, layout.n_dofs), case),
            manifold.steady,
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
        power = 2 if PROJECTIONS[self.name].minimises else 1
        return np.where(is_algebraic & (sizes > 0), weights * factors**power, weights)
