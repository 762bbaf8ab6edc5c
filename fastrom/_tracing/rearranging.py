"""NumPy's functions that only move entries. NumPy itself does that, on the traced entries too."""

from typing import Any

import numpy as np

from . import journal
from .arguments import Function, refuse_argument
from .functions import as_array
from .handlers import RefusalError
from .scalars import AS_INDEX
from .standins import (
    KINDS,
    cast,
    concrete,
    holds_trace,
    kind_of,
    kind_of_dtype,
    plain,
    refuse_storing_in,
    wrap,
)

# These move the entries of their first argument, or look at its shape.
NAMES = (
    "append", "array_split", "atleast_1d", "atleast_2d", "atleast_3d", "block", "broadcast_arrays",
    "broadcast_to", "column_stack", "concatenate", "copy", "delete", "diag", "diagflat", "diagonal",
    "dsplit", "dstack", "empty_like", "expand_dims", "flip", "fliplr", "flipud", "hsplit", "hstack",
    "insert", "iscomplexobj", "isrealobj", "matrix_transpose", "meshgrid", "moveaxis", "ndim",
    "ones_like", "ravel", "real", "repeat", "reshape", "resize", "roll", "rollaxis", "rot90",
    "shape", "size", "sliding_window_view", "split", "squeeze", "stack", "swapaxes", "take",
    "take_along_axis", "tile", "transpose", "tril", "triu", "unstack", "vsplit", "vstack",
    "zeros_like", "as_strided", "fill_diagonal", "result_type", "shares_memory", "may_share_memory",
    "compress", "imag", "fftshift", "ifftshift",
)  # fmt: skip
# These give one result for each argument.
ONE_RESULT_EACH = ("atleast_1d", "atleast_2d", "atleast_3d", "broadcast_arrays", "meshgrid")
# Which arguments hold values, if not the first alone. The others are indices or sizes.
VALUE_ARGUMENTS = {
    **dict.fromkeys(
        (*ONE_RESULT_EACH, "append", "fill_diagonal", "result_type", "shares_memory"), slice(None)
    ),
    "may_share_memory": slice(None),
    "compress": slice(1, 2),
    "insert": slice(0, 3, 2),
}


def rearrange(function: Function, /, *arguments: Any, **options: Any) -> Any:
    """The rule for all of `NAMES`: call the function on plain data, and keep the values' kind."""
    name = function.__name__
    positions = range(len(arguments))[VALUE_ARGUMENTS.get(name, slice(1))]
    values = [arguments[i] for i in positions]
    settings = [each for i, each in enumerate(arguments) if i not in positions]
    if holds_trace([*settings, *options.values()]):
        raise RefusalError(AS_INDEX)
    kind = kind_of(values if name == "append" else values[0])
    if name in ("insert", "fill_diagonal"):
        values = _in_first_kind(name, *values)
    dtype = options.get("dtype")
    if dtype is not None:
        kind = kind_of_dtype(dtype)
        if holds_trace(values):
            options["dtype"] = _storage(name, dtype, kind_of(values[0]))
    if name == "empty_like":  # Old memory may hold what looks like a traced value.
        function = np.zeros_like
    if name == "fill_diagonal":
        journal.before_array_write(plain(values[0]))
    plain_arguments = [concrete(each) for each in arguments]
    for position, value in zip(positions, values, strict=True):
        plain_arguments[position] = plain(value)
    with np.errstate(all="ignore"):
        options = {key: concrete(value) for key, value in options.items()}
        result = function(*plain_arguments, **options)
    if name in ONE_RESULT_EACH and len(values) > 1:
        return tuple(wrap(each, kind_of(value)) for each, value in zip(result, values, strict=True))
    return wrap(result, kind)


def _in_first_kind(name: str, target: Any, value: Any) -> list[Any]:
    """An array, and a value that is to be stored in it, cast to the array's kind."""
    kind = kind_of(target)
    if holds_trace(value) and as_array(target).dtype.kind not in "fc":
        if name == "fill_diagonal":
            refuse_storing_in(target.dtype)
        target = np.asarray(plain(target), float)
    return [target, cast(plain(value), kind_of(value), kind)]


def _storage(name: str, dtype: Any, value_kind: str) -> Any:
    """The dtype that holds a result of `dtype`, if its entries may be traced."""
    kind = kind_of_dtype(dtype)
    if name.endswith("_like"):
        return {"c": complex, "f": float}.get(kind, dtype)
    if KINDS.index(kind) < KINDS.index(value_kind):
        refuse_argument(name, "dtype", np.dtype(dtype).name, "use floats")
    return complex if kind == "c" else float
