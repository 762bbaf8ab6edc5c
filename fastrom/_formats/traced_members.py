"""A traced model as JSON and arrays, and back."""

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

MOST_PARAMETERS = 10**6


def pack(model: TracedModel) -> tuple[dict[str, Any], dict[str, Any]]:
    saved = {name: program.saved(name) for name, program in model.programs.items()}
    sizes = {name: each for name, (each, _) in saved.items()}
    members = {key: array for _, arrays in saved.values() for key, array in arrays.items()}
    members |= {} if model.start_modes is None else {"start_modes": model.start_modes}
    if model.mass is not None:
        entries = model.mass.tocoo()
        members |= {"mass": entries.data, "mass_positions": np.array([entries.row, entries.col])}
    return {"name": model.name, "programs": sizes, "needs_model": model.source is not None}, members


def unpack(
    header: dict[str, Any], members: dict[str, Any], layout: Layout, given: Model | None
) -> TracedModel | None:
    """None if it needs code that could not be traced, and no model is given.

    Raises plain errors on parts that disagree; the caller names the file.
    """
    programs = {
        name: Program.restored(name, sizes, members) for name, sizes in header["programs"].items()
    }
    _check_sizes(programs, layout.n_dofs)
    needs_model = bool(header["needs_model"]) or "initial_state" not in programs
    if needs_model and given is None:
        return None
    mass = _mass(members, layout.n_dofs)
    model = TracedModel(programs, layout, mass, str(header["name"]), given if needs_model else None)
    if coefficients := programs.get("start_coefficients"):
        n_modes = coefficients.outputs.size
        model.start_modes = required(members, "start_modes", layout.n_dofs, n_modes)
    return model


def _check_sizes(programs: dict[str, Program], n: int) -> None:
    k = programs["velocity"].n_parameters
    m = programs["velocity"].n_inputs
    # The parameters, inputs, states and, where it is fixed, the results of each.
    fitting: dict[str, list[tuple[int, ...]]] = {
        "velocity": [(k, m, n, n)],
        "initial_state": [(k, 0, 0, n)],
        "outputs": [(k, 0, n), (0, 0, n)],
        "rebuilt_velocity": [(k, m, n, n)],
        "start_coefficients": [(k, 0, 0)],
    }
    for name, p in programs.items():
        sizes = p.n_parameters, p.n_inputs, p.n_states, p.outputs.size
        if (
            not any(sizes[: len(each)] == each for each in fitting[name])
            or max(k, m) > MOST_PARAMETERS
        ):
            raise ValueError(f"its {name} does not match its layout")


def _mass(members: dict[str, Any], n: int) -> sp.csr_matrix | None:
    if "mass" not in members and "mass_positions" not in members:
        return None
    values = required(members, "mass", None)
    rows, columns = required(members, "mass_positions", 2, values.size)
    return checks.sparse_matrix(sp.coo_matrix((values, (rows, columns)), (n, n)), "mass")


def require_same(given: Model, traced: TracedModel, manifold: Manifold, what: object) -> None:
    """Compare the two at a training point, if the manifold has recorded one."""
    coverage = manifold.coverage
    if coverage is None or coverage.parameters is None:
        return
    mu = coverage.parameters[0]
    t = 0.0 if coverage.time_span is None else coverage.time_span.mean()
    # The last number is a signed sum, whose cancellation differs between the two.
    if not agree(fingerprint(given, mu, t)[:-1], fingerprint(traced, mu, t)[:-1], 1e-5):
        raise InputError(
            f"{given!r} does not match the traced model in {what}; leave out model=, or "
            "reduce it again"
        )
