"""Compare many problems, and list those that fail.

python -m tests.end_to_end 8 400
"""

import sys
import tempfile
import traceback
from collections import Counter, defaultdict
from pathlib import Path

from .agreement import LIMITS, compared
from .problems import Problem

TIME_BUDGET = 20  # Now and then it runs out, which is worth trying too.


def sweep(seeds):
    """Returns the number of problems that failed."""
    largest = defaultdict(float)
    tally = Counter()
    for problem in map(Problem.drawn, seeds):
        try:
            with tempfile.TemporaryDirectory() as folder:
                found, rom = compared(problem, Path(folder), TIME_BUDGET)
        except Exception:
            tally["failed"] += 1
            print(f"FAILED {problem}\n{traceback.format_exc(limit=-4)}", flush=True)
            continue
        report = getattr(rom, "report", None)
        if report is not None and not report.met:
            tally["missed their tolerance, and said so"] += 1
            print(f"missed {problem}\n    {report.error:.1e}: {report.advice}", flush=True)
        beyond = {name: value for name, value in found.items() if not value <= LIMITS[name]}
        tally["failed" if beyond else "passed"] += 1
        if beyond:
            print(f"FAILED {problem}\n    {rom!r}\n    {beyond}", flush=True)
        for name, value in found.items():
            largest[name] = max(largest[name], value)
    for name, value in largest.items():
        print(f"{name:40} at most {value:.1e}, of {LIMITS[name]:.0e}")
    print(dict(tally))
    return tally["failed"]


if __name__ == "__main__":
    sys.exit(sweep(range(*map(int, sys.argv[1:]))) > 0)
