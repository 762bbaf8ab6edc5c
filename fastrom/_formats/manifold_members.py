"""Packing a manifold into a header and members of a model file, and unpacking it."""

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
    """The manifold's entry in the header, and its members in the order in which they are saved."""
    header = {
        "architecture": manifold.architecture,
        "layout": manifold.layout.as_json(),
        "decoder": manifold.decoder.kind,
        "steady": manifold.steady,
        "training": manifold.training,
    }
    members: dict[str, Any] = dict(manifold.decoder.saved())
    members["encoder"] = None if manifold.encoder is None else manifold.encoder.SerializeToString()
    if manifold.layout.mesh is not None:
        members |= manifold.layout.mesh.arrays()
    members["initial_latent"] = manifold.initial_latent
    members["channel_scale"] = manifold.channel_scale
    if manifold.coverage is not None:
        members |= asdict(manifold.coverage)
    if manifold.time_parameter_coordinates is not None:
        members |= manifold.time_parameter_coordinates.saved()
    return header, members


def unpack(
    header: dict[str, Any], members: dict[str, Any], max_bytes: int, what: object
) -> Manifold:
    """The manifold, from its entry in the header and the members of the file `what`.

    Parts that disagree raise plain errors; the caller names the file.
    """
    n_dofs = checks.integer(header["layout"]["n_dofs"], "its number of unknowns")
    check_size(8 * n_dofs, max_bytes, f"a state of {what}")
    parse = partial(loading.parse, max_bytes=max_bytes, what=what)
    decoder_type = DECODERS.choose(header.get("decoder", "product"))
    decoder = decoder_type.restored(members, n_dofs, parse)
    n_outputs, dim = decoder.shape
    layout = saved_layout(header["layout"], members, n_outputs)
    manifold = Manifold(
        architecture=str(header["architecture"]),
        decoder=decoder,
        layout=layout,
        initial_latent=required(members, "initial_latent", dim).astype(float),
        encoder=parse(members["encoder"]) if "encoder" in members else None,
        channel_scale=member(members, "channel_scale", layout.n_quantities),
        steady=bool(header["steady"]),
        coverage=_coverage(members, dim),
        training=dict(header["training"]),
        time_parameter_coordinates=TimeParameterCoordinates.restored(members, dim),
    )
    if manifold.encoder is not None or decoder.basis is not None:
        manifold.encode(np.zeros(n_dofs))  # An encoder that does not fit should fail here.
    return manifold


def _coverage(members: dict[str, Any], dim: int) -> Coverage | None:
    """What training covered, if the file records it."""
    latent_box = member(members, "latent_box", 2, dim)
    if latent_box is None:
        return None
    parameters = member(members, "parameters", None, None)
    n_runs, n_parameters = (None, None) if parameters is None else parameters.shape
    if n_runs == 0:
        raise ValueError("its list of training parameters is empty")
    return Coverage(
        latent_box=latent_box,
        time_span=member(members, "time_span", 2),
        parameters=parameters,
        steady_latents=member(members, "steady_latents", n_runs, dim),
        input_box=member(members, "input_box", 2, None),
        bounds=member(members, "bounds", 2, n_parameters),
    )
