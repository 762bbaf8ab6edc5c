"""Families of linear bases, each of which holds the smaller ones."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fastrom._manifolds.decoders.product import Product
from fastrom._manifolds.manifold import Manifold
from fastrom._offline.reduction.evidence import Evidence
from fastrom._offline.reduction.judge import Judge

MOST_LINEAR_MODES, SIZES_TRIED = 120, 40
# A projection needs a basis whose own error is below the target by one of these factors.
ROOMS = 1.5, 3, 7, 20, 100


class Bases(NamedTuple):
    name: str
    manifold: Callable[[int], Manifold]
    judge: Judge
    sizes: np.ndarray

    def floor(self, dim: int) -> float:
        return float(self.judge.best_possible(dim).max())

    def dims(self, target: float, tolerance: float) -> list[int]:
        """The smallest that leave the projection more and more room."""
        errors = np.array([self.floor(p) for p in self.sizes])
        rooms = [room for room in ROOMS if errors[-1] <= target / room]
        dims = [self.sizes[np.argmax(errors <= target / room)] for room in rooms]
        return np.unique([*dims, self.sizes[-1]]).tolist() if errors[-1] <= tolerance else []


def joint_bases(evidence: Evidence) -> Bases:
    manifold = partial(evidence.modes.manifold, evidence.training)
    return Bases("POD", manifold, evidence.judge, _spread(min(evidence.rank, MOST_LINEAR_MODES)))


def shared_bases(evidence: Evidence) -> Bases | None:
    """Each channel has its own coefficients on one set of modes, if all are of one size.

    Where one channel is the rate of another, as in a wave or a structure, Galerkin projection then
    keeps that relation. On joint modes it loses it, and the solution drifts or grows.

    Source: the cotangent lift of Peng and Mohseni, SIAM J. Sci. Comput. 38 (2016).
    """
    training, layout = evidence.training, evidence.training.layout
    owners, count = layout.quantity_of(np.arange(layout.n_dofs)), layout.n_quantities
    if count == 1 or np.ptp(np.bincount(owners)):
        return None
    joint, values, coefficients, scale = evidence.modes
    assert scale is not None
    rows = np.argsort(owners, kind="stable").reshape(count, -1)
    parts = joint[rows] / scale[:, None, None]
    modes = np.linalg.svd(np.hstack(parts * values), full_matrices=False)[0][
        :, : -(-evidence.rank // count)
    ]
    blocks = np.zeros((layout.n_dofs, modes.shape[1], count))
    for k in range(count):
        blocks[rows[k], :, k] = scale[k] * modes
    basis = blocks.reshape(layout.n_dofs, -1)
    change = np.stack([part.T @ modes for part in parts], axis=2).reshape(evidence.rank, -1)

    def manifold(dim: int) -> Manifold:
        decoder = Product(basis=np.ascontiguousarray(basis[:, :dim]))
        made = Manifold("pod", decoder, layout, np.zeros(dim), channel_scale=scale)
        return made.covering(training, coefficients @ change[:, :dim])

    judge = evidence.judge.on(basis)
    return Bases("a shared basis", manifold, judge, count * _spread(modes.shape[1]))


def _spread(largest: int) -> np.ndarray:
    return np.unique(np.geomspace(1, largest, SIZES_TRIED).round().astype(int))
