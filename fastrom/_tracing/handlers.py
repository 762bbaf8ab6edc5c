"""Whether the user's code would catch an exception, and so take a way that a trace cannot see."""

import dis
import sys
import threading
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FrameType
from typing import Any

from fastrom._support.errors import TraceError

from .origins import is_users

ANYTHING = frozenset({"Exception", "BaseException"})
DOMAIN_ERRORS = ANYTHING | {"ValueError", "OverflowError", "ArithmeticError"}
DIVISION_ERRORS = ANYTHING | {"ZeroDivisionError", "ArithmeticError"}
active = threading.local()


class RefusalError(TraceError):
    """Stands even if an `except` of the user's swallows it."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.place: tuple[str, int] | None = None
        if (record := getattr(active, "tape", None)) and (frame := catching(sys._getframe())):
            self.place = frame.f_code.co_filename, frame.f_lineno
            record.swallowed = record.swallowed or self


def is_deliberate(error: BaseException) -> bool:
    """Whether the user's own `raise`, `assert` or `exit` ended the run."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    return isinstance(error, SystemExit) or (
        last is not None
        and is_users(last.tb_frame)
        and last.tb_frame.f_code.co_code[last.tb_lasti] == dis.opmap["RAISE_VARARGS"]
    )


def catching(frame: FrameType | None, names: frozenset[str] | None = None) -> FrameType | None:
    """The innermost frame of the traced run that stands in a `try` for one of these errors."""
    while frame is not None and frame is not getattr(active, "entry", None):
        code = frame.f_code
        if code.co_exceptiontable and is_users(frame):
            for is_bare in _handlers(code, frame.f_lasti):
                if is_bare or names is None or not names.isdisjoint(code.co_names):
                    return frame
        frame = frame.f_back
    return None


def refuse_if_caught(names: frozenset[str], what: str) -> None:
    if catching(sys._getframe(), names):
        raise RefusalError(
            f"{what} raises for some values, and an `except` then takes another way; test the "
            "value with `if` or np.where instead"
        )


@lru_cache(4096)
def _handlers(code: CodeType, offset: int) -> tuple[bool, ...]:
    """For each `except` around an instruction, whether it names no error."""
    bytecode: Any = dis.Bytecode(code)
    steps, found = list(bytecode), []
    for target in _targets(bytecode.exception_entries, offset):
        after = [step.opname for step in steps if step.offset >= target]
        if after[0] != "PUSH_EXC_INFO":
            continue
        deciding = next(name for name in after if name in ("CHECK_EXC_MATCH", "POP_TOP", "RERAISE"))
        if after[1] == "WITH_EXCEPT_START":
            found += [False] * ("suppress" in code.co_names)
        elif after[1] == "POP_TOP" or deciding == "CHECK_EXC_MATCH":
            found.append(after[1] == "POP_TOP")
    return tuple(found)


def _targets(entries: list[Any], offset: int) -> Iterator[int]:
    for _ in entries:
        if (entry := next((e for e in entries if e.start <= offset < e.end), None)) is None:
            return
        yield (offset := entry.target)
