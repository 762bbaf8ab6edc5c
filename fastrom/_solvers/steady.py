"""The steady state that a full model's dynamics reach.

    f(x) = 0,    approached by M (x' - x) = dt f(x'),    with dt set by the local error

Newton's method alone finds any root, and long implicit steps settle on unstable ones. So the
steps follow the dynamics until they rest, Newton's method finishes, and the root's stability is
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

MOST_EVALUATIONS = 8000
# The search gives up beyond these multiples of its first step.
SHORTEST_STEP = 1e-30
LONGEST_STEP = 1e100
# Only the path's end matters, and a step that needs many iterations is too long.
STEP_TOLERANCE = 1e-7
STEP_ITERATIONS = 8

# The next four are relative to each unknown's excursion, which is how far it has travelled.
LOCAL_ERROR = 3e-2  # of a step
SMALL_SYSTEM_ERROR = 1e-3  # the same for a few unknowns, which are cheap to follow closely
AT_REST = 1e-7  # Newton's method gets little to do, since it would not keep a conserved total.
NEAR_UNSTABLE_ROOT = 0.3

SMALL_SYSTEM = 20  # unknowns
TINY = 1e-300


def find_steady_state(loop: TimeLoop, problem: FullProblem, case: Case) -> Record:
    """A record whose one point is the steady state. A failure is left in `loop`."""
    continuation = _Continuation(loop, problem, case)
    progress = continuation.progress
    record = continuation.run_to_rest()
    mode = continuation.unstable_mode(record) if progress["failure"] == OK else None
    if mode is not None:
        # The path may only have passed near this root. Shorter steps show where it goes on to.
        longest_dt = 0.2 / abs(mode) * max(mode.real / abs(mode), 0.1)
        record = continuation.run_to_rest(unstable_root=record.path[0, 0], longest_dt=longest_dt)
        is_stable = progress["failure"] == OK and continuation.unstable_mode(record) is None
        if not is_stable and progress["failure"] != MODEL_ERROR:
            progress["failure"] = UNSTABLE
    progress["stage"] = 0  # of the steady plan, by which a failure is reported
    return record


class _Continuation:
    """Pseudo-transient continuation: backward Euler steps of growing length, all at t = 0."""

    def __init__(self, loop: TimeLoop, problem: FullProblem, case: Case) -> None:
        self.loop = loop
        self.model = problem.model
        self.case = case
        self.precision = problem.precision
        self.progress = loop.history.progress[0]
        self.start = problem.start[0]
        self.x = loop.history.points[0, 0]  # the last accepted point, in the slot that steps read
        self.excursion = np.zeros(self.start.size)  # over the accepted steps only
        self.quantities = problem.layout.quantities() if problem.layout.is_declared else None
        self.allowed_error = SMALL_SYSTEM_ERROR if self.start.size <= SMALL_SYSTEM else LOCAL_ERROR
        self.at_rest = max(AT_REST, 100 * problem.precision)
        # Its first stage evaluates x. Its second is the step, whose beta is dt.
        self.plan = make_plan(
            SCHEMES["backward_euler"], np.array([-1.0, 0.0]), done=0, offset=0, evaluate_start=True
        )
        self.plan.stages["time"] = 0.0
        loop.history.inputs[0] = case.inputs

    def run_to_rest(
        self, unstable_root: np.ndarray | None = None, longest_dt: float = math.inf
    ) -> Record:
        """Step from the start to a root. Near `unstable_root`, no step exceeds `longest_dt`."""
        x = self.x
        progress = self.progress
        x[:] = self.start
        self.excursion[:] = 0.0
        record = self._step(TINY)  # It finds the velocity at the start.
        start_failed = progress["failure"] != OK and progress["stage"] == 0
        if start_failed or progress["failure"] == MODEL_ERROR:
            return record

        first_dt = self._first_dt()
        dt = first_dt
        last_dt = first_dt
        last_change = np.zeros_like(x)
        evaluations = 0
        while evaluations < MOST_EVALUATIONS:
            record = self._step(dt)
            evaluations += int(record.log[0, 1]["evaluations"])
            if progress["failure"] != OK:
                dt /= 4
                if progress["failure"] == MODEL_ERROR or dt < SHORTEST_STEP * first_dt:
                    return record
                continue

            change = record.path[0, 0] - x
            excursion = np.maximum(self.excursion, np.abs(record.path[0, 0] - self.start))
            error = self._local_error(change, dt / last_dt * last_change, excursion)
            factor = float(np.clip(0.8 * math.sqrt(self.allowed_error / (error + TINY)), 0.2, 4))
            if error > 2 * self.allowed_error and dt > first_dt:
                dt = max(dt * factor, first_dt)
                continue

            x += change
            self.excursion = excursion
            last_change = change
            last_dt = dt
            dt = max(dt * factor, min(first_dt, 2 * dt))
            if unstable_root is not None and self._size(x - unstable_root) < NEAR_UNSTABLE_ROOT:
                dt = min(dt, longest_dt)
            elif self._size(change) <= self.at_rest:
                root = self._finish()
                if root is not None:
                    return root
            if dt > LONGEST_STEP * first_dt:
                break
        progress["failure"] = NO_STEADY_STATE
        return record

    def unstable_mode(self, record: Record) -> complex | None:
        """An eigenvalue that does not decay at the root in `record`, if one is found."""
        # An unknown that never moved cannot carry a disturbance: an absent species stays absent.
        free = np.flatnonzero(self.excursion)
        return lasting_mode(self.model, record.path[0, 0], self.case, free)

    def _first_dt(self) -> float:
        """A small part of the fastest time scale at the start."""
        speed = np.linalg.norm(self.loop.history.velocities[0, 0])
        rate = fastest_rate(self.model, self.x, self.case)
        if rate == 0:
            rate = float(speed / (np.linalg.norm(self.x) or 1.0))
        return 0.02 / rate if rate else 0.02

    def _step(self, dt: float) -> Record:
        """Try one step from x, which stays as it is. The record holds the step's end."""
        loop = self.loop
        self.plan.stages["beta"][1] = dt
        loop.trial.excursion[0] = self.excursion
        settings = loop.settings
        loop.settings = settings._replace(
            tolerance=max(settings.tolerance, STEP_TOLERANCE),
            max_iterations=STEP_ITERATIONS,
            last_attempt=EXTRAPOLATED,
        )
        record = loop.run(self.plan, kept_steps=np.array([1]))
        loop.settings = settings
        return record

    def _finish(self) -> Record | None:
        """The record that ends the search from a point at rest, or None if the search must go on.

        It holds Newton's root if that is near. With a conserved quantity there is a line of roots,
        and then it holds x itself, if the velocity there is only round-off.
        """
        x = self.x.copy()
        n_slots = self.loop.history.points.shape[1]
        record = self.loop.run(steady_plan(n_slots), kept_steps=np.array([0]))
        self.x[:] = x
        if self.progress["failure"] == MODEL_ERROR:
            return record
        if self.progress["failure"] == OK and self._size(record.path[0, 0] - x) <= self.at_rest:
            return record
        if self._velocity_exceeds_round_off(x):
            return None
        self.progress["failure"] = OK
        record.path[0, 0] = x
        return record

    def _velocity_exceeds_round_off(self, x: np.ndarray) -> bool:
        jacobian = self.model.jacobian(x, 0.0, self.case.mu, self.case.inputs)
        terms = np.abs(jacobian @ x) if callable(jacobian) else abs(jacobian) @ np.abs(x)
        velocity = self.model.velocity(x, 0.0, self.case.mu, self.case.inputs)
        return bool((np.abs(velocity) > 100 * self.precision * terms).any())

    def _local_error(
        self, change: np.ndarray, predicted_change: np.ndarray, excursion: np.ndarray
    ) -> float:
        """A step's relative error, as a root mean square, from how it leaves a straight line."""
        ratios = self._relative(0.5 * (change - predicted_change), excursion)
        return float(np.sqrt(np.mean(np.minimum(ratios, 1e9) ** 2)))

    def _size(self, change: np.ndarray) -> float:
        """The largest entry of `change`, relative to the excursion so far."""
        return float(self._relative(change, self.excursion).max())

    def _relative(self, change: np.ndarray, excursion: np.ndarray) -> np.ndarray:
        """|change| over each unknown's excursion, or over the largest one of its quantity."""
        if self.quantities is not None:
            largest = np.zeros(self.quantities.max() + 1)
            np.maximum.at(largest, self.quantities, excursion)
            excursion = largest[self.quantities]
        round_off = 1e4 * LAST_DIGITS * np.abs(self.x)
        return np.abs(change) / (excursion + round_off + TINY)
