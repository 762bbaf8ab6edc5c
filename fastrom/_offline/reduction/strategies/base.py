"""What a strategy is, and what it is given."""

from collections.abc import Callable
from typing import NamedTuple

from fastrom._offline.reduction.candidates import Shortlist
from fastrom._offline.reduction.evidence import Evidence
from fastrom._offline.reduction.runs import Runs
from fastrom._offline.reduction.task import Task
from fastrom._support.executors import cores

# Speed-ups that end the search: in any case, and if decoding the states takes longer than solving.
FAST_ENOUGH, WORTH_A_SEARCH = (400, 40), 2.0
DECODED_VALUE = 2.0  # nanoseconds


class Search(NamedTuple):
    task: Task
    runs: Runs
    evidence: Evidence
    shortlist: Shortlist


class Strategy(NamedTuple):
    applies: Callable[[Search], bool]  # It may look at what earlier strategies have found.
    propose: Callable[[Search], None]  # It hands each candidate to `Shortlist.consider`.


def could_gain(search: Search, least_cost: float) -> bool:
    """Whether to look for a model of that cost, in nanoseconds, beside those found so far.

    Once the tolerance is met, the search goes on only while the user would notice the gain.
    """
    task, runs, evidence, shortlist = search
    if not shortlist.met or (best := shortlist.best()) is None:
        return True
    decoding = DECODED_VALUE * evidence.training.n_dofs * task.grid.times.size
    enough = FAST_ENOUGH[bool(best.cost < decoding)]
    return best.cost > WORTH_A_SEARCH * least_cost and task.decisions.settle(
        f"gains at {best.cost:.3g}", bool(best.cost * 1e-9 * enough > runs.seconds_each)
    )


def pays(cost: float, runs: Runs) -> bool:
    """Whether a model of this cost, in nanoseconds, could be faster than the full one."""
    return runs.task.decisions.settle(
        f"pays at {cost:.2g}", not cost * 1e-9 > runs.seconds_each * cores()
    )
