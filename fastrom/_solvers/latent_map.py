"""A small fitted map of the latent state.

    z <- clip(z + sum over terms k of W_k f_i(k)(z, u, t) m_j(k)(mu))

The m are monomials of the parameters, so a solve adds them up once. The features f are the
variables themselves, some of their products, and some sigmoids of random combinations. Only the
linear ones follow z beyond the fitted range, and z itself cannot get far from it.

`fill_features` and `take_step` define the map, for one point. Compiled, they serve fitting and
solving. Run as Python on traced values, they give the program that is exported.

Source: operator inference, Peherstorfer and Willcox, Comput. Methods Appl. Mech. Eng. 306 (2016);
random features, Rahimi and Recht, NIPS 20 (2007).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastrom._support.checks import member
from fastrom._support.jit import add_scaled, bind, dot, inlined, kernel, set_scaled
from fastrom._support.parameter_box import ParameterBox

# In half-widths of the fitted range, from its centre:
SATURATION = 1.5  # Nonlinear features stop following a variable here.
CONFINEMENT = 4.0  # z itself stops here.
# A start is often abrupt, so times inside these first steps get a fitted correction.
OPENING_STEPS = 2
# The last columns of a step's weights. The norm of their results is the fit's uncertainty.
N_UNCERTAINTY_COLUMNS = 4


class FeatureArrays(NamedTuple):
    """The arrays of `Features` that do not involve mu, in a form that kernels take."""

    centre: np.ndarray
    per_width: np.ndarray
    pairs: np.ndarray
    units: np.ndarray


@inlined
def fill_features(arrays: FeatureArrays, shifts: Any, features: Any, saturated: Any) -> None:
    """Turn the variables at the start of `features` into all the features of one point.

    `shifts`, (sigmoid,), is what mu adds to the sigmoids' arguments. `saturated`, (variable,), is
    scratch.
    """
    n_variables = arrays.centre.size
    for i in range(n_variables):
        features[i] = (features[i] - arrays.centre[i]) * arrays.per_width[i]
        saturated[i] = _clipped(features[i], -SATURATION, SATURATION)

    products = features[n_variables:]
    for k in range(len(arrays.pairs)):
        products[k] = saturated[arrays.pairs[k, 0]] * saturated[arrays.pairs[k, 1]]

    sigmoids = products[len(arrays.pairs) :]
    set_scaled(1.0, shifts, sigmoids)
    for i in range(n_variables):
        if sigmoids.size and arrays.units[i, 0] != 0:  # Only the leading modes take part.
            add_scaled(saturated[i], arrays.units[i], sigmoids)
    for k in range(sigmoids.size):
        sigmoids[k] = sigmoids[k] / np.sqrt(1.0 + sigmoids[k] * sigmoids[k])


@inlined
def take_step(z: Any, results: Any, limits: np.ndarray, out: Any) -> None:
    """Set `out`, (dim + 1,), to the next z and the step's uncertainty, from a fit's `results`."""
    dim = limits.shape[1]
    for i in range(dim):
        out[i] = _clipped(z[i] + results[i], limits[0, i], limits[1, i])
    out[dim] = np.sqrt(dot(results[dim:], results[dim:]))


@inlined
def _clipped(value: Any, low: float, high: float) -> Any:
    return np.minimum(np.maximum(value, low), high)


@kernel
def _fill_rows(
    arrays: FeatureArrays, shifts: np.ndarray, features: np.ndarray, saturated: np.ndarray
) -> None:
    for row in range(len(features)):
        fill_features(arrays, shifts[row], features[row], saturated)


@dataclass(frozen=True)
class Features:
    """The functions that a fit combines. A model file holds these fields by name.

    The variables are 1, z, the inputs at the start and at the end of a step, and t. Each is scaled
    so that its fitted range is from -1 to 1.
    """

    centre: np.ndarray  # (variable,)
    per_width: np.ndarray  # (variable,): 1 over the half-width, or 0 if it is not used
    box: ParameterBox
    monomials: np.ndarray  # (monomial, factor): places among 1 and the scaled parameters
    pairs: np.ndarray  # (product, 2): places among the variables
    units: np.ndarray  # (variable, sigmoid): the weights of each sigmoid's argument
    unit_shifts: np.ndarray  # (1 + parameter, sigmoid)
    terms: np.ndarray  # (term, 2): a feature, and a monomial that is not 1

    @property
    def count(self) -> int:
        """The number of features, without the terms."""
        return self.centre.size + len(self.pairs) + self.units.shape[1]

    @property
    def arrays(self) -> FeatureArrays:
        return FeatureArrays(self.centre, self.per_width, self.pairs, self.units)

    def scaled_parameters(self, mus: Any) -> Any:
        """(point, 1 + parameter): 1, and each parameter that varies, from -1 to 1."""
        return np.concatenate([np.ones((len(mus), 1)), 2 * self.box.to_unit(mus) - 1], axis=1)

    def monomials_of(self, scaled: Any) -> Any:
        """(point, monomial), from `scaled_parameters`."""
        return np.prod(scaled[:, self.monomials], axis=2)

    def __call__(self, z: Any, inputs: Any, times: Any, mus: Any) -> Any:
        """(point, feature + term), from arrays with a row for each point. They may be traced."""
        count = len(z)
        scaled = self.scaled_parameters(mus)
        shifts = scaled @ self.unit_shifts
        # The shifts hold the sigmoids' places, so the array is traced if any argument is.
        blank_products = np.zeros((count, len(self.pairs)))
        features = np.concatenate(
            [np.ones((count, 1)), z, inputs, times[:, None], blank_products, shifts], axis=1
        )
        if type(features) is np.ndarray:
            features = np.ascontiguousarray(features, dtype=float)
            bind(_fill_rows, self.arrays, shifts, features, np.zeros(self.centre.size))()
        else:
            for row in range(count):
                fill_features(self.arrays, shifts[row], features[row], features[row].copy())
        monomials = self.monomials_of(scaled)
        terms = features[:, self.terms[:, 0]] * monomials[:, self.terms[:, 1]]
        return np.concatenate([features, terms], axis=1)


class Regression(NamedTuple):
    """A linear combination of features."""

    features: Features
    weights: np.ndarray  # (feature + term, result)

    def __call__(self, z: Any, inputs: Any, times: Any, mus: Any) -> Any:
        """(point, result), from the arguments of `Features`."""
        return self.features(z, inputs, times, mus) @ self.weights

    def at(self, mus: Any) -> Any:
        """The results of a regression on the parameters alone."""
        nothing = np.zeros((len(mus), 0))
        return self(nothing, nothing, np.zeros(len(mus)), mus)

    def saved(self, name: str) -> dict[str, np.ndarray]:
        """Its arrays, as members of a model file in the folder `name`."""
        box = self.features.box
        arrays = vars(self.features) | {
            "box": np.array([box.low, box.high]),
            "weights": self.weights,
        }
        return {f"{name}/{key}": value for key, value in arrays.items()}

    @staticmethod
    def restored(
        members: dict[str, Any],
        name: str,
        *,
        n_variables: int,
        n_parameters: int,
        n_results: int | None,
    ) -> "Regression":
        """The inverse of `saved`. Raises ValueError unless every kernel stays inside its arrays."""
        box = ParameterBox.of(_floats(members, f"{name}/box", 2, n_parameters).T, "its bounds")
        n_factors = 1 + int(box.varies.sum())
        units = _floats(members, f"{name}/units", n_variables, None)
        monomials = _indices(members, f"{name}/monomials", None, None, below=n_factors)
        pairs = _indices(members, f"{name}/pairs", None, 2, below=n_variables)
        count = n_variables + len(pairs) + units.shape[1]
        terms = _indices(members, f"{name}/terms", None, 2, below=max(count, len(monomials)))
        if (terms >= [count, len(monomials)]).any():
            raise ValueError(f"its {name}/terms point outside its arrays")
        features = Features(
            centre=_floats(members, f"{name}/centre", n_variables),
            per_width=_floats(members, f"{name}/per_width", n_variables),
            box=box,
            monomials=monomials,
            pairs=pairs,
            units=units,
            unit_shifts=_floats(members, f"{name}/unit_shifts", n_factors, units.shape[1]),
            terms=terms,
        )
        weights = _floats(members, f"{name}/weights", count + len(terms), n_results)
        return Regression(features, weights)


def _floats(members: dict[str, Any], key: str, *shape: int | None) -> np.ndarray:
    array = member(members, key, *shape)
    if array is None:
        raise ValueError(f"its {key} is missing")
    return np.array(array, dtype=float, order="C")


def _indices(members: dict[str, Any], key: str, *shape: int | None, below: int) -> np.ndarray:
    array = member(members, key, *shape)
    if array is None:
        raise ValueError(f"its {key} is missing")
    if array.dtype.kind != "i" or array.min(initial=0) < 0 or array.max(initial=0) >= below:
        raise ValueError(f"its {key} points outside its arrays")
    return np.array(array, dtype=np.int64, order="C")


@dataclass(frozen=True)
class LatentMap:
    """A fitted rule's start and its step. The times that the steps reach are its *knots*."""

    change: Regression  # of z in one step, and then the uncertainty's columns
    start: Regression  # z at the first time, from mu
    length: float  # of a step
    last_knot: int  # the number of whole steps in the fitted span
    # From mu, what to add to the cubic through the knots, at equal times in the OPENING_STEPS.
    opening: Regression | None = None

    @property
    def dim(self) -> int:
        return self.change.weights.shape[1] - N_UNCERTAINTY_COLUMNS

    @cached_property
    def limits(self) -> np.ndarray:
        """The lowest and the highest z, (2, dim)."""
        features = self.change.features
        latent = slice(1, 1 + self.dim)
        half_widths = 1 / features.per_width[latent]
        return features.centre[latent] + np.outer([-CONFINEMENT, CONFINEMENT], half_widths)

    def beginning(self, mus: Any) -> Any:
        """A row for each of `mus`: the first z, and then the opening's corrections of z."""
        start = np.clip(self.start.at(mus), *self.limits)
        if self.opening is None:
            return start
        return np.hstack([start, self.opening.at(mus)])

    def advance(self, z: Any, inputs: Any, times: Any, mus: Any) -> Any:
        """A row for each point: the next z, and the growth of the error indicator."""
        results = self.change(z, inputs, times, mus)
        after = results[:, : self.dim + 1].copy()
        for row in range(len(z)):
            take_step(z[row], results[row], self.limits, after[row])
        return after
