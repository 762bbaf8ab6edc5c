"""A fitted map as a problem for the time loop.

The map always steps on its own knots. Any other time is interpolated between them, so the result
does not depend on the steps that are asked for.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastrom._models.base import Model
from fastrom._models.sample import Case
from fastrom._support.batch import Batch, Operation
from fastrom._support.jit import add_scaled, bind, dot, fill, inlined, kernel, set_scaled
from fastrom._support.layout import Layout

from .grid import SAME_TIME
from .latent_map import OPENING_STEPS, SATURATION, LatentMap
from .problem import Problem
from .state import EPSILON, EXTRAPOLATED, FINE, NON_FINITE, Trial

WINDOW = 4  # knots of a cubic. With inputs the future is unknown, and a line has to do.
# A caller's step that ends no more than this share of itself past a knot was meant to end on it.
# The inputs of its next step, and not of this one, then lead to the next knot.
OVERSHOOT = 0.1
# Of a member's place: whether it has knots, the time of the first, the number of the newest,
# whether they began at the initial state, and the indicator, time and inputs of the last stage.
HAS_KNOTS, FIRST_TIME, NEWEST, FROM_START, INDICATOR, LAST_TIME, LAST_INPUTS = range(7)


class Shared(NamedTuple):
    centre: np.ndarray
    per_width: np.ndarray
    pairs: np.ndarray
    units: np.ndarray
    weights: np.ndarray
    limits: np.ndarray
    length: float
    last_knot: int


class Own(NamedTuple):
    """Each member's."""

    place: np.ndarray
    knots: np.ndarray  # (WINDOW, dim + 1): z, and the indicator so far
    beginning: np.ndarray  # (1 + points of the opening, dim)
    shifts: np.ndarray
    weights: np.ndarray  # what mu adds to the weights of the first features
    features: np.ndarray  # These two are scratch, for any member.
    result: np.ndarray


class MappedProblem(Problem):
    state_is_unknown, n_equations, last_attempt = True, 0, EXTRAPOLATED
    precision = default_tolerance = EPSILON
    can_restart = True

    def __init__(self, fitted: LatentMap, model: Model, layout: Layout, cases: list[Case]) -> None:
        self.map, self.model, self.layout = fitted, model, layout
        self._kept = {
            "place": np.zeros((len(cases), LAST_INPUTS + model.n_inputs)),
            "knots": np.zeros((len(cases), WINDOW, fitted.dim + 1)),
            "mus": np.array([case.mu for case in cases]),
        }
        self.restart(cases)

    def restart(self, cases: list[Case]) -> None:
        mus = np.array([case.mu for case in cases])
        self._begun = mus, self.map.beginning(mus)
        self.start = np.ascontiguousarray(self._begun[1][:, : self.map.dim])

    def memory(self) -> dict[str, np.ndarray]:
        return self._kept

    def bind(self, trial: Trial, batch: Batch, tolerance: float, atol: Any) -> list[Operation]:
        fitted, kept, (features, weights) = self.map, self._kept, self.map.change
        count, n_terms = len(batch.mus), features.terms[:, 0].max(initial=0) + 1
        shared = Shared(
            features.centre,
            features.per_width,
            features.pairs,
            features.units,
            weights,
            fitted.limits,
            fitted.length,
            fitted.last_knot,
        )
        own = Own(
            kept["place"],
            kept["knots"],
            np.zeros((count, self._begun[1].shape[1] // fitted.dim, fitted.dim)),
            np.zeros((count, features.units.shape[1])),
            np.zeros((count, n_terms, weights.shape[1])),
            np.zeros(features.count),
            np.zeros(weights.shape[1]),
        )
        monomials = np.zeros((count, len(features.monomials)))
        add_terms = bind(
            _add_terms, features.terms, monomials, weights[features.count :], own.weights
        )

        def renew() -> None:
            mus, beginning = self._begun
            if not np.array_equal(mus, batch.mus):
                beginning = fitted.beginning(batch.mus)
            kept["place"][(kept["mus"] != batch.mus).any(axis=1), HAS_KNOTS] = 0
            kept["mus"][:], scaled = batch.mus, features.scaled_parameters(batch.mus)
            own.beginning[:], own.weights[:] = beginning.reshape(own.beginning.shape), 0.0
            own.shifts[:], monomials[:] = (
                scaled @ features.unit_shifts,
                features.monomials_of(scaled),
            )
            add_terms()

        renew()
        batch.renewals.append(renew)
        return [
            bind(
                _follow,
                *trial[:2],
                trial.active,
                trial.point,
                batch.times,
                batch.inputs,
                shared,
                own,
            )
        ]


@kernel
def _add_terms(
    terms: np.ndarray, monomials: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    for b in range(len(out)):
        for k in range(len(terms)):
            add_scaled(monomials[b, terms[k, 1]], weights[k], out[b, terms[k, 0]])


@kernel
def _follow(
    requests: np.ndarray,
    answers: np.ndarray,
    active: np.ndarray,
    points: np.ndarray,
    times: np.ndarray,
    inputs: np.ndarray,
    shared: Shared,
    own: Own,
) -> None:
    """Move each point to its member's time."""
    for b in range(active.size):
        if not active[b]:
            continue
        place, knots, z = own.place[b], own.knots[b], points[b]
        if requests[b].opens and place[HAS_KNOTS] == 0:
            place[HAS_KNOTS], place[FIRST_TIME], place[NEWEST], place[INDICATOR] = 1, times[b], 0, 0
            set_scaled(1.0, z, knots[0, : z.size])
            knots[0, z.size], place[FROM_START] = 0.0, 1
            for i in range(z.size):
                place[FROM_START] *= z[i] == own.beginning[b, 0, i]
        at = (times[b] - place[FIRST_TIME]) / shared.length
        first, count = _window(at, shared.last_knot, inputs.shape[1] > 0)
        while place[NEWEST] < first + count - 1:
            _add_knot(shared, own, b, times[b], inputs[b])
        fill(0.0, z)
        indicator = 0.0
        for i in range(first, first + count):
            weight = 1.0
            for j in range(first, first + count):
                weight *= (at - j) / (i - j) if j != i else 1.0
            add_scaled(weight, knots[i % WINDOW], z)
            indicator += weight * knots[i % WINDOW, z.size]
        among = at * own.beginning.shape[1] / OPENING_STEPS
        for i in range(max(int(among), 1), min(int(among) + 2, own.beginning.shape[1])):
            add_scaled(place[FROM_START] * (1 - abs(among - i)), own.beginning[b, i], z)
        length = min((times[b] - place[LAST_TIME]) / shared.length, 1.0)
        if count == 2 and at - first < OVERSHOOT * length:
            place[NEWEST] = first
        answers[b].verdict = FINE if math.isfinite(dot(z, z)) else NON_FINITE
        answers[b].residual, place[INDICATOR] = indicator - place[INDICATOR], indicator
        place[LAST_TIME] = times[b]
        set_scaled(1.0, inputs[b], place[LAST_INPUTS:])


@inlined
def _window(at: float, last_knot: int, has_inputs: bool) -> tuple[int, int]:
    """The first of the knots that give the state at this place, and their number."""
    after = math.ceil(at - SAME_TIME)
    if after - at <= SAME_TIME:
        return after, 1
    if has_inputs:
        return after - 1, 2
    first = after - WINDOW // 2
    return max(min(first, last_knot + 1 - WINDOW) if after <= last_knot else first, 0), WINDOW


@inlined
def _add_knot(shared: Shared, own: Own, b: int, now: float, inputs: np.ndarray) -> None:
    place, f, result = own.place[b], own.features, own.result
    number, n, p = int(place[NEWEST]), shared.centre.size, shared.limits.shape[1]
    last, new = own.knots[b, number % WINDOW], own.knots[b, (number + 1) % WINDOW]
    f[0], f[n - 1] = 1.0, place[FIRST_TIME] + number * shared.length
    set_scaled(1.0, last, f[1 : 1 + p])
    for end in range(2):
        elapsed, whole = f[n - 1] + end * shared.length - place[LAST_TIME], now - place[LAST_TIME]
        share = min(max(elapsed / whole, 0.0), 1.0) if whole > 0 else 1.0
        for i in range(inputs.size):
            f[1 + p + end * inputs.size + i] = (1 - share) * place[
                LAST_INPUTS + i
            ] + share * inputs[i]
    for i in range(n):
        f[i] = (f[i] - shared.centre[i]) * shared.per_width[i]
    products, sigmoids = f[n:], f[n + len(shared.pairs) :]
    for k in range(len(shared.pairs)):
        products[k] = _held(f[shared.pairs[k, 0]]) * _held(f[shared.pairs[k, 1]])
    set_scaled(1.0, own.shifts[b], sigmoids)
    for i in range(n):
        if sigmoids.size and shared.units[i, 0] != 0:
            add_scaled(_held(f[i]), shared.units[i], sigmoids)
    for k in range(sigmoids.size):
        sigmoids[k] /= math.sqrt(1.0 + sigmoids[k] * sigmoids[k])
    fill(0.0, result)
    _add_product(f, shared.weights, result)
    _add_product(f[: own.weights.shape[1]], own.weights[b], result)
    for i in range(p):
        new[i] = min(max(last[i] + result[i], shared.limits[0, i]), shared.limits[1, i])
    new[p], place[NEWEST] = last[p] + math.sqrt(dot(result[p:], result[p:])), number + 1


@inlined
def _held(value: float) -> float:
    return min(max(value, -SATURATION), SATURATION)


@inlined
def _add_product(f: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Four rows share each pass over `out`."""
    whole = f.size - f.size % 4
    for j in range(0, whole, 4):
        a, b, c, d = f[j], f[j + 1], f[j + 2], f[j + 3]
        w, x, y, z = rows[j], rows[j + 1], rows[j + 2], rows[j + 3]
        for i in range(out.size):
            out[i] += a * w[i] + b * x[i] + c * y[i] + d * z[i]
    for j in range(whole, f.size):
        add_scaled(f[j], rows[j], out)
