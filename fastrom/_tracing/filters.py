"""Convolutions and linear filters on stand-ins."""

import inspect
import itertools
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import ufuncs
from .functions import Function, as_array, pad
from .handlers import RefusalError
from .standins import Scalar, holds_trace, plain, wrap


def _correlated(padded: Any, kernel: Any) -> Any:
    """Where the kernel fits wholly inside."""
    shape = [n - k + 1 for n, k in zip(padded.shape, kernel.shape, strict=True)]
    total = wrap(np.zeros(shape))
    for corner in np.ndindex(kernel.shape):
        if isinstance(weight := kernel[corner], Scalar) or weight != 0:
            total = (
                total
                + weight
                * padded[tuple(slice(i, i + n) for i, n in zip(corner, shape, strict=True))]
            )
    return total


def convolve(
    a: Any, v: Any, mode: str = "full", boundary: str = "fill", fillvalue: Any = 0, method: str = ""
) -> Any:
    a, v = as_array(a, float), as_array(v, float)
    if mode == "valid":
        return _correlated(a, np.flip(v)) if a.size >= v.size else _correlated(v, np.flip(a))
    widths = [(k - 1, k - 1) if mode == "full" else (k // 2, (k - 1) // 2) for k in v.shape]
    edge = {"fill": "constant", "symm": "symmetric", "wrap": "wrap"}[boundary]
    return _correlated(
        pad(a, widths, edge, **({"constant_values": fillvalue} if edge == "constant" else {})),
        np.flip(v),
    )


def numpy_convolve(a: Any, v: Any, mode: str = "full") -> Any:
    return convolve(a, v, mode) if np.size(a) >= np.size(v) else convolve(v, a, mode)


def linear_filter(function: Function, input: Any, *arguments: Any, **options: Any) -> Any:
    """A filter of scipy.ndimage, as the matrix that SciPy itself shows on combs of impulses."""
    data = np.asarray(plain(input), dtype=float)
    bound = inspect.signature(function).bind(data, *arguments, **options).arguments
    settings = {k: plain(v) for k, v in bound.items() if k not in ("input", "output")}
    settings |= settings.pop("kwargs", {})
    if holds_trace(list(settings.values())):
        raise RefusalError(
            f"the settings of {function.__name__} depend on x, t or mu; multiply its result instead"
        )
    apply = partial(function, **settings)
    offset = apply(np.zeros(data.shape))
    linear = partial(apply, cval=0.0) if "cval" in settings else apply
    centre, impulse = np.array(data.shape) // 2, np.zeros(data.shape)
    impulse[tuple(centre)] = 1
    reach = np.abs(np.argwhere(np.abs(linear(impulse)) > 1e-14) - centre).max(axis=0, initial=0)
    # Impulses of one comb are too far apart to meet, also across a periodic edge.
    combs = [_combs(n, 2 * r + 1) for n, r in zip(data.shape, reach.tolist(), strict=True)]
    rows, columns, weights = [], [], []
    for choice in itertools.product(*combs):
        impulses = np.zeros(data.shape)
        impulses[np.ix_(*[teeth for teeth, _ in choice])] = 1
        response = linear(impulses).ravel()
        found = np.flatnonzero(np.abs(response) > 1e-14 * np.abs(response).max())
        places = np.unravel_index(found, data.shape)
        columns.append(
            np.ravel_multi_index(
                [nearest[at] for (_, nearest), at in zip(choice, places, strict=True)], data.shape
            )
        )
        rows.append(found)
        weights.append(response[found])
    entries = np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))
    result = (
        wrap(
            ufuncs.sparse_product(sp.csr_matrix(entries, (data.size,) * 2), data.ravel()).reshape(
                data.shape
            )
        )
        + offset
    )
    if isinstance(bound.get("output"), np.ndarray):
        wrap(bound["output"])[...] = result
    return result


def _combs(n: int, gap: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Sets of places at least `gap` apart on a ring, each with every place's nearest tooth."""
    whole = n - n % gap
    sets = [np.arange(i, whole, gap) for i in range(gap if whole else 0)] + [
        np.array([i]) for i in range(whole, n)
    ]
    found = []
    for teeth in sets:
        ring = np.r_[teeth[-1] - n, teeth, teeth[0] + n]
        found.append((teeth, ring[np.searchsorted((ring[1:] + ring[:-1]) / 2, np.arange(n))] % n))
    return found
