"""Proper orthogonal decomposition, reading the snapshots in chunks.

The modes are the leading right singular vectors of the matrix A of centred snapshots, (snapshot,
unknown). They come from the SVD of a smaller matrix, the sketch: a triangular factor of A, or the
product of A^T with a basis from randomized subspace iteration.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fastrom._support import checks
from fastrom._support.errors import InputError

from .decoders.product import Product
from .manifold import Manifold
from .snapshots import Snapshots, require_snapshots

POWER_ITERATIONS = 2
RANK_TOLERANCE = 1e-12  # relative to the largest singular value

# The method "auto" is exact within these limits on the work and on the triangular factor's size.
MOST_EXACT_OPERATIONS = 2e10
MOST_EXACT_ENTRIES = 2e7


class Modes(NamedTuple):
    """POD modes of some snapshots. The basis is orthonormal after division by `scale`."""

    basis: np.ndarray  # (unknown, mode)
    values: np.ndarray  # (mode,): the singular values
    coefficients: np.ndarray  # (snapshot, mode)
    scale: np.ndarray | None  # of each field or channel

    def leading(self, count: int) -> "Modes":
        """The first `count` modes."""
        basis = np.ascontiguousarray(self.basis[:, :count])
        return Modes(basis, self.values[:count], self.coefficients[:, :count], self.scale)

    def manifold(self, snapshots: Snapshots, dim: int) -> Manifold:
        """The manifold of the first `dim` modes, with the trained ranges of their snapshots."""
        require_rank(dim, self.values.size)
        modes = self.leading(dim)
        manifold = Manifold(
            "pod",
            Product(basis=modes.basis),
            snapshots.layout,
            initial_latent=np.zeros(dim),
            channel_scale=modes.scale,
            training={"singular_values": modes.values.tolist()},
        )
        return manifold.covering(snapshots, modes.coefficients)


def pod(
    snapshots: Snapshots,
    dim: int,
    *,
    scale_channels: bool = False,
    method: str = "auto",
    seed: int = 0,
) -> Manifold:
    """The affine manifold spanned by the leading modes of the centred snapshots.

    Parameters
    ----------
    snapshots : Snapshots
        The training data.
    dim : int
        The number of modes.
    scale_channels : bool
        Give every channel the same weight.
    method : str
        "exact", "randomized", or "auto", which is exact while that is cheap.
    seed : int
        For the randomized method.

    Returns
    -------
    Manifold
        With the singular values in `training`.

    Raises
    ------
    InputError
        If `dim` is above the rank of the snapshots.

    Examples
    --------
    >>> import fastrom
    >>> model, time = fastrom.problems.Burgers1D(48), {"dt": 0.25, "n_steps": 20}
    >>> snapshots = fastrom.collect(model, [(4.5, 0.02), (5.0, 0.02)], **time)
    >>> pod(snapshots, 5)
    <Manifold: pod, dim 5, 48 unknowns>
    """
    snapshots = require_snapshots(snapshots)
    dim = checks.integer(dim, "dim")
    scale = snapshots.statistics.scale if scale_channels else None
    modes = leading_modes(snapshots, dim, scale, method=method, seed=seed)
    return modes.manifold(snapshots, dim)


def require_rank(dim: int, rank: int) -> None:
    if dim > rank:
        raise InputError(
            f"dim={dim} is above the rank of the centred snapshots, which is {rank}; "
            "lower dim, or collect more varied snapshots"
        )


def leading_modes(
    snapshots: Snapshots,
    count: int,
    scale: np.ndarray | None,
    method: str = "auto",
    seed: int = 0,
    run_weights: np.ndarray | None = None,
) -> Modes:
    """Up to `count` modes. Those beyond the numerical rank are left out.

    Each field or channel is divided by its `scale`, and each run multiplied by its weight.
    """
    checks.choice(method, "method", ("auto", "exact", "randomized"))
    matrix = _SnapshotMatrix(snapshots, scale, run_weights)
    count = min(count, *matrix.shape)
    if method == "exact" or (method == "auto" and _is_exact_cheap(matrix.shape)):
        sketch = _triangular_sketch(matrix)
    else:
        sketch = _randomized_sketch(matrix, count, seed)
    modes, values, _ = scipy.linalg.svd(sketch, full_matrices=False, overwrite_a=True)
    del sketch  # It is as large as the modes.

    rank = min(count, np.count_nonzero(values > RANK_TOLERANCE * values[0]))
    modes = np.ascontiguousarray(modes[:, :rank])
    # The sign of a mode is arbitrary; fixing it makes equal data give equal manifolds.
    modes *= np.where(modes.max(axis=0) >= -modes.min(axis=0), 1.0, -1.0)

    coefficients = matrix.times(modes)
    if matrix.row_weights is not None:
        coefficients /= matrix.row_weights[:, None]
    if matrix.column_scales is not None:
        modes *= matrix.column_scales[:, None]
    return Modes(modes, values[:rank], coefficients, scale)


class _SnapshotMatrix:
    """The matrix A of centred, weighted and scaled snapshots, which is never in memory whole."""

    def __init__(
        self, snapshots: Snapshots, scale: np.ndarray | None, run_weights: np.ndarray | None
    ) -> None:
        self.snapshots = snapshots
        self.shape = (snapshots.n_snapshots, snapshots.n_dofs)
        self.column_scales = None if scale is None else snapshots.layout.spread(scale)
        self.row_weights = None
        if run_weights is not None:
            self.row_weights = np.repeat(run_weights, snapshots.lengths)

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Its rows, a few at a time, each chunk with its span."""
        for span, chunk in self.snapshots.chunks():
            if self.row_weights is not None:
                chunk *= self.row_weights[span, None]
            if self.column_scales is not None:
                chunk /= self.column_scales
            yield span, chunk

    def times(self, right: np.ndarray) -> np.ndarray:
        """A @ right."""
        return np.concatenate([chunk @ right for _, chunk in self.chunks()])

    def transposed_times(self, left: np.ndarray) -> np.ndarray:
        """A^T @ left, summed in place."""
        total = np.zeros((self.shape[1], left.shape[1]), order="F")
        for span, chunk in self.chunks():
            scipy.linalg.blas.dgemm(1.0, chunk.T, left[span], beta=1.0, c=total, overwrite_c=True)
        return total


def _is_exact_cheap(shape: tuple[int, int]) -> bool:
    _, n_dofs = shape
    n_operations = min(shape) ** 2 * max(shape)
    n_entries = min(shape) * n_dofs
    return n_operations <= MOST_EXACT_OPERATIONS and n_entries <= MOST_EXACT_ENTRIES


def _triangular_sketch(matrix: _SnapshotMatrix) -> np.ndarray:
    """R^T from A = Q R. It has exactly the modes of A, and no more columns than unknowns."""
    _, n_dofs = matrix.shape
    triangle = np.empty((0, n_dofs))
    for _, chunk in matrix.chunks():
        triangle = np.vstack([triangle, chunk])
        if len(triangle) > n_dofs:  # Until then, the rows themselves serve as well.
            triangle = scipy.linalg.qr(triangle, mode="r")[0][:n_dofs]
    return triangle.T


def _randomized_sketch(matrix: _SnapshotMatrix, count: int, seed: int) -> np.ndarray:
    """A^T Q, where the columns of Q nearly span the leading `count` left singular vectors."""
    n_snapshots, n_dofs = matrix.shape
    oversampling = 10 + count // 10
    width = min(count + oversampling, n_snapshots, n_dofs)
    left = np.random.default_rng(seed).standard_normal((n_snapshots, width))
    for _ in range(POWER_ITERATIONS):
        right = _orthonormal(matrix.transposed_times(left))
        left = _orthonormal(matrix.times(right))
        del right  # Only one array of its size is held at a time.
    return matrix.transposed_times(left)


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    return scipy.linalg.qr(columns, mode="economic", overwrite_a=True)[0]
