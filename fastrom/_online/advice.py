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
    """What happened at the failed `stage`, and the remedies. `failure` is a code of `state`."""
    remedies = _remedies(failure, problem, plan, stage)
    if not remedies:
        return WHAT_HAPPENED[failure]
    return f"{WHAT_HAPPENED[failure]}; {', or '.join(remedies)}"


def _remedies(failure: int, problem: Problem, plan: Plan, stage: np.void) -> list[str]:
    """What the user can change: the step and the scheme, then the Jacobian, then the reduction."""
    model = problem.model
    if failure in (state.NO_STEADY_STATE, state.UNSTABLE):
        return []
    if model.dt is not None:  # The simulator takes its own steps.
        return ["check that the simulator is stable and defined at these parameters"]
    if stage["is_start"] and failure == state.NON_FINITE:
        return ["check the parameters, and that the velocity is defined at the starting state"]

    is_steady = not stage["alpha"]
    is_implicit = plan.stages["beta"].any()
    remedies = []
    # No choice of step changes the starting state, or a steady problem.
    if not is_steady and not stage["is_start"]:
        remedies.append("lower dt")
    if failure == state.NON_FINITE:
        if not is_implicit:
            remedies.append("use an implicit scheme such as 'bdf2'")
        remedies.append("check that the model is defined for these parameters")
    elif failure == state.NO_CONVERGENCE:
        remedies.append("raise max_iterations")
    if is_implicit and model.has_given_jacobian:
        remedies.append("check the Jacobian with fastrom.check_model")
    elif is_implicit and model.uses_differences and failure != state.NON_FINITE:
        remedies.append("pass a jacobian, since finite differences need a smooth float64 velocity")
    return remedies + problem.remedies(failure)
