"""Derivatives S of a latent path, by mu or by a sample's weights.

Differentiating a stage's equation makes its S a linear function of the S of the earlier stages
that it reads, its *sources*:

    S = sum over sources of carried S_source + added

`linearised_stages` finds those matrices for many stages at once. This module runs the recurrence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastrom._models.parameter_derivatives import differentiate_by_parameters
from fastrom._models.sample import Case
from fastrom._support.errors import NumericalError
from fastrom._support.jit import add_scaled, kernel

from .linearised_stages import Equations, LinearisedStages, Path
from .plan import STATES, VELOCITIES, Plan
from .problem import Accuracy, Problem
from .schemes import Scheme
from .state import PENALISED
from .time_loop import TimeLoop

VALUES_PER_BATCH = 2**19
FEWEST_STAGES_PER_BATCH = 8
DIFFERENCED_TOLERANCE = 1e-13  # of solves whose differences are taken


class SolvedStages(NamedTuple):
    """One member's solve, with the point and the inputs of every stage."""

    problem: Any
    case: Case
    scheme: Scheme
    plan: Plan
    points: np.ndarray  # (stage, unknown)
    forcing: np.ndarray  # (stage, input)
    log: np.ndarray  # (step,) of STEP_LOG


class Sources(NamedTuple):
    """The earlier stages that each stage reads. Each array is (stage, source).

    A stage that reads fewer than the others names itself for the rest, with weights of zero.
    """

    stages: np.ndarray
    state_weights: np.ndarray
    velocity_weights: np.ndarray


def derivatives_by_solving(
    problem_of: Callable[[list[Case]], Problem], solved: SolvedStages
) -> np.ndarray:
    """The derivatives by mu, (step, parameter, dim), from differences of whole solves."""

    def path(mu: np.ndarray) -> np.ndarray:
        problem = problem_of([solved.case._replace(mu=mu)])
        loop = TimeLoop(problem, mu[None], solved.scheme, Accuracy(DIFFERENCED_TOLERANCE))
        points = loop.run(solved.plan, None, solved.forcing[None]).path[0]
        return np.full_like(points, np.nan) if loop.history.progress["failure"][0] else points

    derivatives = differentiate_by_parameters(path, solved.case.mu, value=solved.points)
    return derivatives.swapaxes(0, 1)[solved.plan.stages["closes_step"]]


def latent_derivatives(
    solved: SolvedStages, by_weights: bool = False, first: Any = 0.0
) -> np.ndarray:
    """The derivatives of a projected solve by mu, (step, parameter, dim).

    `first` is the derivative of the start, (dim, parameter). With `by_weights`, the parameters are
    instead the logarithms of the weights of each region's cells.
    """
    problem = solved.problem
    stages = solved.plan.stages
    n_stages, p = solved.points.shape
    sources = _sources(solved.plan)
    if by_weights:
        system = problem.sampled_system
        n_cells = system.sample.rows.size // system.layout.n_channels
        n_columns = n_cells * max(len(problem.regions) - 1, 1)
    else:
        n_columns = solved.case.mu.size
    carried = np.zeros((n_stages, sources.stages.shape[1], p, p))
    added = np.zeros((n_stages, p, n_columns))

    # These stages solve nothing, and only combine earlier points.
    is_direct = stages["is_start"] | stages["combines"]
    carried[is_direct] = -sources.state_weights[is_direct, :, None, None] * np.eye(p)
    regions = solved.log["region"][stages["step"]]
    for batch in _batches(solved, regions, by_weights):
        batch = batch[~is_direct[batch]]
        if batch.size == 0:
            continue
        region = int(regions[batch[0]])
        terms = _terms(solved, sources, batch, region, by_weights)
        columns = slice(n_cells * region, n_cells * (region + 1)) if by_weights else slice(None)
        carried[batch] = terms[:, 1:, :, :p]
        added[batch, :, columns] = terms[..., p:].sum(axis=1)

    added[0] += first
    _carry(sources.stages, carried, added)
    return added[stages["closes_step"]].swapaxes(1, 2)


def _batches(solved: SolvedStages, regions: np.ndarray, by_weights: bool) -> list[np.ndarray]:
    """Runs of consecutive stages that share a region, and whose jets fit in the cache."""
    n_stages, p = solved.points.shape
    n_directions = p if by_weights else p + solved.case.mu.size
    values_per_stage = (1 + n_directions) * solved.problem.sampled_system.sample.part.width
    size = max(FEWEST_STAGES_PER_BATCH, VALUES_PER_BATCH // values_per_stage)
    ends = np.union1d(np.arange(size, n_stages, size), 1 + np.flatnonzero(np.diff(regions)))
    return np.split(np.arange(n_stages), ends)


def _terms(
    solved: SolvedStages, sources: Sources, batch: np.ndarray, region: int, by_weights: bool
) -> np.ndarray:
    """What `LinearisedStages.terms` gives for the stages in `batch`."""
    stages = solved.plan.stages
    used, places = np.unique(np.c_[batch, sources.stages[batch]], return_inverse=True)
    linearised = LinearisedStages(
        solved.problem.sampled_system_in(region),
        solved.case,
        Path(solved.points[used], stages["time"][used], solved.forcing[used]),
        by_weights=by_weights,
    )
    equations = Equations(
        places=places.reshape(batch.size, -1),
        alphas=np.c_[stages["alpha"][batch], sources.state_weights[batch]],
        betas=np.c_[stages["beta"][batch], sources.velocity_weights[batch]],
        is_penalised=solved.log["attempt"][stages["step"][batch]] == PENALISED,
    )
    try:
        return linearised.terms(equations)
    except np.linalg.LinAlgError as error:
        raise NumericalError(
            "a step's reduced Jacobian is singular, so the solution has no derivative by mu"
        ) from error


def _sources(plan: Plan) -> Sources:
    """From the slots that each stage reads, the stages that had last written to them."""
    state_weights = plan.weights[:, STATES]
    velocity_weights = plan.weights[:, VELOCITIES]
    n_stages, n_slots = state_weights.shape
    numbers = np.arange(n_stages)[:, None]
    writes = plan.stages["slot"][:, None] == np.arange(n_slots)
    last_writers = np.maximum.accumulate(np.where(writes, numbers, 0))
    earlier_writers = np.vstack([last_writers[:1], last_writers[:-1]])
    is_read = (state_weights != 0) | (velocity_weights != 0)
    slots = np.argsort(~is_read, axis=1, kind="stable")[:, : is_read.sum(axis=1).max()]
    return Sources(
        stages=np.where(is_read, earlier_writers, numbers)[numbers, slots],
        state_weights=state_weights[numbers, slots],
        velocity_weights=velocity_weights[numbers, slots],
    )


@kernel
def _carry(sources: np.ndarray, carried: np.ndarray, derivatives: np.ndarray) -> None:
    """Run the recurrence in place. `derivatives`, (stage, p, column), starts as `added`."""
    p = derivatives.shape[1]
    for stage in range(len(sources)):
        for place in range(sources.shape[1]):
            source = sources[stage, place]
            if source >= stage:
                continue
            for i in range(p):
                for j in range(p):
                    factor = carried[stage, place, i, j]
                    add_scaled(factor, derivatives[source, j], derivatives[stage, i])
