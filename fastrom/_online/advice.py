"""Why a step failed, with only those remedies that can help in the case at hand."""

import numpy as np

from fastrom._solvers import state
from fastrom._solvers.plan import Plan
from fastrom._solvers.reduced import ReducedProblem
from fastrom._solvers.time_loop import Problem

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
    reduced = isinstance(problem, ReducedProblem)
    steady, explicit = not stage["alpha"], not plan.stages["beta"].any()
    if stage["given"] and failure == state.NON_FINITE:
        return ["check the parameters, and that the velocity is defined at the starting state"]
    # No choice of step changes the starting state, or a steady problem.
    remedies = [] if steady or stage["given"] else ["lower dt"]
    if failure == state.NON_FINITE:
        remedies += ["use an implicit scheme such as 'bdf2'"] * explicit
        remedies += ["check that the model is defined for these parameters"]
    elif failure == state.NO_CONVERGENCE:
        remedies += ["raise max_iterations"]
    if isinstance(problem, ReducedProblem) and failure == state.RANK_DEFICIENT:
        is_sampled = problem.online.sample.rows.size < problem.online.layout.n_dofs
        return [*remedies, "lower dim"] + ["sample more cells"] * is_sampled
    if failure == state.RANK_DEFICIENT and problem.model.mass is not None:
        remedies += ["check that the mass matrix and the equations determine every unknown"]
    if not explicit and problem.model.has_given_jacobian:
        remedies += ["check the Jacobian with fastrom.check_model"]
    elif not explicit and problem.model.uses_differences and failure != state.NON_FINITE:
        remedies += ["pass a jacobian, since finite differences need a smooth float64 velocity"]
    if not reduced and problem.precision > 1e-10 and failure != state.NON_FINITE:
        remedies += ["raise tolerance, since the velocity is computed in float32"]
    return remedies + ["train the manifold on states like these"] * reduced
