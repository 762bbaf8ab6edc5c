"""An interpolant in the model file."""

from typing import Any

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._online.interpolant import Interpolant
from fastrom._support import checks
from fastrom._support.checks import member
from fastrom._support.paths import PathLike

from .archive import MODEL_FORMAT, MODEL_VERSION, write_archive
from .manifold_members import pack


def save(guess: Interpolant, path: PathLike) -> None:
    manifold, members = pack(guess.manifold)
    header = {"manifold": manifold, "interpolant": {"kernel": guess.kernel, "error": guess.error}}
    members |= {
        "run_parameters": guess.parameters,
        "paths": guess.paths,
        "start_modes": guess.start_modes,
    }
    members["run_times"] = None if guess.manifold.steady else guess.times
    write_archive(path, MODEL_FORMAT, MODEL_VERSION, header, members)


def unpack(header: dict[str, Any], members: dict[str, Any], manifold: Manifold) -> Interpolant:
    times = (
        np.array([np.inf])
        if manifold.steady
        else checks.increasing(members["run_times"], "its times")
    )
    mus, modes = (
        member(members, "run_parameters", None, None),
        member(members, "start_modes", manifold.n_dofs, None),
    )
    if (
        mus is None
        or modes is None
        or (paths := member(members, "paths", len(mus), times.size, manifold.dim + modes.shape[1]))
        is None
    ):
        raise ValueError("its interpolant is incomplete")
    guess = Interpolant(
        manifold, mus, times, paths, modes, str(header["kernel"]), float(header["error"])
    )
    guess.solve(mus[0], None)  # A kernel that does not exist should fail here.
    return guess
