"""Spare latent coordinates as linear modes of what a network misses.

    g(z) = network(z[:core]) + B z[core:]

A network learns nothing about the directions that its data does not need, and Galerkin projection
drifts along them. Linear modes cannot bend away.
"""

from dataclasses import replace

import numpy as np

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.snapshots import Snapshots
from fastrom._onnx.flops import dense_cost, record_costs, recorded_costs
from fastrom._onnx.graph import Graph, network_dtype, network_widths
from fastrom._support.errors import InputError

MOST_SNAPSHOTS, MOST_VALUES = 4000, 5 * 10**7


def with_linear_part(manifold: Manifold, snapshots: Snapshots, count: int) -> Manifold:
    network, encoder, basis = manifold.decoder.network, manifold.encoder, manifold.decoder.basis
    assert network is not None and encoder is not None
    core, width = network_widths(network)
    squares = manifold.layout.spread(snapshots.statistics.scale**2)
    most = max(min(MOST_SNAPSHOTS, MOST_VALUES // snapshots.n_dofs), 2 * count)
    states = snapshots.centred(
        np.unique(np.linspace(0, snapshots.n_snapshots - 1, most).astype(int))
    )
    misfits = states - manifold.decode(manifold.encode(states))
    # In the network's outputs: scaled states, or the coefficients of its basis.
    scale = np.sqrt(squares) if basis is None else 1.0
    misfits = misfits / scale if basis is None else misfits / squares @ basis
    if count + core > min(misfits.shape):
        raise InputError(
            f"dim={count + core} is above the {min(misfits.shape)} directions that the data or "
            "`modes` give; lower linear_dim"
        )
    modes = np.linalg.svd(misfits, full_matrices=False)[2][:count]
    latent: list[int | str] = ["batch", core + count]
    outputs: list[int | str] = ["batch", width]

    graph = Graph(manifold.decoder.dtype)
    first, rest = (
        graph.op("Gather", "latent", graph.integers(places), axis=1)
        for places in np.split(np.arange(core + count), [core])
    )
    linear = graph.op("MatMul", rest, graph.constant(modes * scale))
    value = graph.op("Add", graph.inline(network, first), linear)
    wider = graph.model({"latent": latent}, {"value": (value, outputs)})
    record_costs(wider, [*(recorded_costs(network) or []), dense_cost(count, width, False)])

    graph, inner = Graph(graph.dtype), network_dtype(encoder)
    first = graph.cast(
        graph.inline(encoder, graph.cast("state", graph.dtype, inner)), inner, graph.dtype
    )
    misfit = graph.op("Sub", "state", graph.inline(network, first))
    rest = graph.op("MatMul", misfit, graph.constant((modes / scale).T))
    codes = graph.op("Concat", first, rest, axis=1)
    return replace(
        manifold,
        decoder=replace(manifold.decoder, network=wider),
        encoder=graph.model({"state": outputs}, {"latent": (codes, latent)}),
        initial_latent=np.zeros(core + count),
    ).covering(snapshots)
