"""A fitted map as a problem for the time loop.

The map always steps from one of its own knots to the next. Any other time is interpolated between
them, so the result does not depend on the steps that are asked for.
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
from .latent_map import OPENING_STEPS, FeatureArrays, LatentMap, fill_features, take_step
from .problem import Problem
from .state import EPSILON, EXTRAPOLATED, NON_FINITE, OK, Trial

WINDOW = 4  # knots of a cubic. With inputs the future is unknown, and a line has to do.
# A caller's step that ends no more than this share of itself past a knot was meant to end on it.
# The inputs of its next step, and not of this one, then lead to the next knot.
OVERSHOOT = 0.1

# The columns of `Members.progress`.
HAS_KNOTS = 0
FIRST_TIME = 1  # of knot 0
NEWEST_KNOT = 2  # its number
FROM_START = 3  # 1 if knot 0 is the initial state, so that the opening applies
INDICATOR = 4  # These three are of the last stage.
LAST_TIME = 5
LAST_INPUTS = 6  # and the columns after it


class MapArrays(NamedTuple):
    """A `LatentMap`'s step, in a form that kernels take."""

    features: FeatureArrays
    weights: np.ndarray  # (feature + term, result)
    limits: np.ndarray  # (2, dim)
    length: float
    last_knot: int


class Members(NamedTuple):
    """Each member's knots, and what its mu fixes."""

    progress: np.ndarray  # (member, column)
    knots: np.ndarray  # (member, WINDOW, dim + 1): a ring of z and the indicator so far
    beginning: np.ndarray  # (member, 1 + correction, dim): the first z, and then the opening
    shifts: np.ndarray  # (member, sigmoid)
    weights: np.ndarray  # (member, feature, result): what the terms add for the first features


class Workspace(NamedTuple):
    """Scratch arrays, which serve one member after another."""

    features: np.ndarray  # (feature,)
    saturated: np.ndarray  # (variable,)
    results: np.ndarray  # (result,)


class FittedProblem(Problem):
    """Stages that solve nothing: each reads the latent state off the map's knots."""

    state_is_unknown = True
    n_equations = 0
    last_attempt = EXTRAPOLATED
    precision = EPSILON
    default_tolerance = EPSILON
    can_restart = True

    def __init__(self, fitted: LatentMap, model: Model, layout: Layout, cases: list[Case]) -> None:
        self.map = fitted
        self.model = model
        self.layout = layout
        self._memory = {
            "place": np.zeros((len(cases), LAST_INPUTS + model.n_inputs)),
            "knots": np.zeros((len(cases), WINDOW, fitted.dim + 1)),
            "mus": np.array([case.mu for case in cases]),  # that the knots belong to
        }
        self.restart(cases)

    def restart(self, cases: list[Case]) -> None:
        self._first_mus = np.array([case.mu for case in cases])
        self._beginning = self.map.beginning(self._first_mus)
        self.start = np.ascontiguousarray(self._beginning[:, : self.map.dim])

    def memory(self) -> dict[str, np.ndarray]:
        return self._memory

    def bind(self, trial: Trial, batch: Batch, tolerance: float, atol: Any) -> list[Operation]:
        fitted = self.map
        features, weights = fitted.change
        count = len(batch.mus)
        n_results = weights.shape[1]
        n_features_with_terms = features.terms[:, 0].max(initial=0) + 1
        arrays = MapArrays(features.arrays, weights, fitted.limits, fitted.length, fitted.last_knot)
        members = Members(
            progress=self._memory["place"],
            knots=self._memory["knots"],
            beginning=np.zeros((count, self._beginning.shape[1] // fitted.dim, fitted.dim)),
            shifts=np.zeros((count, features.units.shape[1])),
            weights=np.zeros((count, n_features_with_terms, n_results)),
        )
        work = Workspace(
            features=np.zeros(features.count),
            saturated=np.zeros(features.centre.size),
            results=np.zeros(n_results),
        )
        renew = self._bind_renewal(batch, members)
        renew()
        batch.renewals.append(renew)
        return [bind(_follow, trial, batch.times, batch.inputs, arrays, members, work)]

    def _bind_renewal(self, batch: Batch, members: Members) -> Operation:
        """An operation that brings `members` up to date with `batch.mus`."""
        features, weights = self.map.change
        monomials = np.zeros((len(batch.mus), len(features.monomials)))
        term_weights = weights[features.count :]
        add_terms = bind(_add_terms, features.terms, monomials, term_weights, members.weights)

        def renew() -> None:
            beginning = self._beginning
            if not np.array_equal(self._first_mus, batch.mus):
                beginning = self.map.beginning(batch.mus)
            members.beginning[:] = beginning.reshape(members.beginning.shape)
            has_new_mu = (self._memory["mus"] != batch.mus).any(axis=1)
            members.progress[has_new_mu, HAS_KNOTS] = 0
            self._memory["mus"][:] = batch.mus
            scaled = features.scaled_parameters(batch.mus)
            members.shifts[:] = scaled @ features.unit_shifts
            monomials[:] = features.monomials_of(scaled)
            members.weights[:] = 0.0
            add_terms()

        return renew


@kernel
def _add_terms(
    terms: np.ndarray, monomials: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add each term's weights, times a member's monomial, to the weights of the term's feature."""
    for member in range(len(out)):
        for k in range(len(terms)):
            add_scaled(monomials[member, terms[k, 1]], weights[k], out[member, terms[k, 0]])


@kernel
def _follow(
    trial: Trial,
    times: np.ndarray,
    inputs: np.ndarray,
    arrays: MapArrays,
    members: Members,
    work: Workspace,
) -> None:
    """Move each active member's point to its time, with as many steps of the map as that takes."""
    for member in range(trial.active.size):
        if not trial.active[member]:
            continue
        progress = members.progress[member]
        z = trial.point[member]
        now = times[member]
        if trial.requests[member].is_start and progress[HAS_KNOTS] == 0:
            _set_first_knot(members, member, z, now)

        position = (now - progress[FIRST_TIME]) / arrays.length  # in steps of the map
        first, count = _window(position, arrays.last_knot, inputs.shape[1] > 0)
        while progress[NEWEST_KNOT] < first + count - 1:
            _add_knot(arrays, members, member, now, inputs[member], work)
        indicator = _interpolate(members.knots[member], first, count, position, z)
        if progress[FROM_START]:
            _add_opening(members.beginning[member], position, z)
        callers_step = min((now - progress[LAST_TIME]) / arrays.length, 1.0)
        if count == 2 and position - first < OVERSHOOT * callers_step:
            progress[NEWEST_KNOT] = first

        answer = trial.answers[member]
        answer.status = OK if math.isfinite(dot(z, z)) else NON_FINITE
        answer.residual = indicator - progress[INDICATOR]
        progress[INDICATOR] = indicator
        progress[LAST_TIME] = now
        set_scaled(1.0, inputs[member], progress[LAST_INPUTS:])


@inlined
def _set_first_knot(members: Members, member: int, z: np.ndarray, now: float) -> None:
    """Begin a member's knots at z, which is the initial state or one that a caller has set."""
    progress = members.progress[member]
    progress[HAS_KNOTS] = 1
    progress[FIRST_TIME] = now
    progress[NEWEST_KNOT] = 0
    progress[INDICATOR] = 0
    progress[FROM_START] = 1
    for i in range(z.size):
        members.knots[member, 0, i] = z[i]
        if z[i] != members.beginning[member, 0, i]:
            progress[FROM_START] = 0
    members.knots[member, 0, z.size] = 0.0


@inlined
def _window(position: float, last_knot: int, has_inputs: bool) -> tuple[int, int]:
    """The first of the knots that give the state at `position`, and their number."""
    after = math.ceil(position - SAME_TIME)
    if after - position <= SAME_TIME:
        return after, 1
    if has_inputs:
        return after - 1, 2
    first = after - WINDOW // 2
    if after <= last_knot:  # Inside the fitted span, no knot from beyond it is used.
        first = min(first, last_knot + 1 - WINDOW)
    return max(first, 0), WINDOW


@inlined
def _interpolate(
    knots: np.ndarray, first: int, count: int, position: float, z: np.ndarray
) -> float:
    """Set z from Lagrange's polynomial through `count` knots. Returns the indicator there."""
    fill(0.0, z)
    indicator = 0.0
    for i in range(first, first + count):
        weight = 1.0
        for j in range(first, first + count):
            if j != i:
                weight *= (position - j) / (i - j)
        add_scaled(weight, knots[i % WINDOW], z)
        indicator += weight * knots[i % WINDOW, z.size]
    return indicator


@inlined
def _add_opening(beginning: np.ndarray, position: float, z: np.ndarray) -> None:
    """Add the correction of the first steps, on straight lines between its own times."""
    place = position * len(beginning) / OPENING_STEPS
    for i in range(max(int(place), 1), min(int(place) + 2, len(beginning))):
        add_scaled(1 - abs(place - i), beginning[i], z)


@inlined
def _add_knot(
    arrays: MapArrays,
    members: Members,
    member: int,
    now: float,
    inputs: np.ndarray,
    work: Workspace,
) -> None:
    """Take one step of the map. `inputs` are those at the time `now`."""
    progress = members.progress[member]
    number = int(progress[NEWEST_KNOT])
    last = members.knots[member, number % WINDOW]
    new = members.knots[member, (number + 1) % WINDOW]
    dim = last.size - 1
    time = progress[FIRST_TIME] + number * arrays.length

    features = work.features
    first_inputs = 1 + dim
    last_inputs = first_inputs + inputs.size
    features[0] = 1.0
    set_scaled(1.0, last, features[1:first_inputs])
    _inputs_at(time, progress, now, inputs, features[first_inputs:])
    _inputs_at(time + arrays.length, progress, now, inputs, features[last_inputs:])
    features[last_inputs + inputs.size] = time
    fill_features(arrays.features, members.shifts[member], features, work.saturated)

    fill(0.0, work.results)
    _add_product(features, arrays.weights, work.results)
    _add_product(features[: members.weights.shape[1]], members.weights[member], work.results)
    take_step(last, work.results, arrays.limits, new)
    new[dim] += last[dim]
    progress[NEWEST_KNOT] = number + 1


@inlined
def _inputs_at(
    time: float, progress: np.ndarray, now: float, inputs: np.ndarray, out: np.ndarray
) -> None:
    """The inputs on a straight line from the last stage to `now`, and constant beyond those."""
    elapsed = time - progress[LAST_TIME]
    whole = now - progress[LAST_TIME]
    share = min(max(elapsed / whole, 0.0), 1.0) if whole > 0 else 1.0
    for i in range(inputs.size):
        out[i] = (1 - share) * progress[LAST_INPUTS + i] + share * inputs[i]


@inlined
def _add_product(vector: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """out += vector @ rows. Four rows share each pass over `out`."""
    in_fours = vector.size - vector.size % 4
    for j in range(0, in_fours, 4):
        w0 = vector[j]
        w1 = vector[j + 1]
        w2 = vector[j + 2]
        w3 = vector[j + 3]
        row0 = rows[j]
        row1 = rows[j + 1]
        row2 = rows[j + 2]
        row3 = rows[j + 3]
        for i in range(out.size):
            out[i] += w0 * row0[i] + w1 * row1[i] + w2 * row2[i] + w3 * row3[i]
    for j in range(in_fours, vector.size):
        add_scaled(vector[j], rows[j], out)
