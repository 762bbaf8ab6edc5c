"""Operations that run round and round, at first from Python and then without it.

Passing a kernel its arrays from Python takes longer than a reduced step does. Once a cycle has run
for a while, its kernels' arguments are packed, and machine code calls one after another. It comes
back to Python only for what is no kernel, such as onnxruntime or a user's function.
"""

import ctypes
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from . import llvm
from .batch import Operation
from .internals import as_words, native_entry, optional
from .jit import IS_COMPILED, Call, bind, kernel

# Laps in Python that take as long as packing one cycle, and as compiling the callers of all.
OWN_LAPS, ALL_LAPS = 40, 1500
BURST_SECONDS = 0.02  # between looks at Ctrl-C
AGAIN, OUTCOMES = 1, 3  # A test gives 0, 1 or 2.
PAUSED = -1 - AGAIN  # A place below zero stands for the digest's result.

# A row of the table is a caller or 0, its arguments, and the next row for each outcome.
_FOLLOW = f"""
define i64 @main(i64* %table, i64 %first, i64* %laps) {{
entry:
  br label %look
look:
  %at = phi i64 [%first, %entry], [%next, %goes_on], [0, %wraps]
  %offset = mul i64 %at, {2 + OUTCOMES}
  %row = getelementptr i64, i64* %table, i64 %offset
  %address = load i64, i64* %row
  %is_python = icmp eq i64 %address, 0
  br i1 %is_python, label %leaves, label %calls
calls:
  %caller = inttoptr i64 %address to i64 (i64)*
  %second = getelementptr i64, i64* %row, i64 1
  %words = load i64, i64* %second
  %outcome = call i64 %caller(i64 %words)
  %raised = icmp ugt i64 %outcome, {OUTCOMES - 1}
  br i1 %raised, label %leaves, label %chooses
chooses:
  %column = add i64 %outcome, 2
  %place = getelementptr i64, i64* %row, i64 %column
  %next = load i64, i64* %place
  %is_lap = icmp eq i64 %next, {PAUSED}
  br i1 %is_lap, label %wraps, label %goes_on
goes_on:
  %is_end = icmp slt i64 %next, 0
  br i1 %is_end, label %ends, label %look
wraps:
  %before = load i64, i64* %laps
  %left = sub i64 %before, 1
  store i64 %left, i64* %laps
  %is_spent = icmp slt i64 %left, 1
  br i1 %is_spent, label %ends, label %look
leaves:
  ret i64 %at
ends:
  ret i64 %next
}}
"""


@dataclass(frozen=True)
class Choice:
    """Runs the branch whose number the test gives."""

    test: Operation
    branches: Sequence[Sequence[Operation]]

    def __call__(self) -> None:
        for operation in self.branches[self.test()]:
            operation()


class Dispatcher:
    """`operations` and then `digest`, for as long as that gives AGAIN."""

    all_laps = 0

    def __init__(self, operations: list[Operation]) -> None:
        self.operations, self._laps, self._burst = operations, 0, 1
        self._packed: _Packed | None = None
        self._may_pack = IS_COMPILED

    def run(self, digest: Call) -> int:
        """Returns the digest's last result, which may be AGAIN after a while."""
        is_worn = self._laps >= OWN_LAPS and Dispatcher.all_laps >= ALL_LAPS
        if is_worn and self._may_pack:
            self._may_pack = False
            with optional("machine code between kernels"):
                _check_calling_convention()
                self._packed = _Packed(self.operations, digest)
        began = time.perf_counter()
        status = (
            self._in_python(digest) if self._packed is None else self._packed(digest, self._burst)
        )
        if status == AGAIN:
            is_short = time.perf_counter() - began < BURST_SECONDS / 4
            self._burst = 4 * self._burst if is_short else max(3 * self._burst // 4, 1)
        return status

    def _in_python(self, digest: Call) -> int:
        status, laps = AGAIN, 0
        while status == AGAIN and laps < min(self._burst, OWN_LAPS):
            for operation in self.operations:
                operation()
            status, laps = digest(), laps + 1
        self._burst = min(self._burst, OWN_LAPS)
        # Without a kernel of its own, it has little to gain.
        laps *= any(isinstance(each, Call | Choice) for each in self.operations)
        self._laps, Dispatcher.all_laps = self._laps + laps, Dispatcher.all_laps + laps
        return status


class _Packed:
    def __init__(self, operations: list[Operation], digest: Call) -> None:
        self._calls: list[Operation] = []
        self._after: list[list[int]] = []
        self._is_test: list[bool] = []
        self._add([*operations, digest], 0)
        self._after[-1], self._is_test[-1] = [-1 - status for status in range(OUTCOMES)], True
        self._table = np.zeros((len(self._calls), 2 + OUTCOMES), np.int64)
        self._table[:, 2:], self._words = self._after, list[np.ndarray]()
        for row, call, is_test in zip(self._table, self._calls, self._is_test, strict=True):
            if isinstance(call, Call):
                self._words.append(np.array(as_words(call.args), np.int64))
                code, count = _caller(call.kernel, call.func, is_test)
                if count != self._words[-1].size:
                    raise TypeError("Numba passes a kernel's arguments in another way")
                row[:2] = code.address, self._words[-1].ctypes.data
        self._digest, self._laps = digest, ctypes.c_int64()
        # Threads that ask at once each get their own code, and the cache keeps only one alive.
        self._follow, self._code = _follow()
        self._ends = np.cumsum([len(as_words(each)) for each in digest.args]).tolist()

    def _add(self, operations: Sequence[Operation], then: int) -> None:
        for i, operation in enumerate(operations):
            after = len(self._calls) + _length([operation]) if i + 1 < len(operations) else then
            row = [after] * OUTCOMES
            self._after.append(row)
            self._is_test.append(isinstance(operation, Choice))
            self._calls.append(operation.test if isinstance(operation, Choice) else operation)
            for outcome, branch in enumerate(getattr(operation, "branches", ())):
                row[outcome] = len(self._calls) if branch else after
                self._add(branch, after)

    def __call__(self, digest: Call, laps: int) -> int:
        if digest is not self._digest:
            for new, old, end in zip(digest.args, self._digest.args, self._ends, strict=True):
                if new is not old:
                    words = as_words(new)
                    self._words[-1][end - len(words) : end] = words
            self._digest = self._calls[-1] = digest
        self._laps.value, calls, after, is_test = laps, self._calls, self._after, self._is_test
        follow, table, left = self._follow, self._table.ctypes.data, ctypes.addressof(self._laps)
        at = follow(table, 0, left)
        while at >= 0:  # A kernel that has raised comes here too, and does so again.
            outcome = calls[at]()
            at = after[at][outcome if is_test[at] else 0]
            at = at if at < 0 else follow(table, at, left)
        return -1 - at


def _length(operations: Sequence[Operation]) -> int:
    return sum(1 + sum(map(_length, getattr(each, "branches", ()))) for each in operations)


@cache
def _follow() -> tuple[Callable[[int, int, int], int], llvm.MachineCode]:
    code = llvm.MachineCode(_FOLLOW)
    return ctypes.CFUNCTYPE(*[ctypes.c_int64] * 4)(code.address), code


@kernel
def _checksum(parts: tuple[np.ndarray, float], number: int, raises: bool) -> int:
    """It depends on each word of its arguments, and follows no pointer."""
    if raises:
        raise ValueError
    array, factor = parts
    layout = array.size + 3 * array.itemsize + 5 * array.shape[0] + 7 * array.shape[1]
    layout += 11 * array.strides[0] + 13 * array.strides[1]
    return np.int64(array.ctypes.data) + layout + int(factor * number)


@cache
def _check_calling_convention() -> None:
    """Raise unless a kernel does the same with packed words as with arguments from Python."""
    parts = np.zeros((7, 10))[:, ::2], 2.5
    for raises in False, True:
        call = bind(_checksum, parts, 1000, raises)
        words = np.array(as_words(call.args), np.int64)
        code, count = _caller(call.kernel, call.func, True)
        function = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(code.address)
        expected = -1 if raises else call()
        if count != words.size or function(words.ctypes.data) != expected:
            raise TypeError("Numba passes a kernel's arguments in another way")


_callers: dict[Any, tuple[llvm.MachineCode, int]] = {}


def _caller(function: Any, entry_point: Any, is_test: bool) -> tuple[llvm.MachineCode, int]:
    """Code that passes packed words to a kernel, and their number. It gives -1 if that raises."""
    if (key := (entry_point, is_test)) in _callers:
        return _callers[key]
    address, kinds, returns_integer = native_entry(function, entry_point)
    loads = "".join(
        f"%p{i} = getelementptr i64, i64* %words, i64 {i}\n"
        f"%q{i} = bitcast i64* %p{i} to {kind}*\n%a{i} = load {kind}, {kind}* %q{i}\n"
        for i, kind in enumerate(kinds)
    )
    text = f"""
    define i64 @main(i64* %words) {{
      %result = alloca i64, i32 8
      %exception = alloca i64
      store i64 0, i64* %result
      {loads}
      %kernel = inttoptr i64 {address} to i32 (i64*, i64*, {", ".join(kinds)})*
      %status = call i32 %kernel(i64* %result, i64* %exception,
        {", ".join(f"{kind} %a{i}" for i, kind in enumerate(kinds))})
      %given = load i64, i64* %result
      %raised = icmp sgt i32 %status, 0
      %outcome = select i1 %raised, i64 -1, i64 {"%given" if is_test and returns_integer else 0}
      ret i64 %outcome
    }}"""
    return _callers.setdefault(key, (llvm.MachineCode(text), len(kinds)))
