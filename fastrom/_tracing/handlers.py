"""Refusals, and the user's exception handlers.

An operation that raises for some values does not raise on a stand-in. If the user's code would
catch that error, it has a path that a trace cannot see, and must be refused. The handlers are found
in the bytecode of the frames that are running.
"""

import dis
import sys
import threading
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FrameType
from typing import Any

from fastrom._support.errors import TraceError

from .origins import is_users

# The names by which an `except` can catch each kind of error.
ANYTHING = frozenset({"Exception", "BaseException"})
DOMAIN_ERRORS = ANYTHING | {"ValueError", "OverflowError", "ArithmeticError"}
DIVISION_ERRORS = ANYTHING | {"ZeroDivisionError", "ArithmeticError"}

# This thread's trace: its `tape`, and the frame `entry` from which the user's code is called.
active = threading.local()


class RefusalError(TraceError):
    """An operation cannot be traced.

    The tape keeps a refusal that is raised inside a `try` of the user's, so that the refusal stands
    even if the `except` swallows it.
    """

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.place: tuple[str, int] | None = None  # a file and a line
        tape = getattr(active, "tape", None)
        if tape is None:
            return
        frame = catching_frame(sys._getframe())
        if frame is not None:
            self.place = frame.f_code.co_filename, frame.f_lineno
            tape.swallowed = tape.swallowed or self


def is_deliberate(error: BaseException) -> bool:
    """Whether the user's own `raise`, `assert` or `exit` ended the run."""
    if isinstance(error, SystemExit):
        return True
    last = error.__traceback__
    if last is None:
        return False
    while last.tb_next is not None:
        last = last.tb_next
    frame = last.tb_frame
    return is_users(frame) and frame.f_code.co_code[last.tb_lasti] == dis.opmap["RAISE_VARARGS"]


def catching_frame(
    frame: FrameType | None, names: frozenset[str] | None = None
) -> FrameType | None:
    """The user's innermost frame in the traced run that is in a `try` for one of these errors.

    Without `names`, any `try` counts. An error counts as caught if the frame's code mentions it.
    """
    while frame is not None and frame is not getattr(active, "entry", None):
        code = frame.f_code
        if code.co_exceptiontable and is_users(frame):
            for is_bare in _handlers(code, frame.f_lasti):
                if is_bare or names is None or not names.isdisjoint(code.co_names):
                    return frame
        frame = frame.f_back
    return None


def refuse_if_caught(names: frozenset[str], what: str) -> None:
    """Refuse the operation `what`, if the user's code would catch an error with such a name."""
    if catching_frame(sys._getframe(), names):
        raise RefusalError(
            f"{what} raises for some values, and an `except` then takes another way; test the "
            "value with `if` or np.where instead"
        )


@lru_cache(4096)
def _handlers(code: CodeType, offset: int) -> tuple[bool, ...]:
    """For each `except` or `suppress` around an instruction, whether it names no error."""
    bytecode: Any = dis.Bytecode(code)
    instructions = list(bytecode)
    are_bare = []
    for target in _handler_offsets(bytecode.exception_entries, offset):
        opnames = [each.opname for each in instructions if each.offset >= target]
        if opnames[0] != "PUSH_EXC_INFO":  # Python's own cleaning up
            continue
        # The first of these tells `except SomeError` from `finally`.
        telling = next(op for op in opnames if op in ("CHECK_EXC_MATCH", "POP_TOP", "RERAISE"))
        if opnames[1] == "WITH_EXCEPT_START":
            if "suppress" in code.co_names:
                are_bare.append(False)
        elif opnames[1] == "POP_TOP":
            are_bare.append(True)
        elif telling == "CHECK_EXC_MATCH":
            are_bare.append(False)
    return tuple(are_bare)


def _handler_offsets(entries: list[Any], offset: int) -> Iterator[int]:
    """Where an exception table sends an error at `offset`, from the innermost handler outwards."""
    for _ in entries:
        entry = next((each for each in entries if each.start <= offset < each.end), None)
        if entry is None:
            return
        offset = entry.target
        yield offset
