"""Hyper-reduction: choosing the few cells on which a reduced model evaluates its physics."""

import math
import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fastrom._manifolds.snapshots import Snapshots
from fastrom._online.reduced_model import ReducedModel, require_reduced
from fastrom._solvers.schemes import Multistep
from fastrom._support import checks
from fastrom._support.errors import FastromWarning, InputError, NumericalError, TraceError
from fastrom._tracing.trace import trace

from .rebuilding import rebuilt
from .sample_search import REGIONS, CheckedSample, SampleSearch, local_samples_may_pay
from .samplers import SAMPLERS
from .validation import USELESS_ERROR, Stepping, measure, require_solvable

CHECKED_RUNS = 8
TUNED_RUNS = 100
MOST_REGIONS = 1000
GROWTH = 1.4  # from one size of the sample to the next
MOST_CELLS = 2000
DEFAULT_TOLERANCE_FACTOR = 1.5  # times the error without sampling
SMALLEST_DEFAULT_TOLERANCE = 1e-6
USUAL_TOLERANCE = 3e-4  # for rebuilding global sums, where only the size of the sample is given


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
    mus = snapshots.parameters
    assert mus is not None
    rom = _traced_if_needed(rom, mus[0])
    SAMPLERS.choose(method)
    if tune:
        _require_tunable(method, snapshots)
    if n_regions is not None and checks.integer(n_regions, "n_regions") > MOST_REGIONS:
        raise InputError(f"n_regions={n_regions} is above the limit of {MOST_REGIONS}; lower it")
    sizes = sample_sizes(rom, tolerance, n_cells)
    rng = np.random.default_rng(checks.integer(seed, "seed", minimum=0))

    stepping = Stepping(scheme, dt, times)
    checked_runs = spread_out(mus, CHECKED_RUNS)
    unsampled = rom.with_sampling(None)
    allows_large_error = tolerance is not None and tolerance > USELESS_ERROR
    if tolerance is None and n_cells is None:
        errors = measure(unsampled, snapshots, checked_runs, stepping).errors
        _require_solved(errors, "without sampling", "train a more accurate manifold")
        tolerance = max(DEFAULT_TOLERANCE_FACTOR * float(errors.max()), SMALLEST_DEFAULT_TOLERANCE)

    model = rebuilt(rom.model, rom.manifold, snapshots, tolerance or USUAL_TOLERANCE, seed)
    if model is not rom.model:
        unsampled = ReducedModel.of(replace(unsampled.projected, model=model))
        rom = unsampled

    search = SampleSearch(unsampled, snapshots, checked_runs, stepping, method, rng)
    best = search.smallest(sizes, tolerance, n_regions or 1)
    is_free_to_divide = n_regions is None and n_cells is None
    halved_sizes = [size for size in sizes if size <= best.sampling.cells.size / 2]
    if is_free_to_divide and halved_sizes and local_samples_may_pay(rom, snapshots, best.sampling):
        local = search.smallest(halved_sizes, tolerance, REGIONS)
        if local.error <= max(best.error, tolerance or 0):
            best = local
    if tune:
        best = search.tuned(best, spread_out(mus, TUNED_RUNS))

    sampling, measurements = best
    _require_solved(measurements.errors, f"with {sampling}", "sample more, or try another method")
    _warn_if_inaccurate(search, best, tolerance, allows_large_error)
    sampled = rom.with_sampling(sampling).with_calibration(measurements.calibration(rom))
    _warn_of_a_wide_stencil(sampled)
    return sampled


def sample_sizes(rom: ReducedModel, tolerance: float | None, n_cells: int | None) -> list[int]:
    """The rising numbers of cells to try. It also checks `tolerance` and `n_cells`."""
    layout = rom.layout
    fewest = math.ceil(rom.manifold.dim / layout.n_channels)  # a row for each latent coordinate
    if tolerance is not None:
        checks.positive(tolerance, "tolerance")
    if n_cells is not None:
        if checks.integer(n_cells, "n_cells", minimum=fewest) > layout.n_cells:
            raise InputError(f"n_cells={n_cells} exceeds the mesh's {layout.n_cells}; lower it")
        return [int(n_cells)]
    smallest = max(2 * fewest, 6)
    largest = min(max(MOST_CELLS, 8 * fewest), layout.n_cells)
    return sorted({min(round(smallest * GROWTH**k), largest) for k in range(30)})


def spread_out(mus: np.ndarray, count: int) -> np.ndarray:
    """The rising numbers of `count` well-spread rows of `mus`.

    The central one is chosen first, and then each time the one farthest from those chosen.
    """
    widths = np.ptp(mus, axis=0)
    points = (mus - mus.mean(axis=0)) / np.where(widths > 0, widths, 1.0)
    chosen = [int(np.linalg.norm(points, axis=1).argmin())]
    distances = np.full(len(mus), np.inf)
    while len(chosen) < min(count, len(mus)):
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        distances[chosen] = -1.0
        chosen.append(int(distances.argmax()))
    return np.sort(chosen)


def _traced_if_needed(rom: ReducedModel, mu: np.ndarray) -> ReducedModel:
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


def _require_samplable(rom: ReducedModel) -> None:
    """Refuse a decoder or a projection that needs every cell."""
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


def _require_solved(errors: np.ndarray, how: str, remedy: str) -> None:
    if np.isinf(errors).any():
        raise NumericalError(
            f"{how}, the reduced model fails at {np.isinf(errors).sum()} of {errors.size} "
            f"training parameters; {remedy}"
        )


def _warn_if_inaccurate(
    search: SampleSearch, best: CheckedSample, tolerance: float | None, allows_large_error: bool
) -> None:
    """Warn of a missed tolerance, or of a large error that the caller did not ask for."""
    sampling, measurements = best
    misses_tolerance = tolerance is not None and sampling.error > tolerance
    complaints = []
    if misses_tolerance:
        complaints.append(f"no sample met tolerance={tolerance:.3g}")
    if measurements.useless.any() and (misses_tolerance or not allows_large_error):
        complaints.append("the reduced model is of little use")
    if not complaints:
        return
    worst_run = int(search.checked_runs[measurements.errors.argmax()])
    warnings.warn(
        f"{' and '.join(complaints)}: with {sampling} its checked error is "
        f"{sampling.error:.3g}, or {measurements.variation_errors.max():.2g} of how far the "
        f"solution moves. {_likely_cause(search, worst_run, sampling.error)}",
        FastromWarning,
        stacklevel=3,
    )


def _likely_cause(search: SampleSearch, run: int, error: float) -> str:
    """Say whether the sample, the manifold or the projection makes most of one run's `error`."""
    snapshots = search.snapshots
    measurements = measure(search.unsampled, snapshots, np.array([run]), search.stepping)
    (unsampled_error,) = measurements.errors
    if unsampled_error < error / 2:
        return (
            f"Without sampling it is {unsampled_error:.2g}, so the sample is the cause; raise "
            "n_cells, or try another method"
        )

    manifold = search.unsampled.manifold
    first, end = snapshots.offsets[run : run + 2]
    rows = np.unique(np.linspace(first, end - 1, 32).astype(int))
    exact = snapshots.read(rows) if manifold.is_absolute else snapshots.centred(rows)
    reconstructed = manifold.offsets(manifold.latents_of(snapshots, rows))
    size = np.linalg.norm(snapshots.read(rows)) or 1.0
    manifold_error = np.linalg.norm(reconstructed - exact) / size
    if manifold_error > min(error, unsampled_error) / 10:
        return (
            f"The manifold itself misses the snapshots by {manifold_error:.2g}; raise dim, or "
            "train a factored manifold for longer"
        )
    return (
        f"The manifold holds the snapshots to {manifold_error:.2g}, so the projection is the "
        "cause; try the other one, weights that balance the channels, or the snapshots' own scheme"
    )


def _warn_of_a_wide_stencil(rom: ReducedModel) -> None:
    """Warn if a small sample reads nearly the whole state, because a single cell reads much."""
    n_dofs = rom.layout.n_dofs
    sample = rom.projected.sampled_system.sample
    n_read = sample.part.stencil.size
    if not n_read > 0.9 * n_dofs > 4 * sample.rows.size:
        return
    single_row = rom.model.sample(rom.layout, np.array([0]))
    if single_row.part.stencil.size > n_dofs / 4:
        warnings.warn(
            f"the sampled cells read {n_read} of the {n_dofs} unknowns, so each "
            "step costs about as much as that term does on the whole mesh. A maximum over the mesh "
            "causes this, as does a sum of a field that cannot be rebuilt from a few points",
            FastromWarning,
            stacklevel=3,
        )
