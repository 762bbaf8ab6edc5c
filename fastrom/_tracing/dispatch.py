"""What a ufunc, or one of its methods, gives on stand-ins."""

from typing import Any

import numpy as np

from fastrom._support.errors import TraceError

from . import ufuncs
from .places import UNKNOWN_SIZE
from .standins import AS_INDEX, HOOKS, Array, Scalar, holds_trace, is_truth, plain, same_mask, wrap


def apply(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    """What `ufunc.method(*inputs, **options)` gives on stand-ins."""
    outs = options.get("out", ())
    if not holds_trace(
        [*inputs, *options.values()] if options.get("where", True) is not True else inputs
    ):
        with np.errstate(all="ignore"):
            result = getattr(ufunc, method)(
                *plain(tuple(inputs)), **{k: plain(v) for k, v in options.items()}
            )
        return outs[0] if len(outs) == 1 else wrap(result)
    name, truths = ufunc.__name__, all(map(is_truth, inputs))
    if truths:
        name = ufuncs.LOGICAL.get(name, name)
        if method == "__call__":
            name = {"add": "logical_or", "multiply": "logical_and"}.get(name, name)
    is_mask = name in ufuncs.TESTS or name.startswith("logical_")
    if method == "at":
        if holds_trace(inputs[1]):
            raise TraceError(AS_INDEX)
        return ufuncs.at(name, _writable(inputs[0]), plain(inputs[1]), plain(inputs[2]))
    selection = _common_selection(inputs, method)
    arrays = [np.asarray(plain(each, selected=True)) for each in inputs]
    if any(array.dtype.kind not in "fiub" for array in arrays):
        raise TraceError(
            "only real numbers can be traced; write real and imaginary parts separately"
        )
    chosen = plain(options.get("where", True))
    if method == "__call__":
        result = ufuncs.rule_of(name)(*arrays)
        if chosen is not True:
            result = ufuncs.where(chosen, result, plain(outs[0]) if outs else 0.0)
    elif method == "outer":
        result = ufuncs.rule_of(name)(
            arrays[0].reshape(*arrays[0].shape, *[1] * arrays[1].ndim), arrays[1]
        )
    elif method == "accumulate":
        result = ufuncs.accumulate(name, arrays[0], options.get("axis", 0))
    elif method == "reduce":
        result, selection = (
            _reduced(
                name,
                arrays[0],
                chosen if selection is None else selection,
                options,
                selection is not None,
            ),
            None,
        )
    else:
        raise TraceError(f"{name}.{method} cannot be traced; use np.bincount or np.add.at")
    if outs:
        _writable(outs[0])[...] = result
        return outs[0]
    result = wrap(np.asarray(result), is_mask)
    if selection is not None:
        result.selection = selection
    return result


def _reduced(
    name: str, array: np.ndarray, chosen: Any, options: dict[str, Any], is_selection: bool
) -> np.ndarray:
    axis = options.get("axis", 0)
    if is_selection and axis is not None and array.ndim > 1:
        raise TraceError(UNKNOWN_SIZE)
    if chosen is not True:
        neutral = {"multiply": 1, "logical_and": 1, "maximum": -np.inf, "minimum": np.inf}.get(
            name, 0
        )
        array = ufuncs.where(chosen, array, float(neutral))
    result = ufuncs.reduce(name, array, axis, options.get("keepdims") is True)
    initial = options.get("initial")
    return (
        ufuncs.rule_of(name)(result, plain(initial))
        if isinstance(initial, int | float | Scalar)
        else result
    )


def _writable(target: Any) -> np.ndarray:
    if target.dtype != np.float64:
        raise TraceError(
            f"a traced value is stored in an array of {target.dtype}; make that array float"
        )
    return plain(target, selected=True)


def _common_selection(inputs: Any, method: str) -> np.ndarray | None:
    selections = [
        each.selection for each in inputs if isinstance(each, Array) and each.selection is not None
    ]
    if not selections:
        return None
    others = [each for each in inputs if getattr(each, "selection", None) is None]
    if (
        method not in ("__call__", "reduce")
        or any(np.size(each) != 1 for each in others)
        or not all(same_mask(selections[0], each) for each in selections)
    ):
        raise TraceError(UNKNOWN_SIZE)
    return selections[0]


HOOKS["ufunc"] = apply
