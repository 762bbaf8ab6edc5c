"""Finding the channels of a model that declares none, since they may be in different units."""

import numpy as np
import scipy.sparse as sp

from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model
from fastrom._models.traced import TracedModel
from fastrom._offline.rebuilding import stays_global
from fastrom._support.layout import Layout

MOST_CHANNELS, FEWEST_CELLS, LARGEST_PROBED = 12, 8, 300_000
STATES_SEEN = 8
# A stride is the channels' if it halves the roughness, and is about as smooth as any.
SMOOTHER, AS_SMOOTH = 0.5, 1.5
OTHER_SIZE = 1.3  # between channels; a mesh's numbering can have a stride too
MOST_ROWS = 0.8  # Rows on a boundary break any pattern.
CELLS_TRIED, GLOBAL_SHARE, SMALLEST_GLOBAL = 3, 0.3, 100
GLOBAL = "each unknown's velocity depends on most others, so a sample would save nothing"


def inferred_layout(model: Model, snapshots: Snapshots) -> Layout:
    layout, n = snapshots.layout, snapshots.n_dofs
    if layout.n_channels > 1 or layout.fields or layout.grid:
        return layout
    states = snapshots.read(
        np.unique(np.linspace(0, snapshots.n_snapshots - 1, STATES_SEEN).astype(int))
    )
    counts = [c for c in range(2, MOST_CHANNELS + 1) if n % c == 0 and n >= FEWEST_CELLS * c]

    def roughness(lag: int) -> float:
        a, b = states[:, lag:], states[:, :-lag]
        return float(np.mean(np.abs(a - b) / (np.abs(a) + np.abs(b) + 1e-300)))

    # Interleaved channels are smooth only at their own stride.
    strides = {c: roughness(c) for c in counts}
    for c in counts:
        sizes = np.abs(states).reshape(-1, c).mean(axis=0)
        differ = sizes.max() > OTHER_SIZE * sizes.min()
        if (
            differ
            and strides[c] < SMOOTHER * roughness(1)
            and strides[c] <= AS_SMOOTH * min(strides.values())
        ):
            return Layout(n, c, mesh=layout.mesh)
    if n > LARGEST_PROBED or not model.can_sample or snapshots.parameters is None:
        return layout
    inputs = None if snapshots.inputs is None else snapshots.inputs[0][1][0]
    jacobian = model.jacobian(states[-1], 0.0, snapshots.parameters[-1], inputs)
    if not sp.issparse(jacobian) or jacobian.nnz > n * n / 4:
        return layout
    entries = jacobian.tocoo()
    # Interleaved ones repeat the shape of their rows at their own stride.
    shapes = np.bincount(entries.row, np.sin(1.0 + entries.col - entries.row), n)
    for c in [1, *counts]:
        if np.mean(np.abs(shapes[c:] - shapes[:-c]) < 1e-9) > MOST_ROWS:
            if c > 1 and strides[c] < SMOOTHER * roughness(1):
                return Layout(n, c, mesh=layout.mesh)
            break
    # Channels in blocks meet the others of their cell a whole block away.
    offsets = np.bincount(np.abs(entries.row - entries.col), minlength=n)
    blocks = [c for c in counts if offsets[n // c] > MOST_ROWS * n // c and n // c > 3 * c]
    return Layout(n, blocks[-1], None, True, mesh=layout.mesh) if blocks else layout


def is_global(model: Model) -> bool:
    """Whether a few cells of a trace need much of its work, even with its global sums rebuilt."""
    if not isinstance(model, TracedModel) or model.mass is not None:
        return False
    program = model.programs["velocity"]
    rows = np.linspace(0, program.outputs.size - 1, CELLS_TRIED + 2).astype(int)[1:-1]
    return program.outputs.size >= SMALLEST_GLOBAL and stays_global(program, rows, GLOBAL_SHARE)
