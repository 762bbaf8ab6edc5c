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

# A switch holds the code's address or 0, the interpreter's runs so far, and the code's directions.
ADDRESS, RUNS, DIRECTIONS = range(3)
MOST_DIRECTIONS, DIRECTIONS_PER_PASS = 5, 4
# Nanoseconds for each term: to interpret it, to find the loops, and to compile it in a loop.
INTERPRETING, PLANNING, COMPILING = 1.5, 600, 100_000
LEAST_WAIT, SHARE = 10e6, 0.6
# Beyond these it is not compiled: terms of the program, and of its loops with their tangents.
MOST_TERMS, MOST_WRITTEN = 30_000_000, 80_000
NEVER = np.zeros(3, np.int64)


class Native:
    """`cells` has a number for each entry of the state. Like numbers only make the code faster."""

    def __init__(self, program: Program, cells: np.ndarray) -> None:
        self.program, self.cells, self._lock = program, cells, threading.Lock()
        self._terms = int(program.indptr[-1] - program.indptr[program.n_fixed])
        self._switches: dict[int, np.ndarray] = {}
        self._loops: list[Loop] | None = None
        self._code: list[llvm.MachineCode] = []
        self._is_hopeless = self._terms > MOST_TERMS or not IS_COMPILED

    def __reduce__(self) -> tuple[Any, ...]:
        return Native, (self.program, self.cells)

    def switch(self, directions: int, batch: Batch) -> np.ndarray:
        """For a kernel that is being bound. `directions` may be SLOPES."""
        directions = DIRECTIONS_PER_PASS if directions > MOST_DIRECTIONS else directions
        switch = self._switches.setdefault(directions, np.array([0, 0, directions], np.int64))
        if not switch[ADDRESS]:
            batch.upkeep.append(partial(self._compile_if_it_pays, switch))
            batch.upkeep[-1]()
        return switch

    def _compile_if_it_pays(self, switch: np.ndarray) -> None:
        if switch[ADDRESS] or self._is_hopeless:
            return
        directions = int(switch[DIRECTIONS])
        # The interpreter carries four tangents at a time, and the code each on its own.
        passes, planes = (
            1 + 2 * (directions != 0),
            2 if directions == DERIVATIVES else 1 + directions,
        )
        spent = INTERPRETING * self._terms * passes * int(switch[RUNS])
        if spent < SHARE * (LEAST_WAIT + PLANNING * self._terms):
            return
        if not self._lock.acquire(blocking=False):  # Another thread is at it.
            return
        try:
            self._loops = self._loops or loops_of(self.program, self.cells)
            self._is_hopeless = self._loops is None
            written = planes * sum(loop.sources.size for loop in self._loops or ())
            pays = written <= MOST_WRITTEN and spent >= SHARE * COMPILING * written
            if self._loops and pays and not switch[ADDRESS]:
                with optional("machine code for programs"):
                    self._code.append(compiled(self.program, self._loops, directions))
                    switch[ADDRESS] = self._code[-1].address
                self._is_hopeless = not switch[ADDRESS]
        finally:
            self._lock.release()


@intrinsic
def _call(_: Any, address: Any, arguments: Any) -> Any:
    """`arguments` is a tuple of contiguous arrays and then integers, as in ARGUMENTS."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        from llvmlite import ir

        values = [builder.extract_value(given[1], i) for i in range(len(ARGUMENTS))]
        words = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args[1], values, strict=True)
        ]
        kind = ir.FunctionType(ir.VoidType(), [word.type for word in words])
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), words)
        return context.get_dummy_value()

    return types.void(address, arguments), generate


def _call_and_confirm(address: int, arguments: tuple[Any, ...]) -> bool:
    _call(address, arguments)
    return True


# It returns whether the code has run. If not, the interpreter must do the work.
call_native = with_fallback(
    "calls of programs' machine code", _call_and_confirm, lambda address, arguments: False
)
