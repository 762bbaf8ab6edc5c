"""The linearised dynamics at a state.

    (df/dx) v = lambda M v;    a disturbance v lasts if the real part of lambda is not negative

Source: Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", section I.13.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from fastrom._models.base import Model
from fastrom._models.sample import Case

LARGEST_DENSE = 400  # Up to this many unknowns, all the eigenvalues are found.
LARGEST_CHECKED = 50_000  # Up to this many, the few nearest zero are.
N_NEAREST_ZERO = 6
# What a Jacobian from differences can resolve, relative to its largest eigenvalue.
RESOLUTION = 1e-7
POWER_ITERATIONS = 8


def fastest_rate(model: Model, x: np.ndarray, case: Case) -> float:
    """About the largest |lambda|, by power iteration with M's diagonal, or 0 if that fails."""
    jacobian = model.jacobian(x, 0.0, case.mu, case.inputs)
    masses = np.ones(x.size) if model.mass is None else np.abs(model.mass.diagonal())
    inverse_masses = np.divide(1, masses, out=np.zeros(x.size), where=masses > 0)
    v = np.random.default_rng(0).standard_normal(x.size)
    growths = []
    for _ in range(POWER_ITERATIONS):
        v = inverse_masses * (jacobian @ v)
        growth = np.linalg.norm(v)
        if not 0 < growth < np.inf:
            return 0.0
        v /= growth
        growths.append(growth)
    # The first two still reflect the random start.
    return float(np.exp(np.mean(np.log(growths[2:]))))


def lasting_mode(model: Model, x: np.ndarray, case: Case, free: np.ndarray) -> complex | None:
    """An eigenvalue on the unknowns `free` that grows, or oscillates without decay.

    Of several, it is the one with the largest real part. None means that none was found.
    """
    eigenvalues = _eigenvalues(model, x, case, free)
    if eigenvalues is None or eigenvalues.size == 0:
        return None
    sizes = np.abs(eigenvalues)
    resolved = sizes > RESOLUTION * sizes.max()
    lasting = eigenvalues[resolved & (eigenvalues.real > -RESOLUTION * sizes)]
    return complex(lasting[lasting.real.argmax()]) if lasting.size else None


def _eigenvalues(model: Model, x: np.ndarray, case: Case, free: np.ndarray) -> np.ndarray | None:
    """The eigenvalues on the unknowns `free` that are within reach, or None if none are."""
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
        dense_mass = None if mass is None else mass.toarray()
        eigenvalues = scipy.linalg.eigvals(matrix.toarray(), dense_mass)
        return eigenvalues[np.isfinite(eigenvalues)]
    nearest = _eigenvalues_nearest_zero(matrix, mass)
    if nearest is None:
        return None
    # The fastest rate joins in, as the measure of what counts as zero.
    return np.append(nearest, -fastest_rate(model, x, case))


def _eigenvalues_nearest_zero(
    matrix: sp.csr_matrix, mass: sp.csr_matrix | None
) -> np.ndarray | None:
    """A few eigenvalues, by Arnoldi's method on the inverse. None if the matrix is singular."""
    try:
        factors = spla.splu(matrix.tocsc())
        inverse = spla.LinearOperator(
            matrix.shape, lambda v: factors.solve(v if mass is None else mass @ v), dtype=float
        )
        reciprocals = spla.eigs(
            inverse,
            k=N_NEAREST_ZERO,
            v0=np.ones(matrix.shape[0]),
            maxiter=5,
            tol=1e-8,
            return_eigenvectors=False,
        )
    except spla.ArpackNoConvergence as unfinished:
        reciprocals = unfinished.eigenvalues
    except RuntimeError:
        return None
    return 1 / reciprocals[reciprocals != 0]
