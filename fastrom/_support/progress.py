"""Progress bars, and the notice that a first run is compiling."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

_compilations = count(1)


def on_screen() -> bool:
    """Whether a person is likely to see standard error: on a terminal, or in a notebook."""
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return is_terminal or "ipykernel" in sys.modules


@contextmanager
def compiling() -> Iterator[None]:
    """Show a line on the screen while a kernel is compiled.

    The garbage collector is paused meanwhile, or it would add a tenth to the wait.
    """
    line = f"fastrom compiles its kernels on first use, and keeps them: {next(_compilations)}"
    is_shown = on_screen()
    was_collecting = gc.isenabled()
    if is_shown:
        print(line, end="\r", file=sys.stderr, flush=True)
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
        if is_shown:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)


def progress_bar(total: float, unit: str, shown: bool, **options: Any) -> Any:
    """A tqdm bar with these options, or a stand-in that shows nothing."""
    if not shown:  # Even a disabled tqdm starts a thread, which a host program would see.
        return _NoBar()
    from tqdm import tqdm

    # A log file keeps every redraw, so it gets few.
    return tqdm(total=total, unit=unit, mininterval=0.1 if on_screen() else 10, **options)


class _NoBar:
    """The methods of a tqdm bar that fastrom uses, each doing nothing."""

    def __enter__(self) -> "_NoBar":
        return self

    def _ignore(self, *_: Any, **__: Any) -> None:
        pass

    __exit__ = _ignore
    update = _ignore
    set_postfix_str = _ignore
