"""What a ufunc, or one of its methods, gives on stand-ins."""

from functools import partial
from typing import Any

import numpy as np
import scipy.special

from . import complex_ufuncs, journal, ufuncs
from .handlers import RefusalError, active
from .places import UNKNOWN_SIZE
from .scalars import AS_INDEX, HOOKS, Scalar
from .standins import (
    DTYPES,
    Array,
    cast,
    concrete,
    holds_trace,
    kind_of,
    like,
    plain,
    same_mask,
    wrap,
)


def apply(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    """What `ufunc.method(*inputs, **options)` gives on stand-ins."""
    outs = options.get("out", ())
    if method == "at":
        return _at(ufunc, *inputs)
    if outs and method == "__call__" and _runs_in_order(outs[0], inputs):
        return _one_by_one(ufunc, inputs, outs[0])
    if not holds_trace(
        [*inputs, *options.values()] if options.get("where", True) is not True else inputs
    ):
        return _untraced(ufunc, method, inputs, options)
    name, kind = _meaning(ufunc, method, inputs, options.get("dtype"))
    selection = _common_selection(inputs, method)
    arrays = [np.asarray(plain(each, selected=True)) for each in inputs]
    if any(array.dtype.kind not in "fiubc" for array in arrays):
        raise RefusalError("only numbers can be traced; give the array the dtype float")
    is_complex, chosen = any(map(np.iscomplexobj, arrays)), concrete(options.get("where", True))
    if method in ("__call__", "outer"):
        if method == "outer":
            arrays[0] = arrays[0].reshape(*arrays[0].shape, *[1] * arrays[1].ndim)
        result = _rule(ufunc, name, is_complex)(*arrays)
        result = cast(result, "i", "b") if name == "matmul" and kind == "b" else result
        if chosen is not True:
            result = ufuncs.where(chosen, result, plain(outs[0]) if outs else 0.0)
    elif method in ("accumulate", "reduce") and (name == "add" or not is_complex):
        under, is_selection, selection = (
            chosen if selection is None else selection,
            selection is not None,
            None,
        )

        def along(array: np.ndarray) -> np.ndarray:
            if method == "accumulate":
                return ufuncs.accumulate(name, array, options.get("axis", 0))
            return _reduced(name, array, under, options, is_selection)

        result = (complex_ufuncs.by_parts(along) if is_complex else along)(arrays[0])
    else:
        raise RefusalError(f"{name}.{method} cannot be traced; use np.bincount or np.add.at")
    if outs:
        return _store(outs[0], result, "c" if np.iscomplexobj(result) else kind)
    result = wrap(np.asarray(result), kind)
    if selection is not None:
        result.selection = selection
    return _in_subclass(result, inputs)


def _rule(ufunc: np.ufunc, name: str, is_complex: bool) -> ufuncs.Rule:
    if is_complex:
        return complex_ufuncs.rule_of(name)
    if name not in ufuncs.RULES and any(ufunc is each for each in vars(scipy.special).values()):
        return partial(HOOKS["special"], ufunc)
    return ufuncs.rule_of(name)


def _meaning(ufunc: np.ufunc, method: str, inputs: Any, dtype: Any) -> tuple[str, str]:
    """The rule that a ufunc follows on these kinds of input, and the kind of its result."""
    name, kind = ufunc.__name__, kind_of(list(inputs) if dtype is None else np.zeros(0, dtype))
    counts = method in ("reduce", "accumulate") and name in ("add", "multiply") and dtype is None
    kind = "i" if counts and kind == "b" else kind
    if kind == "b" and name in ("add", "subtract", "invert") and active.tape.vectorize_depth:
        active.tape.met_branch = True  # Each entry stands for a Python value, which counts.
        raise RefusalError("truth values are added under np.vectorize")
    if kind == "b":
        name = {"add": "logical_or", "multiply": "logical_and", **ufuncs.LOGICAL}.get(name, name)
    if name in ufuncs.TESTS or name.startswith("logical_"):
        return name, "b"
    if kind in "fc":
        return name, "f"
    given = (np.dtype(DTYPES[kind]),) * ufunc.nin + (None,) * ufunc.nout
    return name, ufunc.resolve_dtypes(given)[-1].kind


def _untraced(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    outs = options.get("out", ())
    given = {key: concrete(value) for key, value in options.items()}
    for out in outs:
        journal.note_entries(plain(out))
    with np.errstate(all="ignore"):
        result = getattr(ufunc, method)(*concrete(tuple(inputs)), **given)
    for out, written in zip(outs, given.get("out", ()), strict=True):
        if written.dtype != out.dtype:
            plain(out)[...] = written
    return outs[0] if len(outs) == 1 else _in_subclass(wrap(result), inputs)


def _in_subclass(result: Any, inputs: Any) -> Any:
    own = [each for each in inputs if isinstance(each, Array) and type(each) is not Array]
    if not own or not isinstance(result, Array):
        return result
    has_wrap = type(own[0]).__array_wrap__ is not np.ndarray.__array_wrap__
    return own[0].__array_wrap__(result) if has_wrap else like(result, own[0])


def _at(ufunc: np.ufunc, target: Any, index: Any, *values: Any) -> None:
    if holds_trace(index):
        raise RefusalError(AS_INDEX)
    journal.note_entries(plain(target))
    if not holds_trace([target, *values]):
        ufunc.at(plain(target), concrete(index), *concrete(values))
    elif target.dtype != np.float64 or (kind_of(target) == "i" and kind_of(values) == "f"):
        raise RefusalError(f"{ufunc.__name__}.at can be traced on real arrays only; use floats")
    else:
        ufuncs.at(ufunc.__name__, plain(target), concrete(index), plain(values[0]))
    if kind_of(target) == "b" and target.dtype == np.float64:
        _store(target, plain(target), "i")


def _runs_in_order(out: Any, inputs: Any) -> bool:
    """Numba writes each entry before it reads the next. NumPy reads all of them first."""
    return bool(getattr(getattr(active, "tape", None), "numba_depth", 0)) and any(
        isinstance(each, np.ndarray)
        and each is not out
        and np.shares_memory(plain(each, True), plain(out, True))
        for each in inputs
    )


def _one_by_one(ufunc: np.ufunc, inputs: Any, out: Any) -> Any:
    if out.ndim > 1 and out.strides[0] < out.strides[-1]:
        raise RefusalError("an update in Numba overlaps what it reads; copy the right-hand side")
    spread = [wrap(np.broadcast_to(plain(each), out.shape), kind_of(each)) for each in inputs]
    for place in np.ndindex(out.shape):
        out[place] = ufunc(*(each[place] for each in spread))
    return out


def _reduced(
    name: str, array: np.ndarray, chosen: Any, options: dict[str, Any], is_selection: bool
) -> np.ndarray:
    axis = options.get("axis", 0)
    if is_selection and axis is not None and array.ndim > 1:
        raise RefusalError(UNKNOWN_SIZE)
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


def _store(target: Any, values: np.ndarray, kind: str) -> Any:
    if target.dtype not in (np.float64, np.complex128):
        raise RefusalError(
            f"a traced value is stored in an array of {target.dtype}; make that array float"
        )
    journal.note_entries(data := plain(target, selected=True))
    data[...] = cast(values, kind, kind_of(target))
    return target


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
        raise RefusalError(UNKNOWN_SIZE)
    return selections[0]


HOOKS["ufunc"] = apply
