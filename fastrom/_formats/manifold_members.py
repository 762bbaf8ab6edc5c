"""A manifold as JSON and arrays, and back."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from fastrom._manifolds.coverage import Coverage
from fastrom._manifolds.decoders import DECODERS
from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.time_parameter_coordinates import TimeParameterCoordinates
from fastrom._onnx import loading
from fastrom._support import checks
from fastrom._support.checks import member
from fastrom._support.paths import check_size

from .validation import required, saved_layout


def pack(manifold: Manifold) -> tuple[dict[str, Any], dict[str, Any]]:
    header = {
        "architecture": manifold.architecture,
        "layout": manifold.layout.as_json(),
        "decoder": manifold.decoder.kind,
        "steady": manifold.steady,
        "training": manifold.training,
    }
    members = {
        **manifold.decoder.saved(),
        "encoder": manifold.encoder and manifold.encoder.SerializeToString(),
        **(manifold.layout.mesh.arrays() if manifold.layout.mesh else {}),
        "initial_latent": manifold.initial_latent,
        "channel_scale": manifold.channel_scale,
        **({} if manifold.coverage is None else asdict(manifold.coverage)),
        **(
            {}
            if manifold.time_parameter_coordinates is None
            else manifold.time_parameter_coordinates.saved()
        ),
    }
    return header, members


def unpack(
    header: dict[str, Any], members: dict[str, Any], max_bytes: int, what: object
) -> Manifold:
    """Raises plain errors on parts that disagree; the caller names the file."""
    n_dofs = checks.integer(header["layout"]["n_dofs"], "its number of unknowns")
    check_size(8 * n_dofs, max_bytes, f"a state of {what}")
    parse = partial(loading.parse, max_bytes=max_bytes, what=what)
    decoder = DECODERS.choose(header.get("decoder", "product")).restored(members, n_dofs, parse)
    n_outputs, dim = decoder.shape
    layout = saved_layout(header["layout"], members, n_outputs)
    manifold = Manifold(
        str(header["architecture"]),
        decoder,
        layout,
        required(members, "initial_latent", dim).astype(float),
        parse(members["encoder"]) if "encoder" in members else None,
        member(members, "channel_scale", layout.n_quantities),
        bool(header["steady"]),
        _coverage(members, dim),
        dict(header["training"]),
        TimeParameterCoordinates.restored(members, dim),
    )
    if manifold.encoder is not None or decoder.basis is not None:
        manifold.encode(np.zeros(n_dofs))  # An encoder that does not fit should fail here.
    return manifold


def _coverage(members: dict[str, Any], dim: int) -> Coverage | None:
    box = member(members, "latent_box", 2, dim)
    if box is None:
        return None
    parameters = member(members, "parameters", None, None)
    n_runs, n_parameters = (None, None) if parameters is None else parameters.shape
    if n_runs == 0:
        raise ValueError("its list of training parameters is empty")
    return Coverage(
        box,
        member(members, "time_span", 2),
        parameters,
        member(members, "steady_latents", n_runs, dim),
        member(members, "input_box", 2, None),
        member(members, "bounds", 2, n_parameters),
    )
