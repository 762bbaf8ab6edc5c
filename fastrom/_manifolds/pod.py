"""Proper orthogonal decomposition, reading the snapshots in chunks."""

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
RANK_TOLERANCE = 1e-12


class Modes(NamedTuple):
    """The basis is orthonormal after division by the channels' `scale`."""

    basis: np.ndarray
    values: np.ndarray
    coefficients: np.ndarray  # of the snapshots
    scale: np.ndarray | None

    def leading(self, count: int) -> "Modes":
        basis = np.ascontiguousarray(self.basis[:, :count])
        return Modes(basis, self.values[:count], self.coefficients[:, :count], self.scale)

    def manifold(self, snapshots: Snapshots, dim: int) -> Manifold:
        require_rank(dim, self.values.size)
        basis, values, coefficients, scale = self.leading(dim)
        made = Manifold(
            "pod",
            Product(basis=basis),
            snapshots.layout,
            np.zeros(dim),
            None,
            scale,
            training={"singular_values": values.tolist()},
        )
        return made.covering(snapshots, coefficients)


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
    snapshots, dim = require_snapshots(snapshots), checks.integer(dim, "dim")
    scale = snapshots.statistics.scale if scale_channels else None
    return leading_modes(snapshots, dim, scale, method, seed).manifold(snapshots, dim)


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
    """Up to `count` modes. Those beyond the numerical rank are left out."""
    checks.choice(method, "method", ("auto", "exact", "randomized"))
    rows, n = snapshots.n_snapshots, snapshots.n_dofs
    count = min(count, rows, n)
    factors = 1.0 if scale is None else snapshots.layout.spread(scale)

    weights = None if run_weights is None else np.repeat(run_weights, snapshots.lengths)

    def chunks() -> Iterator[tuple[slice, np.ndarray]]:
        for span, chunk in snapshots.chunks():
            if weights is not None:
                chunk *= weights[span, None]
            yield span, chunk if scale is None else np.divide(chunk, factors, out=chunk)

    def times(right: np.ndarray) -> np.ndarray:
        return np.concatenate([chunk @ right for _, chunk in chunks()])

    def transposed_times(left: np.ndarray) -> np.ndarray:
        total = np.zeros((n, left.shape[1]), order="F")
        for span, chunk in chunks():
            scipy.linalg.blas.dgemm(1.0, chunk.T, left[span], 1.0, total, overwrite_c=True)
        return total

    cheap = min(rows, n) ** 2 * max(rows, n) <= 2e10 and min(rows, n) * n <= 2e7
    if method == "exact" or (method == "auto" and cheap):
        # The triangular factor has the snapshots' modes, and at most n rows.
        triangle = np.empty((0, n))
        for _, chunk in chunks():
            triangle = np.vstack([triangle, chunk])
            if len(triangle) > n:
                triangle = scipy.linalg.qr(triangle, mode="r")[0][:n]
        sketch = triangle.T
    else:
        width = min(count + 10 + count // 10, rows, n)
        sketch = transposed_times(np.random.default_rng(seed).standard_normal((rows, width)))
        for _ in range(POWER_ITERATIONS):
            left = _orthonormal(times(_orthonormal(sketch)))
            del sketch
            sketch = transposed_times(left)
    modes, values, _ = scipy.linalg.svd(sketch, full_matrices=False, overwrite_a=True)
    del sketch
    rank = min(count, np.count_nonzero(values > RANK_TOLERANCE * values[0]))
    modes = np.ascontiguousarray(modes[:, :rank])
    # The sign of a mode is arbitrary; fixing it makes equal data give equal manifolds.
    modes *= np.where(modes.max(axis=0) >= -modes.min(axis=0), 1.0, -1.0)
    coefficients = times(modes) / (1.0 if weights is None else weights[:, None])
    modes *= np.reshape(factors, (-1, 1))
    return Modes(modes, values[:rank], coefficients, scale)


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    return scipy.linalg.qr(columns, mode="economic", overwrite_a=True)[0]
