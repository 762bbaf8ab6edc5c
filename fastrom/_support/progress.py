"""Progress bars."""

import sys
from typing import Any


def progress_bar(total: float, unit: str, shown: bool, **options: Any) -> Any:
    if not shown:  # Even a disabled tqdm starts a thread, which a host program would see.
        return _NoBar()
    from tqdm import tqdm

    # A log file keeps every redraw, so it gets few.
    on_screen = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
    return tqdm(total=total, unit=unit, mininterval=0.1 if on_screen else 10, **options)


class _NoBar:
    def __enter__(self) -> "_NoBar":
        return self

    def _ignore(self, *_: Any, **__: Any) -> None:
        pass

    __exit__ = update = set_postfix_str = _ignore
