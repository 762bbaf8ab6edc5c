"""Packing a traced model into a header and members of a model file, and unpacking it."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._manifolds.manifold import Manifold
from fastrom._models.base import Model
from fastrom._models.fingerprint import agree, fingerprint
from fastrom._models.traced import TracedModel
from fastrom._programs.program import Program
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout

from .validation import required

MOST_PARAMETERS = 10**6  # or inputs. A file that declares more is damaged.
FINGERPRINT_TOLERANCE = 1e-5  # between a model and its trace


def pack(model: TracedModel) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's entry in the header, and its members: its programs and its mass matrix."""
    sizes = {}
    members: dict[str, Any] = {}
    for name, program in model.programs.items():
        program_sizes, arrays = program.saved(name)
        sizes[name] = program_sizes
        members |= arrays
    if model.start_modes is not None:
        members["start_modes"] = model.start_modes
    if model.mass is not None:
        entries = model.mass.tocoo()
        members["mass"] = entries.data
        members["mass_positions"] = np.array([entries.row, entries.col])
    header = {"name": model.name, "programs": sizes, "needs_model": model.source is not None}
    return header, members


def unpack(
    header: dict[str, Any], members: dict[str, Any], layout: Layout, user_model: Model | None
) -> TracedModel | None:
    """The traced model, from its entry in the header and the file's members.

    `user_model` supplies any code that could not be traced. If there is such code and no such
    model, the result is None. Parts that disagree raise plain errors; the caller names the file.
    """
    programs = {
        name: Program.restored(name, sizes, members) for name, sizes in header["programs"].items()
    }
    _check_sizes(programs, layout.n_dofs)
    needs_model = bool(header["needs_model"]) or "initial_state" not in programs
    if needs_model and user_model is None:
        return None
    mass = _mass(members, layout.n_dofs)
    source = user_model if needs_model else None
    model = TracedModel(programs, layout, mass, str(header["name"]), source)
    if "start_coefficients" in programs:
        n_modes = programs["start_coefficients"].outputs.size
        model.start_modes = required(members, "start_modes", layout.n_dofs, n_modes)
    return model


def _check_sizes(programs: dict[str, Program], n_dofs: int) -> None:
    """Refuse programs whose arguments or results do not fit the layout and the velocity."""
    n_parameters = programs["velocity"].n_parameters
    n_inputs = programs["velocity"].n_inputs
    is_absurd = max(n_parameters, n_inputs) > MOST_PARAMETERS
    # What each may have: its parameters, inputs, states and, where their number is fixed, results.
    allowed: dict[str, list[tuple[int, ...]]] = {
        "velocity": [(n_parameters, n_inputs, n_dofs, n_dofs)],
        "initial_state": [(n_parameters, 0, 0, n_dofs)],
        "outputs": [(n_parameters, 0, n_dofs), (0, 0, n_dofs)],
        "rebuilt_velocity": [(n_parameters, n_inputs, n_dofs, n_dofs)],
        "start_coefficients": [(n_parameters, 0, 0)],
    }
    for name, program in programs.items():
        sizes = (program.n_parameters, program.n_inputs, program.n_states, program.outputs.size)
        fits = any(sizes[: len(option)] == option for option in allowed[name])
        if not fits or is_absurd:
            raise ValueError(f"its {name} does not match its layout")


def _mass(members: dict[str, Any], n_dofs: int) -> sp.csr_matrix | None:
    """The mass matrix, if the model has one."""
    if "mass" not in members and "mass_positions" not in members:
        return None
    values = required(members, "mass", None)
    rows, columns = required(members, "mass_positions", 2, values.size)
    matrix = sp.coo_matrix((values, (rows, columns)), shape=(n_dofs, n_dofs))
    return checks.sparse_matrix(matrix, "mass")


def require_same(user_model: Model, traced: TracedModel, manifold: Manifold, what: object) -> None:
    """Refuse a model that differs from its saved trace at a training point, if one is recorded."""
    coverage = manifold.coverage
    if coverage is None or coverage.parameters is None:
        return
    mu = coverage.parameters[0]
    t = 0.0 if coverage.time_span is None else coverage.time_span.mean()
    # The last number is a signed sum, whose cancellation differs between the two.
    of_model = fingerprint(user_model, mu, t)[:-1]
    of_trace = fingerprint(traced, mu, t)[:-1]
    if not agree(of_model, of_trace, FINGERPRINT_TOLERANCE):
        raise InputError(
            f"{user_model!r} does not match the traced model in {what}; leave out model=, or "
            "reduce it again"
        )
