"""A saved Stepper state: recognising whose it is, and reading earlier versions.

A state is a dict of arrays:

    version, identity, manifold          the format, and digests of the scheme and the reduction
    behaviour, probed_at                 the model's fingerprint at the first time, and that time
    mus, first_inputs                    the first mu and the current one, and the first inputs
    time, time_remainder                 the current `Time`
    steps                                their number, and whether the newest velocity is valid
    recent                               the lengths of the last steps
    course                               the `TrajectorySummary` of a reduced model
    points, states, velocities, clocks   the loop's past steps, with a row for each slot of its ring
    any name with a "/"                  what the solvers carry between steps
"""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np

from fastrom._models.fingerprint import agree, fingerprint
from fastrom._models.sample import Case
from fastrom._solvers.schemes import Scheme
from fastrom._solvers.time_loop import TimeLoop
from fastrom._support import checks
from fastrom._support.errors import InputError

from .reduced_model import ReducedModel
from .systems import System, full_model
from .trajectory_summary import UNKNOWN_RESIDUAL, TrajectorySummary

VERSION = 3
HISTORY = ("points", "states", "velocities", "clocks")  # the saved arrays of the loop's `History`
NEW_IN_VERSION_2 = ("manifold", "behaviour", "probed_at", "course", "clocks", "first_inputs")
OF_ANY_SHAPE = ("recent", "behaviour")

Arrays = dict[str, np.ndarray]


def solver_state(loop: TimeLoop) -> Arrays:
    """Views of what each solver carries from one step to the next, as "solver/name"."""
    trial = loop.trial
    return {
        "newton/rate": trial.iterations["rate"],
        "newton/rate_size": trial.iterations["rate_size"],
        "problem/scale": trial.answers["state_norm"],
        "problem/size": trial.answers["update_size"],
        "problem/step": trial.update,
        "problem/reach": trial.excursion,
        "problem/scales": trial.scales,
        **{f"memory/{name}": array for name, array in loop.problem.memory().items()},
    }


def loop_state(loop: TimeLoop, ring: int) -> Arrays:
    """Copies of the last `ring` steps, and of what the solvers carry between steps."""
    past = {name: getattr(loop.history, name)[0, :ring] for name in HISTORY}
    return {name: array.copy() for name, array in (solver_state(loop) | past).items()}


def load_loop(loop: TimeLoop, arrays: Arrays, mu: np.ndarray, slot: int, ring: int) -> None:
    """The inverse of `loop_state`. The newest step is in `slot`."""
    for name in HISTORY:
        getattr(loop.history, name)[0, :ring] = arrays[name]
    loop.locate(slot)
    for name, array in solver_state(loop).items():
        array[...] = arrays[name]
    loop.set_parameters(mu[None], slot)


class Identity:
    """What tells one model, manifold and scheme from another."""

    def __init__(self, system: System, scheme: Scheme) -> None:
        self.system = system
        self._scheme = scheme
        self._fingerprints: dict[bytes, np.ndarray] = {}  # by mu and time

    def of(self, mu: np.ndarray, t: float) -> Arrays:
        """The entries of a saved state that identify it, for a run that began at `mu` and `t`."""
        key = np.append(mu, t).tobytes()
        if key not in self._fingerprints:
            self._fingerprints[key] = self._fingerprint(mu, t)
        return {
            **self._digests,
            "behaviour": self._fingerprints[key].copy(),
            "probed_at": np.array(t),
        }

    def _fingerprint(self, mu: np.ndarray, t: float) -> np.ndarray:
        """Numbers that depend on the model's equations. There are none if those are not used."""
        if isinstance(self.system, ReducedModel) and not self.system.rule.needs_model:
            return np.empty(0)
        return np.array(fingerprint(full_model(self.system), mu, t))

    @cached_property
    def _digests(self) -> Arrays:
        """The version and two hashes: "identity" as in version 1, and "manifold" for the rest."""
        system = self.system
        identity = hashlib.sha256(np.array(getattr(self._scheme, "alpha", ())).tobytes())
        identity.update(np.array(getattr(self._scheme, "beta", ())).tobytes())
        manifold = hashlib.sha256(repr(getattr(self._scheme, "stages", "")).encode())
        if isinstance(system, ReducedModel):
            rule_for_identity, rule_for_manifold = system.rule.identity_bytes
            identity.update(system.projection.encode() + system.manifold.initial_latent.tobytes())
            identity.update(rule_for_identity)
            manifold.update(system.manifold.digest + rule_for_manifold)
        return {
            "version": np.array(VERSION),
            "identity": np.frombuffer(identity.digest()[:8], dtype=np.uint8),
            "manifold": np.frombuffer(manifold.digest()[:8], dtype=np.uint8),
        }


def checked_state(saved: Any, template: Arrays, ring: int, identity: Identity) -> Arrays:
    """`saved` in the current version, if it fits the stepper whose own state is `template`."""
    saved = _read_whole(saved)
    version = _entry(saved, "version").tolist()
    _require(version in (1, 2, VERSION), "version")
    state = _entries(saved, template, version)
    if version < 3:
        state |= _earlier_solver_state(saved, template, version)
    if version == 1:
        history = {name: np.atleast_1d(state[name])[:ring] for name in HISTORY if name in state}
        state = template | state | history

    for name, expected in template.items():
        _require(name in OF_ANY_SHAPE or state[name].shape == expected.shape, name)
    n_steps = state["steps"][0]
    _require(0 <= n_steps < 2**53 and n_steps % 1 == 0, "steps")
    _require(version > 1 or template["first_inputs"].size == 0, "version")  # 1 has no inputs.
    recent = state["recent"]
    most_recent = min(n_steps, ring - 1)  # A correction leaves fewer.
    _require(recent.ndim == 1 and recent.size <= most_recent and bool((recent > 0).all()), "recent")
    for name in "identity", "manifold":
        _require(np.array_equal(state[name], template[name]), name)

    if version > 1:
        behaviour = identity.of(state["mus"][0], float(state["probed_at"]))["behaviour"]
        _require(agree(state["behaviour"], behaviour), "behaviour")
    elif isinstance(identity.system, ReducedModel):
        _require_version_1_manifold(state, ring, identity.system)
        state["course"] = _version_1_summary(state, ring).as_array()
    return state


def _entries(saved: Any, template: Arrays, version: int) -> Arrays:
    """Those of the template's entries that this version saves, each as a finite array."""
    state = {}
    for name in template:
        is_solver_state = "/" in name
        if (version == 1 and name in NEW_IN_VERSION_2) or (version < 3 and is_solver_state):
            continue
        if name == "time_remainder" and name not in saved:  # It is optional.
            state[name] = np.array(0.0)
        else:
            state[name] = _entry(saved, name)
    return state


def _entry(saved: Any, name: str) -> np.ndarray:
    if not hasattr(saved, "keys") or name not in saved:
        raise InputError(f"the saved state has no {name!r}; pass what save() returned")
    return checks.finite_array(saved[name], f"the saved {name}")


def _read_whole(saved: Any) -> Any:
    """An archive as a dict. `numpy.load` reads an array, and meets its damage, only on use."""
    if not isinstance(saved, np.lib.npyio.NpzFile):
        return saved
    try:
        return dict(saved)
    except Exception as error:  # Each of zipfile, zlib and NumPy has errors of its own.
        raise InputError(
            f"the saved state's file is closed, truncated or corrupted ({error!r:.200}); keep it "
            "open until restore returns, or restore it from a copy"
        ) from error


def _earlier_solver_state(saved: Any, template: Arrays, version: int) -> Arrays:
    """The solvers' entries from version 1 or 2, which pack them by position.

    Their kept Jacobians are dropped, and found anew.
    """
    state = {name: np.zeros_like(array) for name, array in template.items() if "/" in name}
    packed: dict[str, tuple[str, ...]] = {
        "solver": ("problem/scale", "newton/rate", "newton/rate_size")
    }
    if version == 2:
        packed["scales"] = ("problem/reach", "problem/scales")
    for key, names in packed.items():
        _require(key in saved and np.shape(saved[key])[:1] == (len(names),), key)
        values = checks.finite_array(saved[key], f"the saved {key}")
        state |= dict(zip(names, values[:, None], strict=True))
    return state


def _require_version_1_manifold(state: Arrays, ring: int, rom: ReducedModel) -> None:
    """Raise if a state of version 1 was made on another manifold.

    That version has no digest of the manifold, but LSPG's states show which one decoded them.
    """
    system = rom.projected.sampled_system
    n_steps = int(state["steps"][0])
    if n_steps == 0 or rom.projection != "lspg":
        return
    slot = n_steps % ring
    latent = state["points"][slot]
    stencil = system.sample.part.stencil
    on_stencil = rom.reconstruct(Case(state["mus"][0]), latent[None], stencil)[0]
    if system.mass is None:
        on_rows = on_stencil[: system.sample.rows.size]
    else:
        on_rows = system.mass @ on_stencil
    gap = np.linalg.norm(on_rows - state["states"][slot])
    _require(bool(gap <= 1e-4 * np.linalg.norm(on_rows)), "states")


def _version_1_summary(state: Arrays, ring: int) -> TrajectorySummary:
    """A summary for version 1, which has no residuals, so there is no estimate from here on."""
    n_steps = int(state["steps"][0])
    latent = state["points"][n_steps % ring]
    return TrajectorySummary(
        start=float(state["course"][0]),
        end=float(state["time"]),
        residual=UNKNOWN_RESIDUAL if n_steps else 0.0,
        n_penalised=0.0,
        unchecked_time=0.0,
        longest_unchecked_step=0.0,
        box=np.array([latent, latent]),
    )


def _require(fits: bool, name: str) -> None:
    if not fits:
        raise InputError(
            f"the saved {name!r} does not fit this stepper; restore into one with the same "
            "model and scheme, the same manifold, and a fastrom at least as new"
        )
