"""NumPy's functions that only move entries. NumPy itself does that, on the traced entries too."""

from typing import Any

import numpy as np

from . import journal
from .arguments import Function, refuse_argument
from .functions import as_array
from .handlers import RefusalError
from .scalars import AS_INDEX
from .standins import KINDS, cast, concrete, holds_trace, kind_of, plain, wrap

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
EACH_ITS_OWN = ("atleast_1d", "atleast_2d", "atleast_3d", "broadcast_arrays", "meshgrid")
# Which arguments hold values, if not the first alone. The others are indices or sizes.
VALUES = {
    **dict.fromkeys(
        (*EACH_ITS_OWN, "append", "fill_diagonal", "result_type", "shares_memory"), slice(None)
    ),
    "may_share_memory": slice(None),
    "compress": slice(1, 2),
    "insert": slice(0, 3, 2),
}


def moved(function: Function, /, *arguments: Any, **options: Any) -> Any:
    name = function.__name__
    places = range(len(arguments))[VALUES.get(name, slice(1))]
    values = [arguments[i] for i in places]
    settings = [each for i, each in enumerate(arguments) if i not in places]
    if holds_trace([*settings, *options.values()]):
        raise RefusalError(AS_INDEX)
    kind = kind_of(values if name == "append" else values[0])
    if name in ("insert", "fill_diagonal"):
        values = _in_first_kind(name, *values)
    if (dtype := options.get("dtype")) is not None:
        kind = kind_of(np.zeros(0, dtype))
        if holds_trace(values):
            options["dtype"] = _storage(name, dtype, kind_of(values[0]))
    if name == "empty_like":  # Old memory may hold what looks like a traced value.
        function = np.zeros_like
    if name == "fill_diagonal":
        journal.note_entries(plain(values[0]))
    given = [concrete(each) for each in arguments]
    for place, value in zip(places, values, strict=True):
        given[place] = plain(value)
    with np.errstate(all="ignore"):
        result = function(*given, **{key: concrete(value) for key, value in options.items()})
    if name in EACH_ITS_OWN and len(values) > 1:
        return tuple(wrap(each, kind_of(value)) for each, value in zip(result, values, strict=True))
    return wrap(result, kind)


def _in_first_kind(name: str, target: Any, value: Any) -> list[Any]:
    """An array, and what is to be stored in it as that would leave it."""
    kind = kind_of(target)
    if holds_trace(value) and as_array(target).dtype.kind not in "fc":
        if name == "fill_diagonal":
            raise RefusalError(
                f"a traced value is stored in an array of {target.dtype}; make that array float"
            )
        target = np.asarray(plain(target), float)
    return [target, cast(plain(value), kind_of(value), kind)]


def _storage(name: str, dtype: Any, own_kind: str) -> Any:
    """The dtype that holds a result of `dtype`, if its entries may be traced."""
    kind = kind_of(np.zeros(0, dtype))
    if name.endswith("_like"):
        return {"c": complex, "f": float}.get(kind, dtype)
    if KINDS.index(kind) < KINDS.index(own_kind):
        refuse_argument(name, "dtype", np.dtype(dtype).name, "use floats")
    return complex if kind == "c" else float
