"""Energy-conserving sampling and weighting (ECSW).

    minimise |G w - b| over sparse w >= 0

Column c of G is cell c's share of the projection's inner products at training states, and b has
their sums over the mesh.

Source: Farhat, Avery, Chapman and Cortial, Int. J. Numer. Meth. Engng 98 (2014).
"""

from collections.abc import Iterable

import numpy as np
import scipy.linalg

from fastrom._offline.integrands import Integrands

from . import Samples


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
