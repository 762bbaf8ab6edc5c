"""Fewer decoder calls: one call decodes several predicted steps, and serves the points near them.

    g(z) = g(a) + J(a) (z - a) + e,    |e| <= curvature |z - a|^2

A small decoder's time goes on the call, not on its arithmetic. The nearest decoded anchor a
stands in while e is well below the tolerance; each call measures the curvature anew. The tangent
is then off by more than e, which only a projection that minimises its residual can afford.

Source: Taylor's theorem.
"""

import math
from typing import NamedTuple

import numpy as np

from fastrom._support import jit
from fastrom._support.batch import Operation
from fastrom._support.cycle import Choice
from fastrom._support.jit import inlined, kernel, set_scaled

from .projections.dense import Gauge, relative_change
from .sampled_system import SampledSystem
from .state import Trial

ANCHORS, SHARE_OF_TOLERANCE, FARTHEST = 6, 0.3, 0.02
# Above this many weights, decoding a point costs about as much as the call.
LARGEST_DECODER = 40_000
PAUSE = 12  # single calls after predictions have missed
# The entries of `Anchors.head`.
COUNT, CURVATURE, SERVED, PAUSED, HEAD = range(5)
NO_CALL, ONE, SEVERAL = range(3)


class Anchors(NamedTuple):
    head: np.ndarray
    points: np.ndarray  # (ANCHORS + 3, p): the anchors, the last point, the last two results
    inputs: np.ndarray  # (1 + ANCHORS, p), in the decoder's type: for one, then for several
    one: np.ndarray  # the jets of each call
    several: np.ndarray
    per_width: np.ndarray
    reference: np.ndarray
    predicted: np.ndarray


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
) -> Operation:
    """An operation that fills the jet `states` at the trial's point."""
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
    )
    calls: list[Operation] = [list, online.session.bind(a.inputs[:1], a.one)]
    if is_small:
        calls.append(online.session.bind(a.inputs[1:], a.several))
    if a.head[COUNT]:  # The anchors are from before this binding.
        a.inputs[0], a.inputs[1:] = a.points[0], a.points[:ANCHORS]
        calls[ONE if a.head[COUNT] == 1 else SEVERAL]()
    serve = jit.bind(
        _serve,
        trial.requests,
        trial.iterations,
        trial.point[0],
        trial.step[0],
        a,
        states,
        SHARE_OF_TOLERANCE * tolerance,
    )
    finish = jit.bind(_finish, trial.point[0], a, states, gauge.states, float(np.finfo(dtype).eps))

    branches: list[list[Operation]] = [[call, finish] for call in calls[ONE:]]
    return Choice(serve, [[], *branches])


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
        head[CURVATURE], head[PAUSED] = 1e3, 3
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
    _linearise(z, a, 0, states)
    square, miss, value = a.predicted[-1], a.predicted[:-1], states[0, 0]
    if 0 < square < math.inf:
        for i in range(miss.size):
            miss[i] -= value[i]
        excess = relative_change(weights, miss, value) - 4 * round_off
        a.head[CURVATURE] = max(
            excess / square if excess < math.inf else 1e3, 0.5 * a.head[CURVATURE], 1e-3
        )
