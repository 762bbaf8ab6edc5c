"""`np.vectorize`, with its `otypes` and its `signature`, and `numba.vectorize` on stand-ins."""

import re
from functools import partial
from typing import Any

import numpy as np

from .arguments import Function
from .branch_blocks import over_all_paths
from .functions import as_array, in_kind
from .standins import kind_of_dtype
from .wrappers import counting_depth


def like_vectorize(original: np.vectorize, function: Function, may_branch: bool) -> Function:
    """`function`, applied as `original` applies the function that it wraps."""
    if original.signature is None:
        apply = elementwise(function, original.excluded, may_branch)
    else:
        apply = partial(_over_core_axes, original, function, may_branch)
    if original.otypes is None:
        return apply
    kinds = [kind_of_dtype(dtype) for dtype in original.otypes]

    def converted(*arguments: Any, **options: Any) -> Any:
        result = apply(*arguments, **options)
        if len(kinds) == 1:
            return in_kind(result, kinds[0])
        return tuple(in_kind(each, kind) for each, kind in zip(result, kinds, strict=True))

    return converted


def elementwise(function: Function, excluded: Any, may_branch: bool) -> Function:
    """A function of numbers as one of arrays, but for the positions and keywords in `excluded`.

    Without branches on the state, it is quicker to give it the whole arrays.
    """
    if not may_branch:
        return counting_depth("vectorize_depth", function)

    def on_each_entry(*arguments: Any, **options: Any) -> Any:
        by_key: dict[Any, Any] = dict(enumerate(arguments)) | options
        keys = [key for key in by_key if key not in excluded]
        arrays = [as_array(by_key[key]) for key in keys]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        columns = [np.broadcast_to(array, shape).ravel().tolist() for array in arrays]
        results = []
        for row in zip(*columns, strict=True):
            entries = dict(zip(keys, row, strict=True))
            results.append(over_all_paths(_bind(function, by_key | entries, len(arguments))))
        if isinstance(results[0], tuple):
            return tuple(as_array(list(part)).reshape(shape) for part in zip(*results, strict=True))
        return as_array(results).reshape(shape)[()]

    return on_each_entry


def _bind(function: Function, by_key: dict[Any, Any], n_positional: int) -> Function:
    """The function with all its arguments, which `by_key` has by position or keyword and loses."""
    positional = [by_key.pop(position) for position in range(n_positional)]
    return partial(function, *positional, **by_key)


def _over_core_axes(
    original: np.vectorize, function: Function, may_branch: bool, /, *arguments: Any, **options: Any
) -> Any:
    """Call a function on the last axes of each argument, as many as the signature names."""
    by_key: dict[Any, Any] = dict(enumerate(arguments)) | options
    arrays = {key: as_array(value) for key, value in by_key.items() if key not in original.excluded}
    # The signature "(m,n),(n)->(m)" gives its arguments 2 and 1 core axes.
    cores = re.findall(r"\((.*?)\)", str(original.signature).partition("->")[0])
    n_core_axes = [len(re.findall(r"\w+", core)) for core in cores]
    outer_shapes = {
        key: array.shape[: array.ndim - n]
        for (key, array), n in zip(arrays.items(), n_core_axes, strict=True)
    }
    shape = np.broadcast_shapes(*outer_shapes.values())
    for key, outer in outer_shapes.items():
        arrays[key] = np.broadcast_to(arrays[key], shape + arrays[key].shape[len(outer) :])
    results = []
    for index in np.ndindex(shape):
        entries = {key: as_array(array)[index] for key, array in arrays.items()}
        call = _bind(function, by_key | entries, len(arguments))
        results.append(over_all_paths(call) if may_branch else call())

    def stacked(parts: Any) -> Any:
        array = as_array(list(parts))
        return array.reshape(shape + array.shape[1:])[()]

    if isinstance(results[0], tuple):
        return tuple(map(stacked, zip(*results, strict=True)))
    return stacked(results)
