"""The arrays through which a problem, the nonlinear solver and the time loop talk.

Each has one row per member of the batch. A problem evaluates `Trial.point` and answers with a
merit, a Newton-like step, and the state and velocity that the step leads to.
"""

from typing import NamedTuple

import numpy as np

from fastrom._support.jit import IS_COMPILED

# A problem's verdict on a point, and the cause of a failed step.
FINE, NON_FINITE, RANK_DEFICIENT, NO_CONVERGENCE, LINE_SEARCH, MODEL_ERROR = range(6)
NO_STEADY_STATE, UNSTABLE = 6, 7
CAUSES: tuple[str | None, ...] = (
    None,
    "non_finite",
    "rank_deficient",
    "no_convergence",
    "line_search",
    "model_error",
)
CAUSES += ("no_convergence",) * 2

# What the nonlinear solver decides after an evaluation. The first four end a stage.
EXPLICIT, SMALL_UPDATE, STAGNATION, UNRESOLVED, CONTINUE, FAILED = range(6)
STOP_REASONS = ("explicit", "update", "stagnation", "stagnation")

# How a stage is being attempted. The problem chooses which of the last two is its third try.
EXTRAPOLATED, FROM_PREVIOUS, PENALISED, UNDAMPED = range(4)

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
    alpha="f8",
    beta="f8",
    attempt="i8",
    opens="?",  # the stage only evaluates the state that a step starts from
    given="?",  # the point is final, and no step is wanted
)
# What a problem answers.
ANSWER = record_type(
    verdict="i8",
    merit="f8",
    slope="f8",  # of the merit, along `direction`
    step_merit="f8",  # the merit that a search along `step` would start from
    step_slope="f8",
    noise="f8",  # round-off in the merit
    step_size="f8",  # relative to each unknown's own scale
    defect="f8",  # the same for the residual that the step removes
    overall="f8",  # the larger of the two, relative to the largest unknown instead
    scale="f8",  # the largest norm of the state so far
    residual="f8",  # what the reduced model leaves of the full equations
    must_verify="?",  # earlier steps' convergence proves nothing of this one
)
# The nonlinear solver's own. A problem may read it, to spare work that will not be needed.
ITERATION = record_type(
    count="i8",
    base_merit="f8",
    base_size="f8",
    base_defect="f8",
    rate="f8",  # of convergence, when last measured
    rate_size="f8",  # the step it was measured on
    cause="i8",  # of the last failure
    slow="?",  # updates have stopped shrinking, perhaps because of round-off
)
# The time loop's own.
PROGRESS = record_type(
    stage="i8",
    region="i8",  # of the manifold, where each has its own sample
    failure="i8",
    first_cause="i8",  # why the last attempt with a line search failed
)


class Trial(NamedTuple):
    requests: np.ndarray
    answers: np.ndarray
    iterations: np.ndarray
    active: np.ndarray
    point: np.ndarray
    direction: np.ndarray  # being searched; constraints append their multipliers
    step: np.ndarray  # proposed at `point`, laid out like `direction`
    known: np.ndarray  # the part of the stage's equation that the past fixes
    state: np.ndarray
    velocity: np.ndarray
    # These three have no columns for a reduced model, whose scales come from its training.
    origin: np.ndarray  # the initial state
    reach: np.ndarray  # how far each unknown has been from it
    scales: np.ndarray  # what each unknown's error is measured against; 0 until it moves


class History(NamedTuple):
    progress: np.ndarray
    times: np.ndarray
    inputs: np.ndarray  # (member, input), at `times`
    clocks: np.ndarray  # (member, slot, 1 + input): the time and inputs of each slot
    points: np.ndarray  # (member, slot, unknown)
    states: np.ndarray
    velocities: np.ndarray


STEP_LOG = record_type(residual="f4", evaluations="u2", reason="u1", attempt="u1", region="u2")


class Record(NamedTuple):
    forcing: np.ndarray  # (member, stage, input)
    kept: np.ndarray  # for each stage, its place in `path`, or -1
    path: np.ndarray  # (member, kept stage, unknown)
    log: np.ndarray  # (member, step)


class Settings(NamedTuple):
    tolerance: float
    precision: float  # the machine epsilon of the problem's arithmetic
    max_iterations: int
    last_attempt: int
    state_is_unknown: bool  # u(y) = y, so an explicit stage needs no solve
    fastest_rate: float  # of convergence that is ever assumed
