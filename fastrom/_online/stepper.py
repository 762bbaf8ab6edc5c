"""Running a model inside someone else's time loop."""

import hashlib
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.plan import Plan, make_plan, ring_length
from fastrom._solvers.schemes import Multistep, Scheme, resolve
from fastrom._solvers.state import PENALISED
from fastrom._solvers.time_loop import MAX_ITERATIONS, NOTHING_KEPT
from fastrom._support import checks
from fastrom._support.errors import InputError

from .job import Job, System, full_model, make_loop
from .outcome import failure_of, penalty_notice, warn_about
from .reduced_model import ReducedModel

STATE_VERSION = 1
SOLVER_MEMORY = ("scale", "rate", "rate_size")


class Stepper:
    """Advances a full or reduced model one step at a time. Use one per thread.

    Parameters
    ----------
    model : Model or ReducedModel
        What to solve.
    mu : array_like
        The parameter vector, which also sets the initial state.
    scheme, tolerance, max_iterations
        As in `solve`.
    t0 : float
        The starting time.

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
    ) -> None:
        self._time = checks.number(t0, "t0")
        Job(model, TimeGrid(np.array([self._time]), scheme), tolerance, max_iterations)  # validates
        self._system, self._scheme = model, resolve(scheme)
        self._mu = self._first_mu = full_model(model).checked_mu(mu)
        self._options = scheme, tolerance, max_iterations
        self._loop = make_loop(model, self._mu[None], *self._options)
        self._steps = 0
        self._recent: tuple[float, ...] = ()
        self._evaluated = False  # whether the newest velocity belongs to the current mu
        self._warned: set[str] = set()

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

    def probe(self, rows: Any) -> np.ndarray:
        """Some unknowns of the current state. A POD or factored manifold decodes only those.

        Parameters
        ----------
        rows : array_like of int, or slice
            Which unknowns.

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
            return unknown[checks.indices(rows, "rows", unknown.size)]
        rows = checks.indices(rows, "rows", system.manifold.n_dofs)
        return system.reconstruct(self._first_mu, unknown[None], rows)[0]

    def step(self, dt: float, mu: ArrayLike | None = None) -> None:
        """Advance by one step.

        Parameters
        ----------
        dt : float
            Its length, which may differ from call to call.
        mu : array_like, optional
            A new parameter vector, which holds from this step on.

        Raises
        ------
        SolveError
            If the step fails. The stepper is then where it was, and can try a shorter one.
        """
        dt, earlier_mu = checks.positive(dt, "dt"), self._mu
        if mu is not None:
            self._use(checks.vector(mu, "mu", self._mu.size))
        ring = ring_length(self._scheme)
        offset = self._steps - len(self._recent)
        phase = offset and 1 + (offset - 1) % ring
        plan = _step_plan(self._scheme, (*self._recent, dt), phase, not self._evaluated)
        plan = plan._replace(stages=plan.stages.copy())
        plan.stages["time"] += self._time
        log = self._loop.run(plan, NOTHING_KEPT).log
        if failure := failure_of(self._loop, plan, 0, self._mu, self._steps):
            self._use(earlier_mu)
            raise failure
        self._steps, self._time, self._evaluated = self._steps + 1, self._time + dt, True
        self._recent = (*self._recent, dt)[1 - ring :]
        self._warn_once(log[0, -1]["attempt"] == PENALISED)

    def save(self) -> dict[str, np.ndarray]:
        """Everything that `restore` needs.

        Returns
        -------
        dict
            Plain arrays, which `numpy.savez` can write.
        """
        history, member = self._loop.history, self._loop.trial.members[0]
        return {
            "version": np.array(STATE_VERSION),
            "identity": self._identity(),
            "time": np.array(self._time),
            "steps": np.array([self._steps, self._evaluated]),
            "recent": np.array(self._recent),
            "mus": np.array([self._first_mu, self._mu]),
            "solver": np.array([member[name] for name in SOLVER_MEMORY]),
            "points": history.points[0].copy(),
            "states": history.states[0].copy(),
            "velocities": history.velocities[0].copy(),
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
        checked = self._checked(saved)
        if not np.array_equal(checked["mus"][0], self._first_mu):  # It fixes the initial state.
            self._loop = make_loop(self._system, checked["mus"][:1].copy(), *self._options)
            self._mu = self._first_mu = checked["mus"][0].copy()
        self._use(checked["mus"][1].copy())
        for name in "points", "states", "velocities":
            getattr(self._loop.history, name)[0] = checked[name]
        for name, value in zip(SOLVER_MEMORY, checked["solver"], strict=True):
            self._loop.trial.members[name] = value
        self._time, self._recent = float(checked["time"]), tuple(checked["recent"].tolist())
        self._steps, self._evaluated = int(checked["steps"][0]), bool(checked["steps"][1])

    def _checked(self, saved: Any) -> dict[str, np.ndarray]:
        own, checked = self.save(), {}
        for name, template in own.items():
            if not hasattr(saved, "keys") or name not in saved:
                raise InputError(f"the saved state has no {name!r}; pass what save() returned")
            value = checked[name] = checks.finite_array(saved[name], f"the saved {name}")
            if name == "recent":
                count = min(checked["steps"][0], ring_length(self._scheme) - 1)
                fits = value.shape == (count,) and bool((value > 0).all())
            elif name in ("version", "identity"):
                fits = np.array_equal(value, template)
            else:
                fits = value.shape == template.shape
            if not fits:
                raise InputError(
                    f"the saved {name!r} does not fit this stepper; restore into one with the "
                    "same model and scheme, and a fastrom at least as new"
                )
        return checked

    def _identity(self) -> np.ndarray:
        system = self._system
        digest = hashlib.sha256(np.array(getattr(self._scheme, "alpha", ())).tobytes())
        digest.update(np.array(getattr(self._scheme, "beta", ())).tobytes())
        if isinstance(system, ReducedModel):
            digest.update(system.projection.encode() + system.manifold.initial_latent.tobytes())
            digest.update(system.online.sample.rows.astype(np.int64).tobytes())
        return np.frombuffer(digest.digest()[:8], dtype=np.uint8)

    def _unknown(self) -> np.ndarray:
        return self._loop.history.points[0, self._steps % ring_length(self._scheme)]

    def _use(self, mu: np.ndarray) -> None:
        if not np.array_equal(mu, self._mu):
            self._mu, self._evaluated = mu, False
            self._loop.set_parameters(mu[None])

    def _warn_once(self, penalised: bool) -> None:
        system, found = self._system, {}
        if isinstance(system, ReducedModel) and system.manifold.coverage is not None:
            found = system.manifold.coverage.departures(
                self._mu, np.array([self._time]), self._unknown()[None]
            )
        if penalised:
            found["conservation"] = penalty_notice(f"step {self._steps}")
        if new := {kind: text for kind, text in found.items() if kind not in self._warned}:
            self._warned.update(new)
            warn_about([new], stacklevel=4)


@lru_cache(maxsize=64)
def _step_plan(scheme: Scheme, steps: tuple[float, ...], offset: int, evaluate: bool) -> Plan:
    """The plan of the last of `steps`, with times counted from its start."""
    times = np.cumsum([0.0, *steps])
    return make_plan(scheme, times - times[-2], len(steps) - 1, offset, evaluate)
