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

MOST_FOLDS, CHECKED_TIMES = 40, 32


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
    guess, predictions = fitted(manifold, snapshots)
    errors = []
    for run, path in enumerate(predictions):
        first, end = snapshots.offsets[run : run + 2]
        rows = np.arange(min(first + 1, end - 1), end)
        if not snapshots.steady:
            own = _times_of(snapshots, run)[1:]
            rows = rows[own <= guess.times[-1]]
            rows = rows[np.unique(np.linspace(0, rows.size - 1, CHECKED_TIMES).astype(int))]
            path = interpolation(guess.times, own[rows - first - 1], 3) @ path
        truth = snapshots.read(rows)
        errors.append(
            np.linalg.norm(guess.reconstruct(Case(np.empty(0)), path) - truth)
            / (np.linalg.norm(truth) or 1.0)
        )
    return replace(guess, error=float(max(errors)))


def fitted(manifold: Manifold, snapshots: Snapshots) -> tuple[Interpolant, np.ndarray]:
    """With the kernel that best predicts left-out runs, and those predictions."""
    if not isinstance(manifold, Manifold) or manifold.layout.conflicts_with(
        require_snapshots(snapshots).layout
    ):
        raise InputError(
            f"{manifold!r:.80} is not a manifold of {snapshots!r}; make one with fastrom.pod"
        )
    mus = snapshots.parameters
    if mus is None or snapshots.inputs is not None:
        raise InputError(
            "interpolation needs snapshots that differ in their parameters alone; pass "
            "parameters= to read_snapshots, and no inputs"
        )
    if len(np.unique(mus, axis=0)) != len(mus) or len(mus) < 3:
        raise InputError(
            "interpolation needs three or more runs, all at different parameters; there are "
            f"{len(mus)}, at {len(np.unique(mus, axis=0))}"
        )
    latents = np.split(
        manifold.latents_of(snapshots),
        snapshots.offsets[1:-1],
    )
    times, modes, starts = (
        np.array([np.inf]),
        np.zeros((manifold.n_dofs, 0)),
        np.zeros((len(mus), 0)),
    )
    if not snapshots.steady:
        clocks = [_times_of(snapshots, run) for run in range(len(mus))]
        times = max(clocks, key=len)
        times = times[times <= min(clock[-1] for clock in clocks)]
        if times.size < 2 or any(
            abs(clock[0] - times[0]) > 1e-9 * np.ptp(times) for clock in clocks
        ):
            raise InputError(
                "the runs must start at one time, and have two or more snapshots; for steady "
                "solutions pass steady=True"
            )
        latents = [
            interpolation(clock, times, 3) @ path
            for clock, path in zip(clocks, latents, strict=True)
        ]
    if not manifold.is_absolute:
        left, values, right = np.linalg.svd(
            snapshots.read(snapshots.offsets[:-1]), full_matrices=False
        )
        rank = np.count_nonzero(values > 1e-13 * values[0])
        modes, starts = right[:rank].T.copy(), left[:, :rank] * values[:rank]
    paths = np.concatenate([latents, np.repeat(starts[:, None], times.size, axis=1)], axis=2)
    guess = Interpolant(manifold, mus.copy(), times, paths, modes, "linear", math.nan)
    tried = {kernel: found for kernel in KERNELS if (found := _left_out(guess, kernel)) is not None}
    kernel = min(tried, key=lambda name: np.linalg.norm(tried[name] - paths))
    return replace(guess, kernel=kernel), tried[kernel]


def _times_of(snapshots: Snapshots, run: int) -> np.ndarray:
    first, end = snapshots.offsets[run : run + 2]
    return (
        np.arange(end - first, dtype=float)
        if snapshots.times is None
        else snapshots.times[first:end]
    )


def _left_out(guess: Interpolant, kernel: str) -> np.ndarray | None:
    """Each run as predicted without it. None if the runs are too few for this kernel."""
    folds, predictions = np.arange(len(guess.paths)) % MOST_FOLDS, np.empty_like(guess.paths)
    try:
        for fold in np.unique(folds):
            found = guess.fit(folds != fold, kernel)(
                guess.box.to_unit(guess.parameters[folds == fold])
            )
            predictions[folds == fold] = found.reshape(-1, *guess.paths.shape[1:])
    except (ValueError, np.linalg.LinAlgError):
        return None
    return predictions
