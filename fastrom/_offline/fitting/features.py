"""Choosing the features of a fit, from few to many.

The variables are those of `Features`: 1, z, the inputs at the start and at the end of a step,
and t.
"""

import math
from itertools import combinations_with_replacement, islice
from typing import NamedTuple

import numpy as np

from fastrom._solvers.latent_map import Features
from fastrom._support.parameter_box import ParameterBox

HIGHEST_DEGREE = 10
MOST_VARIABLES_PER_SIGMOID = 24  # A sigmoid reads only the leading modes.
# Of a sigmoid's argument over the fitted range: from nearly linear to a step across a part of it.
LEAST_STEEPNESS = 0.5
MOST_STEEPNESS = 3.0
TIME_SIGMOIDS = 64  # evenly spaced steps in t, for a simulator that looks at the time


class FeatureCounts(NamedTuple):
    """The most features of each kind. Terms with a monomial cost probes, but no time in a solve."""

    pairs: int  # products of two variables
    units: int  # sigmoids
    constant_terms: int  # monomials of mu
    linear_terms: int  # a monomial times a variable
    pair_terms: int  # a monomial times a product


class FittedRange(NamedTuple):
    """Where a fit is to hold. The first axis of length 2 has the lowest and the highest values."""

    latent: np.ndarray  # (2, dim)
    sizes: np.ndarray  # (dim,): of each latent coordinate, in the norm of the error
    inputs: np.ndarray  # (2, input at the start and at the end), equal for one that is not used
    times: np.ndarray  # (2,), likewise
    box: ParameterBox

    @staticmethod
    def of_parameters(box: ParameterBox) -> "FittedRange":
        """The range of a fit to the parameters alone."""
        no_columns = np.empty((2, 0))
        return FittedRange(
            latent=no_columns, sizes=np.empty(0), inputs=no_columns, times=np.zeros(2), box=box
        )


def choose_features(
    fitted_range: FittedRange, level: FeatureCounts, rng: np.random.Generator
) -> Features:
    """As many features as `level` allows, of the most important variables first."""
    constant = [[-1], [1]]
    times = fitted_range.times[:, None]
    low, high = np.hstack([constant, fitted_range.latent, fitted_range.inputs, times])
    n_variables = low.size
    per_width = np.divide(2, high - low, out=np.zeros(n_variables), where=high > low)
    importance = _importance(fitted_range.sizes, is_used=per_width > 0)
    ranked = np.argsort(-importance, kind="stable")[: np.count_nonzero(importance)]

    pairs = _pairs(ranked, importance, level.pairs)
    n_parameters = int(fitted_range.box.varies.sum())
    monomials = _monomials(n_parameters, level.constant_terms)
    pair_features = n_variables + np.arange(len(pairs))
    terms = [(0, monomial) for monomial in range(len(monomials))]
    terms += _terms(ranked, monomials, level.linear_terms)
    terms += _terms(pair_features, monomials, level.pair_terms)

    sigmoids = _random_sigmoids(ranked, importance, n_parameters, level.units, rng)
    reads_time = per_width[-1] != 0
    if reads_time and level.units:
        sigmoids = np.hstack([sigmoids, _time_sigmoids(n_variables, n_parameters)])
    return Features(
        centre=(low + high) / 2,
        per_width=per_width,
        box=fitted_range.box,
        monomials=monomials,
        pairs=pairs,
        units=np.ascontiguousarray(sigmoids[:n_variables]),
        unit_shifts=np.ascontiguousarray(sigmoids[n_variables:]),
        terms=np.array(terms, dtype=np.int64).reshape(-1, 2),
    )


def _importance(latent_sizes: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """From 0 to 1 for each variable. The inputs and t count as much as the largest mode."""
    relative_sizes = latent_sizes / latent_sizes.max(initial=1e-300)
    n_others = is_used.size - 1 - latent_sizes.size
    return np.r_[0, relative_sizes, np.ones(n_others)] * is_used


def _pairs(ranked: np.ndarray, importance: np.ndarray, most: int) -> np.ndarray:
    """The pairs of variables, (product, 2), with the largest products of their importance."""
    first, second = (ranked[places] for places in np.triu_indices(ranked.size))
    best = np.argsort(-importance[first] * importance[second], kind="stable")[:most]
    return np.ascontiguousarray(np.c_[first[best], second[best]], np.int64)


def _monomials(n_parameters: int, most: int) -> np.ndarray:
    """All monomials but 1, (monomial, factor), up to the highest degree that `most` allows.

    The factor 0 is the number 1, and the others are parameters. The degree is at least 1.
    """
    degrees = range(1, HIGHEST_DEGREE + 1)
    degree = max((d for d in degrees if math.comb(n_parameters + d, d) <= most), default=1)
    factors = list(combinations_with_replacement(range(1 + n_parameters), degree))
    return np.array(factors[1:], dtype=np.int64).reshape(-1, degree)


def _terms(features: np.ndarray, monomials: np.ndarray, most: int) -> list[tuple[int, int]]:
    """Up to `most` pairs of one of `features` and a monomial, with the lowest degrees first."""
    degrees = np.count_nonzero(monomials, axis=1)
    by_degree = (
        (feature, int(monomial))
        for degree in np.unique(degrees)
        for feature in features
        for monomial in np.flatnonzero(degrees == degree)
    )
    return list(islice(by_degree, most))


def _random_sigmoids(
    ranked: np.ndarray,
    importance: np.ndarray,
    n_parameters: int,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The weights of the sigmoids' arguments, (variable + 1 + parameter, sigmoid).

    The row between the variables and the parameters is the bias.
    """
    bias_row = importance.size
    leading = ranked[:MOST_VARIABLES_PER_SIGMOID]
    variable_scales = np.zeros(importance.size)
    variable_scales[leading] = importance[leading] ** 0.5
    parameter_scales = np.ones(n_parameters) / math.sqrt(max(n_parameters, 1))
    scales = np.r_[variable_scales, 0, parameter_scales]
    if not scales.any():
        count = 0

    weights = scales[:, None] * rng.standard_normal((scales.size, count))
    steepness = LEAST_STEEPNESS * (MOST_STEEPNESS / LEAST_STEEPNESS) ** rng.random(count)
    weights *= steepness / np.linalg.norm(weights, axis=0)
    weights[bias_row] = steepness * rng.uniform(-1, 1, count)
    return weights


def _time_sigmoids(n_variables: int, n_parameters: int) -> np.ndarray:
    """Weights like those of `_random_sigmoids`, for evenly spaced steps in t."""
    time_row = n_variables - 1
    bias_row = n_variables
    steepness = TIME_SIGMOIDS / 4
    weights = np.zeros((n_variables + 1 + n_parameters, TIME_SIGMOIDS))
    weights[time_row] = steepness
    weights[bias_row] = steepness * np.linspace(-1, 1, TIME_SIGMOIDS)
    return weights
