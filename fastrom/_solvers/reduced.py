"""A projected model as a problem for the time loop. Each evaluation has three parts:

    decode      x = x_ref + g(z) and J = dg/dz, on the sample        onnxruntime
    evaluate    f(x, t, mu) and (df/dx) J, on the sample's rows      the model's kernel
    project     the update of z                                      `projections`

Two shortcuts change the result only within the solver's tolerance: `kept_jacobian` on a linear
basis, and `look_ahead` for a single LSPG solve on a network.

Source: Lee and Carlberg, sections 3.1 and 4.3.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastrom._manifolds.decoders import Decoder
from fastrom._models.base import Model
from fastrom._models.sample import Case
from fastrom._support import jit
from fastrom._support.batch import Batch, Operation

from . import kept_jacobian, look_ahead
from .problem import Problem
from .projections.base import Binding, Evaluated
from .projections.inverses import Inverses
from .projections.norms import Norms
from .sampled_system import SampledSystem
from .scales import absolute_tolerances
from .state import FROM_PREVIOUS, PENALISED, RANK_DEFICIENT, UNDAMPED, Trial

TOLERANCE = 1e-6


def default_tolerance(decoder: Decoder) -> float:
    """The nonlinear solver's tolerance, which is wider for a noisy decoder."""
    return TOLERANCE * decoder.round_offs


class ReducedProblem(Problem):
    """The projected equations of one stage. Its unknowns are the latent states."""

    def __init__(
        self,
        model: Model,
        cases: list[Case],
        *,
        sampled_system_in: Callable[[int], SampledSystem],
        regions: np.ndarray,
        latent_starts: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        """`sampled_system_in` takes a region's number. `latent_starts` maps rows of mu to z."""
        self.model = model
        self.sampled_system_in = sampled_system_in
        self.regions = regions
        self.can_restart = model.is_compiled
        self._latent_starts = latent_starts
        self.restart(cases)

        # All that follows is the same in every region.
        system = sampled_system_in(0)
        count, dim = self.start.shape
        self.sampled_system = system
        self.layout = system.layout
        self.precision = system.precision
        self.device = system.device
        self.default_tolerance = default_tolerance(system.decoder)
        self.state_is_unknown = system.projection.steps_latent_state
        self.n_equations = dim if self.state_is_unknown else system.sample.rows.size
        self.n_constraints = system.projection.constraints.shape[0]
        if self.n_constraints:
            self.last_attempt = PENALISED
        elif system.decoder.is_affine:
            self.last_attempt = UNDAMPED
        else:  # Away from its data, a curved manifold has roots that mean nothing.
            self.last_attempt = FROM_PREVIOUS

        self._inverses = Inverses.blank(count, system.n_free)
        self._keeps_jacobian = kept_jacobian.applies(system)
        self._looks_ahead = look_ahead.applies(system, count)
        self._memory: dict[str, np.ndarray] = {}
        if self._keeps_jacobian:
            self.fastest_rate = kept_jacobian.FASTEST_RATE
            self._memory = kept_jacobian.blank_memory(system, self._inverses)
        elif self._looks_ahead:
            self._memory = look_ahead.blank_memory(dim)

    def bind(self, trial: Trial, batch: Batch, tolerance: float, atol: Any) -> list[Operation]:
        """The operations that decode, evaluate and project, on the current region's sample."""
        system = self.sampled_system_in(self.region)
        references = batch.derived_from_mus(lambda: system.references(self._cases))
        if atol is None:
            convergence = system.default_convergence_weights
        else:
            floor = absolute_tolerances(atol, system.layout) / tolerance
            convergence = system.convergence_weights(floor)
        norms = Norms(system.projection.metric, convergence, self.precision)
        if self._keeps_jacobian:
            return kept_jacobian.bind(
                system,
                trial,
                batch,
                references=references,
                norms=norms,
                inverses=self._inverses,
                memory=self._memory,
            )

        jets = system.new_jets(len(references))
        afterwards: list[Operation] = []
        if self._looks_ahead:
            decode, afterwards = look_ahead.bind(
                system,
                trial,
                jets.states,
                reference=references[0],
                convergence=convergence,
                tolerance=tolerance,
                memory=self._memory,
            )
        else:
            decode = system.bind_decoder(trial.point, references, jets.states)
        # Usually all of z is free. If z is the time and the parameters, only the time is, and
        # without their tangents the projection cannot move the parameters.
        jets = jets.along_first(system.n_free)
        evaluate = system.bind_model(batch, jets)
        project = system.projection.bind(Binding(trial, Evaluated.of(jets), self._inverses, norms))
        hold = self._bind_hold(trial, batch, system.n_free)
        return [*hold, *decode, *evaluate, *project, *afterwards]

    def _bind_hold(self, trial: Trial, batch: Batch, n_free: int) -> list[Operation]:
        """Operations that keep round-off in the guesses from moving what is not free."""
        if n_free == self.start.shape[1]:
            return []
        return [jit.bind(_hold, n_free, batch.derived_from_mus(lambda: self.start), trial.point)]

    def restart(self, cases: list[Case]) -> None:
        self.start = self._latent_starts(np.array([case.mu for case in cases]))
        self._cases = list(cases)

    def memory(self) -> dict[str, np.ndarray]:
        return self._memory

    def remedies(self, failure: int) -> list[str]:
        if failure != RANK_DEFICIENT:
            return ["train the manifold on states like these"]
        if self.sampled_system.sample.rows.size < self.layout.n_dofs:
            return ["lower dim", "sample more cells"]
        return ["lower dim"]


@jit.kernel
def _hold(n_free: int, start: np.ndarray, points: np.ndarray) -> None:
    for member in range(len(points)):
        for i in range(n_free, points.shape[1]):
            points[member, i] = start[member, i]
