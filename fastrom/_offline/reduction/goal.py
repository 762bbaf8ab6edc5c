"""What "met" means: a tolerance for each field and output, and the scales that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model
from fastrom._offline.truth import ErrorDefinition, output_names
from fastrom._offline.validation import NORMS
from fastrom._online.field_error import ROUND_OFF, FieldNorms
from fastrom._support import checks
from fastrom._support.errors import InputError

DEFAULT_TOLERANCE = 1e-3
TIMES_FOR_SCALES = 16
LARGEST_RUN_WEIGHT = 10.0  # A run that barely moves must not take over the basis.


@dataclass(frozen=True)
class Wish:
    """As the user put it. Each is a number, or a dict by name."""

    tolerance: Any
    atol: Any
    norm: str

    @staticmethod
    def checked(tolerance: Any, atol: Any, norm: str) -> "Wish":
        by_field = isinstance(tolerance, Mapping) or atol is not None
        if checks.choice(norm, "norm", NORMS) == "state" and by_field:
            raise InputError("norm='state' judges the whole state; pass one tolerance, and no atol")
        return Wish(
            _positive(tolerance, "tolerance"),
            None if atol is None else _positive(atol, "atol"),
            norm,
        )

    @property
    def tightest(self) -> float:
        return min(self.tolerance.values()) if isinstance(self.tolerance, dict) else self.tolerance


def _positive(value: Any, name: str) -> Any:
    if isinstance(value, Mapping) and value:
        return {key: checks.positive(each, f"{name}[{key!r}]") for key, each in value.items()}
    return checks.positive(value, name)


def _by_name(value: Any, names: list[str], default: float, what: str) -> np.ndarray:
    if not isinstance(value, dict):
        return np.full(len(names), value or default)
    if unknown := [key for key in value if key not in names]:
        raise InputError(
            f"{what} names {unknown[0]!r}, but the fields and outputs are {names}; use those"
        )
    return np.array([value.get(name, default) for name in names])


@dataclass(frozen=True)
class Goal:
    reference: ErrorDefinition
    tolerances: np.ndarray
    tolerance: float  # the unit in which the search compares errors

    @staticmethod
    def of(wish: Wish, model: Model, snapshots: Snapshots) -> "Goal":
        outputs = model.outputs(snapshots.n_dofs)
        field_norms = FieldNorms(
            snapshots.layout, output_names(outputs, snapshots, model), 0.0, wish.norm == "state"
        )
        tolerances = _by_name(wish.tolerance, field_norms.names, DEFAULT_TOLERANCE, "tolerance")
        floors = _by_name(wish.atol, field_norms.names, 0.0, "atol") / tolerances
        return Goal(
            ErrorDefinition(replace(field_norms, floors=floors), outputs).centred_on(snapshots),
            tolerances,
            wish.tightest,
        )

    def worst(self, errors: np.ndarray) -> np.ndarray:
        """One error for each run, with each column counted by its own tolerance."""
        return (errors * (self.tolerance / self.tolerances)).max(axis=-1)

    def scaling(self, training: Snapshots) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """Each field's scale and each run's weight, for modes in which all errors count alike.

        The last result says which fields are zero throughout.
        """
        field_norms, count = self.reference.field_norms, training.layout.n_quantities
        if field_norms.whole_state:
            return training.statistics.scale, None, np.zeros(count, dtype=bool)
        fields = ErrorDefinition(
            replace(field_norms, outputs=(), floors=field_norms.floors[:count]),
            None,
            self.reference.mean and (self.reference.mean[0], np.empty(0)),
        )
        truths = [fields.truth(training, i, TIMES_FOR_SCALES) for i in range(training.lengths.size)]
        sizes = np.sqrt([truth.squares[-1] / truth.shares.sum() for truth in truths])
        largest = training.layout.gather(
            np.abs(training.read(training.offsets[1:] - 1)).max(axis=0), np.max
        )
        varies = sizes > 2 * ROUND_OFF * largest * np.sqrt(field_norms.counts[:count])
        if not varies.any():
            return training.statistics.scale, None, np.zeros(count, dtype=bool)
        sizes *= self.tolerances[:count] / self.tolerance
        typical = np.array(
            [np.median(s[v]) if v.any() else 0.0 for s, v in zip(sizes.T, varies.T, strict=True)]
        )
        ratios = np.divide(typical, sizes, out=np.zeros_like(sizes), where=varies)
        weights = np.clip(ratios.max(axis=1), 1 / LARGEST_RUN_WEIGHT, LARGEST_RUN_WEIGHT)
        scale = typical / np.sqrt(training.n_dofs / count)
        return (
            np.where(scale > 0, scale, np.where(largest > 0, largest, scale.max())),
            weights,
            sizes.max(axis=0) == 0,
        )
