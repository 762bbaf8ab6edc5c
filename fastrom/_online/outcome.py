"""Turning the time loop's record into solutions, failures and warnings."""

import warnings
from collections.abc import Sequence

import numpy as np

from fastrom._solvers.plan import Plan
from fastrom._solvers.state import CAUSES, UNRESOLVED
from fastrom._solvers.time_loop import TimeLoop
from fastrom._support.errors import ExtrapolationWarning, FastromWarning, SolveError

from .advice import explain


def failure_of(
    loop: TimeLoop, plan: Plan, member: int, mu: np.ndarray, first_step: int = 0
) -> SolveError | None:
    state = loop.history.progress[member]
    cause = CAUSES[int(state["failure"])]
    if cause is None:
        return None
    stage, raised = plan.stages[state["stage"]], loop.errors.get(member)
    step = first_step + int(stage["step"])
    place = f"step {step} (t = {stage['time']:g})" if stage["alpha"] else "the steady solve"
    reason = (
        f"the model raised {type(raised).__name__}: {raised}"
        if raised
        else explain(int(state["failure"]), loop.problem, plan, stage)
    )
    error = SolveError(f"{place} failed for mu={mu.tolist()}: {reason}", step, cause)
    error.__cause__ = raised
    return error


def unresolved(log: np.ndarray, first_step: int = 1) -> dict[str, str]:
    """A warning if some unknown was accepted only because it is tiny beside the others."""
    steps = np.flatnonzero(log["reason"] == UNRESOLVED)
    if steps.size == 0:
        return {}
    return {
        "accuracy": f"at step {first_step + steps[0]}, unknowns far smaller than the largest did "
        "not converge on their own scale. If they are round-off, say so with atol=; otherwise "
        "lower dt"
    }


def warn_about(found: Sequence[dict[str, str]], stacklevel: int = 3) -> None:
    """One warning of each category, however many solves there were."""
    for category in ExtrapolationWarning, FastromWarning:
        sentences = [
            [text for kind, text in entry.items() if _category(kind) is category] for entry in found
        ]
        affected = [i for i, texts in enumerate(sentences) if texts]
        if affected:
            scope = f"in {len(affected)} of {len(found)} solves; in solve {affected[0]}, "
            message = scope * (len(found) > 1) + "; ".join(sentences[affected[0]])
            warnings.warn(message, category, stacklevel=stacklevel)


def _category(kind: str) -> type[Warning]:
    return (
        FastromWarning
        if kind in ("conservation", "failure", "accuracy", "signal", "derivatives")
        else ExtrapolationWarning
    )
