"""Finding a jump of the velocity in time that moves with mu, which derivatives do not see.

The state is held fixed. The steps over which the velocity changes most, beside their neighbours,
are bisected. If a jump remains, each parameter is moved in turn to see whether the jump leaves.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fastrom._models.sample import Sample
from fastrom._support.batch import Batch

BISECTED_STEPS = 4
HALVINGS = 36
MOST_VALUES = 2**22  # in the states that are evaluated at once
# A change that keeps this share of itself while its interval vanishes is a jump.
JUMP_SHARE = 0.2
PARAMETER_MOVE = 1e-4  # relative


def moving_switch_warning(
    sample: Sample, x: np.ndarray, mu: np.ndarray, times: np.ndarray, inputs: np.ndarray
) -> str:
    """A warning about the first such jump that is found at the state `x`, or an empty string."""
    if not sample.reads_time or times.size < 2 or mu.size == 0:
        return ""
    changes_over = partial(_velocity_changes, sample, x, inputs)
    block = max(MOST_VALUES // x.size, 2)
    firsts = range(0, times.size - 1, block)
    changes = np.concatenate([changes_over(mu, times[i : i + block + 1]) for i in firsts])
    for step in _most_abrupt(changes):
        bracket = _bisect(partial(changes_over, mu), times[step : step + 2], changes[step])
        if bracket is None:
            continue
        ends, jump = bracket
        moves = np.diag(PARAMETER_MOVE * np.where(mu != 0, mu, 1.0))
        for i, move in enumerate(moves):
            if changes_over(mu + move, ends)[0] < jump / 2:
                return (
                    f"the velocity jumps at t = {ends[0]:g}, which moves with mu[{i}], and the "
                    "sensitivities leave that out; smooth the switch over a few steps, "
                    "as with tanh"
                )
    return ""


def _velocity_changes(
    sample: Sample, x: np.ndarray, inputs: np.ndarray, mu: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The largest change in any row of the velocity, from each of `times` to the next."""
    batch = Batch.of(mu, times, np.tile(inputs, times.size))
    states = np.tile(x, (1, times.size, 1))
    velocities = np.zeros((1, times.size, sample.rows.size))
    with np.errstate(all="ignore"):
        for operation in sample.bind(batch, states, velocities, np.zeros(x.size)):
            operation()
    return np.abs(np.diff(np.nan_to_num(velocities[0]), axis=0)).max(axis=1)


def _most_abrupt(changes: np.ndarray) -> np.ndarray:
    """The few steps whose change most exceeds the mean of their neighbours'."""
    padded = np.pad(changes, 1, "reflect" if changes.size > 1 else "constant")
    neighbours = (padded[2:] + padded[:-2]) / 2
    return np.argsort(neighbours - changes)[:BISECTED_STEPS]


def _bisect(
    changes_over: Callable[[np.ndarray], np.ndarray], ends: np.ndarray, change: float
) -> tuple[np.ndarray, float] | None:
    """Narrow the two `ends`, over which the velocity changes by `change`, to a jump.

    Returns the new ends and the size of the jump, or None if the change is smooth.
    """
    ends = ends.copy()
    for _ in range(HALVINGS):
        halves = changes_over(np.linspace(ends[0], ends[1], 3))
        jump = halves.max()
        if not jump > JUMP_SHARE * change:
            return None
        if halves.argmax() == 0:
            ends[1] = ends.mean()
        else:
            ends[0] = ends.mean()
    return ends, jump
