"""A manifold as JSON and arrays, and back."""

from dataclasses import asdict
from functools import partial
from typing import Any

from fastrom._manifolds.chart import Chart
from fastrom._manifolds.coverage import Coverage
from fastrom._manifolds.decoders import DECODERS
from fastrom._manifolds.manifold import Manifold
from fastrom._onnx import loading
from fastrom._support.checks import member
from fastrom._support.layout import Layout
from fastrom._support.paths import check_size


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
        **({} if manifold.chart is None else manifold.chart.saved()),
    }
    return header, members


def unpack(
    header: dict[str, Any], members: dict[str, Any], max_bytes: int, what: object
) -> Manifold:
    """Raises plain errors on parts that disagree; the caller names the file."""
    layout = Layout.saved(header["layout"], members)
    check_size(8 * layout.n_dofs, max_bytes, f"a state of {what}")
    parse = partial(loading.parse, max_bytes=max_bytes, what=what)
    encoder = parse(members["encoder"]) if "encoder" in members else None
    decoder = DECODERS.choose(header.get("decoder", "product")).restored(
        members, layout.n_dofs, parse
    )
    n_dofs, dim = decoder.shape
    start = member(members, "initial_latent", dim)
    if n_dofs != layout.n_dofs or start is None:
        raise ValueError("its decoder does not match its layout")
    box, coverage = member(members, "latent_box", 2, dim), None
    if box is not None:
        parameters = member(members, "parameters", None, None)
        count = None if parameters is None else len(parameters)
        latents = member(members, "steady_latents", count, dim)
        coverage = Coverage(
            box,
            member(members, "time_span", 2),
            parameters,
            latents,
            member(members, "input_box", 2, None),
            member(members, "bounds", 2, None),
        )
    scale = member(members, "channel_scale", layout.n_quantities)
    return Manifold(
        str(header["architecture"]),
        decoder,
        layout,
        start.astype(float),
        encoder,
        scale,
        bool(header["steady"]),
        coverage,
        dict(header["training"]),
        Chart.restored(members, dim),
    )
