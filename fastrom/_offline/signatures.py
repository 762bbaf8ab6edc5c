"""Noticing that stored trajectories came from another model, without solving them again.

A trajectory's signature is a few numbers that the model gives when it is probed along it.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastrom._formats.parts import another_collection
from fastrom._models.fingerprint import agree, fingerprint_along_run
from fastrom._online.solve_request import SolveRequest
from fastrom._online.systems import full_model

# The first few trajectories are probed at every step, to catch a short pulse. For a
# simulator that steps, that would cost a whole run.
RUNS_PROBED_DENSELY = 2
MOST_PROBES = 2000
FEW_PROBES = 6
SIGNATURE_TOLERANCE = 1e-8

# Gives a stored trajectory's states, (time, unknown), and its signature if it has one.
TrajectoryReader = Callable[[], tuple[np.ndarray, Any]]


def signature(request: SolveRequest, mus: np.ndarray, run: int, states: np.ndarray) -> list[float]:
    """The signature of the trajectory `states`, (time, unknown), at the parameters `mus[run]`."""
    model = full_model(request.system)
    step_times = request.grid.times
    is_dense = run < RUNS_PROBED_DENSELY and model.dt is None
    n_probes = min(MOST_PROBES if is_dense else FEW_PROBES, step_times.size)
    probe_times = step_times[np.linspace(0, step_times.size - 1, n_probes).astype(int)]
    state_times = request.grid.output_times[request.kept_steps]
    return fingerprint_along_run(model, mus[run], state_times, states.astype(float), probe_times)


def verified_signatures(
    request: SolveRequest, mus: np.ndarray, readers: Mapping[int, TrajectoryReader], path: Path
) -> dict[int, list[float]]:
    """The signature of each stored run. Raises InputError if the model has changed since."""
    signatures: dict[int, list[float]] = {}
    for run, read in readers.items():
        is_first = not signatures
        states, stored_signature = read()
        signatures[run] = signature(request, mus, run, states)
        if stored_signature:
            is_same = agree(stored_signature, signatures[run], SIGNATURE_TOLERANCE)
        elif is_first:  # A file without signatures has its first trajectory solved again.
            is_same = _solves_to(request, mus[run], states)
        else:
            is_same = True
        if not is_same:
            raise another_collection(path, "model behaviour")
    return signatures


def _solves_to(request: SolveRequest, mu: np.ndarray, states: np.ndarray) -> bool:
    """Whether a new solve at `mu` gives `states`, to within what the solver's tolerance allows."""
    new_states = request.run(mu[None])[0].states
    if new_states.shape != states.shape:
        return False
    tolerance = max(1e-5, 100 * (request.accuracy.tolerance or 0))
    return bool(np.linalg.norm(new_states - states) <= tolerance * np.linalg.norm(states))
