"""What a strategy is, and what it is given."""

from collections.abc import Callable
from typing import NamedTuple

from fastrom._offline.reduction.candidates import Shortlist
from fastrom._offline.reduction.evidence import Evidence
from fastrom._offline.reduction.runs import Runs
from fastrom._offline.reduction.task import Task
from fastrom._support.executors import cores


class Search(NamedTuple):
    task: Task
    runs: Runs
    evidence: Evidence
    shortlist: Shortlist


class Strategy(NamedTuple):
    applies: Callable[[Search], bool]  # It may look at what earlier strategies have found.
    propose: Callable[[Search], None]  # It hands each candidate to `Shortlist.consider`.


def pays(cost: float, runs: Runs) -> bool:
    """Whether a model of this cost, in nanoseconds, could be faster than the full one."""
    return runs.task.decisions.settle(
        f"pays at {cost:.2g}", not cost * 1e-9 > runs.seconds_each * cores()
    )
