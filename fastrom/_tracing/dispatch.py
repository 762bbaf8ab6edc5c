"""What a ufunc, or one of its methods, gives on stand-ins."""

from functools import partial
from typing import Any

import numpy as np
import scipy.special

from . import complex_ufuncs, journal, ufuncs
from .arguments import refuse_argument
from .handlers import RefusalError, active
from .places import UNKNOWN_SIZE
from .scalars import AS_INDEX, HOOKS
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

# What a ufunc may be given. Of these, `casting` only decides what raises.
OPTIONS = ("out", "where", "dtype", "axis", "keepdims", "initial", "order", "subok", "casting")


def apply(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    """What `ufunc.method(*inputs, **options)` gives on stand-ins."""
    outs = options.get("out", ())
    if method == "at":
        return _at(ufunc, *inputs)
    if outs and method == "__call__" and _runs_in_order(outs[0], inputs):
        return _one_by_one(ufunc, inputs, outs[0])
    keeps_entries = options.get("where", True) is not True
    if not holds_trace(
        [*inputs, *(options.values() if keeps_entries else [options.get("initial")])]
    ):
        return _untraced(ufunc, method, inputs, options)
    for key in options.keys() - OPTIONS:
        refuse_argument(ufunc.__name__, key, options[key])
    name, kind = _meaning(ufunc, method, inputs, options.get("dtype"))
    selection = _common_selection(inputs, method)
    arrays = [_operand(each, ufunc, options.get("dtype")) for each in inputs]
    if method in ("__call__", "outer"):
        if method == "outer":
            arrays[0] = arrays[0].reshape(*arrays[0].shape, *[1] * arrays[1].ndim)
        result = _elementwise(ufunc, name, kind, arrays, options)
    else:
        result = _along_axes(name, method, arrays[0], selection, options)
        selection = None
    if outs:
        return _store(outs[0], result, "c" if np.iscomplexobj(result) else kind)
    result = wrap(np.asarray(result, order=options.get("order")), kind)
    if selection is not None:
        result.selection = selection
    return _in_subclass(result, inputs) if options.get("subok", True) else result


def _operand(value: Any, ufunc: np.ufunc, dtype: Any) -> np.ndarray:
    """Plain data, converted to the dtype that the ufunc is told to compute in."""
    array = np.asarray(plain(value, selected=True))
    if array.dtype.kind not in "fiubc":
        raise RefusalError("only numbers can be traced; give the array the dtype float")
    if dtype is None or ufunc.__name__ in ufuncs.TESTS:  # A test's dtype is that of its result.
        return array
    kind = kind_of(np.zeros(0, dtype))
    if kind == "c":
        return array.astype(complex)
    if ufunc.__name__.startswith("logical_") and kind_of(value) != "c":
        return array
    return np.asarray(cast(array, kind_of(value), kind))


def _elementwise(
    ufunc: np.ufunc, name: str, kind: str, arrays: list[np.ndarray], options: dict[str, Any]
) -> np.ndarray:
    result = _rule(ufunc, name, any(map(np.iscomplexobj, arrays)))(*arrays)
    if name == "matmul" and kind == "b":
        result = cast(result, "i", "b")
    if name == "reciprocal" and kind == "i":
        result = cast(result, "f", "i")
    chosen = concrete(options.get("where", True))
    if chosen is True:
        return result
    return ufuncs.where(chosen, result, plain(options["out"][0]) if "out" in options else 0.0)


def _along_axes(
    name: str, method: str, array: np.ndarray, selection: Any, options: dict[str, Any]
) -> np.ndarray:
    is_complex = np.iscomplexobj(array)
    if method not in ("accumulate", "reduce"):
        raise RefusalError(f"{name}.{method} cannot be traced; use np.bincount or np.add.at")
    if is_complex and name != "add":
        raise RefusalError(f"{name}.{method} cannot be traced on complex values; write a loop")
    axis = options.get("axis", 0)
    if selection is not None and axis is not None and array.ndim > 1:
        raise RefusalError(UNKNOWN_SIZE)
    chosen = concrete(options.get("where", True))
    if selection is not None and chosen is not True:
        refuse_argument(f"{name}.reduce under a mask", "where", chosen, "combine the two masks")
    chosen = chosen if selection is None else selection

    def along(part: np.ndarray) -> np.ndarray:
        if method == "accumulate":
            return ufuncs.accumulate(name, part, axis)
        if chosen is not True:
            part = ufuncs.where(chosen, part, ufuncs.NEUTRAL.get(name, 0.0))
        return ufuncs.reduce(name, part, axis, bool(options.get("keepdims")))

    result = (complex_ufuncs.by_parts(along) if is_complex else along)(array)
    if (initial := options.get("initial")) is None:
        return result
    rule = complex_ufuncs.rule_of(name) if is_complex else ufuncs.rule_of(name)
    return rule(result, np.asarray(plain(initial)))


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
    elif ufunc.__name__ not in ("add", "subtract"):
        raise RefusalError(f"{ufunc.__name__}.at cannot be traced; use np.add.at")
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
