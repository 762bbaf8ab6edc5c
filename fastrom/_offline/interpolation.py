"""Interpolating whole latent trajectories over mu.

    z(t, mu) = sum_j w_j(t) phi(|mu - mu_j|) + a polynomial in mu

Source: radial basis functions, by SciPy's `RBFInterpolator`; for their use on POD coefficients,
Audouze, De Vuyst and Nair, Numer. Methods Partial Differ. Equ. 29 (2013).
"""

import math
from dataclasses import replace

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.snapshots import Snapshots, require_snapshots
from fastrom._models.sample import Case
from fastrom._online.interpolant import KERNELS, Interpolant
from fastrom._solvers.grid import interpolation
from fastrom._support.errors import InputError

MOST_FOLDS = 40  # of the cross-validation
CHECKED_TIMES = 32  # in each run
DEGREE_IN_TIME = 3


def interpolate(manifold: Manifold, snapshots: Snapshots) -> Interpolant:
    """A model without equations: whole trajectories on a manifold, interpolated over mu.

    With a few parameters and many runs it is often faster and more accurate than projection. It
    cannot take inputs, step, or go beyond the times of its data.

    Parameters
    ----------
    manifold : Manifold
        Usually from `pod`, with ample modes. For sharp fronts, train a coordinate one.
    snapshots : Snapshots
        Three or more runs, with their parameters.

    Returns
    -------
    Interpolant
        With a cross-validated `error`. It warns outside its data.

    Raises
    ------
    InputError
        If the runs are too few, lack parameters, or do not fit the manifold.

    Examples
    --------
    >>> import fastrom
    >>> model, mus = fastrom.problems.Burgers1D(48), [(u, 0.02) for u in np.linspace(4.5, 5, 6)]
    >>> snapshots = fastrom.collect(model, mus, dt=0.25, n_steps=20)
    >>> guess = interpolate(fastrom.pod(snapshots, 20), snapshots)
    >>> guess.error < 1e-3, fastrom.solve(guess, (4.73, 0.02)).states.shape
    (True, (21, 48))
    """
    interpolant, predictions = fitted(manifold, snapshots)
    errors = [
        _relative_error(interpolant, path, snapshots, run) for run, path in enumerate(predictions)
    ]
    return replace(interpolant, error=float(max(errors)))


def fitted(manifold: Manifold, snapshots: Snapshots) -> tuple[Interpolant, np.ndarray]:
    """The interpolant whose kernel best predicts left-out runs, and those predictions.

    The predictions have the shape of the interpolant's `paths`. Its `error` is not set.
    """
    mus = _checked_parameters(manifold, snapshots)
    latents = np.split(manifold.latents_of(snapshots), snapshots.offsets[1:-1])
    if snapshots.steady:
        times = np.array([np.inf])
    else:
        times_by_run = [_times_of(snapshots, run) for run in range(len(mus))]
        times = _common_times(times_by_run)
        latents = [
            interpolation(run_times, times, DEGREE_IN_TIME) @ path
            for run_times, path in zip(times_by_run, latents, strict=True)
        ]
    start_modes, starts = _initial_state_modes(manifold, snapshots)
    paths = np.concatenate([latents, np.repeat(starts[:, None], times.size, axis=1)], axis=2)
    interpolant = Interpolant(
        manifold, mus.copy(), times, paths, start_modes, kernel="linear", error=math.nan
    )

    predictions = {}
    for kernel in KERNELS:
        predicted = _cross_validated(interpolant, kernel)
        if predicted is not None:
            predictions[kernel] = predicted
    best = min(predictions, key=lambda kernel: np.linalg.norm(predictions[kernel] - paths))
    return replace(interpolant, kernel=best), predictions[best]


def _checked_parameters(manifold: Manifold, snapshots: Snapshots) -> np.ndarray:
    """The runs' parameters, (run, parameter). Raises InputError unless they can be interpolated."""
    is_manifold = isinstance(manifold, Manifold)
    if not is_manifold or manifold.layout.conflicts_with(require_snapshots(snapshots).layout):
        raise InputError(
            f"{manifold!r:.80} is not a manifold of {snapshots!r}; make one with fastrom.pod"
        )
    mus = snapshots.parameters
    if mus is None or snapshots.inputs is not None:
        raise InputError(
            "interpolation needs snapshots that differ in their parameters alone; pass "
            "parameters= to read_snapshots, and no inputs"
        )
    n_distinct = len(np.unique(mus, axis=0))
    if n_distinct != len(mus) or len(mus) < 3:
        raise InputError(
            "interpolation needs three or more runs, all at different parameters; there are "
            f"{len(mus)}, at {n_distinct}"
        )
    return mus


def _times_of(snapshots: Snapshots, run: int) -> np.ndarray:
    """The times of one run's snapshots, or their numbers if they have none."""
    first, end = snapshots.offsets[run : run + 2]
    if snapshots.times is None:
        return np.arange(end - first, dtype=float)
    return snapshots.times[first:end]


def _common_times(times_by_run: list[np.ndarray]) -> np.ndarray:
    """The times of the run with the most snapshots, as far as every run reaches."""
    times = max(times_by_run, key=len)
    times = times[times <= min(run_times[-1] for run_times in times_by_run)]
    starts = np.array([run_times[0] for run_times in times_by_run])
    if times.size < 2 or np.abs(starts - times[0]).max() > 1e-9 * np.ptp(times):
        raise InputError(
            "the runs must start at one time, and have two or more snapshots; for steady "
            "solutions pass steady=True"
        )
    return times


def _initial_state_modes(manifold: Manifold, snapshots: Snapshots) -> tuple[np.ndarray, np.ndarray]:
    """Modes of the initial states, (unknown, mode), and each run's coefficients, (run, mode).

    There are none if the manifold decodes to the states themselves.
    """
    if manifold.is_absolute:
        return np.zeros((manifold.n_dofs, 0)), np.zeros((snapshots.lengths.size, 0))
    initial_states = snapshots.read(snapshots.offsets[:-1])
    left, values, right = np.linalg.svd(initial_states, full_matrices=False)
    rank = np.count_nonzero(values > 1e-13 * values[0])
    return right[:rank].T.copy(), left[:, :rank] * values[:rank]


def _cross_validated(interpolant: Interpolant, kernel: str) -> np.ndarray | None:
    """Each run's path as predicted without it. None if the runs are too few for this kernel."""
    paths = interpolant.paths
    folds = np.arange(len(paths)) % MOST_FOLDS
    predictions = np.empty_like(paths)
    try:
        for fold in np.unique(folds):
            is_left_out = folds == fold
            predict = interpolant.fit(~is_left_out, kernel)
            points = interpolant.box.to_unit(interpolant.parameters[is_left_out])
            predictions[is_left_out] = predict(points).reshape(-1, *paths.shape[1:])
    except (ValueError, np.linalg.LinAlgError):
        return None
    return predictions


def _relative_error(
    interpolant: Interpolant, path: np.ndarray, snapshots: Snapshots, run: int
) -> float:
    """The error of a predicted `path` against some snapshots of its run, after the first."""
    first, end = snapshots.offsets[run : run + 2]
    rows = np.arange(min(first + 1, end - 1), end)
    if not snapshots.steady:
        run_times = _times_of(snapshots, run)
        rows = rows[run_times[1:] <= interpolant.times[-1]]
        rows = rows[np.unique(np.linspace(0, rows.size - 1, CHECKED_TIMES).astype(int))]
        path = interpolation(interpolant.times, run_times[rows - first], DEGREE_IN_TIME) @ path
    exact = snapshots.read(rows)
    predicted = interpolant.reconstruct(Case(np.empty(0)), path)
    return float(np.linalg.norm(predicted - exact) / (np.linalg.norm(exact) or 1.0))
