"""A traced model as JSON and arrays, and back."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._manifolds.manifold import Manifold
from fastrom._models.base import Model, require_model
from fastrom._models.fingerprint import agree, fingerprint
from fastrom._models.traced import TracedModel
from fastrom._programs.program import Program
from fastrom._support import checks
from fastrom._support.checks import member
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout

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
    header: dict[str, Any],
    members: dict[str, Any],
    layout: Layout,
    given: Model | None,
    manifold: Manifold,
    what: object,
) -> Model:
    """Raises plain errors on parts that disagree; the caller names the file."""
    programs = {
        name: Program.restored(name, sizes, members) for name, sizes in header["programs"].items()
    }
    n, k, m = layout.n_dofs, programs["velocity"].n_parameters, programs["velocity"].n_inputs
    fitting: dict[str, Any] = {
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
    mass, values = None, member(members, "mass", None)
    if values is not None:
        positions: Any = member(members, "mass_positions", 2, values.size)
        mass = checks.sparse_matrix(sp.coo_matrix((values, tuple(positions)), (n, n)), "mass")
    needs_model = bool(header["needs_model"]) or "initial_state" not in programs
    if needs_model and given is None:
        raise InputError(
            f"{what} has a traced velocity, but its initial state or outputs could not be traced; "
            "pass the model in, as in fastrom.load(path, model=my_model)"
        )
    model = TracedModel(programs, layout, mass, str(header["name"]), given if needs_model else None)
    if coefficients := programs.get("start_coefficients"):
        model.start_modes = member(members, "start_modes", n, coefficients.outputs.size)
    coverage = manifold.coverage
    if given is not None and coverage is not None and coverage.parameters is not None:
        mu, t = (
            coverage.parameters[0],
            0.0 if coverage.time_span is None else coverage.time_span.mean(),
        )
        # The last number is a signed sum, whose cancellation differs between the two.
        if not agree(
            fingerprint(require_model(given), mu, t)[:-1], fingerprint(model, mu, t)[:-1], 1e-5
        ):
            raise InputError(
                f"{given!r} does not match the traced model in {what}; leave out model=, or "
                "reduce it again"
            )
    return model
