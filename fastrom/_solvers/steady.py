"""The steady state that a full model's dynamics reach.

    f(x) = 0,    approached by M (x' - x) = dt f(x'),    with dt set by the local error

Newton's method alone finds any root, and long implicit steps settle on unstable ones. So the
march follows the dynamics until they rest, Newton's method finishes, and the root's stability is
checked.

Source: pseudo-transient continuation; Kelley and Keyes, SIAM J. Numer. Anal. 35 (1998).
"""

import math

import numpy as np

from fastrom._models.sample import Case

from .full import FullProblem
from .plan import make_plan, steady_plan
from .schemes import SCHEMES
from .stability import fastest_rate, lasting_mode
from .state import EXTRAPOLATED, LAST_DIGITS, MODEL_ERROR, NO_STEADY_STATE, OK, UNSTABLE, Record
from .time_loop import TimeLoop

MOST_EVALUATIONS, LONGEST_STEP = 8000, 1e100
# Of a step, relative to the distance travelled. A few unknowns are cheap to follow closely.
LOCAL_ERROR, SMALL_SYSTEM_ERROR, SMALL_SYSTEM = 3e-2, 1e-3, 20
# Newton's method gets little to do, since it would not keep a conserved total.
AT_REST, NEAR_A_REPELLER = 1e-7, 0.3
FIRST = np.array([0])


def find_steady_state(loop: TimeLoop, problem: FullProblem, case: Case) -> Record:
    """Leaves the outcome in `loop`."""
    march = _March(loop, problem, case)
    record = march.to_rest(math.inf, None)
    if march.member["failure"] == OK and (mode := march.instability(record)) is not None:
        # The path may only have passed near this root. Shorter steps show where it goes on to.
        longest = 0.2 / abs(mode) * max(mode.real / abs(mode), 0.1)
        record = march.to_rest(longest, record.path[0, 0])
        settled = march.member["failure"] == OK and march.instability(record) is None
        if not settled and march.member["failure"] != MODEL_ERROR:
            march.member["failure"] = UNSTABLE
    march.member["stage"] = 0  # of the steady plan, by which a failure is reported
    return record


class _March:
    def __init__(self, loop: TimeLoop, problem: FullProblem, case: Case) -> None:
        self.loop, self.model, self.case = loop, problem.model, case
        self.points, self.member = loop.history.points[0], loop.history.progress[0]
        self.start, self.reach = problem.start[0], loop.trial.excursion[0]
        self.allowed = SMALL_SYSTEM_ERROR if self.start.size <= SMALL_SYSTEM else LOCAL_ERROR
        self.channels = problem.layout.quantities() if problem.layout.is_declared else None
        self.plan = make_plan(SCHEMES["backward_euler"], np.array([-1.0, 0.0]), 0, 0, True)
        self.plan.stages["time"] = 0.0
        self.at_rest = max(AT_REST, 100 * problem.precision)
        self.precision = problem.precision
        loop.history.inputs[0] = case.inputs
        self.moved = np.zeros(self.start.size)

    def to_rest(self, longest: float, repelling: np.ndarray | None) -> Record:
        """March from the start. Near the root `repelling`, steps stay below `longest`."""
        x, member = self.points[0], self.member
        x[:], self.moved[:] = self.start, 0.0
        record = self._step(1e-300)
        if member["failure"] == MODEL_ERROR or (member["failure"] and member["stage"] == 0):
            return record
        speed = np.linalg.norm(self.loop.history.velocities[0, 0])
        rate = fastest_rate(self.model, x, self.case) or speed / (np.linalg.norm(x) or 1.0) or 1.0
        dt = last_dt = shortest = float(0.02 / rate)
        last_change = np.zeros_like(x)
        evaluations = 0
        while evaluations < MOST_EVALUATIONS:
            record = self._step(dt)
            evaluations += int(record.log[0, 1]["evaluations"])
            if member["failure"] == MODEL_ERROR:
                return record
            if member["failure"] != OK:
                dt /= 4
                if dt < 1e-30 * shortest:
                    return record
                continue
            change = record.path[0, 0] - x
            moved = np.maximum(self.moved, np.abs(record.path[0, 0] - self.start))
            error = self._relative(0.5 * (change - dt / last_dt * last_change), moved, mean=True)
            factor = float(np.clip(0.8 * math.sqrt(self.allowed / (error + 1e-300)), 0.2, 4))
            if error > 2 * self.allowed and dt > shortest:
                dt = max(dt * factor, shortest)
                continue
            x += change
            self.moved, last_change, last_dt = moved, change, dt
            dt = max(dt * factor, min(shortest, 2 * dt))
            if repelling is not None and self._relative(x - repelling, moved) < NEAR_A_REPELLER:
                dt = min(dt, longest)
            elif (
                self._relative(change, moved) <= self.at_rest
                and (root := self._finish()) is not None
            ):
                return root
            if dt > LONGEST_STEP * shortest:
                break
        member["failure"] = NO_STEADY_STATE
        return record

    def instability(self, record: Record) -> complex | None:
        # An unknown that never moved cannot carry a disturbance: an absent species stays absent.
        return lasting_mode(self.model, record.path[0, 0], self.case, np.flatnonzero(self.moved))

    def _step(self, dt: float) -> Record:
        self.plan.stages["beta"][1], self.reach[:] = dt, self.moved
        exact = self.loop.settings
        # Only the path's end matters, and a step that needs many iterations is too long.
        self.loop.settings = exact._replace(
            tolerance=max(exact.tolerance, 1e-7), max_iterations=8, last_attempt=EXTRAPOLATED
        )
        record = self.loop.run(self.plan, FIRST + 1)
        self.loop.settings = exact
        return record

    def _finish(self) -> Record | None:
        """Newton's root if it is near. With a conserved quantity there is a line of roots."""
        x = self.points[0].copy()
        record = self.loop.run(steady_plan(len(self.points)), FIRST)
        self.points[0] = x
        if self.member["failure"] == MODEL_ERROR:
            return record
        gap = (
            self._relative(record.path[0, 0] - x, self.moved)
            if self.member["failure"] == OK
            else math.inf
        )
        if gap <= self.at_rest:
            return record
        jacobian = self.model.jacobian(x, 0.0, self.case.mu, self.case.inputs)
        terms = np.abs(jacobian @ x) if callable(jacobian) else abs(jacobian) @ np.abs(x)
        if (
            np.abs(self.model.velocity(x, 0.0, self.case.mu, self.case.inputs))
            > 100 * self.precision * terms
        ).any():
            return None
        self.member["failure"], record.path[0, 0] = OK, x
        return record

    def _relative(self, change: np.ndarray, moved: np.ndarray, mean: bool = False) -> float:
        if self.channels is not None:
            largest = np.zeros(self.channels.max() + 1)
            np.maximum.at(largest, self.channels, moved)
            moved = largest[self.channels]
        ratios = np.abs(change) / (moved + 1e4 * LAST_DIGITS * np.abs(self.points[0]) + 1e-300)
        return float(np.sqrt(np.mean(np.minimum(ratios, 1e9) ** 2)) if mean else ratios.max())
