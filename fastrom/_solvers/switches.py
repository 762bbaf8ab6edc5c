"""Finding a jump of the velocity in time that moves with mu, which derivatives do not see."""

import numpy as np

from fastrom._models.sample import Sample
from fastrom._support.batch import Batch

HALVINGS, SUSPECTS, MOST_VALUES = 36, 4, 2**22
# A change that keeps this share of itself while its interval vanishes is a jump.
JUMP, MOVE = 0.2, 1e-4


def moving_switch(
    sample: Sample, x: np.ndarray, mu: np.ndarray, times: np.ndarray, inputs: np.ndarray
) -> str:
    """A sentence on the first one found at the state `x`, or nothing."""
    if not sample.reads_time or times.size < 2 or mu.size == 0:
        return ""

    def values(at: np.ndarray, moved: np.ndarray = mu) -> np.ndarray:
        batch, out = (
            Batch.of(moved, at, np.tile(inputs, at.size)),
            np.zeros((1, at.size, sample.rows.size)),
        )
        with np.errstate(all="ignore"):
            for operation in sample.bind(batch, np.tile(x, (1, at.size, 1)), out, np.zeros(x.size)):
                operation()
        return np.nan_to_num(out[0])

    size = max(MOST_VALUES // x.size, 2)
    parts = (values(times[first : first + size + 1]) for first in range(0, times.size - 1, size))
    changes = np.concatenate([np.abs(np.diff(part, axis=0)).max(axis=1) for part in parts])
    padded = np.pad(changes, 1, "reflect" if changes.size > 1 else "constant")
    for step in np.argsort((padded[2:] + padded[:-2]) / 2 - changes)[:SUSPECTS]:
        ends, jump = times[step : step + 2].copy(), changes[step]
        for _ in range(HALVINGS):
            halves = np.abs(np.diff(values(np.linspace(ends[0], ends[1], 3)), axis=0)).max(axis=1)
            ends[1 - halves.argmax()], jump = ends.mean(), halves.max()
            if not jump > JUMP * changes[step]:
                break
        else:
            for i, move in enumerate(np.diag(MOVE * np.where(mu != 0, mu, 1.0))):
                if np.abs(np.diff(values(ends, mu + move), axis=0)).max() < jump / 2:
                    return (
                        f"the velocity jumps at t = {ends[0]:g}, which moves with mu[{i}], and the "
                        "sensitivities leave that out; smooth the switch over a few steps, "
                        "as with tanh"
                    )
    return ""
