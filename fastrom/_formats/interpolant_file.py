"""Saving an interpolant as a model file, and restoring it from one."""

from typing import Any

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._online.interpolant import Interpolant
from fastrom._support import checks
from fastrom._support.paths import PathLike

from . import manifold_members
from .archive import MODEL_FORMAT, MODEL_VERSION, write_archive
from .validation import required


def save(interpolant: Interpolant, path: PathLike) -> None:
    """Write an interpolant and its manifold."""
    manifold_header, members = manifold_members.pack(interpolant.manifold)
    header = {
        "manifold": manifold_header,
        "interpolant": {"kernel": interpolant.kernel, "error": interpolant.error},
    }
    members["run_parameters"] = interpolant.parameters
    members["paths"] = interpolant.paths
    members["start_modes"] = interpolant.start_modes
    members["run_times"] = None if interpolant.manifold.steady else interpolant.times
    write_archive(path, MODEL_FORMAT, MODEL_VERSION, header, members)


def unpack(header: dict[str, Any], members: dict[str, Any], manifold: Manifold) -> Interpolant:
    """The interpolant on `manifold`, from its entry in the header and the file's members.

    Parts that disagree raise plain errors; the caller names the file.
    """
    if manifold.steady:
        times = np.array([np.inf])
    else:
        times = checks.increasing(required(members, "run_times", None), "its times")
    mus = required(members, "run_parameters", None, None)
    start_modes = required(members, "start_modes", manifold.n_dofs, None)
    paths = required(members, "paths", len(mus), times.size, manifold.dim + start_modes.shape[1])
    interpolant = Interpolant(
        manifold=manifold,
        parameters=mus,
        times=times,
        paths=paths,
        start_modes=start_modes,
        kernel=str(header["kernel"]),
        error=float(header["error"]),
    )
    # An unknown kernel, or a graph that cannot run, should fail here and not in a solve.
    interpolant.solve(mus[0], None).decode(0)
    return interpolant
