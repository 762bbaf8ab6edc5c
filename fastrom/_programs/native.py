"""When a program gets machine code, and how the interpreter's kernels hand over to it.

It is compiled once the interpreter has spent a share of the time that compiling will take. Both
give the same numbers, so only the speed changes. Machine code is never saved or sent.
"""

import threading
from functools import partial
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from fastrom._support import llvm
from fastrom._support.batch import Batch
from fastrom._support.internals import optional
from fastrom._support.jit import IS_COMPILED, with_fallback

from .codegen import ARGUMENTS, DERIVATIVES, compiled
from .loops import Loop, loops_of
from .program import Program

# A switch is an array of three integers, which tells a bound kernel whether to interpret.
ADDRESS = 0  # of the machine code, or 0 while there is none
RUNS = 1  # the interpreter's so far
DIRECTIONS = 2  # how many one call of the machine code carries, or DERIVATIVES
NEVER = np.zeros(3, np.int64)  # the switch of a kernel that always interprets

# More directions than the first number are done in passes of the second.
MOST_DIRECTIONS = 5
DIRECTIONS_PER_PASS = 4

# Nanoseconds for each term: to interpret it, to find the loops, and to compile it in a loop's body.
INTERPRETING_NS = 1.5
FINDING_LOOPS_NS = 600
COMPILING_NS = 100_000
LEAST_WAIT_NS = 10e6
# Each of the two steps is taken once the interpreter has spent this share of its time.
SHARE = 0.6

# Beyond either of these, a program is not compiled.
MOST_TERMS = 30_000_000
MOST_WRITTEN_TERMS = 80_000  # in the bodies of its loops, counted again for each tangent


class Native:
    """A program's machine code, which is compiled on demand for each number of directions.

    `cells` is (state,): the cell of each entry. Any numbers give the same results, but the true
    ones give faster code.
    """

    def __init__(self, program: Program, cells: np.ndarray) -> None:
        self.program = program
        self.cells = cells
        self._lock = threading.Lock()
        self._n_terms = int(program.indptr[-1] - program.indptr[program.n_fixed])
        self._switches: dict[int, np.ndarray] = {}  # by their directions
        self._loops: list[Loop] | None = None
        self._code: list[llvm.MachineCode] = []  # It must outlive the switches' addresses.
        self._can_compile = IS_COMPILED and self._n_terms <= MOST_TERMS

    def __reduce__(self) -> tuple[Any, ...]:
        return Native, (self.program, self.cells)

    def switch(self, directions: int, batch: Batch) -> np.ndarray:
        """The switch for a kernel that is being bound. `directions` may be DERIVATIVES.

        The batch's upkeep then compiles the program, and sets the switch, once that pays.
        """
        if directions > MOST_DIRECTIONS:
            directions = DIRECTIONS_PER_PASS
        switch = self._switches.setdefault(directions, np.array([0, 0, directions], np.int64))
        if not switch[ADDRESS]:
            batch.upkeep.append(partial(self._compile_if_it_pays, switch))
            self._compile_if_it_pays(switch)
        return switch

    def _compile_if_it_pays(self, switch: np.ndarray) -> None:
        """Find the loops, and then compile them, each if the interpreter has run long enough."""
        if switch[ADDRESS] or not self._can_compile:
            return
        # The interpreter carries four tangents at a time, which triples the cost of the values.
        passes = 3 if switch[DIRECTIONS] else 1
        spent_ns = INTERPRETING_NS * self._n_terms * passes * int(switch[RUNS])
        if spent_ns < SHARE * (LEAST_WAIT_NS + FINDING_LOOPS_NS * self._n_terms):
            return
        if not self._lock.acquire(blocking=False):  # Another thread is at it.
            return
        try:
            if self._loops is None:
                self._loops = loops_of(self.program, self.cells)
            self._can_compile = self._loops is not None
            if self._loops and not switch[ADDRESS]:
                self._compile_loops(self._loops, switch, spent_ns)
        finally:
            self._lock.release()

    def _compile_loops(self, loops: list[Loop], switch: np.ndarray, spent_ns: float) -> None:
        """Give the switch its machine code, unless that would take too long to make."""
        directions = int(switch[DIRECTIONS])
        # The machine code has instructions for the value, and again for each tangent.
        copies = 2 if directions == DERIVATIVES else 1 + directions
        n_written = copies * sum(loop.sources.size for loop in loops)
        if n_written > MOST_WRITTEN_TERMS or spent_ns < SHARE * COMPILING_NS * n_written:
            return
        with optional("machine code for programs"):
            code = compiled(self.program, loops, directions)
            self._code.append(code)
            switch[ADDRESS] = code.address
        self._can_compile = bool(switch[ADDRESS])


@intrinsic
def _call(_: Any, address: Any, arguments: Any) -> Any:
    """Call the function at `address`. `arguments` are contiguous arrays and integers: ARGUMENTS."""

    def generate(context: Any, builder: Any, signature: Any, registers: Any) -> Any:
        from llvmlite import ir

        function_address, packed_arguments = registers
        c_arguments = []
        for position, kind in zip(range(len(ARGUMENTS)), signature.args[1], strict=True):
            value = builder.extract_value(packed_arguments, position)
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            c_arguments.append(value)
        function_type = ir.FunctionType(ir.VoidType(), [value.type for value in c_arguments])
        builder.call(builder.inttoptr(function_address, function_type.as_pointer()), c_arguments)
        return context.get_dummy_value()

    return types.void(address, arguments), generate


def _call_and_confirm(address: int, arguments: tuple[Any, ...]) -> bool:
    _call(address, arguments)
    return True


# It returns whether the code has run. If not, the interpreter must do the work.
call_native = with_fallback(
    "calls of programs' machine code", _call_and_confirm, lambda address, arguments: False
)
