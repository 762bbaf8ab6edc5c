"""Turning the time loop's record into solutions, failures and warnings."""

import warnings
from collections.abc import Sequence

import numpy as np

from fastrom._solvers.plan import Plan
from fastrom._solvers.state import CAUSES
from fastrom._solvers.time_loop import TimeLoop
from fastrom._support.errors import ExtrapolationWarning, FastromWarning, SolveError

EXPLANATIONS = {
    "non_finite": "the state or its velocity is non-finite; lower dt or check the parameters",
    "rank_deficient": (
        "the Jacobian is rank-deficient; lower dt or, for a reduced model, lower dim or "
        "sample more cells"
    ),
    "no_convergence": "the iteration did not converge; lower dt or raise max_iterations",
    "line_search": (
        "the line search found no decrease, so the step did not converge; lower dt, or check "
        "the Jacobian with fastrom.check_model"
    ),
}


def failure_of(
    loop: TimeLoop, plan: Plan, member: int, mu: np.ndarray, first_step: int = 0
) -> SolveError | None:
    state = loop.trial.members[member]
    cause = CAUSES[state["failure"]]
    if cause is None:
        return None
    stage, raised = plan.stages[state["stage"]], loop.errors.get(member)
    step = first_step + int(stage["step"])
    place = f"step {step} (t = {stage['time']:g})" if stage["alpha"] else "the steady solve"
    reason = EXPLANATIONS.get(cause) or f"the model raised {type(raised).__name__}: {raised}"
    error = SolveError(f"{place} failed for mu={mu.tolist()}: {reason}", step, cause)
    error.__cause__ = raised
    return error


def penalty_notice(where: str) -> str:
    return (
        f"conservation was infeasible at {where}, and fell back to a penalty; use fewer "
        "subdomains or a larger dim"
    )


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
    return FastromWarning if kind in ("conservation", "failure") else ExtrapolationWarning
