"""The full model's steady state: Newton's method, with pseudo-time steps to bring it in reach.

    f(x) = 0,    approached by M (x' - x) = dt f(x') with growing dt

Source: pseudo-transient continuation; Kelley and Keyes, SIAM J. Numer. Anal. 35 (1998).
"""

import numpy as np

from fastrom._solvers.schemes import SCHEMES

from .plan import make_plan, steady_plan
from .state import FINE, MODEL_ERROR, Record
from .time_loop import TimeLoop

MAX_PSEUDO_STEPS = 400
STEPS_BETWEEN_TRIES = 64


def find_steady_state(loop: TimeLoop) -> Record:
    """Leaves the outcome of the last Newton attempt in `loop`."""
    points, member = loop.history.points[0], loop.trial.members[0]
    newton, first = steady_plan(len(points)), np.array([0])

    def pseudo_step(dt: float) -> Record:
        # It ends at t = 0, where the steady velocity is evaluated.
        plan = make_plan(SCHEMES["backward_euler"], np.array([-dt, 0.0]), 0, 0, evaluate_start=True)
        plan.stages["time"] = 0.0
        return loop.run(plan, np.array([1]))

    # Newton's method alone can land on a root that the dynamics never reach, so march first.
    pseudo_step(1e-300)
    speed = np.linalg.norm(loop.history.velocities[0, 0])
    dt = 0.01 * float((np.linalg.norm(loop.history.states[0, 0]) or 1.0) / (speed or 1.0))
    for step in range(1, MAX_PSEUDO_STEPS + 1):
        record = pseudo_step(dt)
        if member["failure"] == MODEL_ERROR or (member["failure"] and member["stage"] == 0):
            break
        if member["failure"] != FINE:
            dt /= 4
            continue
        change = np.linalg.norm(record.path[0, 0] - points[0])
        points[0] = record.path[0, 0]
        dt *= 2 if record.log[0, 1]["evaluations"] <= 6 else 1
        if change <= 1e-3 * np.linalg.norm(points[0]) or step % STEPS_BETWEEN_TRIES == 0:
            record = loop.run(newton, first)
            if member["failure"] in (FINE, MODEL_ERROR):
                return record
    return loop.run(newton, first)
