"""Telling a step that works in place from one that lacks its `return`.

Both return None. If the state has not changed either, it may only be at rest. So the step is tried
on another state, with other inputs, and at later times.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from fastrom._support.errors import FastromWarning, InputError

from .part_type import PartTypes
from .structure import Structure

# A step that seems to do nothing is tried this many steps later too, in case it waits for a time.
LATER_STEPS = (0, 10, 100, 1e3, 1e4, 1e6)


def require_in_place(
    step: Callable[[Any, float, np.ndarray, np.ndarray], Any],
    structure: Structure,
    types: PartTypes,
    *,
    x: np.ndarray,
    t: float,
    mu: np.ndarray,
    u: np.ndarray,
    dt: float,
) -> None:
    """Raise or warn if `step`, which has just left the flat state x alone, never changes one."""
    other_x = x + (1 + np.abs(x)) * (0.1 + 0.05 * np.sin(np.arange(x.size)))
    for n_steps in LATER_STEPS:
        state = structure.unpacked(other_x, types)
        before = structure.packed(state)
        try:
            with np.errstate(all="ignore"):
                step(state, t + n_steps * dt, mu, u + 1)
        except Exception:  # It does something, and may reject these arguments.
            return
        if not np.array_equal(structure.packed(state), before):
            return
    message = "step returned None and left x as it was; return the next state"
    if x.any():
        raise InputError(message)
    warnings.warn(message, FastromWarning, stacklevel=2)  # It may wait for a short pulse.
