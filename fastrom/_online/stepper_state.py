"""A saved Stepper state: recognising whose it is, and reading earlier versions."""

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

VERSION = 3
SLOTS = ("points", "states", "velocities", "clocks")
NEW_IN_VERSION_2 = ("manifold", "behaviour", "probed_at", "course", "clocks", "first_inputs")
Arrays = dict[str, np.ndarray]


def solver_state(loop: TimeLoop) -> Arrays:
    """Views of what each solver carries from one step to the next, as "solver/name"."""
    trial = loop.trial
    return {
        **{f"newton/{name}": trial.iterations[name] for name in ("rate", "rate_size")},
        "problem/scale": trial.answers["state_norm"],
        "problem/size": trial.answers["update_size"],
        "problem/step": trial.update,
        "problem/reach": trial.excursion,
        "problem/scales": trial.scales,
        **{f"memory/{name}": array for name, array in loop.problem.memory().items()},
    }


def loop_state(loop: TimeLoop, ring: int) -> Arrays:
    """Copies of the last `ring` steps, and of what the solvers carry between steps."""
    past = {name: getattr(loop.history, name)[0, :ring] for name in SLOTS}
    return {name: array.copy() for name, array in (solver_state(loop) | past).items()}


def load_loop(loop: TimeLoop, arrays: Arrays, mu: np.ndarray, slot: int, ring: int) -> None:
    """The inverse of `loop_state`. The newest step is in `slot`."""
    for name in SLOTS:
        getattr(loop.history, name)[0, :ring] = arrays[name]
    loop.locate(slot)
    for name, array in solver_state(loop).items():
        array[...] = arrays[name]
    loop.set_parameters(mu[None], slot)


class Identity:
    """What tells one model, manifold and scheme from another."""

    def __init__(self, system: System, scheme: Scheme) -> None:
        self.system, self._scheme = system, scheme
        self._behaviours: dict[bytes, np.ndarray] = {}

    def of(self, mu: np.ndarray, t: float) -> Arrays:
        key = np.append(mu, t).tobytes()
        if key not in self._behaviours:
            counts = not isinstance(self.system, ReducedModel) or self.system.rule.needs_model
            self._behaviours[key] = np.array(
                fingerprint(full_model(self.system), mu, t) if counts else []
            )
        return {
            **self._digests,
            "behaviour": self._behaviours[key].copy(),
            "probed_at": np.array(t),
        }

    @cached_property
    def _digests(self) -> Arrays:
        system = self.system
        first = hashlib.sha256(np.array(getattr(self._scheme, "alpha", ())).tobytes())
        first.update(np.array(getattr(self._scheme, "beta", ())).tobytes())
        second = hashlib.sha256(repr(getattr(self._scheme, "stages", "")).encode())
        if isinstance(system, ReducedModel):
            first.update(system.projection.encode() + system.manifold.initial_latent.tobytes())
            first.update(system.rule.marks[0])
            second.update(system.manifold.digest + system.rule.marks[1])
        identity, manifold = (
            np.frombuffer(h.digest()[:8], dtype=np.uint8) for h in (first, second)
        )
        return {"version": np.array(VERSION), "identity": identity, "manifold": manifold}


def checked_state(saved: Any, own: Arrays, ring: int, identity: Identity) -> Arrays:
    """`saved` in the current version, if it fits the stepper whose own state is `own`."""
    saved = _read_whole(saved)
    found: Arrays = {}
    for name in ["version", *own]:
        if (name in NEW_IN_VERSION_2 and found["version"] == 1) or (
            "/" in name and found["version"] < 3
        ):
            continue
        if name == "time_remainder" and name not in saved:  # It is optional.
            found[name] = np.array(0.0)
            continue
        if not hasattr(saved, "keys") or name not in saved:
            raise InputError(f"the saved state has no {name!r}; pass what save() returned")
        found[name] = checks.finite_array(saved[name], f"the saved {name}")
        _require(name != "version" or found[name].tolist() in (1, 2, VERSION), name)
    if found["version"] < 3:
        found |= _earlier_solver_state(saved, own)
    is_old = found["version"] == 1
    if is_old:
        found = (
            own
            | found
            | {name: np.atleast_1d(found[name])[:ring] for name in SLOTS if name in found}
        )
    for name, template in own.items():
        _require(name in ("recent", "behaviour") or found[name].shape == template.shape, name)
    _require(0 <= found["steps"][0] < 2**53 and found["steps"][0] % 1 == 0, "steps")
    _require(not is_old or own["first_inputs"].size == 0, "version")  # Version 1 has no inputs.
    count = min(found["steps"][0], ring - 1)
    recent = found["recent"]  # A correction leaves fewer.
    _require(recent.ndim == 1 and recent.size <= count and bool((recent > 0).all()), "recent")
    for name in "identity", "manifold":
        _require(np.array_equal(found[name], own[name]), name)
    if is_old:
        return _from_version_1(found, ring, identity.system)
    expected = identity.of(found["mus"][0], float(found["probed_at"]))["behaviour"]
    _require(agree(found["behaviour"], expected), "behaviour")
    return found


def _read_whole(saved: Any) -> Any:
    """`numpy.load` reads an archive's arrays, and meets its damage, only when they are used."""
    if not isinstance(saved, np.lib.npyio.NpzFile):
        return saved
    try:
        return dict(saved)
    except Exception as error:  # Each of zipfile, zlib and NumPy has errors of its own.
        raise InputError(
            f"the saved state's file is closed, truncated or corrupted ({error!r:.200}); keep it "
            "open until restore returns, or restore it from a copy"
        ) from error


def _earlier_solver_state(saved: Any, own: Arrays) -> Arrays:
    """Versions 1 and 2 pack it by position. Their kept Jacobians are dropped, and found anew."""
    found = {name: np.zeros_like(array) for name, array in own.items() if "/" in name}
    packed = {"solver": ("problem/scale", "newton/rate", "newton/rate_size")}
    packed |= {"scales": ("problem/reach", "problem/scales")} if saved["version"] == 2 else {}  # type: ignore[dict-item]
    for key, names in packed.items():
        _require(key in saved and np.shape(saved[key])[:1] == (len(names),), key)
        values = checks.finite_array(saved[key], f"the saved {key}")
        found |= dict(zip(names, values[:, None], strict=True))
    return found


def _from_version_1(found: Arrays, ring: int, system: System) -> Arrays:
    """Version 1 has no digest of the manifold, but LSPG's states show which one decoded them."""
    steps = int(found["steps"][0])
    if isinstance(system, ReducedModel):
        latent, sampled_system = found["points"][steps % ring], system.projected.sampled_system
        if steps and system.projection == "lspg":
            state = system.reconstruct(
                Case(found["mus"][0]), latent[None], sampled_system.sample.part.stencil
            )[0]
            state = (
                state[: sampled_system.sample.rows.size]
                if sampled_system.mass is None
                else sampled_system.mass @ state
            )
            gap = np.linalg.norm(state - found["states"][steps % ring])
            _require(bool(gap <= 1e-4 * np.linalg.norm(state)), "states")
        # It has no record of the residuals either, so there is no estimate from here on.
        start = found["course"][0]
        found["course"] = np.r_[start, found["time"], -1e300 * (steps > 0), 0, 0, 0, latent, latent]
    return found


def _require(fits: bool, name: str) -> None:
    if not fits:
        raise InputError(
            f"the saved {name!r} does not fit this stepper; restore into one with the same "
            "model and scheme, the same manifold, and a fastrom at least as new"
        )
