"""Progress bars, and word of the compiling that a first run waits for."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

_kernels = count(1)


def on_screen() -> bool:
    return getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules


@contextmanager
def compiling() -> Iterator[None]:
    """A line on the screen says so. The collector rests, or it would add a tenth to the wait."""
    line = f"fastrom compiles its kernels on first use, and keeps them: {next(_kernels)}"
    is_shown, collects = on_screen(), gc.isenabled()
    if is_shown:
        print(line, end="\r", file=sys.stderr, flush=True)
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()
        if is_shown:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)


def progress_bar(total: float, unit: str, shown: bool, **options: Any) -> Any:
    if not shown:  # Even a disabled tqdm starts a thread, which a host program would see.
        return _NoBar()
    from tqdm import tqdm

    # A log file keeps every redraw, so it gets few.
    return tqdm(total=total, unit=unit, mininterval=0.1 if on_screen() else 10, **options)


class _NoBar:
    def __enter__(self) -> "_NoBar":
        return self

    def _ignore(self, *_: Any, **__: Any) -> None:
        pass

    __exit__ = update = set_postfix_str = _ignore
