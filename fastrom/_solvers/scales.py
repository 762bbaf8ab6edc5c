"""What each unknown of a full model is measured against.

    error_i <= tolerance * scale_i + atol_i,    scale_i = min(|x_i|, how far x_i has moved)

The distance moved makes the test blind to units and offsets. The size makes it follow a decay,
down to a millionth of that distance.

Without an atol, unknowns also share their scales. Those of one quantity, such as a field, all take
its largest. Where no quantities are declared, the Jacobian says which unknowns are neighbours.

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

DEEPEST_DECAY = 1e-6  # as a part of the excursion
# On a mesh, a front's tail holds values down to 1e-300, which nobody wants to eight digits. With
# more unknowns than this, each takes on the scale of the neighbours that drive it.
SMALLEST_MESH = 8
# A coupling within this factor of the diagonal passes on the whole of a neighbour's scale.
COUPLING_GAIN = 8.0
# Without a matrix there are no neighbours to ask, and this part of the largest scale stands in.
MATRIX_FREE_FLOOR = 1e-12
SMALLEST_SCALE = 1e-140  # Its square must not underflow.


class Scales:
    """The scales of a full model's unknowns, and the weights of the norm in which each is 1.

    `values` and `weights` are (unknown,), and `values` is the member's row of `Trial.scales`.
    """

    def __init__(self, trial: Trial, layout: Layout, floor: np.ndarray | None) -> None:
        """`floor` is atol / tolerance. With it, no unknown borrows another's scale."""
        self.values = trial.scales[0]
        self.weights = np.zeros(layout.n_dofs)
        self.has_unmoved = True  # whether some unknown has no scale yet
        by_quantity = floor is None and layout.is_declared
        self._by_neighbours = floor is None and not by_quantity and layout.n_dofs > SMALLEST_MESH
        self._floor = np.empty(0) if floor is None else floor
        quantities = unsigned(layout.quantities() if by_quantity else np.empty(0))
        deepest_decay = DEEPEST_DECAY if floor is None else 0.0
        self._measure = bind(
            _measure_scales,
            trial.point[0],
            trial.initial_state[0],
            trial.excursion[0],
            deepest_decay,
            quantities,
            np.zeros(layout.n_quantities),
            self.values,
        )

    def refresh(
        self,
        jacobian: Any,
        alpha: float,
        beta: float,
        mass_diagonal: np.ndarray,
        residual: np.ndarray,
    ) -> None:
        """Measure them at the trial's point. `mass_diagonal` is empty without a mass matrix."""
        self._measure()
        if self._by_neighbours:
            if isinstance(jacobian, np.ndarray):
                jacobian = sp.csr_matrix(jacobian)
            if sp.issparse(jacobian):
                matrix = (jacobian.indptr, jacobian.indices, jacobian.data)
                _spread_to_neighbours(*matrix, alpha, beta, mass_diagonal, self.values)
            elif callable(jacobian):
                np.maximum(self.values, MATRIX_FREE_FLOOR * self.values.max(), out=self.values)
        self.has_unmoved = _fill_weights(self.values, self._floor, residual, self.weights)


@kernel
def _measure_scales(
    point: np.ndarray,
    initial_state: np.ndarray,
    excursion: np.ndarray,
    deepest_decay: float,
    quantities: np.ndarray,
    largest: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Fill `scales` from each unknown's motion, and give each the largest of its quantity.

    `quantities` is (unknown,), or empty if none are shared. `largest` is scratch, (quantity,).
    """
    for i in range(point.size):
        moved = max(excursion[i], abs(point[i] - initial_state[i]))
        scales[i] = max(min(abs(point[i]), moved), deepest_decay * excursion[i])
    fill(0.0, largest)
    for i in range(quantities.size):
        if scales[i] > largest[quantities[i]]:
            largest[quantities[i]] = scales[i]
    for i in range(quantities.size):
        scales[i] = largest[quantities[i]]


@kernel
def _spread_to_neighbours(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    alpha: float,
    beta: float,
    mass_diagonal: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Raise each scale to a share of those that drive it in the Jacobian, in one sweep each way.

    A coupling carries the ratio of two units, so units do not mix.
    """
    n = scales.size
    for turn in range(2 * n):
        i = turn if turn < n else 2 * n - 1 - turn
        self_coupling = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            if indices[k] == i:
                self_coupling = abs(values[k])
        inertia = alpha * mass_diagonal[i] if mass_diagonal.size else alpha
        diagonal = inertia + abs(beta) * self_coupling
        gain = COUPLING_GAIN * abs(beta) / diagonal if diagonal > 0 else 0.0
        for k in range(indptr[i], indptr[i + 1]):
            coupling = abs(values[k])
            # Transport couples a cell to its neighbours about as strongly as to itself.
            amplified = COUPLING_GAIN * coupling
            is_transport = self_coupling < amplified < COUPLING_GAIN**2 * self_coupling
            share = 1.0 if is_transport else min(1.0, gain * coupling)
            scales[i] = max(scales[i], share * scales[indices[k]])


@kernel
def _fill_weights(
    scales: np.ndarray, floor: np.ndarray, residual: np.ndarray, weights: np.ndarray
) -> bool:
    """weights = 1 / (scales + floor)^2, where `floor` may be empty.

    Returns whether some unknown has no scale yet. The residual's largest entry stands in for it.
    """
    n_unmoved = 0
    for i in range(scales.size):
        scale = scales[i] + floor[i] if floor.size else scales[i]
        if scale == 0:
            n_unmoved += 1
        scale = scale if scale > SMALLEST_SCALE else SMALLEST_SCALE
        weights[i] = 1.0 / (scale * scale)
    if n_unmoved:
        largest = SMALLEST_SCALE
        for i in range(residual.size):
            largest = max(largest, abs(residual[i]))
        for i in range(scales.size):
            if scales[i] == 0 and (floor.size == 0 or floor[i] == 0):
                weights[i] = 1.0 / largest**2
    return n_unmoved > 0


def absolute_tolerances(atol: Any, layout: Layout) -> np.ndarray:
    """The user's `atol`, checked, with one entry for each unknown."""
    values = layout.per_unknown(atol, "atol")
    if values.min() < 0:
        raise InputError(f"atol has the entry {values.min():g}; none may be negative")
    return values
