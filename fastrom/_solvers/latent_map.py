"""A small fitted map of the latent state.

    z <- confined(z + sum over terms k of W_k f_i(k)(z, u, t) m_j(k)(mu))

The m are monomials of the parameters, so a solve adds them up once. The features f are the
variables themselves, some of their products, and some sigmoids of random combinations. Only the
linear ones follow z beyond the fitted region, and z itself cannot get far from it.

Source: operator inference, Peherstorfer and Willcox, Comput. Methods Appl. Mech. Eng. 306 (2016);
random features, Rahimi and Recht, NIPS 20 (2007).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastrom._support.checks import member
from fastrom._support.parameter_box import ParameterBox

# In half-widths of the fitted region, from its centre: where the nonlinear features stop, and z.
OPENING_STEPS = 2  # whose cubic passes through the start
SATURATION, CONFINEMENT = 1.5, 4.0
DOUBTS = 4  # The last columns of the weights. Their norm says how far the data are from here.


@dataclass(frozen=True)
class Features:
    """The variables are 1, z, the inputs at the start and at the end, and t, each scaled to +-1."""

    centre: np.ndarray
    per_width: np.ndarray  # 0 for a variable that is not used
    box: ParameterBox
    monomials: np.ndarray  # (monomial, factor): places among 1 and the scaled parameters
    pairs: np.ndarray  # (product, 2): places among the variables
    units: np.ndarray  # (variable, sigmoid)
    unit_shifts: np.ndarray  # (1 + parameter, sigmoid)
    terms: np.ndarray  # (term, 2): a feature, and a monomial that is not 1

    @property
    def count(self) -> int:
        return self.centre.size + len(self.pairs) + self.units.shape[1]

    def scaled_parameters(self, mus: Any) -> Any:
        return np.concatenate([np.ones((len(mus), 1)), 2 * self.box.to_unit(mus) - 1], axis=1)

    def monomials_of(self, scaled: Any) -> Any:
        return np.prod(scaled[:, self.monomials], axis=2)

    def __call__(self, z: Any, inputs: Any, times: Any, mus: Any) -> Any:
        """A row for each point: every feature, then every term."""
        given = np.concatenate([np.ones((len(z), 1)), z, inputs, times[:, None]], axis=1)
        variables, scaled = (given - self.centre) * self.per_width, self.scaled_parameters(mus)
        held = np.clip(variables, -SATURATION, SATURATION)
        sums = held @ self.units + scaled @ self.unit_shifts
        products = held[:, self.pairs[:, 0]] * held[:, self.pairs[:, 1]]
        own = np.concatenate([variables, products, sums / np.sqrt(1 + sums * sums)], axis=1)
        terms = own[:, self.terms[:, 0]] * self.monomials_of(scaled)[:, self.terms[:, 1]]
        return np.concatenate([own, terms], axis=1)


class Regression(NamedTuple):
    features: Features
    weights: np.ndarray  # (feature or term, result)

    def __call__(self, z: Any, inputs: Any, times: Any, mus: Any) -> Any:
        return self.features(z, inputs, times, mus) @ self.weights

    def at(self, mus: Any) -> Any:
        """For one that depends on the parameters alone."""
        nothing = np.zeros((len(mus), 0))
        return self(nothing, nothing, np.zeros(len(mus)), mus)

    def saved(self, name: str) -> dict[str, np.ndarray]:
        box, arrays = self.features.box, vars(self.features) | {"weights": self.weights}
        return {
            f"{name}/{key}": value
            for key, value in (arrays | {"box": np.array([box.low, box.high])}).items()
        }

    @staticmethod
    def restored(
        members: dict[str, Any],
        name: str,
        n_variables: int,
        n_parameters: int,
        n_results: int | None,
    ) -> "Regression":
        """Raises ValueError unless every kernel stays inside its arrays."""

        def array(key: str, *shape: int | None, below: int | None = None) -> np.ndarray:
            found = member(members, f"{name}/{key}", *shape)
            if found is None or (
                below is not None
                and (
                    found.dtype.kind != "i"
                    or found.min(initial=0) < 0
                    or found.max(initial=0) >= below
                )
            ):
                raise ValueError(f"its {name}/{key} is missing, or points outside its arrays")
            return np.array(found, dtype=float if below is None else np.int64, order="C")

        box = ParameterBox.of(array("box", 2, n_parameters).T, "its bounds")
        units, width = array("units", n_variables, None), 1 + int(box.varies.sum())
        monomials, pairs = (
            array("monomials", None, None, below=width),
            array("pairs", None, 2, below=n_variables),
        )
        count = n_variables + len(pairs) + units.shape[1]
        terms = array("terms", None, 2, below=max(count, len(monomials)))
        if (terms >= [count, len(monomials)]).any():
            raise ValueError(f"its {name}/terms point outside its arrays")
        scaling = array("centre", n_variables), array("per_width", n_variables)
        features = Features(
            *scaling,
            box,
            monomials,
            pairs,
            units,
            array("unit_shifts", width, units.shape[1]),
            terms,
        )
        return Regression(features, array("weights", count + len(terms), n_results))


@dataclass(frozen=True)
class LatentMap:
    change: Regression  # of z in one step, then the doubts
    start: Regression
    length: float  # of a step
    last_knot: int  # the number of whole steps in the fitted span
    # What to add to the cubic at equal times inside the first steps, where a start is often abrupt.
    opening: Regression | None = None

    @property
    def dim(self) -> int:
        return self.change.weights.shape[1] - DOUBTS

    @cached_property
    def limits(self) -> np.ndarray:
        """(2, dim)"""
        features, own = self.change.features, slice(1, 1 + self.dim)
        return features.centre[own] + np.outer(
            [-CONFINEMENT, CONFINEMENT], 1 / features.per_width[own]
        )

    def beginning(self, mus: Any) -> Any:
        """The first z, and then the opening."""
        start = np.clip(self.start.at(mus), *self.limits)
        return start if self.opening is None else np.hstack([start, self.opening.at(mus)])

    def advance(self, z: Any, inputs: Any, times: Any, mus: Any) -> Any:
        """The next z, and the growth of the error indicator. The kernels do the same."""
        found = self.change(z, inputs, times, mus)
        doubt = np.sqrt((found[:, self.dim :] ** 2).sum(axis=1, keepdims=True))
        return np.concatenate([np.clip(z + found[:, : self.dim], *self.limits), doubt], axis=1)
