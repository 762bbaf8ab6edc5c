"""Hyper-reduction: choosing the few cells on which a reduced model evaluates its physics."""

import math
import warnings
from dataclasses import replace

import numpy as np

from .. import _checks
from .._data.snapshots import Snapshots
from .._errors import FastromWarning, InputError, NumericalError
from .._time.schemes import Multistep
from .integrands import gather
from .model import ReducedModel, Sampling, require_reduced
from .samplers import SAMPLERS
from .validation import Trials, require_solvable, run_trials

CHECKED_PARAMETERS = 8
GROWTH, MOST_CELLS = 1.4, 2000
DEFAULT_SLACK, SMALLEST_DEFAULT = 1.5, 1e-6


def hyperreduce(
    rom: ReducedModel,
    snapshots: Snapshots,
    *,
    tolerance: float | None = None,
    n_cells: int | None = None,
    method: str = "ecsw",
    scheme: str | Multistep | None = None,
    seed: int = 0,
) -> ReducedModel:
    """A copy of `rom` that evaluates a sample of cells, at a cost independent of the mesh.

    The sample grows until solves of some training parameters have a relative error of at most
    `tolerance`; by default, 1.5 times their error without sampling. `n_cells` fixes its size
    instead. `method` is "ecsw", "collocation" or "gappy". `scheme` is for snapshots that do not
    record their own. The result's `sampling` has the cells and the error found.
    """
    _require_samplable(require_reduced(rom))
    require_solvable(rom, snapshots)
    sampler = SAMPLERS[_checks.choice(method, "method", SAMPLERS)]
    sizes = _sizes(rom, tolerance, n_cells)
    rng = np.random.default_rng(_checks.integer(seed, "seed", minimum=0))
    assert snapshots.parameters is not None
    checked = _spread_out(snapshots.parameters, CHECKED_PARAMETERS)
    whole = rom._with(None, None)
    if tolerance is None and n_cells is None:
        errors = run_trials(whole, snapshots, checked, scheme).errors
        _require_solved(errors, "without sampling", "train a more accurate manifold")
        tolerance = max(DEFAULT_SLACK * float(errors.max()), SMALLEST_DEFAULT)

    data = gather(whole, snapshots, scheme, rng)
    diagonal = rom._layout.by_cell(whole._online.metric.diagonal)
    attempts: list[tuple[Sampling, Trials]] = []
    for positions, weights in sampler(data, sizes, rng):
        cells = data.cells[positions]
        if weights.ndim == 1:
            weights = (weights[:, None] * diagonal[cells]).ravel()
        else:
            weights = weights * np.sqrt(np.outer(diagonal[cells], diagonal[cells]))
        sampling = Sampling(method, cells, weights, math.inf, tolerance)
        trials = run_trials(rom._with(sampling, None), snapshots, checked, scheme)
        attempts.append((replace(sampling, error=float(trials.errors.max())), trials))
        if trials.errors.max() <= (tolerance or 0):
            break

    sampling, trials = min(attempts[::-1], key=lambda attempt: attempt[0].error)
    _require_solved(
        trials.errors, f"with {sampling.cells.size} cells", "sample more, or try another method"
    )
    if tolerance is not None and sampling.error > tolerance:
        warnings.warn(
            f"no sample met tolerance={tolerance:.3g}; the best, of {sampling.cells.size} cells, "
            f"has an error of {sampling.error:.3g}. Raise the tolerance or improve the manifold",
            FastromWarning,
            stacklevel=2,
        )
    return rom._with(sampling, trials.calibration(rom))


def _require_samplable(rom: ReducedModel) -> None:
    if rom.manifold._decoder.basis is None:
        raise InputError(
            f"a {rom.manifold.architecture!r} decoder cannot be evaluated on a few rows; distill "
            "it into a factored manifold with fastrom_training.distill(manifold, snapshots), or "
            "train with architecture='factored'"
        )
    if rom._subdomains is not None:
        raise InputError(
            "conservative LSPG sums the residual over every cell of a subdomain, so it cannot be "
            "combined with sampling; drop conserve=, or do without hyperreduce"
        )
    rom.model._sample(rom._layout, np.array([0]))  # raises if the model cannot be sampled


def _sizes(rom: ReducedModel, tolerance: float | None, n_cells: int | None) -> list[int]:
    layout = rom._layout
    fewest = -(-rom.manifold.dim // layout.n_channels)
    if tolerance is not None:
        _checks.positive(tolerance, "tolerance")
    if n_cells is not None:
        if _checks.integer(n_cells, "n_cells", fewest) > layout.n_cells:
            raise InputError(f"n_cells={n_cells} exceeds the mesh's {layout.n_cells}; lower it")
        return [int(n_cells)]
    first, last = max(2 * fewest, 6), min(max(MOST_CELLS, 8 * fewest), layout.n_cells)
    return sorted({min(round(first * GROWTH**k), last) for k in range(30)})


def _require_solved(errors: np.ndarray, how: str, remedy: str) -> None:
    if np.isinf(errors).any():
        raise NumericalError(
            f"{how}, the reduced model fails at {np.isinf(errors).sum()} of {errors.size} "
            f"training parameters; {remedy}"
        )


def _spread_out(mus: np.ndarray, count: int) -> np.ndarray:
    """The central parameter, then each time the one farthest from those chosen."""
    widths = np.ptp(mus, axis=0)
    points = (mus - mus.mean(axis=0)) / np.where(widths > 0, widths, 1.0)
    chosen = [int(np.linalg.norm(points, axis=1).argmin())]
    distances = np.full(len(mus), np.inf)
    while len(chosen) < min(count, len(mus)):
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        distances[chosen] = -1.0
        chosen.append(int(distances.argmax()))
    return np.sort(chosen)
