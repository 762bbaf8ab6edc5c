"""An interpolant in the model file."""

from typing import Any

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._online.interpolant import Interpolant
from fastrom._support import checks
from fastrom._support.paths import PathLike

from .archive import MODEL_FORMAT, MODEL_VERSION, write_archive
from .manifold_members import pack
from .validation import required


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
    """Raises plain errors on parts that disagree; the caller names the file."""
    times = np.array([np.inf])
    if not manifold.steady:
        times = checks.increasing(required(members, "run_times", None), "its times")
    mus = required(members, "run_parameters", None, None)
    modes = required(members, "start_modes", manifold.n_dofs, None)
    paths = required(members, "paths", len(mus), times.size, manifold.dim + modes.shape[1])
    guess = Interpolant(
        manifold, mus, times, paths, modes, str(header["kernel"]), float(header["error"])
    )
    # An unknown kernel, or a graph that cannot run, should fail here and not in a solve.
    guess.solve(mus[0], None).decode(0)
    return guess
