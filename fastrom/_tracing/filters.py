"""The rules for convolutions, and for the linear filters of `scipy.ndimage`."""

import inspect
import itertools
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import ufuncs
from .arguments import Function, refuse_argument, require_floats
from .functions import as_array, in_kind, pad
from .handlers import RefusalError
from .standins import DTYPES, concrete, holds_trace, kind_of, plain, wrap

NDIMAGE = (
    "convolve", "correlate", "convolve1d", "correlate1d", "laplace", "gaussian_filter",
    "gaussian_filter1d", "gaussian_laplace", "uniform_filter", "uniform_filter1d", "sobel",
    "prewitt",
)  # fmt: skip
MODES = ("valid", "same", "full")  # in the order of NumPy's numbers for them
# The mode of `np.pad` for each boundary of `convolve2d`.
PADS = {
    "fill": "constant", "pad": "constant", "symm": "symmetric", "symmetric": "symmetric",
    "wrap": "wrap", "circular": "wrap",
}  # fmt: skip
# A running sum leaves this share of its largest value where the answer is zero.
RESIDUE = 1e-14


def _correlated(padded: Any, kernel: Any) -> Any:
    """The correlation of an array with a kernel, where the kernel fits wholly inside."""
    shape = [n - k + 1 for n, k in zip(padded.shape, kernel.shape, strict=True)]
    total = wrap(np.zeros(shape))
    for corner in np.ndindex(kernel.shape):
        weight = kernel[corner]
        if holds_trace(weight) or weight != 0:
            window = tuple(slice(i, i + n) for i, n in zip(corner, shape, strict=True))
            total = total + weight * padded[window]
    return total


def convolve2d(
    in1: Any, in2: Any, mode: str = "full", boundary: str = "fill", fillvalue: Any = 0
) -> Any:
    """`scipy.signal.convolve2d`, which here serves for any number of axes."""
    a = as_array(in1)
    v = as_array(in2)
    if mode not in MODES:
        refuse_argument("a convolution", "mode", mode, "use 'full', 'same' or 'valid'")
    if boundary not in PADS:
        refuse_argument("convolve2d", "boundary", boundary, "use 'fill', 'wrap' or 'symm'")
    if mode == "valid":
        result = _correlated(a, np.flip(v)) if a.size >= v.size else _correlated(v, np.flip(a))
    else:
        widths = [(k - 1, k - 1) if mode == "full" else (k // 2, (k - 1) // 2) for k in v.shape]
        ends = {"constant_values": fillvalue} if PADS[boundary] == "constant" else {}
        result = _correlated(pad(1.0 * a, widths, PADS[boundary], **ends), np.flip(v))
    return in_kind(result, kind_of([a, v]))


def convolve(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Any:
    """`scipy.signal.convolve`, whose methods differ by round-off alone."""
    return convolve2d(in1, in2, mode)


def numpy_convolve(a: Any, v: Any, mode: Any = "full") -> Any:
    """`np.convolve`, which takes the shorter array as the kernel."""
    a = as_array(a, ndmin=1)
    v = as_array(v, ndmin=1)
    mode = mode if isinstance(mode, str) else MODES[mode]
    return convolve(a, v, mode) if a.size >= v.size else convolve(v, a, mode)


def numpy_correlate(a: Any, v: Any, mode: Any = "valid") -> Any:
    """`np.correlate`, as the convolution with the reversed conjugate."""
    a = as_array(a)
    v = as_array(v)
    v = np.conjugate(v) if kind_of(v) == "c" else v
    if a.size < v.size:  # NumPy exchanges the two, which centres the mode "same" differently.
        return numpy_convolve(v, a[::-1], mode)[::-1]
    return numpy_convolve(a, v[::-1], mode)


def linear_filter(
    function: Function, input: Any, /, *arguments: Any, output: Any = None, **options: Any
) -> Any:
    """A filter of scipy.ndimage, as the matrix that SciPy itself shows on combs of impulses."""
    name = function.__name__
    if kind_of(input) != "f":
        raise RefusalError(f"{name} can be traced on real floats only; convert its input")
    is_stored = isinstance(output, np.ndarray)
    require_floats(name, DTYPES[kind_of(output)] if is_stored else output, "output")
    names = list(inspect.signature(function).parameters)[1:]
    for key, value in [*zip(names, arguments, strict=False), *options.items()]:
        if holds_trace(value):
            refuse_argument(name, key, value, "keep it constant, and multiply the result instead")
    options = {key: concrete(value) for key, value in options.items()}

    def apply(values: np.ndarray, **changes: Any) -> np.ndarray:
        return function(values, *concrete(arguments), **(options | changes))

    data = np.asarray(plain(input), dtype=float)
    residue = RESIDUE if "uniform" in name else 0.0
    matrix = _matrix(partial(apply, cval=0.0), data.shape, residue)
    product = ufuncs.sparse_product(matrix, data.ravel()).reshape(data.shape)
    result = wrap(product) + apply(np.zeros(data.shape))  # The second term is that of `cval`.
    if not is_stored:
        return result
    wrap(output)[...] = result
    return output


def _matrix(linear: Function, shape: tuple[int, ...], residue: float) -> sp.csr_matrix:
    """The matrix of a linear filter on flattened arrays of this shape.

    A response below the share `residue` of the largest one counts as zero.
    """
    centre = np.array(shape) // 2
    impulse = np.zeros(shape)
    impulse[tuple(centre)] = 1
    response = np.abs(linear(impulse))
    reached = np.argwhere(response > residue * response.max())
    reach = np.abs(reached - centre).max(axis=0, initial=0)
    # A kernel about as wide as the array may reach further than one impulse shows.
    probe = np.random.default_rng(0).uniform(1, 2, shape)
    wanted = linear(probe).ravel()
    while True:
        matrix = _from_combs(linear, shape, reach, residue)
        allowed = 1e-12 * abs(matrix).sum(axis=1).max()
        if (reach >= centre).all() or np.abs(matrix @ probe.ravel() - wanted).max() <= allowed:
            return matrix
        reach = 2 * reach + 1


def _from_combs(
    linear: Function, shape: tuple[int, ...], reach: np.ndarray, residue: float
) -> sp.csr_matrix:
    """The same matrix, for a filter that reaches no further than `reach`, (axis,)."""
    # Impulses of one comb are too far apart to meet, also across a periodic edge.
    combs = [_combs(n, 2 * r + 1) for n, r in zip(shape, reach.tolist(), strict=True)]
    rows = []
    columns = []
    weights = []
    for choice in itertools.product(*combs):
        impulses = np.zeros(shape)
        impulses[np.ix_(*[teeth for teeth, _ in choice])] = 1
        response = linear(impulses).ravel()
        reached = np.flatnonzero(np.abs(response) > residue * np.abs(response).max())
        places = np.unravel_index(reached, shape)
        sources = [nearest[at] for (_, nearest), at in zip(choice, places, strict=True)]
        columns.append(np.ravel_multi_index(sources, shape))
        rows.append(reached)
        weights.append(response[reached])
    entries = np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))
    return sp.csr_matrix(entries, (impulses.size,) * 2)


def _combs(n: int, gap: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Sets of places at least `gap` apart on a ring, each with every place's nearest tooth."""
    whole = n - n % gap
    sets = [np.arange(first, whole, gap) for first in range(min(gap, whole))]
    sets += [np.array([leftover]) for leftover in range(whole, n)]
    combs = []
    for teeth in sets:
        ring = np.r_[teeth[-1] - n, teeth, teeth[0] + n]
        midpoints = (ring[1:] + ring[:-1]) / 2
        nearest = ring[np.searchsorted(midpoints, np.arange(n))] % n
        combs.append((teeth, nearest))
    return combs
