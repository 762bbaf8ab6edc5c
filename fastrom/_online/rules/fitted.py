"""The rule that advances the latent state by a fitted map, without the simulator."""

import hashlib
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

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
MISMATCH = "its fitted map does not match its manifold"


@dataclass(frozen=True, eq=False)
class Fitted(Rule):
    """A fitted step of z. Here x = origin + g(z), so z alone says where the simulator is."""

    kind = "fitted"
    map: LatentMap
    origin: np.ndarray  # (unknown,)
    output_program: Program | None = None  # the program of the outputs
    observes_latent: bool = False  # whether that reads the encoded state, rather than the state

    @property
    def n_parameters(self) -> int:
        return self.map.start.features.box.low.size

    def problem(self, cases: list[Case]) -> FittedProblem:
        return FittedProblem(self.map, self.model, self.layout, cases)

    def saved(self) -> Saved:
        """The map's regressions, the origin and the program of the outputs."""
        latent_map = self.map
        output_sizes = None
        members: dict[str, Any] = {}
        if self.output_program is not None:
            output_sizes, members = self.output_program.saved("outputs")
        members |= latent_map.change.saved("change")
        members |= latent_map.start.saved("start")
        members["origin"] = self.origin
        if latent_map.opening is not None:
            members |= latent_map.opening.saved("opening")
        entry = {
            "length": latent_map.length,
            "last_knot": latent_map.last_knot,
            "outputs": output_sizes,
            "observes_latent": self.observes_latent,
        }
        return {"projection": self.name, "map": entry}, members

    @staticmethod
    def restored(
        saved: Saved, model: Model, manifold: Manifold, layout: Layout, device: str
    ) -> Rule:
        """The saved rule. Its sizes are checked here, since the kernels do not check bounds."""
        header, members = saved
        entry = header["map"]
        origin = checks.member(members, "origin", layout.n_dofs)
        latent_map = _restored_map(entry, members, dim=manifold.dim, n_inputs=model.n_inputs)
        observes_latent = bool(entry["observes_latent"])
        output_program = None
        if entry["outputs"] is not None:
            output_program = Program.restored("outputs", entry["outputs"], members)
        if origin is None:
            raise ValueError(MISMATCH)
        rule = Fitted(
            model=model,
            manifold=manifold,
            layout=layout,
            map=latent_map,
            origin=origin.astype(float),
            output_program=output_program,
            observes_latent=observes_latent,
            name="fitted",
        )
        if not (_map_fits_manifold(rule) and _outputs_fit(rule)):
            raise ValueError(MISMATCH)
        return rule

    def solvable_grid(self, grid: TimeGrid) -> TimeGrid:
        return grid.own_steps(self.map.length)

    def with_consistent_state(self, case: Case) -> Case:
        checks.vector(case.mu, "mu", self.n_parameters)
        return case

    def start_on(self, part: Part) -> Start:
        """The origin, which is the same for every case, so its derivatives by mu are zero."""
        values = part.of(self.origin)
        return Start(lambda case: values, lambda case: np.zeros((case.mu.size, values.size)))

    def outputs(self) -> Sample | None:
        return self._outputs

    @cached_property
    def _outputs(self) -> Sample | None:
        if self.output_program is None:
            return None
        if not self.observes_latent:
            return ProgramSample.of_outputs(self.output_program)
        # The encoded state is a set of sums over the mesh, with no stencil.
        part = Part(np.empty(0, dtype=int), sp.csr_matrix(self.manifold.encoding_matrix))
        return ProgramSample(np.arange(self.output_program.outputs.size), part, self.output_program)

    def step_programs(self) -> StepPrograms:
        """The map's start and step, traced."""
        from fastrom._tracing.record import record  # Solving needs no tracer.

        latent_map = self.map
        start = record(
            lambda mu: latent_map.beginning(mu[None]),
            "start",
            arguments=lambda x, t, mu, u: (mu,),
            sizes=(self.n_parameters, 0, 0),
        )
        advance = record(
            lambda z, t, mu, u: latent_map.advance(z[None], u[None], np.array([t]), mu[None]),
            "advance",
            arguments=lambda z, t, mu, u: (z, t, mu, u),
            sizes=(self.n_parameters, 2 * self.model.n_inputs, latent_map.dim),
        )
        return StepPrograms(latent_map.length, latent_map.last_knot, start, advance)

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
    def identity_bytes(self) -> tuple[bytes, bytes]:
        weights = np.ascontiguousarray(self.map.change.weights)
        return b"", hashlib.sha256(weights.data).digest()


def _restored_map(
    entry: dict[str, Any], members: dict[str, Any], *, dim: int, n_inputs: int
) -> LatentMap:
    """The map in a saved file, whose header has `entry` under "map"."""
    n_parameters = len(members["start/box"].T)
    restored = partial(Regression.restored, members, n_parameters=n_parameters)
    # The variables are the constant 1 and the time, and for a step z and the inputs at both ends.
    change = restored(
        "change", n_variables=2 + dim + 2 * n_inputs, n_results=dim + N_UNCERTAINTY_COLUMNS
    )
    start = restored("start", n_variables=2, n_results=dim)
    length = checks.positive(entry["length"], "its step")
    last_knot = checks.integer(entry["last_knot"], "its span")
    opening = None
    if "opening/box" in members:
        opening = restored("opening", n_variables=2, n_results=None)
    if last_knot > MOST_STEPS:
        raise ValueError(f"its fitted map spans {last_knot} steps")
    return LatentMap(change, start, length, last_knot, opening)


def _map_fits_manifold(rule: Fitted) -> bool:
    """Whether a restored map can run on its manifold."""
    manifold = rule.manifold
    opening = rule.map.opening
    if opening is not None and opening.weights.shape[1] % manifold.dim != 0:
        return False
    has_coordinates = manifold.time_parameter_coordinates is not None
    if not manifold.decoder.is_affine and (rule.observes_latent or not has_coordinates):
        return False
    inverse_latent_widths = rule.map.change.features.per_width[1 : 1 + manifold.dim]
    return bool((inverse_latent_widths > 0).all())


def _outputs_fit(rule: Fitted) -> bool:
    """Whether a restored program of the outputs reads arrays of the sizes that it will be given."""
    program = rule.output_program
    if program is None:
        return True
    n_states = rule.manifold.dim if rule.observes_latent else rule.layout.n_dofs
    return (
        program.n_parameters in (0, rule.n_parameters)
        and program.n_inputs == 0
        and program.n_states == n_states
    )
