"""Timing, and where results go."""

import json
import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fastrom._files import replacing
from fastrom._parallel import cores

RESULTS = Path(__file__).parent / "results"
FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def median_seconds(function: Callable[[], Any], budget: float = 2.0, most: int = 41) -> float:
    """The median of as many calls as fit `budget` seconds, and at least one."""
    seconds: list[float] = []
    while not seconds or (sum(seconds) < budget and len(seconds) < most):
        began = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds)


def read_results(name: str) -> dict[str, Any]:
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def write_results(name: str, results: dict[str, Any]) -> None:
    RESULTS.mkdir(exist_ok=True)
    rounded = json.loads(json.dumps(results), parse_float=lambda text: float(f"{float(text):.4g}"))
    rounded["machine"] = f"{platform.machine()}, {cores()} cores"
    with replacing(RESULTS / f"{name}.json") as temporary:
        temporary.write_text(json.dumps(rounded, indent=1) + "\n")
