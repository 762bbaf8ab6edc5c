"""Calling a Numba kernel from machine code, with its arguments packed as 64-bit words.

This rests on Numba's private calling convention. Everything here raises if that has changed, so
use it inside `internals.optional`.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np

from . import llvm
from .internals import NativeEntry, as_words, native_entry
from .jit import Call, bind, kernel

RAISED = -1  # what a caller returns if its kernel raises
_CHANGED_CONVENTION = "Numba passes a kernel's arguments in another way"
# The code that calls a kernel and its number of words, by the entry point and `keeps_result`.
_callers: dict[tuple[Any, bool], tuple[llvm.MachineCode, int]] = {}


def packed_call(call: Call, keeps_result: bool) -> tuple[int, np.ndarray]:
    """The address of a function `int64 caller(int64 *words)` that makes the call, and its words.

    The function returns the kernel's integer result if `keeps_result`, and otherwise 0.
    """
    words = np.array(as_words(call.args), np.int64)
    key = (call.func, keeps_result)
    if key not in _callers:
        entry = native_entry(call.kernel, call.func)
        code = llvm.MachineCode(_caller_text(entry, keeps_result))
        # If another thread was quicker, its code is already in use and must stay.
        _callers.setdefault(key, (code, len(entry.argument_types)))
    code, n_words = _callers[key]
    if n_words != words.size:
        raise TypeError(_CHANGED_CONVENTION)
    return code.address, words


def _caller_text(entry: NativeEntry, keeps_result: bool) -> str:
    """LLVM's text for a function that loads each word as its own type, and calls the kernel."""
    loads = "".join(
        f"%word{i} = getelementptr i64, i64* %words, i64 {i}\n"
        f"%typed{i} = bitcast i64* %word{i} to {kind}*\n"
        f"%argument{i} = load {kind}, {kind}* %typed{i}\n"
        for i, kind in enumerate(entry.argument_types)
    )
    types = ", ".join(entry.argument_types)
    arguments = ", ".join(f"{kind} %argument{i}" for i, kind in enumerate(entry.argument_types))
    result = "%returned" if keeps_result and entry.returns_integer else "0"
    return f"""
    define i64 @main(i64* %words) {{
      %result = alloca i64, i32 8
      %exception = alloca i64
      store i64 0, i64* %result
      {loads}
      %kernel = inttoptr i64 {entry.address} to i32 (i64*, i64*, {types})*
      %status = call i32 %kernel(i64* %result, i64* %exception, {arguments})
      %returned = load i64, i64* %result
      %raised = icmp sgt i32 %status, 0
      %outcome = select i1 %raised, i64 {RAISED}, i64 {result}
      ret i64 %outcome
    }}"""


@cache
def check_calling_convention() -> None:
    """Raise unless a kernel does the same with packed words as with arguments from Python."""
    array_and_factor = (np.zeros((7, 10))[:, ::2], 2.5)
    for raises in False, True:
        call = bind(_checksum, array_and_factor, 1000, raises)
        address, words = packed_call(call, keeps_result=True)
        caller = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(address)
        expected = RAISED if raises else call()
        if caller(words.ctypes.data) != expected:
            raise TypeError(_CHANGED_CONVENTION)


@kernel
def _checksum(array_and_factor: tuple[np.ndarray, float], number: int, raises: bool) -> int:
    """A number that depends on each word of the arguments. It follows no pointer."""
    if raises:
        raise ValueError
    array, factor = array_and_factor
    layout = array.size + 3 * array.itemsize + 5 * array.shape[0] + 7 * array.shape[1]
    layout += 11 * array.strides[0] + 13 * array.strides[1]
    return np.int64(array.ctypes.data) + layout + int(factor * number)
