"""Fewer decoder calls: one call decodes several predicted steps, and serves the points near them.

    g(z) = g(a) + J(a) (z - a) + e,    |e| <= curvature d^2,    d = |z - a|

A small decoder's time goes on the call, not on its arithmetic, so the nearest decoded anchor a
stands in for z. The tangent J(a) is then off by an angle that grows as d. A projection that
minimises its residual r can afford that, since the angle acts only through r:

    error of the step <= curvature d^2 + (angle / d) |r| d

An anchor serves while this is well below the tolerance. Each call measures both terms anew.

Source: Taylor's theorem.
"""

import math
from typing import NamedTuple

import numpy as np

from fastrom._support import jit
from fastrom._support.batch import Operation
from fastrom._support.cycle import Choice
from fastrom._support.jit import inlined, kernel, reduction, set_scaled

from .projections.dense import Gauge, relative_change
from .sampled_system import SampledSystem
from .state import FINE, Trial, record_type

ANCHORS, SHARE_OF_TOLERANCE, FARTHEST = 6, 0.3, 0.02
# Above this many weights, decoding a point costs about as much as the call.
LARGEST_DECODER = 40_000
PAUSE = 12  # single calls after predictions have missed
# The entries of `Anchors.head`. Its curvature is raised to cover the tangent's term too.
COUNT, CURVATURE, SERVED, PAUSED, HEAD = range(5)
NO_CALL, ONE, SEVERAL = range(3)
FIRST_CURVATURE, LEAST_CURVATURE = 1e3, 1e-3
# What the last call showed of the anchor that it replaced. `turning` is the angle over d.
MEASURED = record_type(is_new="?", curvature="f8", turning="f8")


class Anchors(NamedTuple):
    head: np.ndarray
    points: np.ndarray  # (ANCHORS + 3, p): the anchors, the last point, the last two results
    inputs: np.ndarray  # (1 + ANCHORS, p), in the decoder's type: for one, then for several
    one: np.ndarray  # the jets of each call
    several: np.ndarray
    per_width: np.ndarray
    reference: np.ndarray
    predicted: np.ndarray
    measured: np.ndarray


def applies(online: SampledSystem, count: int) -> bool:
    projection = online.projection
    return (
        count == 1
        and projection.minimises
        and not online.decoder.is_affine
        and not projection.constraints.shape[0]
        and not online.is_steady
    )


def blank_memory(p: int) -> dict[str, np.ndarray]:
    return {"head": np.zeros(HEAD), "anchors": np.zeros((ANCHORS + 3, p))}


def bind(
    online: SampledSystem,
    trial: Trial,
    reference: np.ndarray,
    states: np.ndarray,
    gauge: Gauge,
    tolerance: float,
    memory: dict[str, np.ndarray],
) -> tuple[Operation, Operation]:
    """An operation that fills the jet `states` at the trial's point, and one for after the
    projection, which decides how far the anchors serve."""
    p, width, dtype = len(states) - 1, reference.size, online.decoder.dtype
    is_small = online.decoder.n_weights <= LARGEST_DECODER
    a = Anchors(
        memory["head"],
        memory["anchors"],
        np.zeros((1 + ANCHORS, p), dtype),
        np.zeros((1 + p, 1, width), dtype),
        np.zeros((1 + p, ANCHORS, width * is_small), dtype),
        1 / online.latent_widths,
        reference,
        np.zeros(width + 1),
        np.zeros(1, MEASURED),
    )
    calls: list[Operation] = [list, online.session.bind(a.inputs[:1], a.one)]
    if is_small:
        calls.append(online.session.bind(a.inputs[1:], a.several))
    if a.head[COUNT]:  # The anchors are from before this binding.
        a.inputs[0], a.inputs[1:] = a.points[0], a.points[:ANCHORS]
        calls[ONE if a.head[COUNT] == 1 else SEVERAL]()
    allowed = SHARE_OF_TOLERANCE * tolerance
    serve = jit.bind(
        _serve,
        trial.requests,
        trial.iterations,
        trial.point[0],
        trial.step[0],
        a,
        states,
        allowed,
    )
    finish = jit.bind(_finish, trial.point[0], a, states, gauge.states, float(np.finfo(dtype).eps))

    branches: list[list[Operation]] = [[call, finish] for call in calls[ONE:]]
    update = jit.bind(_update_curvature, trial, a.head, a.measured, gauge.residuals, allowed)
    return Choice(serve, [[], *branches]), update


@inlined
def _square(a: Anchors, first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(first.size):
        total += ((first[i] - second[i]) * a.per_width[i]) ** 2
    return total


@inlined
def _linearise(z: np.ndarray, a: Anchors, anchor: int, states: np.ndarray) -> None:
    jet, value, reference = a.one if a.head[COUNT] == 1 else a.several, states[0, 0], a.reference
    source = jet[0, anchor]
    for i in range(value.size):
        value[i] = reference[i] + source[i]
    for j in range(z.size):
        offset, source, tangent = z[j] - a.points[anchor, j], jet[1 + j, anchor], states[1 + j, 0]
        for i in range(value.size):
            tangent[i] = source[i]
            value[i] += offset * source[i]


@kernel
def _serve(
    requests: np.ndarray,
    iterations: np.ndarray,
    z: np.ndarray,
    step: np.ndarray,
    a: Anchors,
    states: np.ndarray,
    allowed: float,
) -> int:
    """Fill `states` from an anchor, or ready the call that is needed."""
    head = a.head
    last, result, before = a.points[ANCHORS], a.points[ANCHORS + 1], a.points[ANCHORS + 2]
    opens_stage = iterations[0].count == 0 and not requests[0].given
    if opens_stage:
        set_scaled(1.0, result, before)
        for i in range(z.size):
            result[i] = last[i] + step[i]
    set_scaled(1.0, z, last)
    nearest, least = 0, math.inf
    for anchor in range(int(head[COUNT])):
        if _square(a, z, a.points[anchor]) < least:
            nearest, least = anchor, _square(a, z, a.points[anchor])
    a.predicted[-1] = least
    if least < math.inf:
        _linearise(z, a, nearest, states)
        if least * head[CURVATURE] <= allowed and least <= FARTHEST**2:
            head[SERVED] += opens_stage
            return NO_CALL
        set_scaled(1.0, states[0, 0], a.predicted[:-1])
    else:
        head[CURVATURE], head[PAUSED] = FIRST_CURVATURE, 3
    if head[COUNT] > 1 and head[SERVED] < 2:
        head[PAUSED] = PAUSE
    head[PAUSED], head[SERVED] = max(head[PAUSED] - 1, 0), 0
    is_moving = 9 * _square(a, z, result) * head[CURVATURE] > allowed
    several = a.several.size > 0 and opens_stage and is_moving and head[PAUSED] == 0
    head[COUNT] = ANCHORS if several else 1
    for k in range(int(head[COUNT])):
        for i in range(z.size):  # The parabola through the last two results and this point.
            bend = z[i] - 2 * result[i] + before[i]
            a.inputs[k + several, i] = (
                z[i] + k * (z[i] - result[i] + 0.5 * (k + 1) * bend) if k else z[i]
            )
            a.points[k, i] = a.inputs[k + several, i]
    return SEVERAL if several else ONE


@kernel
def _finish(
    z: np.ndarray, a: Anchors, states: np.ndarray, weights: np.ndarray, round_off: float
) -> None:
    """Fill `states` from the call, and measure how far off the earlier anchor was."""
    square = a.predicted[-1]
    measured = a.measured[0]
    measured.is_new = 0 < square < math.inf
    if measured.is_new:
        measured.turning = _largest_angle(a, states, weights) / math.sqrt(square)
    _linearise(z, a, 0, states)
    if measured.is_new:
        miss = a.predicted[:-1]
        value = states[0, 0]
        for i in range(miss.size):
            miss[i] -= value[i]
        measured.curvature = (relative_change(weights, miss, value) - 4 * round_off) / square


@inlined
def _largest_angle(a: Anchors, states: np.ndarray, weights: np.ndarray) -> float:
    """The largest relative change from a tangent in `states` to the newly decoded one."""
    jet = a.one if a.head[COUNT] == 1 else a.several
    largest = 0.0
    for j in range(1, len(states)):
        largest = max(largest, _relative_gap(weights, states[j, 0], jet[j, 0]))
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
    trial: Trial, head: np.ndarray, measurements: np.ndarray, weights: np.ndarray, allowed: float
) -> None:
    """Keep the curvature that alone would reach `allowed` at the same distance as both terms."""
    measured = measurements[0]
    if not measured.is_new:
        return
    measured.is_new = False
    slope = 0.0
    if trial.answers[0].verdict == FINE and not trial.requests[0].given:
        slope = measured.turning * _residual_size(trial, weights)
    root = slope + math.sqrt(slope * slope + 4 * allowed * max(measured.curvature, 0.0))
    curvature = root * root / (4 * allowed)
    if not curvature < math.inf:
        curvature = FIRST_CURVATURE
    head[CURVATURE] = max(curvature, 0.5 * head[CURVATURE], LEAST_CURVATURE)


@reduction
def _residual_size(trial: Trial, weights: np.ndarray) -> float:
    """Of what the proposed step leaves of the stage's equation."""
    alpha = trial.requests[0].alpha
    beta = trial.requests[0].beta
    total = 0.0
    for i in range(weights.size):
        residual = alpha * trial.state[0, i] - beta * trial.velocity[0, i] + trial.known[0, i]
        total += weights[i] * residual * residual
    return math.sqrt(total)
