"""Progress bars."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(total: int, unit: str, **options: Any) -> tqdm:
    # A log file keeps every redraw, so it gets few.
    on_screen = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
    return tqdm(total=total, unit=unit, mininterval=0.1 if on_screen else 10, **options)
