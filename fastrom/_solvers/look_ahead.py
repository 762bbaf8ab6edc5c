"""Fewer decoder calls: one call decodes several predicted steps, and serves the points near them.

    g(z) = g(a) + J(a) (z - a) + e,    |e| <= curvature d^2,    d = |z - a|

A small decoder's time goes on the call, not on its arithmetic, so the nearest decoded point a, the
*anchor*, stands in for z. The tangent J(a) is then off by an angle that grows as d. A projection
that minimises its residual r can afford that, since the angle acts only through r:

    error of the step <= curvature d^2 + (angle / d) |r| d

An anchor serves while this is well below the tolerance. Each call measures both terms anew.

Source: Taylor's theorem.
"""

import math
from typing import NamedTuple

import numpy as np

from fastrom._support import jit
from fastrom._support.batch import Operation
from fastrom._support.dispatcher import Choice
from fastrom._support.jit import inlined, kernel, reduction, set_scaled

from .projections.norms import ConvergenceWeights, relative_change
from .sampled_system import SampledSystem
from .state import OK, Trial, record_type

MOST_ANCHORS = 6
SHARE_OF_TOLERANCE = 0.3
FARTHEST = 0.02  # of an anchor that serves, in widths of the trained latent range
# Above this many weights, decoding a point costs about as much as the call.
LARGEST_DECODER = 40_000
# Calls that decode only one point: at the start, and after predictions have missed.
FIRST_PAUSE = 3
PAUSE = 12
FIRST_CURVATURE = 1e3
LEAST_CURVATURE = 1e-3

# The entries of `Anchors.status`.
N_ANCHORS = 0
CURVATURE = 1  # raised to cover the tangent's term too
STAGES_SERVED = 2  # since the last call
PAUSE_LEFT = 3
N_STATUS = 4
# The rows of `Anchors.points` that follow the anchors.
LAST_POINT = MOST_ANCHORS
LAST_RESULT = MOST_ANCHORS + 1
EARLIER_RESULT = MOST_ANCHORS + 2
N_POINTS = MOST_ANCHORS + 3
# What an evaluation needs of the decoder.
NO_CALL = 0
DECODE_ONE = 1
DECODE_SEVERAL = 2

# How well the nearest of the old anchors predicted the point that a call has decoded.
MEASURED = record_type(
    squared_distance="f8",
    is_new="?",  # whether the next two are yet to be used
    curvature="f8",
    turning="f8",  # the angle between the tangents, over the distance
)


class Anchors(NamedTuple):
    """The decoded points of one solve, and the buffers of the decoder's two calls."""

    status: np.ndarray  # (N_STATUS,)
    points: np.ndarray  # (N_POINTS, p)
    # These four are in the decoder's precision.
    one_input: np.ndarray  # (1, p)
    one_jet: np.ndarray  # (1 + p, 1, part)
    several_inputs: np.ndarray  # (MOST_ANCHORS, p)
    several_jets: np.ndarray  # (1 + p, MOST_ANCHORS, part); empty for a large decoder
    inverse_widths: np.ndarray  # (p,): they make distances relative to the trained range
    reference: np.ndarray  # (part,): x_ref
    predicted: np.ndarray  # (part,): the state that the nearest of the old anchors gave
    measured: np.ndarray  # (1,) of MEASURED


def applies(system: SampledSystem, count: int) -> bool:
    """Whether a batch of `count` members can look ahead. Larger ones share their calls anyway."""
    projection = system.projection
    return (
        count == 1
        and projection.minimises
        and not system.decoder.is_affine
        and not projection.constraints.shape[0]
        and not system.is_steady
    )


def blank_memory(p: int) -> dict[str, np.ndarray]:
    """`Anchors.status` and `Anchors.points`, by their names in a saved Stepper."""
    return {"head": np.zeros(N_STATUS), "anchors": np.zeros((N_POINTS, p))}


def bind(
    system: SampledSystem,
    trial: Trial,
    states: np.ndarray,
    *,
    reference: np.ndarray,
    convergence: ConvergenceWeights,
    tolerance: float,
    memory: dict[str, np.ndarray],
) -> tuple[list[Operation], list[Operation]]:
    """The operations for before and for after the projection.

    The first fill the jet `states` at the trial's point. The second decide how far anchors serve.
    """
    p = len(states) - 1
    dtype = system.decoder.dtype
    is_small = system.decoder.n_weights <= LARGEST_DECODER
    anchors = Anchors(
        status=memory["head"],
        points=memory["anchors"],
        one_input=np.zeros((1, p), dtype),
        one_jet=np.zeros((1 + p, 1, reference.size), dtype),
        several_inputs=np.zeros((MOST_ANCHORS, p), dtype),
        several_jets=np.zeros((1 + p, MOST_ANCHORS, reference.size if is_small else 0), dtype),
        inverse_widths=1 / system.latent_widths,
        reference=reference,
        predicted=np.zeros(reference.size),
        measured=np.zeros(1, MEASURED),
    )
    decoder_calls = [system.session.bind(anchors.one_input, anchors.one_jet)]
    if is_small:
        decoder_calls.append(system.session.bind(anchors.several_inputs, anchors.several_jets))
    if anchors.status[N_ANCHORS]:  # They are from before this binding, and need their jets.
        anchors.one_input[:] = anchors.points[:1]
        anchors.several_inputs[:] = anchors.points[:MOST_ANCHORS]
        decoder_calls[0 if anchors.status[N_ANCHORS] == 1 else 1]()

    allowed = SHARE_OF_TOLERANCE * tolerance
    round_off = float(np.finfo(dtype).eps)
    serve = jit.bind(_serve, trial, anchors, states, allowed)
    use_call = jit.bind(_use_call, trial.point[0], anchors, states, convergence.states, round_off)
    branches: list[list[Operation]] = [[]]  # for NO_CALL
    for call in decoder_calls:
        branches.append([call, use_call])
    update = jit.bind(
        _update_curvature, trial, anchors.status, anchors.measured, convergence.residuals, allowed
    )
    return [Choice(serve, branches)], [update]


@kernel
def _serve(trial: Trial, anchors: Anchors, states: np.ndarray, allowed: float) -> int:
    """Fill `states` from an anchor and return NO_CALL, or prepare the call that is needed."""
    status = anchors.status
    z = trial.point[0]
    opens_stage = trial.iterations[0].count == 0 and not trial.requests[0].evaluate_only
    if opens_stage:
        _note_result(anchors.points, trial.update[0])
    set_scaled(1.0, z, anchors.points[LAST_POINT])

    nearest, squared_distance = _nearest_anchor(anchors, z)
    anchors.measured[0].squared_distance = squared_distance
    if squared_distance < math.inf:
        _linearise(z, anchors, nearest, states)
        if squared_distance * status[CURVATURE] <= allowed and squared_distance <= FARTHEST**2:
            if opens_stage:
                status[STAGES_SERVED] += 1
            return NO_CALL
        set_scaled(1.0, states[0, 0], anchors.predicted)
    else:
        status[CURVATURE] = FIRST_CURVATURE
        status[PAUSE_LEFT] = FIRST_PAUSE
    return _prepare_call(z, anchors, opens_stage, allowed)


@inlined
def _note_result(points: np.ndarray, last_update: np.ndarray) -> None:
    """Keep the result of the stage that has just ended, and of the one before."""
    set_scaled(1.0, points[LAST_RESULT], points[EARLIER_RESULT])
    for i in range(points.shape[1]):
        points[LAST_RESULT, i] = points[LAST_POINT, i] + last_update[i]


@inlined
def _squared_distance(anchors: Anchors, first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(first.size):
        total += ((first[i] - second[i]) * anchors.inverse_widths[i]) ** 2
    return total


@inlined
def _nearest_anchor(anchors: Anchors, z: np.ndarray) -> tuple[int, float]:
    """Its number and its squared distance, which is infinite if there are no anchors."""
    nearest = 0
    least = math.inf
    for anchor in range(int(anchors.status[N_ANCHORS])):
        squared_distance = _squared_distance(anchors, z, anchors.points[anchor])
        if squared_distance < least:
            nearest = anchor
            least = squared_distance
    return nearest, least


@inlined
def _prepare_call(z: np.ndarray, anchors: Anchors, opens_stage: bool, allowed: float) -> int:
    """Choose the new anchors: z itself, and if they are likely to serve, the next steps."""
    status = anchors.status
    if status[N_ANCHORS] > 1 and status[STAGES_SERVED] < 2:
        status[PAUSE_LEFT] = PAUSE
    status[PAUSE_LEFT] = max(status[PAUSE_LEFT] - 1, 0)
    status[STAGES_SERVED] = 0
    last = anchors.points[LAST_RESULT]
    earlier = anchors.points[EARLIER_RESULT]
    # If one anchor would serve three steps, it needs no others.
    is_moving = 3**2 * _squared_distance(anchors, z, last) * status[CURVATURE] > allowed
    can_predict = anchors.several_jets.size > 0 and opens_stage and status[PAUSE_LEFT] == 0
    decodes_several = can_predict and is_moving

    inputs = anchors.several_inputs if decodes_several else anchors.one_input
    set_scaled(1.0, z, inputs[0])
    for k in range(1, len(inputs)):
        for i in range(z.size):  # The parabola through the last two results and this point.
            bend = z[i] - 2 * last[i] + earlier[i]
            inputs[k, i] = z[i] + k * (z[i] - last[i] + 0.5 * (k + 1) * bend)
    for k in range(len(inputs)):
        set_scaled(1.0, inputs[k], anchors.points[k])  # as the decoder's precision has rounded it
    status[N_ANCHORS] = len(inputs)
    return DECODE_SEVERAL if decodes_several else DECODE_ONE


@inlined
def _linearise(z: np.ndarray, anchors: Anchors, anchor: int, states: np.ndarray) -> None:
    """Fill the jet `states` with x_ref + g(a) + J(a) (z - a), and J(a)."""
    jets = anchors.one_jet if anchors.status[N_ANCHORS] == 1 else anchors.several_jets
    reference = anchors.reference
    decoded = jets[0, anchor]
    x = states[0, 0]
    for i in range(x.size):
        x[i] = reference[i] + decoded[i]
    for j in range(z.size):
        offset = z[j] - anchors.points[anchor, j]
        decoded = jets[1 + j, anchor]
        tangent = states[1 + j, 0]
        for i in range(x.size):
            tangent[i] = decoded[i]
            x[i] += offset * decoded[i]


@kernel
def _use_call(
    z: np.ndarray, anchors: Anchors, states: np.ndarray, weights: np.ndarray, round_off: float
) -> None:
    """Fill `states` from the decoder's call, and measure how far off the old anchor was."""
    measured = anchors.measured[0]
    squared_distance = measured.squared_distance
    measured.is_new = 0 < squared_distance < math.inf
    if measured.is_new:
        measured.turning = _largest_angle(anchors, states, weights) / math.sqrt(squared_distance)
    _linearise(z, anchors, 0, states)
    if measured.is_new:
        miss = anchors.predicted
        x = states[0, 0]
        for i in range(miss.size):
            miss[i] -= x[i]
        measured.curvature = (relative_change(weights, miss, x) - 4 * round_off) / squared_distance


@inlined
def _largest_angle(anchors: Anchors, states: np.ndarray, weights: np.ndarray) -> float:
    """The largest relative change from a tangent in `states` to the newly decoded one."""
    jets = anchors.one_jet if anchors.status[N_ANCHORS] == 1 else anchors.several_jets
    largest = 0.0
    for j in range(1, len(states)):
        largest = max(largest, _relative_gap(weights, states[j, 0], jets[j, 0]))
    return largest


@reduction
def _relative_gap(weights: np.ndarray, old: np.ndarray, new: np.ndarray) -> float:
    gap = 0.0
    length = 0.0
    for i in range(weights.size):
        gap += weights[i] * (new[i] - old[i]) ** 2
        length += weights[i] * old[i] ** 2
    return math.sqrt(gap / length) if length > 0 else 0.0


@kernel
def _update_curvature(
    trial: Trial, status: np.ndarray, measurements: np.ndarray, weights: np.ndarray, allowed: float
) -> None:
    """Keep the curvature that alone would reach `allowed` at the same distance as both terms."""
    measured = measurements[0]
    if not measured.is_new:
        return
    measured.is_new = False
    linear_term = 0.0
    if trial.answers[0].status == OK and not trial.requests[0].evaluate_only:
        linear_term = measured.turning * _residual_size(trial, weights)
    quadratic_term = max(measured.curvature, 0.0)
    # That distance is 2 allowed / root, by the quadratic formula.
    root = linear_term + math.sqrt(linear_term * linear_term + 4 * allowed * quadratic_term)
    curvature = root * root / (4 * allowed)
    if not curvature < math.inf:
        curvature = FIRST_CURVATURE
    status[CURVATURE] = max(curvature, 0.5 * status[CURVATURE], LEAST_CURVATURE)


@reduction
def _residual_size(trial: Trial, weights: np.ndarray) -> float:
    """The weighted norm of the residual that the proposed update leaves."""
    alpha = trial.requests[0].alpha
    beta = trial.requests[0].beta
    total = 0.0
    for i in range(weights.size):
        residual = alpha * trial.state[0, i] - beta * trial.velocity[0, i] + trial.past_terms[0, i]
        total += weights[i] * residual * residual
    return math.sqrt(total)
