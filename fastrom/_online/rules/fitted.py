"""The rule that advances the latent state by a fitted map, without the simulator."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fastrom._manifolds.manifold import Manifold
from fastrom._models.base import Model
from fastrom._models.program_sample import ProgramSample
from fastrom._models.sample import Case, Part, Sample, Start
from fastrom._programs.program import Program
from fastrom._solvers.fitted_problem import FittedProblem
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.latent_map import N_UNCERTAINTY_COLUMNS, LatentMap, Regression
from fastrom._support import checks
from fastrom._support.layout import Layout

from .base import Rule, Saved, StepPrograms

MOST_STEPS = 2**31 - 1  # The exported C counts them in an int.


@dataclass(frozen=True, eq=False)
class Fitted(Rule):
    """x = origin + g(z), so that the latent state alone says where the simulator is."""

    kind = "fitted"
    map: LatentMap
    origin: np.ndarray
    observed: Program | None = None  # the outputs
    observes_latent: bool = False  # whether that reads the encoded state, rather than the state

    def problem(self, cases: list[Case]) -> FittedProblem:
        return FittedProblem(self.map, self.model, self.layout, cases)

    def saved(self) -> Saved:
        fitted, (sizes, arrays) = (
            self.map,
            self.observed.saved("outputs") if self.observed else (None, {}),
        )
        header = {
            "length": fitted.length,
            "last_knot": fitted.last_knot,
            "outputs": sizes,
            "observes_latent": self.observes_latent,
        }
        arrays |= (
            fitted.change.saved("change") | fitted.start.saved("start") | {"origin": self.origin}
        )
        arrays |= fitted.opening.saved("opening") if fitted.opening else {}
        return {"projection": self.name, "map": header}, arrays

    @staticmethod
    def restored(
        saved: Saved, model: Model, manifold: Manifold, layout: Layout, device: str
    ) -> Rule:
        header, members, p = saved[0]["map"], saved[1], manifold.dim
        k, origin = len(members["start/box"].T), checks.member(members, "origin", layout.n_dofs)
        fitted = LatentMap(
            Regression.restored(
                members,
                "change",
                n_variables=2 + p + 2 * model.n_inputs,
                n_parameters=k,
                n_results=p + N_UNCERTAINTY_COLUMNS,
            ),
            Regression.restored(members, "start", n_variables=2, n_parameters=k, n_results=p),
            checks.positive(header["length"], "its step"),
            checks.integer(header["last_knot"], "its span"),
            Regression.restored(members, "opening", n_variables=2, n_parameters=k, n_results=None)
            if "opening/box" in members
            else None,
        )
        if fitted.last_knot > MOST_STEPS:
            raise ValueError(f"its fitted map spans {fitted.last_knot} steps")
        is_latent = bool(header["observes_latent"])
        observed = header["outputs"] and Program.restored("outputs", header["outputs"], members)
        sizes = observed and (observed.n_parameters or k, observed.n_inputs, observed.n_states)
        if (
            origin is None
            or (fitted.opening is not None and fitted.opening.weights.shape[1] % p)
            or not (
                manifold.decoder.is_affine
                or (manifold.time_parameter_coordinates and not is_latent)
            )
            or sizes not in (None, (k, 0, p if is_latent else layout.n_dofs))
            or not (fitted.change.features.per_width[1 : 1 + p] > 0).all()
        ):
            raise ValueError("its fitted map does not match its manifold")
        return Fitted(
            model,
            manifold,
            layout,
            fitted,
            origin.astype(float),
            observed,
            is_latent,
            name="fitted",
        )

    def suited(self, grid: TimeGrid) -> TimeGrid:
        return grid.own_steps(self.map.length)

    def settled(self, case: Case) -> Case:
        checks.vector(case.mu, "mu", self.map.start.features.box.low.size)
        return case

    def start_on(self, part: Part) -> Start:
        values = part.of(self.origin)
        return Start(lambda case: values, lambda case: np.zeros((case.mu.size, values.size)))

    def outputs(self) -> Sample | None:
        return self._outputs

    @cached_property
    def _outputs(self) -> Sample | None:
        if self.observed is None:
            return None
        if not self.observes_latent:
            return ProgramSample.of_outputs(self.observed)
        part = Part(np.empty(0, dtype=int), sp.csr_matrix(self.manifold.encoding_matrix))
        return ProgramSample(np.arange(self.observed.outputs.size), part, self.observed)

    def step_programs(self) -> StepPrograms:
        from fastrom._tracing.record import record  # Solving needs no tracer.

        fitted, k = self.map, self.map.start.features.box.low.size
        start = record(
            lambda mu: fitted.beginning(mu[None]), "start", lambda x, t, mu, u: (mu,), (k, 0, 0)
        )
        advance = record(
            lambda z, t, mu, u: fitted.advance(z[None], u[None], np.array([t]), mu[None]),
            "advance",
            lambda *given: given,
            (k, 2 * self.model.n_inputs, fitted.dim),
        )
        return StepPrograms(fitted.length, fitted.last_knot, start, advance)

    @property
    def needs_model(self) -> bool:
        return False

    @property
    def takes_any_step(self) -> bool:
        return True

    @property
    def step_length(self) -> float:
        return self.map.length

    @property
    def is_compiled(self) -> bool:
        return True

    @property
    def marks(self) -> tuple[bytes, bytes]:
        return b"", hashlib.sha256(np.ascontiguousarray(self.map.change.weights).data).digest()
