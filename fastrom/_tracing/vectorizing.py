"""`np.vectorize` with its `otypes` and its `signature`."""

import re
from functools import partial
from typing import Any

import numpy as np

from .arguments import Function
from .functions import as_array, in_kind
from .regions import over_all_ways
from .standins import kind_of
from .wrappers import vectorized


def like_vectorize(original: np.vectorize, function: Function, may_branch: bool) -> Function:
    """`function`, applied as `original` applies the function that it wraps."""
    if original.signature is None:
        apply = vectorized(function, original.excluded, may_branch)
    else:
        apply = partial(_over_core_axes, original, function, may_branch)
    if original.otypes is None:
        return apply
    kinds = [kind_of(np.zeros(0, dtype)) for dtype in original.otypes]

    def converted(*arguments: Any, **options: Any) -> Any:
        result = apply(*arguments, **options)
        if len(kinds) == 1:
            return in_kind(result, kinds[0])
        return tuple(in_kind(each, kind) for each, kind in zip(result, kinds, strict=True))

    return converted


def _over_core_axes(
    original: np.vectorize, function: Function, may_branch: bool, /, *arguments: Any, **options: Any
) -> Any:
    """The function gets the last axes of each argument, as many as the signature names."""
    given: dict[Any, Any] = dict(enumerate(arguments)) | options
    arrays = {key: as_array(value) for key, value in given.items() if key not in original.excluded}
    inputs = re.findall(r"\((.*?)\)", str(original.signature).partition("->")[0])
    outer_shapes = {
        key: array.shape[: array.ndim - len(re.findall(r"\w+", core))]
        for (key, array), core in zip(arrays.items(), inputs, strict=True)
    }
    shape = np.broadcast_shapes(*outer_shapes.values())
    for key, outer in outer_shapes.items():
        arrays[key] = np.broadcast_to(arrays[key], shape + arrays[key].shape[len(outer) :])
    results = []
    for place in np.ndindex(shape):
        own = given | {key: as_array(array)[place] for key, array in arrays.items()}
        call = partial(function, *map(own.pop, range(len(arguments))), **own)
        results.append(over_all_ways(call) if may_branch else call())

    def stacked(parts: Any) -> Any:
        array = as_array(list(parts))
        return array.reshape(shape + array.shape[1:])[()]

    if isinstance(results[0], tuple):
        return tuple(map(stacked, zip(*results, strict=True)))
    return stacked(results)
