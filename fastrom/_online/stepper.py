"""Running a model inside someone else's time loop."""

import copy
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._models.sample import Case
from fastrom._models.signals import Signal, as_signal
from fastrom._solvers.grid import SAME_TIME, TimeGrid
from fastrom._solvers.plan import ring_length
from fastrom._solvers.problem import MAX_ITERATIONS, Accuracy
from fastrom._solvers.schemes import Multistep, resolve
from fastrom._solvers.state import STEP_LOG
from fastrom._solvers.time_loop import NOTHING_KEPT, TimeLoop
from fastrom._support import checks
from fastrom._support.errors import FastromWarning, InputError

from .linearisation import finest, state_space
from .outcome import failure_of, unresolved, warn_about
from .reduced_model import ReducedModel, require_reduced
from .solve_request import SolveRequest
from .stepper_arguments import checked_new_mu, checked_step, own_step_length
from .stepper_state import Arrays, Identity, checked_state, load_loop, loop_state
from .stepper_time import Time, divided, next_plan, placed
from .systems import System, full_model, full_outputs, make_loop, settled_in
from .trust import Course, assess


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
        grid = TimeGrid(now, scheme)
        request = SolveRequest(model, grid, Accuracy(tolerance, max_iterations, atol))
        self._options = request.grid, request.accuracy
        self._system, self._scheme = model, resolve(request.grid.scheme)
        self._mu = full_model(model).checked_mu(mu)
        n_inputs = full_model(model).n_inputs
        self._signal = None if inputs is None and n_inputs else full_model(model).signal(inputs)
        first_inputs = np.zeros(n_inputs) if self._signal is None else self._signal.at(now)[0]
        self._begin(Case(self._mu, self.time, first_inputs))
        self._steps, self._is_corrected = 0, False
        self._recent: tuple[float, ...] = ()
        self._evaluated = False  # whether the newest velocity belongs to the current mu
        self._warned: frozenset[str] = frozenset()
        self._course: Course | None = None
        if isinstance(model, ReducedModel):
            no_log = np.zeros(0, STEP_LOG)
            self._course = Course.of(model, now, self._unknown()[None], first_inputs[None], no_log)
        self._identity = Identity(model, self._scheme)

    @property
    def time(self) -> float:
        """The current time."""
        return self._time.value

    @property
    def latent(self) -> np.ndarray | None:
        """The current latent state, or None for a full model."""
        return self._unknown().copy() if isinstance(self._system, ReducedModel) else None

    @property
    def state(self) -> np.ndarray:
        """The current full state."""
        return self.probe(slice(None))

    @property
    def outputs(self) -> np.ndarray | None:
        """The model's outputs now, or None if it has none."""
        system, now, unknown = self._system, np.array([self.time]), self._unknown()[None]
        if isinstance(system, ReducedModel):
            found = system.outputs(self._case, self._mu, now, unknown, None)
        else:
            found = full_outputs(system, self._mu, now, unknown)
        return None if found is None else found[0, 0]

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
        system, unknown = self._system, self._unknown()
        if not isinstance(system, ReducedModel):
            return unknown[self._loop.problem.layout.select(rows, "rows")]
        return system.reconstruct(self._case, unknown[None], system.layout.select(rows, "rows"))[0]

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
        signal = self._signal if inputs is None else None
        signal = signal or full_model(self._system).signal(inputs)
        length = own_step_length(self._system)
        # A step or a fitted map divides a long step itself, but cannot read a signal in between.
        divides_itself = self._options[0].scheme == "step" and signal.is_constant
        if length is None or dt <= length * (1 + SAME_TIME) or divides_itself:
            found = self._advance(dt, new_mu, signal)
        else:
            found = self._advance_in_parts(dt, length, new_mu, signal)
        found = self.warnings | found
        found.pop("span", None)  # Every run is short at first.
        if new := {kind: text for kind, text in found.items() if kind not in self._warned}:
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
        self._recent, self._evaluated, self._is_corrected = (), False, True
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
        rom, (grid, accuracy) = require_reduced(self._system), self._options
        signal = self._signal if inputs is None and self._signal else rom.model.signal(inputs)
        precision = self._loop.problem.precision
        loop = make_loop(rom, [self._case], grid, finest(accuracy, precision))
        twin = object.__new__(Stepper)
        vars(twin).update(vars(self), _loop=loop)

        def respond(z: np.ndarray, u: np.ndarray) -> np.ndarray:
            vars(twin).update(_time=self._time, _steps=1, _course=None, _warned=frozenset())
            twin.correct(z)
            outputs = twin.outputs
            twin.step(dt, inputs=u if u.size else None)
            return np.r_[twin.latent, z if outputs is None else outputs]

        held = signal.at(np.array([self.time]))[0]
        with warnings.catch_warnings(action="ignore", category=FastromWarning):
            return state_space(rom, respond, self._unknown().copy(), held, dt, precision)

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
            "steps": np.array([self._steps, self._evaluated]),
            "recent": np.array(self._recent),
            "mus": np.array([self._case.mu, self._mu]),
            "first_inputs": self._case.inputs.copy(),
            "course": np.empty(0) if self._course is None else self._course.as_array(),
            **loop_state(self._loop, ring_length(self._scheme)),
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
        ring = ring_length(self._scheme)
        checked = checked_state(saved, self.save(), ring, self._identity)
        case = Case(
            checked["mus"][0].copy(), float(checked["probed_at"]), checked["first_inputs"].copy()
        )
        if not np.array_equal(np.r_[case[:3]], np.r_[self._case[:3]]):  # It fixes the start.
            self._begin(case)
        self._time = Time(float(checked["time"]), float(checked["time_remainder"]))
        self._recent = tuple(checked["recent"].tolist())
        self._steps, self._evaluated = int(checked["steps"][0]), bool(checked["steps"][1])
        self._is_corrected = not np.array_equal(checked["points"][0], self._loop.problem.start[0])
        if self._course is not None:
            self._course = Course.from_array(checked["course"])
        self._mu = checked["mus"][1].copy()
        self._load(checked)
        slot = self._steps % ring
        if self._steps and (self._signal is None or self._signal.is_constant):
            self._signal = as_signal(
                checked["clocks"][slot, 1:] if case.inputs.size else None, case.inputs.size
            )

    def __getstate__(self) -> dict[str, Any]:
        """A loop's kernels point at its arrays, so a copy gets a new loop with their values."""
        return vars(self) | {"_loop": loop_state(self._loop, ring_length(self._scheme))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._loop: TimeLoop = make_loop(self._system, [self._case], *self._options)
        self._load(state["_loop"])

    def __deepcopy__(self, memo: dict[int, Any]) -> "Stepper":
        return copy.copy(self)

    def _load(self, arrays: Arrays) -> None:
        ring = ring_length(self._scheme)
        load_loop(self._loop, arrays, self._mu, self._steps % ring, ring)

    def _advance_in_parts(
        self, dt: float, length: float, mu: np.ndarray, signal: Signal
    ) -> dict[str, str]:
        """As `_advance`, in steps of `length`. If one fails, none has been taken."""
        attributes = dict(vars(self))
        arrays = loop_state(self._loop, ring_length(self._scheme))
        found: dict[str, str] = {}
        try:
            for part in divided(dt, length):
                found |= self._advance(part, mu, signal)
        except BaseException:
            vars(self).update(attributes)
            self._load(arrays)
            raise
        return found

    def _advance(self, dt: float, mu: np.ndarray, signal: Signal) -> dict[str, str]:
        """Take one step of the scheme. Returns its own warnings, by kind."""
        start = self.time
        end = self._time.after(dt)
        first_inputs = signal.at(np.array([start]))[0]
        # The first input may fix a part of the initial state.
        if self._steps == 0 and self._signal is None and not self._is_corrected:
            self._begin(self._case._replace(inputs=first_inputs, state=None))
        earlier_mu = self._mu
        self._use(mu)
        last_inputs = self._loop.history.clocks[0, self._steps % ring_length(self._scheme), 1:]
        plan = next_plan(
            self._scheme,
            (*self._recent, dt),
            steps_taken=self._steps,
            has_velocity=self._evaluated and np.array_equal(first_inputs, last_inputs),
            is_algebraic=self._loop.problem.model.constraints is not None,
        )
        plan = placed(plan, dt, start, end.value)
        try:
            forcing = signal.at(plan.stages["time"])
        except InputError:
            self._use(earlier_mu)
            raise
        log = self._loop.run(plan, NOTHING_KEPT, forcing).log[0, -1:]
        if failure := failure_of(self._loop, plan, 0, self._mu, self._steps):
            self._use(earlier_mu)
            raise failure

        earlier = self._course if self._steps else None
        self._steps += 1
        self._time = end
        self._evaluated = True
        self._recent = (*self._recent, dt)[1 - ring_length(self._scheme) :]
        self._signal = signal
        if isinstance(self._system, ReducedModel):
            times = np.array([start, end.value])
            latest = Course.of(self._system, times, self._unknown()[None], forcing, log)
            self._course = latest if earlier is None else earlier.then(latest)
        found = unresolved(log, self._steps)
        if missed := signal.passed_over(plan.stages["time"], start):
            found["signal"] = missed
        return found

    def _begin(self, case: Case) -> None:
        case = settled_in(self._system, case)
        self._loop = make_loop(self._system, [case], *self._options)
        self._case: Case = case

    def _unknown(self) -> np.ndarray:
        return self._loop.history.points[0, self._steps % ring_length(self._scheme)]

    def _use(self, mu: np.ndarray) -> None:
        if not np.array_equal(mu, self._mu):
            self._mu, self._evaluated = mu, False
            self._loop.set_parameters(mu[None], self._steps % ring_length(self._scheme))

    def _assess(self) -> tuple[float | None, dict[str, str]]:
        if self._course is None or not isinstance(self._system, ReducedModel):
            return None, {}
        whole = self._steps > 0 and self._course.residual >= 0
        return assess(self._system, self._mu, self._options[0].scheme, self._course, whole)
