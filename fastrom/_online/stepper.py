"""Running a model inside someone else's time loop."""

import copy
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._models.sample import Case
from fastrom._models.signals import as_signal
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.plan import ring_length, slot_count, step_plan
from fastrom._solvers.problem import MAX_ITERATIONS, Accuracy
from fastrom._solvers.schemes import SCHEMES, Multistep, resolve
from fastrom._solvers.state import STEP_LOG
from fastrom._solvers.time_loop import NOTHING_KEPT
from fastrom._support import checks
from fastrom._support.errors import FastromWarning, InputError

from .linearisation import finest, state_space
from .outcome import failure_of, unresolved, warn_about
from .reduced_model import ReducedModel, require_reduced
from .solve_request import SolveRequest
from .stepper_state import SLOTS, Identity, checked_state, solver_state
from .systems import System, full_model, full_outputs, make_loop, settled_in
from .trust import Course, assess


class Stepper:
    """Advances a full or reduced model one step at a time. Use one per thread.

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
        self._time = checks.number(t0, "t0")
        grid = TimeGrid(np.array([self._time]), scheme)
        request = SolveRequest(model, grid, Accuracy(tolerance, max_iterations, atol))
        self._options = request.grid, request.accuracy
        self._system, self._scheme = model, resolve(request.grid.scheme)
        self._mu, n_inputs = full_model(model).checked_mu(mu), full_model(model).n_inputs
        self._signal = None if inputs is None and n_inputs else full_model(model).signal(inputs)
        self._begin(
            Case(
                self._mu,
                self._time,
                np.zeros(n_inputs)
                if self._signal is None
                else self._signal.at(np.array([self._time]))[0],
            )
        )
        self._steps, self._is_corrected = 0, False
        self._recent: tuple[float, ...] = ()
        self._evaluated = False  # whether the newest velocity belongs to the current mu
        self._warned: set[str] = set()
        self._course = self._extended(
            None, np.array([self._time]), self._case.inputs[None], np.zeros(0, STEP_LOG)
        )
        self._identity = Identity(model, self._scheme)

    @property
    def time(self) -> float:
        """The current time."""
        return self._time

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
        system, now, unknown = self._system, np.array([self._time]), self._unknown()[None]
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
            Its length, which may differ from call to call.
        mu : array_like, optional
            A new parameter vector, which holds from this step on.
        inputs : optional
            Values that hold for this whole step and later ones, or a signal as in `solve`.

        Raises
        ------
        SolveError
            If the step fails. The stepper is then where it was, and can try a shorter one.
        """
        dt, earlier_mu = checks.positive(dt, "dt"), self._mu
        signal = self._signal if inputs is None else None
        signal = signal or full_model(self._system).signal(inputs)
        first = signal.at(np.array([self._time]))[0]
        # The first input may fix a part of the initial state.
        if self._steps == 0 and self._signal is None and not self._is_corrected:
            self._begin(self._case._replace(inputs=first, state=None))
        if mu is not None:
            self._use(checks.vector(full_model(self._system).checked_mu(mu), "mu", self._mu.size))
        ring = ring_length(self._scheme)
        # After a jump of mu or of the inputs, the step starts from a new velocity.
        current = self._evaluated and np.array_equal(
            first, self._loop.history.clocks[0, self._steps % ring, 1:]
        )
        offset = self._steps - len(self._recent)
        phase = offset and 1 + (offset - 1) % ring
        scheme, rings = self._scheme, any(getattr(self._scheme, "beta", ())[1:])
        if (
            rings
            and not current
            and self._steps
            and self._loop.problem.model.constraints is not None
        ):
            # The algebraic unknowns jump too, and a formula that reads their past would ring.
            scheme = SCHEMES["backward_euler"] if slot_count(scheme) == ring else scheme
        plan = step_plan(scheme, (*self._recent, dt), phase, not current)
        plan = plan._replace(stages=plan.stages.copy())
        plan.stages["time"] += self._time
        try:
            forcing = signal.at(plan.stages["time"])
        except InputError:
            self._use(earlier_mu)
            raise
        log = self._loop.run(plan, NOTHING_KEPT, forcing).log
        if failure := failure_of(self._loop, plan, 0, self._mu, self._steps):
            self._use(earlier_mu)
            raise failure
        times = np.array([self._time, self._time + dt])
        self._steps, self._time, self._evaluated = self._steps + 1, self._time + dt, True
        self._recent = (*self._recent, dt)[1 - ring :]
        earlier, self._signal = self._course if self._steps > 1 else None, signal
        self._course = self._extended(earlier, times, forcing, log[0, -1:])
        found = self.warnings | unresolved(log[0, -1:], self._steps)
        if missed := signal.passed_over(plan.stages["time"], self._time - dt):
            found["signal"] = missed
        found.pop("span", None)  # Every run is short at first.
        if new := {kind: text for kind, text in found.items() if kind not in self._warned}:
            self._warned.update(new)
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
        twin, precision = copy.copy(self), self._loop.problem.precision
        twin._loop = make_loop(rom, [self._case], grid, finest(accuracy, precision))  # noqa: SLF001

        def respond(z: np.ndarray, u: np.ndarray) -> np.ndarray:
            vars(twin).update(_time=self._time, _steps=1, _course=None, _warned=set())
            twin.correct(z)
            outputs = twin.outputs
            twin.step(dt, inputs=u if u.size else None)
            return np.r_[twin.latent, z if outputs is None else outputs]

        held = signal.at(np.array([self._time]))[0]
        with warnings.catch_warnings(action="ignore", category=FastromWarning):
            return state_space(rom, respond, self._unknown().copy(), held, dt, precision)

    def save(self) -> dict[str, np.ndarray]:
        """Everything that `restore` needs.

        Returns
        -------
        dict
            Plain arrays, which `numpy.savez` can write.
        """
        history, ring = self._loop.history, ring_length(self._scheme)
        return {
            **self._identity.of(self._case.mu, self._case.time),
            "time": np.array(self._time),
            "steps": np.array([self._steps, self._evaluated]),
            "recent": np.array(self._recent),
            "mus": np.array([self._case.mu, self._mu]),
            "first_inputs": self._case.inputs.copy(),
            **{name: array.copy() for name, array in solver_state(self._loop).items()},
            "course": np.empty(0) if self._course is None else self._course.as_array(),
            **{name: getattr(history, name)[0, :ring].copy() for name in SLOTS},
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
        if not np.array_equal(
            np.r_[case[:3]], np.r_[self._case[:3]]
        ):  # It fixes the initial state.
            self._begin(case)
        for name in SLOTS:
            getattr(self._loop.history, name)[0, :ring] = checked[name]
        self._time, self._recent = float(checked["time"]), tuple(checked["recent"].tolist())
        self._steps, self._evaluated = int(checked["steps"][0]), bool(checked["steps"][1])
        self._is_corrected = not np.array_equal(checked["points"][0], self._loop.problem.start[0])
        if self._course is not None:
            self._course = Course.from_array(checked["course"])
        self._mu, slot, loop = checked["mus"][1].copy(), self._steps % ring, self._loop
        loop.locate(slot)
        for name, array in solver_state(loop).items():
            array[...] = checked[name]
        loop.set_parameters(self._mu[None], slot)
        if self._steps and (self._signal is None or self._signal.is_constant):
            self._signal = as_signal(
                checked["clocks"][slot, 1:] if case.inputs.size else None, case.inputs.size
            )

    def _begin(self, case: Case) -> None:
        case = settled_in(self._system, case)
        self._loop, self._case = make_loop(self._system, [case], *self._options), case

    def _unknown(self) -> np.ndarray:
        return self._loop.history.points[0, self._steps % ring_length(self._scheme)]

    def _use(self, mu: np.ndarray) -> None:
        if not np.array_equal(mu, self._mu):
            self._mu, self._evaluated = mu, False
            self._loop.set_parameters(mu[None], self._steps % ring_length(self._scheme))

    def _extended(
        self, course: Course | None, times: np.ndarray, inputs: np.ndarray, log: np.ndarray
    ) -> Course | None:
        if not isinstance(self._system, ReducedModel):
            return None
        latest = Course.of(self._system, times, self._unknown()[None], inputs, log)
        return latest if course is None else course.then(latest)

    def _assess(self) -> tuple[float | None, dict[str, str]]:
        if self._course is None or not isinstance(self._system, ReducedModel):
            return None, {}
        whole = self._steps > 0 and self._course.residual >= 0
        return assess(self._system, self._mu, self._options[0].scheme, self._course, whole)
