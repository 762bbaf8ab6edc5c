"""Fingerprints: a few numbers that change when a model's functions do.

Files hold them, to notice that another model has been passed in. So how they are computed must not
change.
"""

from typing import Any

import numpy as np

from .base import Model
from .differences import wave
from .part_type import PartType, in_floats
from .step import StepModel

FAILED = -1.0  # in the place of a norm that the model could not give


def fingerprint(model: Model, mu: np.ndarray, t: float) -> list[float]:
    """Five numbers from near the initial state, or none if the model fails there.

    They are the state's size, weighted 1-norms of the initial state, of f and of M x, and a
    weighted sum of f.
    """
    try:
        with np.errstate(all="ignore"):
            start = model.initial_state(mu)
            weights = wave(start.size)
            x = start + 0.01 * weights * np.where(start != 0, start, 1.0)
            rate = _rate_of_change(model, x, t, mu)
            mass_times_x = x if model.mass is None else model.mass @ x
    except Exception:  # A solve at this parameter will report it.
        return []
    norms = [np.abs(vector) @ weights for vector in (start, rate, mass_times_x)]
    numbers = [start.size, *norms, rate @ weights]
    if not np.isfinite(numbers).all():
        return []
    return [float(number) for number in numbers]


def fingerprint_along_run(
    model: Model, mu: np.ndarray, times: np.ndarray, states: np.ndarray, at: np.ndarray
) -> list[float]:
    """A fingerprint along a run, whose `states`, (time, unknown), are at `times`.

    It is a weighted sum of the initial state, and then a weighted 1-norm of f at each of the times
    `at`, near the first state that is no earlier.
    """
    rows = np.minimum(np.searchsorted(times, at), len(states) - 1)
    factors = wave(states.shape[1])
    # Each unknown counts by its own range, so that a trace quantity is not lost.
    ranges = np.ptp(states, axis=0).astype(float)
    scales = np.where(ranges > 0, ranges + 1e-6 * np.abs(states[0]), np.inf)
    weights = factors / scales + factors

    norms = []
    for t, row in zip(at, rows, strict=True):
        try:
            with np.errstate(all="ignore"):  # Off the solution, since a velocity may vanish on it.
                x = states[row] - 1e-3 * factors * (states[row] - states[0])
                rate = _rate_of_change(model, x, t if np.isfinite(t) else 0.0, mu)
            norms.append(float(np.nan_to_num(np.abs(rate) @ weights)))
        except Exception:
            norms.append(FAILED)
    return [float(model.initial_state(mu) @ factors), *norms]


def agree(actual: Any, expected: Any, tolerance: float = 1e-10) -> bool:
    """Whether two fingerprints are the same, to a relative tolerance."""
    if np.shape(actual) != np.shape(expected):
        return False
    return np.allclose(actual, expected, rtol=tolerance, atol=0)


def _rate_of_change(model: Model, x: np.ndarray, t: float, mu: np.ndarray) -> np.ndarray:
    """The velocity, or a simulator's change in one step divided by dt, under fixed inputs."""
    u = wave(model.n_inputs) / 3
    if isinstance(model, StepModel):
        return (_next_state(model, x, t, mu, u) - x) / model.dt
    return model.velocity(x, t, mu, u)


def _next_state(
    model: StepModel, x: np.ndarray, t: float, mu: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """One step from x.

    Saved files hold fingerprints of plain floating-point parts, so those are tried first.
    """
    _, initial_types = model.begin(mu)
    plain_types = tuple(map(_plain, in_floats(initial_types)))
    try:
        next_x, _ = model.advance_as(plain_types, x, t, mu, u)
    except Exception:
        return model.advance(x, t, mu, u)
    return next_x


def _plain(part_type: PartType) -> PartType:
    """The same dtype without a mask, as an array in C order or as a NumPy scalar."""
    is_array = part_type.holder in ("array", "Fortran array")
    return PartType(part_type.dtype, "array" if is_array else "NumPy scalar")
