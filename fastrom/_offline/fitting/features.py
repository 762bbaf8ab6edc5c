"""Choosing the features of a fit, from few to many."""

import math
from itertools import combinations_with_replacement, islice
from typing import Any, NamedTuple

import numpy as np

from fastrom._solvers.latent_map import Features
from fastrom._support.parameter_box import ParameterBox

HIGHEST_DEGREE = 10
MOST_IN_UNITS = 24  # A sigmoid reads only the leading modes.
# Of a sigmoid's argument over the region: from nearly linear to a step across a part of it.
STEEPNESS = 0.5, 3.0
CLOCK_UNITS = 64  # evenly spaced steps in t, for a simulator that looks at the time


class Level(NamedTuple):
    """The most of each kind. Terms with a monomial cost probes, but no time in a solve."""

    pairs: int
    units: int
    constant_terms: int
    linear_terms: int
    pair_terms: int


class FittedRange(NamedTuple):
    """Where a fit is to hold."""

    latent: np.ndarray  # (2, dim)
    sizes: np.ndarray  # of each latent coordinate, in the norm of the error
    inputs: np.ndarray  # (2, input at the start and at the end), equal for one that is not used
    times: np.ndarray  # (2,), likewise
    box: ParameterBox

    @staticmethod
    def of_parameters(box: ParameterBox) -> "FittedRange":
        return FittedRange(np.empty((2, 0)), np.empty(0), np.empty((2, 0)), np.zeros(2), box)


def choose(region: FittedRange, level: Level, rng: np.random.Generator) -> Features:
    low, high = np.hstack([[[-1], [1]], region.latent, region.inputs, region.times[:, None]])
    per_width = np.divide(2, high - low, out=np.zeros(low.size), where=high > low)
    importance = np.r_[
        0,
        region.sizes / region.sizes.max(initial=1e-300),
        np.ones(low.size - 1 - region.sizes.size),
    ]
    importance *= per_width > 0
    ranked = np.argsort(-importance, kind="stable")[: np.count_nonzero(importance)]

    first, second = np.triu_indices(ranked.size)
    best = np.argsort(-importance[ranked[first]] * importance[ranked[second]], kind="stable")[
        : level.pairs
    ]
    pairs = np.c_[ranked[first[best]], ranked[second[best]]]

    k = int(region.box.varies.sum())
    monomials = _monomials(k, level.constant_terms)
    degrees = np.count_nonzero(monomials, axis=1)
    terms: list[Any] = [(0, j) for j in range(len(monomials))]
    for features, most in (
        (ranked, level.linear_terms),
        (low.size + np.arange(len(pairs)), level.pair_terms),
    ):
        by_degree = (
            (i, j)
            for d in np.unique(degrees)
            for i in features
            for j in np.flatnonzero(degrees == d)
        )
        terms += islice(by_degree, most)

    reach = np.zeros(low.size)
    reach[ranked[:MOST_IN_UNITS]] = importance[ranked[:MOST_IN_UNITS]] ** 0.5
    reach = np.r_[reach, 0, np.ones(k) / math.sqrt(max(k, 1))]
    directions = reach[:, None] * rng.standard_normal((reach.size, level.units * bool(reach.any())))
    steepness = STEEPNESS[0] * (STEEPNESS[1] / STEEPNESS[0]) ** rng.random(directions.shape[1])
    directions *= steepness / np.linalg.norm(directions, axis=0)
    directions[low.size] = steepness * rng.uniform(-1, 1, steepness.size)
    if per_width[-1] and level.units:
        clock = np.zeros((reach.size, CLOCK_UNITS))
        clock[low.size - 1], clock[low.size] = (
            CLOCK_UNITS / 4,
            CLOCK_UNITS / 4 * np.linspace(-1, 1, CLOCK_UNITS),
        )
        directions = np.hstack([directions, clock])
    units, shifts = map(np.ascontiguousarray, np.split(directions, [low.size]))
    return Features(
        (low + high) / 2,
        per_width,
        region.box,
        monomials,
        np.ascontiguousarray(pairs, np.int64),
        units,
        shifts,
        np.array(terms, dtype=np.int64).reshape(-1, 2),
    )


def _monomials(k: int, most: int) -> np.ndarray:
    """All but 1, up to the highest degree that fits."""
    degree = max([1, *(d for d in range(1, HIGHEST_DEGREE + 1) if math.comb(k + d, d) <= most)])
    found = list(combinations_with_replacement(range(1 + k), degree))[1:]
    return np.array(found, dtype=np.int64).reshape(-1, degree)
