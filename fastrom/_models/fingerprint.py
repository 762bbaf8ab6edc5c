"""A few numbers that change when a model's functions do."""

from typing import Any

import numpy as np

from .base import Model
from .step import StepModel, in_floats


def fingerprint(model: Model, mu: np.ndarray, t: float) -> list[float]:
    """Near the initial state. Empty if the model fails there."""
    try:
        with np.errstate(all="ignore"):
            start = model.initial_state(mu)
            wave = _wave(start.size)
            x = start + 0.01 * wave * np.where(start != 0, start, 1.0)
            vectors = [
                start,
                _response(model, x, t, mu),
                x if model.mass is None else model.mass @ x,
            ]
    except Exception:  # A solve at this parameter will report it.
        return []
    numbers = [start.size, *(np.abs(v) @ wave for v in vectors), vectors[1] @ wave]
    return [float(n) for n in numbers] if np.isfinite(numbers).all() else []


def along(
    model: Model, mu: np.ndarray, times: np.ndarray, states: np.ndarray, at: np.ndarray
) -> list[float]:
    """At each of the times `at`, on the nearest later of the `states` at `times`."""
    nearest = np.minimum(np.searchsorted(times, at), len(states) - 1)
    wave, numbers = _wave(states.shape[1]), []
    # Each unknown counts by its own range, so that a trace quantity is not lost.
    ranges = np.ptp(states, axis=0).astype(float)
    weights = wave / np.where(ranges > 0, ranges + 1e-6 * np.abs(states[0]), np.inf) + wave
    for t, row in zip(at, nearest, strict=True):
        try:
            with np.errstate(all="ignore"):  # Off the solution, since a velocity may vanish on it.
                x = states[row] - 1e-3 * wave * (states[row] - states[0])
                velocity = _response(model, x, t if np.isfinite(t) else 0.0, mu)
            numbers.append(float(np.nan_to_num(np.abs(velocity) @ weights)))
        except Exception:
            numbers.append(-1.0)
    return [float(model.initial_state(mu) @ wave), *numbers]


def _response(model: Model, x: np.ndarray, t: float, mu: np.ndarray) -> np.ndarray:
    u = _wave(model.n_inputs) / 3
    if isinstance(model, StepModel):
        return (_next_state(model, x, t, mu, u) - x) / model.dt
    return model.velocity(x, t, mu, u)


def _next_state(
    model: StepModel, x: np.ndarray, t: float, mu: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """Saved files hold fingerprints of plain floating-point parts, so those are tried first."""
    types = in_floats(model.begin(mu)[1])
    plain = tuple(
        each._replace(masked=None, holder="NumPy scalar" if "array" not in each.holder else "array")
        for each in types
    )
    try:
        return model.advance_as(plain, x, t, mu, u)[0]
    except Exception:
        return model.advance(x, t, mu, u)


def agree(found: Any, expected: Any, tolerance: float = 1e-10) -> bool:
    return np.shape(found) == np.shape(expected) and np.allclose(
        found, expected, rtol=tolerance, atol=0
    )


def _wave(size: int) -> np.ndarray:
    return 1.5 + np.sin(np.arange(size))
