"""Why a step failed, with only those remedies that can help in the case at hand."""

import numpy as np

from fastrom._solvers import state
from fastrom._solvers.plan import Plan
from fastrom._solvers.problem import Problem

WHAT_HAPPENED = {
    state.NON_FINITE: "the state or its velocity is non-finite",
    state.RANK_DEFICIENT: "the Jacobian is rank-deficient",
    state.NO_CONVERGENCE: "the iteration did not converge",
    state.LINE_SEARCH: "the line search found no decrease, so the step did not converge",
    state.NO_STEADY_STATE: "the dynamics did not come to rest; solve in time to see what they do",
    state.UNSTABLE: (
        "the only steady state found is not stable, so the dynamics do not stay there; solve in "
        "time to see what they do"
    ),
}


def explain(failure: int, problem: Problem, plan: Plan, stage: np.void) -> str:
    remedies = _remedies(failure, problem, plan, stage)
    return WHAT_HAPPENED[failure] + ("; " + ", or ".join(remedies) if remedies else "")


def _remedies(failure: int, problem: Problem, plan: Plan, stage: np.void) -> list[str]:
    if failure in (state.NO_STEADY_STATE, state.UNSTABLE):
        return []
    steady, explicit = not stage["alpha"], not plan.stages["beta"].any()
    if problem.model.dt is not None:
        return ["check that the simulator is stable and defined at these parameters"]
    if stage["is_start"] and failure == state.NON_FINITE:
        return ["check the parameters, and that the velocity is defined at the starting state"]
    # No choice of step changes the starting state, or a steady problem.
    remedies = [] if steady or stage["is_start"] else ["lower dt"]
    if failure == state.NON_FINITE:
        remedies += ["use an implicit scheme such as 'bdf2'"] * explicit
        remedies += ["check that the model is defined for these parameters"]
    elif failure == state.NO_CONVERGENCE:
        remedies += ["raise max_iterations"]
    if not explicit and problem.model.has_given_jacobian:
        remedies += ["check the Jacobian with fastrom.check_model"]
    elif not explicit and problem.model.uses_differences and failure != state.NON_FINITE:
        remedies += ["pass a jacobian, since finite differences need a smooth float64 velocity"]
    return remedies + problem.remedies(failure)
