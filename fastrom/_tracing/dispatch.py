"""What a ufunc, or one of its methods, gives on stand-ins.

This module handles the options, the kinds of number and traced masks. The arithmetic, on plain
data, is in `ufuncs` and `complex_ufuncs`.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.special

from . import complex_ufuncs, journal, ufuncs
from .arguments import refuse_argument
from .handlers import RefusalError, active
from .mask_indices import UNKNOWN_SIZE
from .scalars import AS_INDEX, HOOKS
from .standins import (
    DTYPES,
    Array,
    cast,
    concrete,
    holds_trace,
    in_subclass_of,
    kind_of,
    kind_of_dtype,
    plain,
    refuse_storing_in,
    same_mask,
    wrap,
)

# What a ufunc may be given. Of these, `casting` only decides what raises.
OPTIONS = ("out", "where", "dtype", "axis", "keepdims", "initial", "order", "subok", "casting")
# The rules that these ufuncs follow on truth values.
ON_TRUTH_VALUES = {
    "add": "logical_or",
    "multiply": "logical_and",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}


def apply(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    """What `ufunc.method(*inputs, **options)` gives on stand-ins."""
    outs = options.get("out", ())
    if method == "at":
        return _at(ufunc, *inputs)
    if outs and method == "__call__" and _overlaps_in_numba(outs[0], inputs):
        return _one_by_one(ufunc, inputs, outs[0])
    # Under `where`, the mask and the old entries of `out` are read too.
    has_where = options.get("where", True) is not True
    read_options = options.values() if has_where else [options.get("initial")]
    if not holds_trace([*inputs, *read_options]):
        return _untraced(ufunc, method, inputs, options)
    for key in options.keys() - OPTIONS:
        refuse_argument(ufunc.__name__, key, options[key])
    name, kind = _name_and_kind(ufunc, method, inputs, options.get("dtype"))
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
    kind = kind_of_dtype(dtype)
    if kind == "c":
        return array.astype(complex)
    if ufunc.__name__.startswith("logical_") and kind_of(value) != "c":
        return array
    return np.asarray(cast(array, kind_of(value), kind))


def _elementwise(
    ufunc: np.ufunc, name: str, kind: str, arrays: list[np.ndarray], options: dict[str, Any]
) -> np.ndarray:
    """The plain result of the rule `name` on plain arrays, under the option `where`."""
    result = _rule(ufunc, name, any(map(np.iscomplexobj, arrays)))(*arrays)
    if name == "matmul" and kind == "b":
        result = cast(result, "i", "b")
    if name == "reciprocal" and kind == "i":
        result = cast(result, "f", "i")
    mask = concrete(options.get("where", True))
    if mask is True:
        return result
    elsewhere = plain(options["out"][0]) if "out" in options else 0.0
    return ufuncs.where(mask, result, elsewhere)


def _along_axes(
    name: str, method: str, array: np.ndarray, selection: Any, options: dict[str, Any]
) -> np.ndarray:
    """The plain result of `reduce` or `accumulate`. `selection` is the array's traced mask."""
    is_complex = np.iscomplexobj(array)
    if method not in ("accumulate", "reduce"):
        raise RefusalError(f"{name}.{method} cannot be traced; use np.bincount or np.add.at")
    if is_complex and name != "add":
        raise RefusalError(f"{name}.{method} cannot be traced on complex values; write a loop")
    axis = options.get("axis", 0)
    if selection is not None and axis is not None and array.ndim > 1:
        raise RefusalError(UNKNOWN_SIZE)
    mask = concrete(options.get("where", True))
    if selection is not None:
        if mask is not True:
            refuse_argument(f"{name}.reduce under a mask", "where", mask, "combine the two masks")
        mask = selection

    def along(part: np.ndarray) -> np.ndarray:
        if method == "accumulate":
            return ufuncs.accumulate(name, part, axis)
        if mask is not True:
            part = ufuncs.where(mask, part, ufuncs.NEUTRAL.get(name, 0.0))
        return ufuncs.reduce(name, part, axis, keepdims=bool(options.get("keepdims")))

    result = complex_ufuncs.by_parts(along)(array) if is_complex else along(array)
    initial = options.get("initial")
    if initial is None:
        return result
    rule = complex_ufuncs.rule_of(name) if is_complex else ufuncs.rule_of(name)
    return rule(result, np.asarray(plain(initial)))


def _rule(ufunc: np.ufunc, name: str, is_complex: bool) -> ufuncs.Rule:
    """The rule of this name. A function of `scipy.special` that has none is approximated."""
    if is_complex:
        return complex_ufuncs.rule_of(name)
    if name not in ufuncs.RULES and any(ufunc is each for each in vars(scipy.special).values()):
        return partial(HOOKS["special"], ufunc)
    return ufuncs.rule_of(name)


def _name_and_kind(ufunc: np.ufunc, method: str, inputs: Any, dtype: Any) -> tuple[str, str]:
    """The rule that a ufunc follows on these kinds of input, and the kind of its result."""
    name = ufunc.__name__
    kind = kind_of(list(inputs)) if dtype is None else kind_of_dtype(dtype)
    is_sum_or_product = method in ("reduce", "accumulate") and name in ("add", "multiply")
    if kind == "b" and is_sum_or_product and dtype is None:  # NumPy counts truth values here.
        kind = "i"
    if kind == "b" and name in ("add", "subtract", "invert") and active.tape.vectorize_depth:
        active.tape.met_state_branch = True  # Each entry stands for a Python value, which counts.
        raise RefusalError("truth values are added under np.vectorize")
    if kind == "b":
        name = ON_TRUTH_VALUES.get(name, name)
    if name in ufuncs.TESTS or name.startswith("logical_"):
        return name, "b"
    if kind in "fc":
        return name, "f"
    dtypes = (np.dtype(DTYPES[kind]),) * ufunc.nin + (None,) * ufunc.nout
    return name, ufunc.resolve_dtypes(dtypes)[-1].kind


def _untraced(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    """Let NumPy compute a call that reads nothing traced. Its writes still enter the journal."""
    outs = options.get("out", ())
    concrete_options = {key: concrete(value) for key, value in options.items()}
    for out in outs:
        journal.before_array_write(plain(out))
    with np.errstate(all="ignore"):
        result = getattr(ufunc, method)(*concrete(tuple(inputs)), **concrete_options)
    for out, written in zip(outs, concrete_options.get("out", ()), strict=True):
        if written.dtype != out.dtype:
            plain(out)[...] = written
    return outs[0] if len(outs) == 1 else _in_subclass(wrap(result), inputs)


def _in_subclass(result: Any, inputs: Any) -> Any:
    """A result in the user's subclass of ndarray, if an input has one."""
    subclassed = [each for each in inputs if isinstance(each, Array) and type(each) is not Array]
    if not subclassed or not isinstance(result, Array):
        return result
    first = subclassed[0]
    if type(first).__array_wrap__ is not np.ndarray.__array_wrap__:
        return first.__array_wrap__(result)
    return in_subclass_of(result, first)


def _at(ufunc: np.ufunc, target: Any, index: Any, *values: Any) -> None:
    """`ufunc.at`, which can be traced for sums and differences at constant indices."""
    if holds_trace(index):
        raise RefusalError(AS_INDEX)
    journal.before_array_write(plain(target))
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


def _overlaps_in_numba(out: Any, inputs: Any) -> bool:
    """Whether this is an update in a Numba function whose output overlaps another input.

    Numba writes each entry before it reads the next. NumPy reads all of them first.
    """
    tape = getattr(active, "tape", None)
    if tape is None or not tape.numba_depth:
        return False
    return any(
        isinstance(each, np.ndarray)
        and each is not out
        and np.shares_memory(plain(each, selected=True), plain(out, selected=True))
        for each in inputs
    )


def _one_by_one(ufunc: np.ufunc, inputs: Any, out: Any) -> Any:
    """Apply a ufunc entry by entry in C order, as Numba does."""
    if out.ndim > 1 and out.strides[0] < out.strides[-1]:
        raise RefusalError("an update in Numba overlaps what it reads; copy the right-hand side")
    spread = [wrap(np.broadcast_to(plain(each), out.shape), kind_of(each)) for each in inputs]
    for index in np.ndindex(out.shape):
        out[index] = ufunc(*(each[index] for each in spread))
    return out


def _store(target: Any, values: np.ndarray, kind: str) -> Any:
    """Write plain values of this kind into a stand-in, and return that."""
    if target.dtype not in (np.float64, np.complex128):
        refuse_storing_in(target.dtype)
    data = plain(target, selected=True)
    journal.before_array_write(data)
    data[...] = cast(values, kind, kind_of(target))
    return target


def _common_selection(inputs: Any, method: str) -> np.ndarray | None:
    """The traced mask that selected the inputs, if any. Those without it must be single numbers."""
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
