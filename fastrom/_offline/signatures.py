"""Noticing that stored trajectories came from another model, without solving them again."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastrom._formats.parts import another_collection
from fastrom._models.fingerprint import agree, along
from fastrom._online.solve_request import SolveRequest
from fastrom._online.systems import full_model

# The first few trajectories are probed at every step, to catch a short pulse. For a
# simulator that steps, that would cost a whole run.
PROBED_DENSELY, MOST_PROBES, FEW_PROBES = 2, 2000, 6


def signature(
    request: SolveRequest, mus: np.ndarray, index: int, states: np.ndarray
) -> list[float]:
    model, times = full_model(request.system), request.grid.times
    count = min(
        MOST_PROBES if index < PROBED_DENSELY and model.dt is None else FEW_PROBES, times.size
    )
    at = times[np.linspace(0, times.size - 1, count).astype(int)]
    return along(
        model, mus[index], request.grid.output_times[request.kept_steps], states.astype(float), at
    )


def verified_signatures(
    request: SolveRequest,
    mus: np.ndarray,
    stored: Mapping[int, Callable[[], tuple[np.ndarray, Any]]],
    path: Path,
) -> dict[int, list[float]]:
    signatures: dict[int, list[float]] = {}
    for i, read in stored.items():
        states, known = read()
        signatures[i] = signature(request, mus, i, states)
        if known:
            same = agree(known, signatures[i], 1e-8)
        else:  # A file without signatures has its first trajectory solved again.
            same = len(signatures) > 1 or _solves_to(request, mus[i], states)
        if not same:
            raise another_collection(path, "model behaviour")
    return signatures


def _solves_to(request: SolveRequest, mu: np.ndarray, states: np.ndarray) -> bool:
    found = request.run(mu[None])[0].states
    if found.shape != states.shape:
        return False
    allowed = max(1e-5, 100 * (request.accuracy.tolerance or 0)) * np.linalg.norm(states)
    return bool(np.linalg.norm(found - states) <= allowed)
