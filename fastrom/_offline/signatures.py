"""Noticing that stored trajectories came from another model, without solving them again."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastrom._files.parts import another_collection
from fastrom._models.fingerprint import agree, along
from fastrom._online.job import Job, full_model

# The first few trajectories are probed at every step, to catch a short pulse.
PROBED_DENSELY, MOST_PROBES, FEW_PROBES = 2, 2000, 6


def signature(job: Job, mus: np.ndarray, index: int, states: np.ndarray) -> list[float]:
    model, times = full_model(job.system), job.grid.times
    if model.is_benchmark:  # Its name says everything.
        return []
    count = min(MOST_PROBES if index < PROBED_DENSELY else FEW_PROBES, times.size)
    at = times[np.linspace(0, times.size - 1, count).astype(int)]
    return along(model, mus[index], times[job.kept_steps], states.astype(float), at)


def verified_signatures(
    job: Job,
    mus: np.ndarray,
    stored: Mapping[int, Callable[[], tuple[np.ndarray, Any]]],
    path: Path,
) -> dict[int, list[float]]:
    if full_model(job.system).is_benchmark:
        return {i: [] for i in stored}
    signatures: dict[int, list[float]] = {}
    for i, read in stored.items():
        states, known = read()
        signatures[i] = signature(job, mus, i, states)
        if known is not None:
            same = agree(known, signatures[i], 1e-8)
        else:  # A file without signatures has its first trajectory solved again.
            same = len(signatures) > 1 or _solves_to(job, mus[i], states)
        if not same:
            raise another_collection(path, "model behaviour")
    return signatures


def _solves_to(job: Job, mu: np.ndarray, states: np.ndarray) -> bool:
    found = job.run(mu[None])[0].states
    if found.shape != states.shape:
        return False
    allowed = max(1e-5, 100 * (job.accuracy.tolerance or 0)) * np.linalg.norm(states)
    return bool(np.linalg.norm(found - states) <= allowed)
