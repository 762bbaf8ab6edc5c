"""The arrays through which the time loop, the nonlinear solver and a problem talk.

Every stage of every scheme is one equation for an unknown y with the state u and the velocity v:

    r(y) = alpha u(y) - beta v(y) + past_terms = 0

For a full model, y = x, u = M x and v = f. LSPG has y = z with the same u and v on its rows, and
Galerkin has y = u = z and v = z'. The axis "unknown" runs over y.

The time loop writes a *request* for it. The problem evaluates `Trial.point` and writes an *answer*
with a Newton-like update. The nonlinear solver reads the answer and moves the point.

The solves that advance together are the *members* of a batch, and each array has a row for each.
"""

from typing import NamedTuple

import numpy as np

from fastrom._support.jit import IS_COMPILED

# The status of an evaluation, which is also the cause of a failed step.
OK = 0
NON_FINITE = 1
RANK_DEFICIENT = 2
NO_CONVERGENCE = 3
LINE_SEARCH = 4
MODEL_ERROR = 5
NO_STEADY_STATE = 6
UNSTABLE = 7
# `SolveError.cause` for each status.
CAUSES: dict[int, str | None] = {
    OK: None,
    NON_FINITE: "non_finite",
    RANK_DEFICIENT: "rank_deficient",
    NO_CONVERGENCE: "no_convergence",
    LINE_SEARCH: "line_search",
    MODEL_ERROR: "model_error",
    NO_STEADY_STATE: "no_convergence",
    UNSTABLE: "no_convergence",
}

# What the nonlinear solver decides after an evaluation. The first four finish a stage.
EXPLICIT = 0  # There was nothing to solve.
SMALL_UPDATE = 1
STAGNATION = 2  # Round-off allows no more.
UNRESOLVED = 3  # Only unknowns far smaller than the largest have not converged.
CONTINUE = 4
FAILED = 5
STOP_REASONS = ("explicit", "update", "stagnation", "stagnation")

# The attempts at a stage, in order. A problem chooses at most one of the last two.
EXTRAPOLATED = 0  # from a polynomial through the last steps
FROM_PREVIOUS = 1  # from the last step
PENALISED = 2  # with a penalty in the place of constraints
UNDAMPED = 3  # without a line search

EPSILON = float(np.finfo(np.float64).eps)
# No update can mend an error that is this small a part of the unknown itself.
LAST_DIGITS = 4 * EPSILON


def record_type(**fields: str) -> np.dtype:
    """A structured type whose fields a kernel reads as attributes.

    With Numba's compiler off that takes `numpy.record`, whose own attributes, such as `size`,
    would hide a field of the same name.
    """
    plain = np.dtype(list(fields.items()), align=True)
    return plain if IS_COMPILED else np.dtype((np.record, plain))


# What the time loop asks of a problem.
REQUEST = record_type(
    alpha="f8",  # the paper's alpha_0; 0 for a steady problem
    beta="f8",  # the paper's dt beta_0
    attempt="i8",
    is_start="?",  # the point is the state that a step starts from
    evaluate_only="?",  # the point is final, so only u and v are wanted
)
# What a problem answers. The merit is the function that the line search lowers.
ANSWER = record_type(
    status="i8",
    merit="f8",
    slope="f8",  # the merit's derivative along `Trial.direction`
    update_merit="f8",  # the merit that a search along `Trial.update` would start from
    update_slope="f8",
    merit_round_off="f8",
    update_size="f8",  # relative to each unknown's own scale
    removed_residual="f8",  # the same measure of the residual that the update removes
    overall_size="f8",  # the larger of those two, relative to the largest unknown instead
    state_norm="f8",  # the largest norm of the state so far
    residual="f8",  # |r| for LSPG, or |M J z' - f| for Galerkin, over `state_norm`
    must_verify="?",  # earlier steps' convergence proves nothing of this one
)
# The nonlinear solver's own. A problem may read it, to spare work that will not be needed.
ITERATION = record_type(
    count="i8",  # of updates in this stage
    base_merit="f8",  # These three are of the answer that the line search started from.
    base_update_size="f8",
    base_removed_residual="f8",
    rate="f8",  # of convergence, when last measured
    rate_size="f8",  # the size of the update that it was measured on
    cause="i8",  # of the last failure
    is_slow="?",  # updates have stopped shrinking, perhaps because of round-off
)
# The time loop's own.
PROGRESS = record_type(
    stage="i8",
    region="i8",  # of the manifold, where each region has its own sample
    failure="i8",
    first_cause="i8",  # why the last attempt with a line search failed
)
# What is kept of each step.
STEP_LOG = record_type(residual="f4", evaluations="u2", reason="u1", attempt="u1", region="u2")


class Trial(NamedTuple):
    """The point that each member is trying in its current stage, and what is known there."""

    requests: np.ndarray  # (member,) of REQUEST
    answers: np.ndarray  # (member,) of ANSWER
    iterations: np.ndarray  # (member,) of ITERATION
    active: np.ndarray  # (member,): whether it has stages left
    point: np.ndarray  # (member, unknown): y
    # These two are (member, unknown + constraint): Lagrange multipliers follow the unknowns.
    direction: np.ndarray  # of the current line search
    update: np.ndarray  # proposed at `point`
    # These three are (member, equation).
    past_terms: np.ndarray  # the part of the residual that earlier stages fix
    state: np.ndarray  # u, after the update
    velocity: np.ndarray  # v, after the update
    # These three are (member, unknown) for a full model. A reduced model has its scales from
    # training, and no columns here.
    initial_state: np.ndarray
    excursion: np.ndarray  # how far each unknown has been from its initial value
    scales: np.ndarray  # what each unknown's error is measured against; 0 until it moves

    @staticmethod
    def starting_at(
        start: np.ndarray, *, n_equations: int, n_constraints: int, tracks_scales: bool
    ) -> "Trial":
        """Blank arrays for members that begin at `start`, (member, unknown)."""
        count, n_unknowns = start.shape
        n_scales = n_unknowns if tracks_scales else 0
        return Trial(
            requests=np.zeros(count, dtype=REQUEST),
            answers=np.zeros(count, dtype=ANSWER),
            iterations=np.zeros(count, dtype=ITERATION),
            active=np.zeros(count, dtype=bool),
            point=np.zeros((count, n_unknowns)),
            direction=np.zeros((count, n_unknowns + n_constraints)),
            update=np.zeros((count, n_unknowns + n_constraints)),
            past_terms=np.zeros((count, n_equations)),
            state=np.zeros((count, n_equations)),
            velocity=np.zeros((count, n_equations)),
            initial_state=start[:, :n_scales].copy(),
            excursion=np.zeros((count, n_scales)),
            scales=np.zeros((count, n_scales)),
        )


class History(NamedTuple):
    """Where each member is in its plan, and the finished stages that later ones read.

    `plan` says which stage goes in which slot.
    """

    progress: np.ndarray  # (member,) of PROGRESS
    times: np.ndarray  # (member,): of the current stage
    inputs: np.ndarray  # (member, input), at `times`
    clocks: np.ndarray  # (member, slot, 1 + input): the time and inputs of each slot
    points: np.ndarray  # (member, slot, unknown)
    states: np.ndarray  # (member, slot, equation)
    velocities: np.ndarray  # (member, slot, equation)

    @staticmethod
    def blank(trial: Trial, *, n_slots: int, n_inputs: int) -> "History":
        count, n_unknowns = trial.point.shape
        n_equations = trial.state.shape[1]
        return History(
            progress=np.zeros(count, dtype=PROGRESS),
            times=np.zeros(count),
            inputs=np.zeros((count, n_inputs)),
            clocks=np.zeros((count, n_slots, 1 + n_inputs)),
            points=np.zeros((count, n_slots, n_unknowns)),
            states=np.zeros((count, n_slots, n_equations)),
            velocities=np.zeros((count, n_slots, n_equations)),
        )


class Record(NamedTuple):
    """The inputs and the results of one run through a plan."""

    forcing: np.ndarray  # (member, stage, input)
    places: np.ndarray  # (stage,): its place in `path`, or -1 if it is not kept
    path: np.ndarray  # (member, kept stage, unknown)
    log: np.ndarray  # (member, step) of STEP_LOG


class Settings(NamedTuple):
    """When the nonlinear solver stops, and what it may try."""

    tolerance: float
    precision: float  # the machine epsilon of the problem's arithmetic
    max_iterations: int
    last_attempt: int
    state_is_unknown: bool  # u(y) = y, so an explicit stage needs no solve
    fastest_rate: float  # of convergence that is ever assumed
