"""Turning the time loop's record into failures and warnings.

A solve's warnings are a dict, with one sentence for each kind, such as "accuracy" or "parameter".
"""

import warnings
from collections.abc import Sequence

import numpy as np

from fastrom._solvers.plan import Plan
from fastrom._solvers.state import CAUSES, UNRESOLVED
from fastrom._solvers.time_loop import TimeLoop
from fastrom._support.errors import ExtrapolationWarning, FastromWarning, SolveError

from .advice import explain

# Every other kind of warning says that a model is used outside what it was trained or checked on.
SOLVER_WARNINGS = ("conservation", "failure", "accuracy", "signal", "derivatives")


def failure_of(
    loop: TimeLoop, plan: Plan, member: int, mu: np.ndarray, first_step: int = 0
) -> SolveError | None:
    """The error that stopped a member in the loop's last run, or None if it finished.

    `first_step` is the number of steps that came before the plan.
    """
    progress = loop.history.progress[member]
    failure = int(progress["failure"])
    cause = CAUSES[failure]
    if cause is None:
        return None
    stage = plan.stages[progress["stage"]]
    step = first_step + int(stage["step"])
    place = f"step {step} (t = {stage['time']:g})" if stage["alpha"] else "the steady solve"
    raised = loop.errors.get(member)
    if raised:
        reason = f"the model raised {type(raised).__name__}: {raised}"
    else:
        reason = explain(failure, loop.problem, plan, stage)
    error = SolveError(f"{place} failed for mu={mu.tolist()}: {reason}", step, cause)
    error.__cause__ = raised
    return error


def accuracy_warning(log: np.ndarray, first_step: int = 1) -> dict[str, str]:
    """A warning if some unknown was accepted only because it is tiny beside the others."""
    steps = np.flatnonzero(log["reason"] == UNRESOLVED)
    if steps.size == 0:
        return {}
    return {
        "accuracy": f"at step {first_step + steps[0]}, unknowns far smaller than the largest did "
        "not converge on their own scale. If they are round-off, say so with atol=; otherwise "
        "lower dt"
    }


def warn_about(by_solve: Sequence[dict[str, str]], stacklevel: int = 3) -> None:
    """Issue the warnings of some solves: one of each category, however many solves there were."""
    for category in ExtrapolationWarning, FastromWarning:
        sentences = [
            [sentence for kind, sentence in by_kind.items() if _category(kind) is category]
            for by_kind in by_solve
        ]
        affected = [solve for solve in range(len(by_solve)) if sentences[solve]]
        if not affected:
            continue
        first = affected[0]
        message = "; ".join(sentences[first])
        if len(by_solve) > 1:
            message = f"in {len(affected)} of {len(by_solve)} solves; in solve {first}, {message}"
        warnings.warn(message, category, stacklevel=stacklevel)


def _category(kind: str) -> type[Warning]:
    return FastromWarning if kind in SOLVER_WARNINGS else ExtrapolationWarning
