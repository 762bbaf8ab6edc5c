"""`Stepper`: running a model inside someone else's time loop.

It keeps one `TimeLoop`, and gives it the plan of a single step on each call. `stepper_arguments`
checks a call, `stepper_time` makes that plan, and `stepper_state` saves and restores the loop.
"""

import copy
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._models.sample import Case
from fastrom._models.signals import Signal, as_signal
from fastrom._solvers.grid import SAME_TIME, TimeGrid
from fastrom._solvers.plan import Plan, ring_length
from fastrom._solvers.problem import MAX_ITERATIONS, Accuracy
from fastrom._solvers.schemes import Multistep, resolve
from fastrom._solvers.state import STEP_LOG
from fastrom._solvers.time_loop import NOTHING_KEPT, TimeLoop
from fastrom._support import checks
from fastrom._support.errors import FastromWarning, InputError

from .linearisation import accuracy_for_differences, state_space
from .outcome import accuracy_warning, failure_of, warn_about
from .reduced_model import ReducedModel, require_reduced
from .solve_request import SolveRequest
from .stepper_arguments import checked_new_mu, checked_step, fixed_step_length
from .stepper_state import Arrays, Identity, checked_state, load_loop, loop_state
from .stepper_time import Time, divided, next_plan, placed
from .systems import System, consistent_case, full_model, full_outputs, make_loop
from .trajectory_summary import TrajectorySummary
from .trust import assess


class Stepper:
    """Advances a full or reduced model one step at a time. Use one per thread.

    `copy.copy` and `copy.deepcopy` give an independent stepper on the same model.

    Parameters
    ----------
    model : Model or ReducedModel
        What to solve.
    mu : array_like
        The parameter vector, which also sets the initial state.
    scheme, tolerance, max_iterations, atol
        As in `solve`.
    t0 : float
        The starting time.
    inputs : optional
        As in `solve`. They may also be given with each step.

    Raises
    ------
    InputError
        If an argument cannot be used.

    Examples
    --------
    >>> from fastrom.problems import Burgers1D
    >>> stepper = Stepper(Burgers1D(n=64), (4.5, 0.02), scheme="bdf2")
    >>> stepper.step(0.25)
    >>> stepper.step(0.5, mu=(4.6, 0.02))
    >>> stepper.time, stepper.probe([0, 1]).shape
    (0.75, (2,))
    """

    def __init__(
        self,
        model: System,
        mu: ArrayLike,
        scheme: str | Multistep = "backward_euler",
        *,
        t0: float = 0.0,
        tolerance: float | None = None,
        max_iterations: int = MAX_ITERATIONS,
        atol: ArrayLike | None = None,
        inputs: Any = None,
    ) -> None:
        self._time = Time(checks.number(t0, "t0"))
        now = np.array([self.time])
        accuracy = Accuracy(tolerance, max_iterations, atol)
        self._system = model
        self._accuracy = accuracy
        self._grid = SolveRequest(model, TimeGrid(now, scheme), accuracy).grid
        self._scheme = resolve(self._grid.scheme)
        self._ring_length = ring_length(self._scheme)  # the number of past steps in the loop
        self._identity = Identity(model, self._scheme)

        full = full_model(model)
        self._mu = full.checked_mu(mu)
        self._signal: Signal | None = None  # None until the inputs come with the first step
        first_inputs = np.zeros(full.n_inputs)
        if inputs is not None or not full.n_inputs:
            self._signal = full.signal(inputs)
            first_inputs = self._signal.at(now)[0]
        self._begin(Case(self._mu, self.time, first_inputs))

        self._n_steps = 0
        self._recent_lengths: tuple[float, ...] = ()  # of the past steps that the scheme may read
        self._has_velocity = False  # whether the newest velocity belongs to the current mu
        self._is_corrected = False  # whether the state was set from outside
        self._warned: frozenset[str] = frozenset()  # the kinds of warning that were issued
        self._summary: TrajectorySummary | None = None  # reduced models only
        if isinstance(model, ReducedModel):
            no_log = np.zeros(0, STEP_LOG)
            path = self._point()[None]
            self._summary = TrajectorySummary.of(model, now, path, first_inputs[None], no_log)

    @property
    def time(self) -> float:
        """The current time."""
        return self._time.value

    @property
    def latent(self) -> np.ndarray | None:
        """The current latent state, or None for a full model."""
        return self._point().copy() if isinstance(self._system, ReducedModel) else None

    @property
    def state(self) -> np.ndarray:
        """The current full state."""
        return self.probe(slice(None))

    @property
    def outputs(self) -> np.ndarray | None:
        """The model's outputs now, or None if it has none."""
        system = self._system
        now = np.array([self.time])
        path = self._point()[None]
        if isinstance(system, ReducedModel):
            jet = system.outputs(self._case, self._mu, now, path, derivatives=None)
        else:
            jet = full_outputs(system, self._mu, now, path)
        return None if jet is None else jet[0, 0]

    @property
    def error_estimate(self) -> float | None:
        """What `solve` would estimate for the steps so far."""
        return self._assess()[0]

    @property
    def warnings(self) -> dict[str, str]:
        """What `solve` would warn of for the steps so far."""
        return self._assess()[1]

    def probe(self, rows: Any) -> np.ndarray:
        """Some unknowns of the current state. A POD or factored manifold decodes only those.

        Parameters
        ----------
        rows : array_like of int, slice or str
            Which unknowns, or a field's name.

        Returns
        -------
        ndarray
            Their values.

        Raises
        ------
        InputError
            If a row is out of range.
        """
        system = self._system
        point = self._point()
        if not isinstance(system, ReducedModel):
            return point[self._loop.problem.layout.select(rows, "rows")]
        return system.reconstruct(self._case, point[None], system.layout.select(rows, "rows"))[0]

    def step(self, dt: float, mu: ArrayLike | None = None, *, inputs: Any = None) -> None:
        """Advance by one step.

        Parameters
        ----------
        dt : float
            Its length, which may differ from call to call. A model with steps of its own takes as
            many as fit, and reads a `dt` that float32 has rounded as the whole number of them.
        mu : array_like, optional
            A new parameter vector, which holds from this step on.
        inputs : optional
            Values that hold for this whole step and later ones, or a signal as in `solve`.

        Raises
        ------
        InputError
            If `mu` changes on a coordinate manifold, which holds only runs at a constant mu.
        SolveError
            If the step fails. The stepper is then where it was, and can try a shorter one.
        """
        dt = checked_step(self._system, dt, self.time)
        new_mu = self._mu if mu is None else checked_new_mu(self._system, mu, self._mu)
        signal = self._signal_for(inputs)
        length = fixed_step_length(self._system)
        # A step or a fitted map divides a long step itself, but cannot read a signal in between.
        divides_itself = self._grid.scheme == "step" and signal.is_constant
        if length is None or dt <= length * (1 + SAME_TIME) or divides_itself:
            step_warnings = self._advance(dt, new_mu, signal)
        else:
            step_warnings = self._advance_in_parts(dt, length, new_mu, signal)

        current = self.warnings | step_warnings
        current.pop("span", None)  # Every run is short at first.
        new = {kind: sentence for kind, sentence in current.items() if kind not in self._warned}
        if new:
            self._warned = self._warned.union(new)
            warn_about([new])

    def correct(self, latent: ArrayLike) -> None:
        """Go on from another latent state, as a filter must. The scheme starts afresh there.

        Parameters
        ----------
        latent : array_like
            In the place of `latent`.

        Raises
        ------
        InputError
            If the model is a full one, or the state has another size.
        """
        size = require_reduced(self._system).manifold.dim
        self._loop.history.points[0] = checks.vector(latent, "latent", size)
        self._recent_lengths = ()
        self._has_velocity = False
        self._is_corrected = True
        self._loop.forget(self._mu[None])

    def linearize(self, dt: float, inputs: ArrayLike | None = None) -> Any:
        """One step from here, as after `correct`, to first order. The stepper stays as it is.

        Parameters
        ----------
        dt : float
            The length of the step.
        inputs : array_like, optional
            Values that hold for the step. By default, the current ones.

        Returns
        -------
        scipy.signal.StateSpace
            In discrete time, for small changes of the latent state, the inputs and the outputs.
            A model without outputs has the latent state for them.

        Raises
        ------
        InputError
            If the model is a full one.
        SolveError
            If the step fails.
        """
        rom = require_reduced(self._system)
        signal = self._signal_for(inputs)
        precision = self._loop.problem.precision
        accuracy = accuracy_for_differences(self._accuracy, precision)
        # The trial steps are taken by a twin with its own loop.
        twin = object.__new__(Stepper)
        vars(twin).update(vars(self), _loop=make_loop(rom, [self._case], self._grid, accuracy))

        def respond(z: np.ndarray, u: np.ndarray) -> np.ndarray:
            """The latent state one step after z with the inputs u, and then the outputs at z."""
            vars(twin).update(_time=self._time, _n_steps=1, _summary=None, _warned=frozenset())
            twin.correct(z)
            outputs = twin.outputs
            twin.step(dt, inputs=u if u.size else None)
            return np.r_[twin.latent, z if outputs is None else outputs]

        latent = self._point().copy()
        held_inputs = signal.at(np.array([self.time]))[0]
        with warnings.catch_warnings(action="ignore", category=FastromWarning):
            return state_space(rom, respond, latent, held_inputs, dt=dt, precision=precision)

    def save(self) -> dict[str, np.ndarray]:
        """Everything that `restore` needs.

        Returns
        -------
        dict
            Plain arrays, which `numpy.savez` can write.
        """
        return {
            **self._identity.of(self._case.mu, self._case.time),
            "time": np.array(self._time.value),
            "time_remainder": np.array(self._time.remainder),
            "steps": np.array([self._n_steps, self._has_velocity]),
            "recent": np.array(self._recent_lengths),
            "mus": np.array([self._case.mu, self._mu]),
            "first_inputs": self._case.inputs.copy(),
            "course": np.empty(0) if self._summary is None else self._summary.as_array(),
            **loop_state(self._loop, self._ring_length),
        }

    def restore(self, saved: Any) -> None:
        """Return to a saved state.

        Parameters
        ----------
        saved : mapping
            From `save`, of this stepper or another with the same model and scheme.

        Raises
        ------
        InputError
            If it belongs to another model, manifold or scheme.
        """
        state = checked_state(saved, self.save(), self._ring_length, self._identity)
        first_mu, current_mu = state["mus"]
        case = Case(first_mu.copy(), float(state["probed_at"]), state["first_inputs"].copy())
        if not _have_same_start(case, self._case):
            self._begin(case)
        self._mu = current_mu.copy()
        self._time = Time(float(state["time"]), float(state["time_remainder"]))
        self._n_steps = int(state["steps"][0])
        self._has_velocity = bool(state["steps"][1])
        self._recent_lengths = tuple(state["recent"].tolist())
        self._is_corrected = not np.array_equal(state["points"][0], self._loop.problem.start[0])
        if self._summary is not None:
            self._summary = TrajectorySummary.from_array(state["course"])
        self._load(state)
        # Inputs that are held go on as they were at the newest step.
        if self._n_steps and (self._signal is None or self._signal.is_constant):
            n_inputs = case.inputs.size
            held_inputs = state["clocks"][self._newest_slot, 1:] if n_inputs else None
            self._signal = as_signal(held_inputs, n_inputs)

    def __getstate__(self) -> dict[str, Any]:
        """A loop's kernels point at its arrays, so a copy gets a new loop with their values."""
        return vars(self) | {"_loop": loop_state(self._loop, self._ring_length)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._loop: TimeLoop = make_loop(self._system, [self._case], self._grid, self._accuracy)
        self._load(state["_loop"])

    def __deepcopy__(self, memo: dict[int, Any]) -> "Stepper":
        return copy.copy(self)

    def _advance(self, dt: float, mu: np.ndarray, signal: Signal) -> dict[str, str]:
        """Take one step of the scheme. Returns its own warnings, by kind."""
        start = self.time
        end = self._time.after(dt)
        first_inputs = signal.at(np.array([start]))[0]
        # The first input may fix a part of the initial state.
        if self._n_steps == 0 and self._signal is None and not self._is_corrected:
            self._begin(self._case._replace(inputs=first_inputs, state=None))
        earlier_mu = self._mu
        self._set_mu(mu)
        plan = placed(self._next_plan(dt, first_inputs), dt, start, end.value)
        try:
            forcing = signal.at(plan.stages["time"])
        except InputError:
            self._set_mu(earlier_mu)
            raise
        log = self._loop.run(plan, NOTHING_KEPT, forcing).log[0, -1:]
        failure = failure_of(self._loop, plan, member=0, mu=self._mu, first_step=self._n_steps)
        if failure is not None:
            self._set_mu(earlier_mu)
            raise failure

        self._n_steps += 1
        self._time = end
        self._has_velocity = True
        self._recent_lengths = (*self._recent_lengths, dt)[1 - self._ring_length :]
        self._signal = signal
        if isinstance(self._system, ReducedModel):
            times = np.array([start, end.value])
            summary = TrajectorySummary.of(self._system, times, self._point()[None], forcing, log)
            if self._n_steps > 1 and self._summary is not None:
                summary = self._summary.followed_by(summary)
            self._summary = summary
        step_warnings = accuracy_warning(log, first_step=self._n_steps)
        missed = signal.missed_excursion(plan.stages["time"], start)
        if missed:
            step_warnings["signal"] = missed
        return step_warnings

    def _advance_in_parts(
        self, dt: float, length: float, mu: np.ndarray, signal: Signal
    ) -> dict[str, str]:
        """As `_advance`, in steps of `length`. If one fails, none has been taken."""
        attributes = dict(vars(self))
        arrays = loop_state(self._loop, self._ring_length)
        step_warnings: dict[str, str] = {}
        try:
            for part in divided(dt, length):
                step_warnings |= self._advance(part, mu, signal)
        except BaseException:
            vars(self).update(attributes)
            self._load(arrays)
            raise
        return step_warnings

    def _next_plan(self, dt: float, first_inputs: np.ndarray) -> Plan:
        """The stages of a step from 0 to `dt`, which starts with `first_inputs`."""
        last_inputs = self._loop.history.clocks[0, self._newest_slot, 1:]
        return next_plan(
            self._scheme,
            (*self._recent_lengths, dt),
            steps_taken=self._n_steps,
            has_velocity=self._has_velocity and np.array_equal(first_inputs, last_inputs),
            is_algebraic=self._loop.problem.model.constraints is not None,
        )

    def _begin(self, case: Case) -> None:
        """Make a new loop, at the initial state of `case`."""
        case = consistent_case(self._system, case)
        self._loop = make_loop(self._system, [case], self._grid, self._accuracy)
        self._case: Case = case

    def _load(self, arrays: Arrays) -> None:
        """Fill the loop with the arrays of `loop_state`."""
        load_loop(self._loop, arrays, self._mu, self._newest_slot, self._ring_length)

    @property
    def _newest_slot(self) -> int:
        """Where the loop's history has the current step."""
        return self._n_steps % self._ring_length

    def _point(self) -> np.ndarray:
        """A view of the current unknowns: the latent state, or a full model's state."""
        return self._loop.history.points[0, self._newest_slot]

    def _signal_for(self, inputs: Any) -> Signal:
        """The signal of a call's `inputs`. Without any, the current one goes on."""
        if inputs is None and self._signal is not None:
            return self._signal
        return full_model(self._system).signal(inputs)

    def _set_mu(self, mu: np.ndarray) -> None:
        if not np.array_equal(mu, self._mu):
            self._mu = mu
            self._has_velocity = False
            self._loop.set_parameters(mu[None], self._newest_slot)

    def _assess(self) -> tuple[float | None, dict[str, str]]:
        """The error estimate and the warnings for the steps so far."""
        summary = self._summary
        if summary is None or not isinstance(self._system, ReducedModel):
            return None, {}
        # A negative residual is UNKNOWN_RESIDUAL, from a saved state of version 1.
        can_estimate = self._n_steps > 0 and summary.residual >= 0
        return assess(self._system, self._mu, self._grid.scheme, summary, can_estimate=can_estimate)


def _have_same_start(case: Case, other: Case) -> bool:
    """Whether two cases agree in all that fixes the initial state."""
    return (
        np.array_equal(case.mu, other.mu)
        and case.time == other.time
        and np.array_equal(case.inputs, other.inputs)
    )
