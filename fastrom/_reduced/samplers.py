"""Ways to choose cells. Each yields samples of growing size, as (positions, weights).

Positions count candidate cells. Weights are one per cell, or a matrix on the cells' rows, and
multiply the norm's diagonal.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.linalg

from .integrands import Integrands, priority_sample

Samples = Iterator[tuple[np.ndarray, np.ndarray]]


def ecsw(data: Integrands, sizes: Iterable[int], rng: np.random.Generator) -> Samples:
    """Energy-conserving sampling and weighting: a sparse non-negative fit of the sums."""
    gram = np.zeros((data.cells.size,) * 2, order="F")
    target = np.zeros(data.cells.size)
    for states in np.array_split(np.arange(len(data.sums)), -(-data.sums.size // 500)):
        terms = np.einsum("sicx,sjcx->sijc", data.tests[states], data.vectors[states], dtype=float)
        terms = terms.reshape(-1, target.size)
        scipy.linalg.blas.dsyrk(1.0, terms.T, 1.0, gram, overwrite_c=True)
        target += data.sums[states].ravel() @ terms
    gram += np.triu(gram, 1).T
    return _growing_nnls(gram.T, target, sizes)


def _growing_nnls(gram: np.ndarray, target: np.ndarray, sizes: Iterable[int]) -> Samples:
    """Lawson and Hanson's active-set method on normal equations, reporting as its set grows.

    SciPy's `nnls` cannot stop early, and the early, sparse iterates are the point here.
    """
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-14 * gram.diagonal().max()))
    gram /= lengths
    gram /= lengths[:, None]
    target = target / lengths
    chosen, weights, factor = np.empty(0, dtype=int), np.empty(0), np.empty((0, 0))
    ridge = 1e-12
    for size in sizes:
        for _ in range(3 * size):
            gain = target - weights @ gram[chosen]
            gain[chosen] = 0.0
            best = int(gain.argmax())
            if chosen.size >= size or gain[best] <= 1e-10 * target.max():
                break
            column = scipy.linalg.solve_triangular(
                factor, gram[best, chosen], trans="T", check_finite=False
            )
            factor = np.pad(factor, (0, 1))
            factor[:, -1] = np.append(column, np.sqrt(max(1 + ridge - column @ column, ridge)))
            chosen, weights = np.append(chosen, best), np.append(weights, 0.0)
            while (
                free := scipy.linalg.cho_solve((factor, False), target[chosen], check_finite=False)
            ).min() <= 0:
                reach = np.full(free.size, np.inf)
                np.divide(weights, weights - free + 1e-300, out=reach, where=free <= 0)
                out = int(reach.argmin())
                weights = np.delete(weights + reach[out] * (free - weights), out)
                chosen = np.delete(chosen, out)
                factor = scipy.linalg.qr_delete(
                    np.eye(free.size, order="F"), factor, out, which="col", check_finite=False
                )[1][:-1]
            weights = free
        order = np.argsort(chosen)
        yield chosen[order], (weights / lengths[chosen])[order]
        if chosen.size < size:
            return


def collocation(data: Integrands, sizes: Iterable[int], rng: np.random.Generator) -> Samples:
    """Cells drawn by the leverage of the test basis, weighted by their inverse probability."""
    leverage = np.einsum("sicx,sicx->c", data.tests, data.tests, dtype=float) * data.share
    scores, draws = leverage + 0.05 * leverage.mean(), 1 - rng.random(leverage.size)
    for size in sizes:
        chosen, weights = priority_sample(scores, draws, size)
        yield chosen, weights * data.share[chosen]


def gappy(data: Integrands, sizes: Iterable[int], rng: np.random.Generator) -> Samples:
    """Gappy POD: the norm of the residual as rebuilt from the sample in a basis of residuals."""
    channels = data.tests.shape[-1]
    root_share = np.repeat(np.sqrt(data.share), channels)
    vectors = np.concatenate([data.tests, data.vectors[:, :1]], axis=1).reshape(-1, root_share.size)
    _, values, modes = scipy.linalg.svd(
        vectors * root_share.astype(np.float32), full_matrices=False
    )
    modes = modes[values > 1e-5 * values[0]].astype(float)
    for size in sizes:
        # Pivots make the rebuilding unique, and as many cells again keep it well conditioned.
        # Cells count, not rows, since channels often carry the same information.
        basis = modes[: max(data.tests.shape[1], size // 2)]
        pivots = [
            scipy.linalg.qr(part, mode="r", pivoting=True)[1][: len(part)]
            for part in (basis, modes[:size])
        ]
        ranked = np.concatenate([*pivots, np.argsort(-(basis**2).sum(axis=0))]) // channels
        chosen = np.sort(ranked[np.sort(np.unique(ranked, return_index=True)[1])][:size])
        rows = (chosen[:, None] * channels + np.arange(channels)).ravel()
        rebuild = np.linalg.pinv(basis[:, rows].T, rtol=1e-6) * root_share[rows]
        yield chosen, rebuild.T @ rebuild


SAMPLERS = {"ecsw": ecsw, "collocation": collocation, "gappy": gappy}
