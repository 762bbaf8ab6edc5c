"""The innermost loop of a solve, which runs from Python at first and then from machine code.

    repeat:
        for operation in operations:
            operation()
    until advance() != AGAIN

Passing a kernel its arrays from Python takes longer than a reduced step does. So once the loop has
run for a while, its kernels' arguments are packed into a table, and machine code calls one kernel
after another. It comes back to Python only for what is no kernel, such as onnxruntime or a user's
function. The results are the same either way: `Dispatcher._run_in_python` is all that it means.
"""

import ctypes
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from . import llvm
from .batch import Operation
from .internals import as_words, optional
from .jit import IS_COMPILED, Call
from .kernel_calls import check_calling_convention, packed_call

# So many iterations in Python take as long as packing the operations of one dispatcher,
ITERATIONS_BEFORE_PACKING = 40
# and so many as compiling the machine code that all dispatchers share.
ITERATIONS_BEFORE_COMPILING = 1500
# About the longest that `Dispatcher.run` takes, so that Python notices Ctrl-C.
RETURN_SECONDS = 0.02

# The test of a `Choice` gives 0, 1 or 2, and so does `advance`.
N_OUTCOMES = 3
AGAIN = 1


@dataclass(frozen=True)
class Choice:
    """An operation that runs the branch whose number its test gives."""

    test: Operation
    branches: Sequence[Sequence[Operation]]

    def __call__(self) -> None:
        for operation in self.branches[self.test()]:
            operation()


class Dispatcher:
    """Runs `operations` and then a kernel `advance`, for as long as that returns AGAIN."""

    total_iterations = 0  # in Python, by all dispatchers of this process

    def __init__(self, operations: list[Operation]) -> None:
        self.operations = operations
        self._iterations = 0  # in Python
        self._iterations_per_run = 1
        self._packed: _PackedLoop | None = None
        self._may_pack = IS_COMPILED

    def run(self, advance: Call) -> int:
        """Iterate for a short while. Returns the last result of `advance`, which may be AGAIN."""
        if (
            self._may_pack
            and self._iterations >= ITERATIONS_BEFORE_PACKING
            and Dispatcher.total_iterations >= ITERATIONS_BEFORE_COMPILING
        ):
            self._pack(advance)

        began = time.perf_counter()
        if self._packed is None:
            status = self._run_in_python(advance)
        else:
            status = self._packed.run(advance, self._iterations_per_run)

        if status == AGAIN:
            if time.perf_counter() - began < RETURN_SECONDS / 4:
                self._iterations_per_run *= 4
            else:
                self._iterations_per_run = max(3 * self._iterations_per_run // 4, 1)
        return status

    def _run_in_python(self, advance: Call) -> int:
        """The loop itself. It also counts the iterations that packing would have sped up."""
        self._iterations_per_run = min(self._iterations_per_run, ITERATIONS_BEFORE_PACKING)
        status = AGAIN
        iterations = 0
        while status == AGAIN and iterations < self._iterations_per_run:
            for operation in self.operations:
                operation()
            status = advance()
            iterations += 1
        # Without a kernel among the operations, packing has little to gain.
        if any(isinstance(operation, Call | Choice) for operation in self.operations):
            self._iterations += iterations
            Dispatcher.total_iterations += iterations
        return status

    def _pack(self, advance: Call) -> None:
        """Try once to move to machine code. If that fails, the loop stays in Python."""
        self._may_pack = False
        with optional("machine code between kernels"):
            check_calling_convention()
            self._packed = _PackedLoop(self.operations, advance)


class _PackedLoop:
    """The loop as a table of calls, which machine code walks through.

    The table has a row for each operation, for each test of a `Choice`, and last for `advance`:

        column 0     the address of code that calls the kernel, or 0 if Python must make the call
        column 1     the address of the kernel's packed arguments
        columns 2-4  the next row, for each outcome of the call

    A next row of -1 - status ends an iteration, in which `advance` gave that status.
    """

    def __init__(self, operations: list[Operation], advance: Call) -> None:
        # These three have an entry for each row.
        self._calls: list[Operation] = []
        self._next_rows: list[list[int]] = []
        self._is_test: list[bool] = []
        self._add_rows([*operations, advance], continuation=0)
        self._next_rows[-1] = [-1 - status for status in range(N_OUTCOMES)]
        self._is_test[-1] = True

        self._table = np.zeros((len(self._calls), 2 + N_OUTCOMES), np.int64)
        self._table[:, 2:] = self._next_rows
        self._words: list[np.ndarray] = []  # each kernel's packed arguments
        for row, call, is_test in zip(self._table, self._calls, self._is_test, strict=True):
            if isinstance(call, Call):
                address, words = packed_call(call, keeps_result=is_test)
                self._words.append(words)
                row[:2] = address, words.ctypes.data

        self._advance = advance
        word_counts = [len(as_words(argument)) for argument in advance.args]
        self._argument_ends = np.cumsum(word_counts).tolist()
        self._iterations_left = ctypes.c_int64()
        # Threads that ask at once each get their own code, and the cache keeps only one alive.
        self._walk, self._code = _table_walker()

    def run(self, advance: Call, iterations: int) -> int:
        """Do at most so many iterations, and return the last result of `advance`."""
        if advance is not self._advance:
            self._repack(advance)
        self._iterations_left.value = iterations
        # The loop below runs at each call of onnxruntime, so it looks up no attribute.
        calls = self._calls
        next_rows = self._next_rows
        is_test = self._is_test
        walk = self._walk
        table = self._table.ctypes.data
        iterations_left = ctypes.addressof(self._iterations_left)

        row = walk(table, 0, iterations_left)
        while row >= 0:
            # A kernel that has raised comes here too, and raises again where Python can see it.
            outcome = calls[row]()
            row = next_rows[row][outcome if is_test[row] else 0]
            if row >= 0:
                row = walk(table, row, iterations_left)
        return -1 - row

    def _add_rows(self, operations: Sequence[Operation], continuation: int) -> None:
        """Append the rows of a sequence, whose last operation leads to the row `continuation`."""
        for position, operation in enumerate(operations):
            if position + 1 < len(operations):
                derived_from_mus = len(self._calls) + _row_count(operation)
            else:
                derived_from_mus = continuation
            next_rows = [derived_from_mus] * N_OUTCOMES
            self._next_rows.append(next_rows)
            self._is_test.append(isinstance(operation, Choice))
            if not isinstance(operation, Choice):
                self._calls.append(operation)
                continue
            self._calls.append(operation.test)
            for outcome, branch in enumerate(operation.branches):
                if branch:
                    next_rows[outcome] = len(self._calls)
                    self._add_rows(branch, derived_from_mus)

    def _repack(self, advance: Call) -> None:
        """Take the same kernel with other arguments, and pack only those that have changed."""
        for new, old, end in zip(
            advance.args, self._advance.args, self._argument_ends, strict=True
        ):
            if new is not old:
                words = as_words(new)
                self._words[-1][end - len(words) : end] = words
        self._advance = advance
        self._calls[-1] = advance


def _row_count(operation: Operation) -> int:
    if not isinstance(operation, Choice):
        return 1
    return 1 + sum(_row_count(inner) for branch in operation.branches for inner in branch)


# It makes the calls of a `_PackedLoop` from the row `first` on. It returns the row that Python must
# call, or -1 - status when the loop has ended or no iterations are left.
_TABLE_WALKER = f"""
define i64 @main(i64* %table, i64 %first, i64* %iterations_left) {{
entry:
  br label %read_row
read_row:
  %index = phi i64 [%first, %entry], [%next, %check_end], [0, %count_iteration]
  %offset = mul i64 %index, {2 + N_OUTCOMES}
  %row = getelementptr i64, i64* %table, i64 %offset
  %address = load i64, i64* %row
  %is_python = icmp eq i64 %address, 0
  br i1 %is_python, label %return_to_python, label %call_kernel
call_kernel:
  %caller = inttoptr i64 %address to i64 (i64)*
  %words_entry = getelementptr i64, i64* %row, i64 1
  %words = load i64, i64* %words_entry
  %outcome = call i64 %caller(i64 %words)
  %raised = icmp ugt i64 %outcome, {N_OUTCOMES - 1}
  br i1 %raised, label %return_to_python, label %choose_next
choose_next:
  %column = add i64 %outcome, 2
  %next_entry = getelementptr i64, i64* %row, i64 %column
  %next = load i64, i64* %next_entry
  %is_again = icmp eq i64 %next, {-1 - AGAIN}
  br i1 %is_again, label %count_iteration, label %check_end
check_end:
  %is_end = icmp slt i64 %next, 0
  br i1 %is_end, label %return_status, label %read_row
count_iteration:
  %before = load i64, i64* %iterations_left
  %left = sub i64 %before, 1
  store i64 %left, i64* %iterations_left
  %none_left = icmp slt i64 %left, 1
  br i1 %none_left, label %return_status, label %read_row
return_to_python:
  ret i64 %index
return_status:
  ret i64 %next
}}
"""


@cache
def _table_walker() -> tuple[Callable[[int, int, int], int], llvm.MachineCode]:
    """The compiled `_TABLE_WALKER`, and the owner of its code, which the caller must keep."""
    code = llvm.MachineCode(_TABLE_WALKER)
    word = ctypes.c_int64
    return ctypes.CFUNCTYPE(word, word, word, word)(code.address), code
