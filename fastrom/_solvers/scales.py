"""What each unknown of a full model is measured against.

    error_i <= tolerance * scale_i + atol_i,    scale_i = min(|x_i|, how far x_i has moved)

The distance moved makes the test blind to units and offsets. The size makes it follow a decay,
down to a millionth of that distance.

Source: the mixed test of Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations
I", section II.4, with the scale in place of |x_i|.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._support.errors import InputError
from fastrom._support.jit import bind, fill, kernel, unsigned
from fastrom._support.layout import Layout

from .state import Trial

DEEPEST_DECAY = 1e-6
# On a mesh, a front's tail holds values down to 1e-300, which nobody wants to eight digits. With
# more unknowns than this, each takes on the scale of the neighbours that drive it.
SMALLEST_MESH, COUPLING_GAIN = 8, 8.0
# Without a matrix there are no neighbours to ask, and the largest scale stands in.
MATRIX_FREE_FLOOR = 1e-12
SMALLEST_SCALE = 1e-140  # Its square must not underflow.


class Scales:
    """Keeps `trial.scales`, and the `weights` of the norm in which every scale is 1."""

    def __init__(self, trial: Trial, layout: Layout, floor: np.ndarray | None) -> None:
        """`floor` is atol / tolerance. With it, no unknown borrows another's scale."""
        self.values, self.weights = trial.scales[0], np.zeros(layout.n_dofs)
        grouped = floor is None and layout.is_declared
        self._by_neighbours = floor is None and not grouped and layout.n_dofs > SMALLEST_MESH
        self._floor = np.empty(0) if floor is None else floor
        groups = unsigned(layout.quantities() if grouped else np.empty(0))
        deepest = DEEPEST_DECAY if floor is None else 0.0
        motion = trial.point[0], trial.initial_state[0], trial.excursion[0]
        self._own = bind(
            _own_scales, *motion, deepest, groups, np.zeros(layout.n_quantities), self.values
        )
        self.has_unmoved = True

    def refresh(
        self, jacobian: Any, alpha: float, beta: float, mass: np.ndarray, defect: np.ndarray
    ) -> None:
        """`mass` is the mass matrix's diagonal, or empty."""
        self._own()
        if self._by_neighbours and isinstance(jacobian, np.ndarray):
            jacobian = sp.csr_matrix(jacobian)
        if self._by_neighbours and sp.issparse(jacobian):
            _spread(
                jacobian.indptr, jacobian.indices, jacobian.data, alpha, beta, mass, self.values
            )
        elif self._by_neighbours and callable(jacobian):
            np.maximum(self.values, MATRIX_FREE_FLOOR * self.values.max(), out=self.values)
        self.has_unmoved = _weights(self.values, self._floor, defect, self.weights)


@kernel
def _own_scales(
    point: np.ndarray,
    origin: np.ndarray,
    reach: np.ndarray,
    deepest: float,
    groups: np.ndarray,
    largest: np.ndarray,
    scales: np.ndarray,
) -> None:
    for i in range(point.size):
        moved = max(reach[i], abs(point[i] - origin[i]))
        scales[i] = max(min(abs(point[i]), moved), deepest * reach[i])
    fill(0.0, largest)
    for i in range(groups.size):
        if scales[i] > largest[groups[i]]:
            largest[groups[i]] = scales[i]
    for i in range(groups.size):
        scales[i] = largest[groups[i]]


@kernel
def _spread(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    alpha: float,
    beta: float,
    mass: np.ndarray,
    scales: np.ndarray,
) -> None:
    """One sweep each way. A coupling carries the ratio of two units, so units do not mix."""
    n = scales.size
    for turn in range(2 * n):
        i = turn if turn < n else 2 * n - 1 - turn
        own = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            if indices[k] == i:
                own = abs(values[k])
        diagonal = (alpha * mass[i] if mass.size else alpha) + abs(beta) * own
        gain = COUPLING_GAIN * abs(beta) / diagonal if diagonal > 0 else 0.0
        for k in range(indptr[i], indptr[i + 1]):
            coupling = abs(values[k])
            # Transport couples a cell to its neighbours about as strongly as to itself.
            is_transport = own < COUPLING_GAIN * coupling < COUPLING_GAIN**2 * own
            share = 1.0 if is_transport else min(1.0, gain * coupling)
            scales[i] = max(scales[i], share * scales[indices[k]])


@kernel
def _weights(
    scales: np.ndarray, floor: np.ndarray, defect: np.ndarray, weights: np.ndarray
) -> bool:
    """Returns whether some unknown has no scale yet. It is weighted by the residual's size."""
    unmoved = 0
    for i in range(scales.size):
        scale = scales[i] + floor[i] if floor.size else scales[i]
        unmoved += scale == 0
        scale = scale if scale > SMALLEST_SCALE else SMALLEST_SCALE
        weights[i] = 1.0 / (scale * scale)
    if unmoved:
        largest = SMALLEST_SCALE
        for i in range(defect.size):
            largest = max(largest, abs(defect[i]))
        for i in range(scales.size):
            if scales[i] == 0 and (floor.size == 0 or floor[i] == 0):
                weights[i] = 1.0 / largest**2
    return unmoved > 0


def absolute_tolerances(atol: Any, layout: Layout) -> np.ndarray:
    values = layout.per_unknown(atol, "atol")
    if values.min() < 0:
        raise InputError(f"atol has the entry {values.min():g}; none may be negative")
    return values
