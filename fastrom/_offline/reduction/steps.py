"""Longer time steps for a reduced model, short only where the solutions bend."""

import numpy as np

from fastrom._manifolds.snapshots import Snapshots

# Each change of step costs a factorisation, so steps come in runs.
SHORTEST_RUN = 3
SHRINK, GROW = 0.7, 1.2  # A stride changes only when it is off by these factors.
EVERYWHERE = 0.2  # of the mean density, since other parameters bend at other times
FIRST_STRIDE = 4  # A multistep method starts with a step of lower order, so many times shorter.


def bending(snapshots: Snapshots, coefficients: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each step of `times`, the steps that a unit of time needs there, up to a factor."""
    assert snapshots.times is not None
    middles, total = (times[1:] + times[:-1]) / 2, np.zeros(times.size - 1)
    for first, end in zip(snapshots.offsets[:-1], snapshots.offsets[1:], strict=True):
        at, values = snapshots.times[first:end], coefficients[first:end]
        for _ in range(min(3, end - first - 1)):
            at, values = (at[1:] + at[:-1]) / 2, np.diff(values, axis=0) / np.diff(at)[:, None]
        total += np.interp(middles, at, np.linalg.norm(values, axis=1))
    density = np.cbrt(total)
    return density + EVERYWHERE * density.mean() + 1e-300


def coarsened(times: np.ndarray, density: np.ndarray, count: int) -> np.ndarray:
    """About `count` of `times`, in strides that at most double from one run to the next."""
    shares = density * np.diff(times)
    wanted = np.maximum(shares.sum() / count / shares, 1.0)
    places, stride, run = [0], 0, 0
    while (at := places[-1]) < shares.size:
        allowed = max(1, round(wanted[at : at + max(1, int(wanted[at]))].min()))
        if stride == 0:
            stride = max(1, allowed // FIRST_STRIDE)
        elif allowed < SHRINK * stride:
            stride, run = max(allowed, stride // 2), 0
        elif allowed > GROW * stride and (run >= SHORTEST_RUN or allowed >= 2 * stride):
            stride, run = min(allowed, 2 * stride), 0
        places.append(at + stride if shares.size - at >= 1.5 * stride else shares.size)
        run += 1
    return times[places]
