"""Hyper-reduction: choosing the few cells on which a reduced model evaluates its physics."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fastrom._manifolds.snapshots import Snapshots
from fastrom._offline.samplers import SAMPLERS
from fastrom._online.reduced_model import ReducedModel, require_reduced
from fastrom._solvers.schemes import Multistep
from fastrom._support import checks
from fastrom._support.errors import FastromWarning, InputError, NumericalError, TraceError
from fastrom._tracing.trace import trace

from .rebuilding import rebuilt
from .sample_search import REGIONS, SampleSearch, local_samples_may_pay
from .validation import USELESS_ERROR, Stepping, measure, require_solvable

CHECKED_PARAMETERS, TUNED_PARAMETERS = 8, 100
MOST_REGIONS = 1000
USUAL_TOLERANCE = 3e-4  # where only the size of the sample is given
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
    dt: float | None = None,
    times: ArrayLike | None = None,
    n_regions: int | None = None,
    tune: bool = False,
) -> ReducedModel:
    """Make a reduced model evaluate only a sample of cells.

    The sample grows until solves at some training parameters meet `tolerance`.

    Parameters
    ----------
    rom : ReducedModel
        On a POD, factored or coordinate manifold.
    snapshots : Snapshots
        Its training data, with times and parameters.
    tolerance : float, optional
        The largest relative error; by default, 1.5 times that without sampling.
    n_cells : int, optional
        Fixes the size of the sample, or of each region's, instead.
    method : str
        "ecsw", "collocation" or "gappy".
    scheme : str or Multistep, optional
        Instead of the snapshots' own, or for those that record none.
    seed : int
        For the random choices.
    dt, times : optional
        Steps to solve with instead of the snapshots' own, such as longer ones for use with
        `t_eval`.
    n_regions : int, optional
        Use a local sample in each of this many regions of the manifold. By default, and without
        `n_cells`, that is done where it at least halves the cells of a step.
    tune : bool
        Then adjust the sample's weights so that whole solves follow the snapshots. This removes
        most of a front's drift, on these steps. It costs tens of reduced solves per trajectory.

    Returns
    -------
    ReducedModel
        A copy with an error estimate. Its `sampling` has `cells` (of all regions), `n_regions`,
        `method`, `tolerance`, and the `error` found. A model that cannot be evaluated on a few rows
        is replaced by its `trace`.

    Raises
    ------
    InputError
        If the model or the manifold cannot be evaluated on a few rows.
    FastromError
        If no sample gives a model that can be solved.

    Examples
    --------
    >>> import fastrom
    >>> model, time = fastrom.problems.Burgers1D(48), {"dt": 0.25, "n_steps": 20}
    >>> snapshots = fastrom.collect(model, [(4.5, 0.02), (5.0, 0.02)], **time)
    >>> rom = fastrom.ReducedModel(model, fastrom.pod(snapshots, 10))
    >>> hyperreduce(rom, snapshots, tolerance=1e-2).sampling.error < 1e-2
    True
    """
    _require_samplable(require_reduced(rom))
    require_solvable(rom.model, rom.layout, snapshots)
    assert snapshots.parameters is not None
    rom, stepping = samplable(rom, snapshots.parameters[0]), Stepping(scheme, dt, times)
    SAMPLERS.choose(method)
    if tune:
        _require_tunable(method, snapshots)
    if n_regions is not None and checks.integer(n_regions, "n_regions") > MOST_REGIONS:
        raise InputError(f"n_regions={n_regions} is above the limit of {MOST_REGIONS}; lower it")
    sizes = sample_sizes(rom, tolerance, n_cells)
    rng = np.random.default_rng(checks.integer(seed, "seed", minimum=0))
    checked = spread_out(snapshots.parameters, CHECKED_PARAMETERS)
    whole, error_was_chosen = rom.with_sampling(None), (tolerance or 0) > USELESS_ERROR
    if tolerance is None and n_cells is None:
        errors = measure(whole, snapshots, checked, stepping).errors
        _require_solved(errors, "without sampling", "train a more accurate manifold")
        tolerance = max(DEFAULT_SLACK * float(errors.max()), SMALLEST_DEFAULT)

    model = rebuilt(rom.model, rom.manifold, snapshots, tolerance or USUAL_TOLERANCE, seed)
    if model is not rom.model:
        rom = whole = ReducedModel.of(replace(whole.projected, model=model))
    search = SampleSearch(whole, snapshots, checked, stepping, method, rng)
    sampling, measured = search.smallest(sizes, tolerance, n_regions or 1)
    if n_regions is None and n_cells is None and local_samples_may_pay(rom, snapshots, sampling):
        few = [size for size in sizes if size <= sampling.cells.size / 2]
        local = search.smallest(few, tolerance, REGIONS)
        if local[0].error <= max(sampling.error, tolerance or 0):
            sampling, measured = local
    if tune:
        sampling, measured = search.tuned(
            sampling, measured, spread_out(snapshots.parameters, TUNED_PARAMETERS)
        )
    _require_solved(measured.errors, f"with {sampling}", "sample more, or try another method")
    complaints = []
    if tolerance is not None and sampling.error > tolerance:
        complaints.append(f"no sample met tolerance={tolerance:.3g}")
    if measured.useless.any() and (complaints or not error_was_chosen):
        complaints.append("the reduced model is of little use")
    if complaints:
        worst = int(checked[measured.errors.argmax()])
        warnings.warn(
            f"{' and '.join(complaints)}: with {sampling} its checked error is "
            f"{sampling.error:.3g}, or {measured.variation_errors.max():.2g} of how far the "
            f"solution moves. {_likely_cause(whole, snapshots, worst, stepping, sampling.error)}",
            FastromWarning,
            stacklevel=2,
        )
    sampled = rom.with_sampling(sampling).with_calibration(measured.calibration(rom))
    _warn_of_a_wide_stencil(sampled)
    return sampled


def _warn_of_a_wide_stencil(rom: ReducedModel) -> None:
    sample, n_dofs = rom.projected.sampled_system.sample, rom.layout.n_dofs
    if (
        sample.part.stencil.size > 0.9 * n_dofs > 4 * sample.rows.size
        and rom.model.sample(rom.layout, np.array([0])).part.stencil.size > n_dofs / 4
    ):
        warnings.warn(
            f"the sampled cells read {sample.part.stencil.size} of the {n_dofs} unknowns, so each "
            "step costs about as much as that term does on the whole mesh. A maximum over the mesh "
            "causes this, as does a sum of a field that cannot be rebuilt from a few points",
            FastromWarning,
            stacklevel=3,
        )


def _likely_cause(
    whole: ReducedModel,
    snapshots: Snapshots,
    index: int,
    stepping: Stepping,
    error: float,
) -> str:
    """Whether the sample, the projection or the manifold makes most of one solve's error."""
    (unsampled,) = measure(whole, snapshots, np.array([index]), stepping).errors
    if unsampled < error / 2:
        return (
            f"Without sampling it is {unsampled:.2g}, so the sample is the cause; raise n_cells, "
            "or try another method"
        )
    first, end = snapshots.offsets[index : index + 2]
    rows = np.unique(np.linspace(first, end - 1, 32).astype(int))
    manifold = whole.manifold
    wanted = snapshots.read(rows) if manifold.is_absolute else snapshots.centred(rows)
    misfit = np.linalg.norm(manifold.offsets(manifold.latents_of(snapshots, rows)) - wanted)
    best = misfit / (np.linalg.norm(snapshots.read(rows)) or 1.0)
    if best > min(error, unsampled) / 10:
        return (
            f"The manifold itself misses the snapshots by {best:.2g}; raise dim, or train a "
            "factored manifold for longer"
        )
    return (
        f"The manifold holds the snapshots to {best:.2g}, so the projection is the cause; try "
        "the other one, weights that balance the channels, or the snapshots' own scheme"
    )


def _require_samplable(rom: ReducedModel) -> None:
    if not rom.manifold.decoder.can_sample:
        raise InputError(
            f"a {rom.manifold.architecture!r} decoder cannot be evaluated on a few rows; distill "
            "it into a factored manifold with fastrom_training.distill(manifold, snapshots), or "
            "train with architecture='factored'"
        )
    if rom.projected.subdomains is not None:
        raise InputError(
            "conservative LSPG sums the residual over every cell of a subdomain, so it cannot be "
            "combined with sampling; drop conserve=, or do without hyperreduce"
        )


def _require_tunable(method: str, snapshots: Snapshots) -> None:
    if method == "gappy":
        raise InputError("tune=True needs a weight for each cell; use method='ecsw', not 'gappy'")
    if snapshots.steady:
        raise InputError(
            "tune=True corrects drift in time, and these snapshots are steady; drop it"
        )


def samplable(rom: ReducedModel, mu: np.ndarray) -> ReducedModel:
    """`rom`, on a trace of its model if that cannot be evaluated on a few rows as it is."""
    if rom.model.can_sample:
        return rom
    try:
        traced = trace(rom.model, mu)
    except TraceError as error:
        raise TraceError(
            f"{error}. Or pass sampled= and sparsity= to FunctionModel, to evaluate chosen rows "
            "yourself"
        ) from error
    return ReducedModel.of(replace(rom.projected, model=traced, sampling=None))


def sample_sizes(rom: ReducedModel, tolerance: float | None, n_cells: int | None) -> list[int]:
    layout = rom.layout
    fewest = -(-rom.manifold.dim // layout.n_channels)
    if tolerance is not None:
        checks.positive(tolerance, "tolerance")
    if n_cells is not None:
        if checks.integer(n_cells, "n_cells", fewest) > layout.n_cells:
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


def spread_out(mus: np.ndarray, count: int) -> np.ndarray:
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
