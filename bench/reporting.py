"""Timing, and where results go."""

import argparse
import json
import multiprocessing
import platform
import re
import statistics
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from fastrom import FastromWarning, field_errors
from fastrom._support.executors import cores
from fastrom._support.paths import replacing

CACHE = Path(__file__).parent / "cache"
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


def alternate(*functions: Callable[[], Any], rounds: int = 5) -> np.ndarray:
    """Mean seconds by (function, round).

    The machine's speed drifts, so the functions take turns, and a quick one is repeated for
    about as long as the slowest takes, up to three seconds.
    """
    seconds, window = np.zeros((len(functions), rounds)), 0.7
    for turn, i in np.ndindex(rounds, len(functions)):
        began, calls = time.perf_counter(), 0
        while time.perf_counter() - began < window:
            functions[i]()
            calls += 1
        seconds[i, turn] = (time.perf_counter() - began) / calls
        window = min(max(window, 0.7 * seconds[i, turn]), 3.0)
    return seconds


def field_error(states: np.ndarray, truth: np.ndarray, n_channels: int) -> float:
    """Of the worst channel, for plain arrays."""
    return max(
        field_errors(states[:, c::n_channels], truth[:, c::n_channels])["state"]
        for c in range(n_channels)
    )


def read_results(name: str) -> dict[str, Any]:
    path = RESULTS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def write_results(name: str, results: dict[str, Any]) -> None:
    RESULTS.mkdir(exist_ok=True)
    rounded = json.loads(json.dumps(results), parse_float=lambda text: float(f"{float(text):.4g}"))
    rounded["machine"] = f"{platform.machine()}, {cores()} cores"
    with replacing(RESULTS / f"{name}.json") as temporary:
        temporary.write_text(json.dumps(rounded, indent=1) + "\n")


def run_parts(name: str, description: str, functions: list[Callable[[], dict[str, Any]]]) -> None:
    """The command line of a benchmark whose parts can run separately."""
    parts = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    warnings.simplefilter("ignore", FastromWarning)
    for part in parser.parse_args().parts:
        record(name, part, parts[part](), merge=False)


def run_cases(name: str, description: str, cases: Iterable[str], build: Any, times: Any) -> None:
    """The command line of a benchmark that reduces each case, and then times the result."""
    parts = {"build": build, "times": lambda case, _: times(case)}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--budget", type=float, default=300)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", FastromWarning)
    CACHE.mkdir(exist_ok=True)
    for case in arguments.cases:
        for part in arguments.parts:
            record(name, case, parts[part](case, arguments.budget))


def record(name: str, key: str, found: dict[str, Any], merge: bool = True) -> None:
    results = read_results(name)
    write_results(name, results | {key: (results.get(key, {}) if merge else {}) | found})
    rounded = read_results(name)[key]
    print(key, *(f"  {each}: {rounded[each]}" for each in found), sep="\n", flush=True)


def processes(count: int | None) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def _with_peak(function: Callable[[Any], Any], argument: Any) -> dict[str, Any]:
    seconds = function(argument)
    # Unlike getrusage, this does not inherit the parent's peak.
    peak = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]
    return {"seconds": seconds, "peak GB": int(peak) * 1024 / 1e9}


def in_a_new_process(function: Callable[[Any], Any], argument: Any) -> dict[str, Any]:
    with processes(1) as pool:
        return pool.submit(_with_peak, function, argument).result()
