"""First-order finite volumes on a uniform grid. A state is the array (z, y, x, variable)."""

import numpy as np


def centres(low, high, n):
    """The centres of `n` equal cells from `low` to `high`."""
    return low + (np.arange(n) + 0.5) * (high - low) / n


def rate_of_change(q, widths, face_flux, walls=()):
    """dq/dt from `face_flux(left, right, direction)`, where x is direction 0.

    `walls` lists (direction, side), where a side is 0 or -1. Other boundaries are open.
    """
    rate = np.zeros_like(q)
    for direction, width in enumerate(widths):
        axis = q.ndim - 2 - direction
        cells = np.moveaxis(q, axis, 0)
        padded = np.concatenate([cells[:1], cells, cells[-1:]])
        for side in 0, -1:
            if (direction, side) in walls:  # Its ghost cell has the opposite normal momentum.
                padded[side, ..., 1 + direction] *= -1
        flux = face_flux(padded[:-1], padded[1:], direction)
        rate -= np.moveaxis(flux[1:] - flux[:-1], 0, axis) / width
    return rate
