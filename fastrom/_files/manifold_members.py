"""A manifold as JSON and arrays, and back."""

from dataclasses import asdict
from typing import Any

import numpy as np

from fastrom._manifolds.coverage import Coverage
from fastrom._manifolds.decoder import Decoder
from fastrom._manifolds.manifold import Manifold
from fastrom._onnx import loading
from fastrom._onnx.graph import network_widths
from fastrom._support.layout import Layout
from fastrom._support.paths import check_size


def pack(manifold: Manifold) -> tuple[dict[str, Any], dict[str, Any]]:
    header = {
        "architecture": manifold.architecture,
        "layout": manifold.layout.as_json(),
        "steady": manifold.steady,
        "training": manifold.training,
    }
    graphs = {"decoder": manifold.decoder.network, "encoder": manifold.encoder}
    members = {
        **{name: graph.SerializeToString() for name, graph in graphs.items() if graph is not None},
        **(manifold.layout.mesh.arrays() if manifold.layout.mesh else {}),
        "basis": manifold.decoder.basis,
        "initial_latent": manifold.initial_latent,
        "channel_scale": manifold.channel_scale,
        **({} if manifold.coverage is None else asdict(manifold.coverage)),
    }
    return header, members


def unpack(
    header: dict[str, Any], members: dict[str, Any], max_bytes: int, what: object
) -> Manifold:
    """Raises plain errors on parts that disagree; the caller names the file."""
    layout = Layout.saved(header["layout"], members)
    check_size(8 * layout.n_dofs, max_bytes, f"a state of {what}")
    network, encoder = (
        loading.parse(members[name], max_bytes, what) if name in members else None
        for name in ("decoder", "encoder")
    )
    modes = None if network is None else network_widths(network)[1]
    decoder = Decoder(network, member(members, "basis", layout.n_dofs, modes))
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
    )


def member(members: dict[str, Any], name: str, *shape: int | None) -> np.ndarray | None:
    """An optional, finite array of `shape`, in which None is any size."""
    array = members.get(name)
    if array is not None:
        sizes = zip(array.shape, shape, strict=False)
        if array.ndim != len(shape) or any(wanted not in (None, n) for n, wanted in sizes):
            raise ValueError(f"{name} has shape {array.shape}, not {shape}")
        if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
            raise ValueError(f"{name} is not finite and real")
    return array
