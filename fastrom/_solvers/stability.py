"""The linearised dynamics at a state.

    (df/dx) v = lambda M v;    a disturbance v lasts if the real part of lambda is not negative

Source: Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", section I.13.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from fastrom._models.base import Model
from fastrom._models.sample import Case

# All eigenvalues up to the first size, and the few nearest zero up to the second.
LARGEST_DENSE, LARGEST_CHECKED = 400, 50_000
# What a Jacobian from differences can resolve, relative to its largest eigenvalue.
RESOLUTION = 1e-7


def fastest_rate(model: Model, x: np.ndarray, case: Case) -> float:
    """About the largest |lambda|, by power iteration."""
    jacobian = model.jacobian(x, 0.0, case.mu, case.inputs)
    masses = np.ones(x.size) if model.mass is None else np.abs(model.mass.diagonal())
    per_mass = np.divide(1, masses, out=np.zeros(x.size), where=masses > 0)
    v, growth = np.random.default_rng(0).standard_normal(x.size), []
    for _ in range(8):
        v = per_mass * (jacobian @ v)
        growth.append(np.linalg.norm(v))
        if not 0 < growth[-1] < np.inf:
            return 0.0
        v /= growth[-1]
    return float(np.exp(np.mean(np.log(growth[2:]))))


def lasting_mode(model: Model, x: np.ndarray, case: Case, free: np.ndarray) -> complex | None:
    """An eigenvalue on the unknowns `free` that grows, or oscillates without decay."""
    values = _eigenvalues(model, x, case, free)
    if values is None or values.size == 0:
        return None
    resolved = np.abs(values) > RESOLUTION * np.abs(values).max()
    lasting = values[resolved & (values.real > -RESOLUTION * np.abs(values))]
    return complex(lasting[lasting.real.argmax()]) if lasting.size else None


def _eigenvalues(model: Model, x: np.ndarray, case: Case, free: np.ndarray) -> Any:
    if not 0 < free.size <= LARGEST_CHECKED:
        return None
    jacobian = model.jacobian(x, 0.0, case.mu, case.inputs)
    if callable(jacobian):
        if x.size > LARGEST_DENSE:
            return None
        jacobian = sp.csr_matrix(jacobian @ np.eye(x.size))
    matrix = jacobian[free][:, free]
    mass = None if model.mass is None else model.mass[free][:, free]
    if not np.isfinite(matrix.data).all():  # as on the edge of the model's domain
        return None
    if free.size <= LARGEST_DENSE:
        values = scipy.linalg.eigvals(matrix.toarray(), None if mass is None else mass.toarray())
        return values[np.isfinite(values)]
    try:
        factors = spla.splu(matrix.tocsc())
        inverse = spla.LinearOperator(
            matrix.shape, lambda v: factors.solve(v if mass is None else mass @ v), dtype=float
        )
        found = spla.eigs(
            inverse, 6, v0=np.ones(free.size), maxiter=5, tol=1e-8, return_eigenvectors=False
        )
    except spla.ArpackNoConvergence as partial:
        found = partial.eigenvalues
    except RuntimeError:
        return None
    values = 1 / found[found != 0]
    # The fastest rate joins in, as the measure of what counts as zero.
    return np.append(values, -fastest_rate(model, x, case))
