"""Spare latent coordinates as linear modes P, with a network for the rest.

    g(z) = P z[core:] + (I - P P^T) network(z[:core])

A network learns nothing about the directions that its data does not need, and Galerkin projection
drifts along them. Linear modes cannot bend away, and a time scheme treats their coefficients as
it treats the full state.
"""

from dataclasses import replace

import numpy as np

from fastrom._manifolds.decoders.product import Product
from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.snapshots import Snapshots
from fastrom._onnx.flops import dense_cost, record_costs, recorded_costs
from fastrom._onnx.graph import Graph, network_dtype, network_widths
from fastrom._support.errors import InputError

MOST_SNAPSHOTS, MOST_VALUES = 4000, 5 * 10**7
CLEARANCE = 20


def with_linear_part(manifold: Manifold, snapshots: Snapshots, count: int) -> Manifold:
    network, basis = manifold.decoder.inner_graph(), manifold.decoder.basis
    encoder = manifold.encoder
    assert network is not None and encoder is not None
    core, width = network_widths(network)
    squares = manifold.layout.spread(snapshots.statistics.scale**2)
    most = max(min(MOST_SNAPSHOTS, MOST_VALUES // snapshots.n_dofs), 2 * count)
    states = snapshots.centred(
        np.unique(np.linspace(0, snapshots.n_snapshots - 1, most).astype(int))
    )
    # In the network's outputs: scaled states, or the coefficients of its basis.
    scale = np.sqrt(squares) if basis is None else np.ones(width)
    both = np.array([states, states - manifold.decode(manifold.encode(states))])
    seen, misfits = both / scale if basis is None else both / squares @ basis
    if count + core > min(seen.shape):
        raise InputError(
            f"dim={count + core} is above the {min(seen.shape)} directions that the data or "
            "`modes` give; lower linear_dim"
        )
    modes = _linear_modes(seen, misfits, count)
    lift, measure = modes * scale, (modes / scale).T
    latent: list[int | str] = ["batch", core + count]
    outputs: list[int | str] = ["batch", width]

    graph = Graph(manifold.decoder.dtype)
    first, rest = (
        graph.op("Gather", "latent", graph.integers(places), axis=1)
        for places in np.split(np.arange(core + count), [core])
    )
    curved = graph.inline(network, first)
    missing = graph.op("Sub", rest, graph.op("MatMul", curved, graph.constant(measure)))
    value = graph.op("Add", curved, graph.op("MatMul", missing, graph.constant(lift)))
    wider = graph.model({"latent": latent}, {"value": (value, outputs)})
    record_costs(
        wider,
        [
            *(recorded_costs(network) or []),
            dense_cost(width, count, False),
            dense_cost(count, width, False),
        ],
    )

    graph, inner = Graph(graph.dtype), network_dtype(encoder)
    first = graph.cast(
        graph.inline(encoder, graph.cast("state", graph.dtype, inner)), inner, graph.dtype
    )
    rest = graph.op("MatMul", "state", graph.constant(measure))
    codes = graph.op("Concat", first, rest, axis=1)
    return replace(
        manifold,
        decoder=Product(wider, basis=basis),
        encoder=graph.model({"state": outputs}, {"latent": (codes, latent)}),
        initial_latent=np.zeros(core + count),
    ).covering(snapshots)


def _linear_modes(states: np.ndarray, misfits: np.ndarray, count: int) -> np.ndarray:
    """The leading POD modes, and then those of what the network misses.

    What is left to the network must stay well above its error, or its tangent would be noise.
    """
    _, values, modes = np.linalg.svd(states, full_matrices=False)
    left_over = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])[1 : 1 + count]
    leading = modes[: np.count_nonzero(left_over > CLEARANCE * np.linalg.norm(misfits))]
    missed = np.linalg.svd(misfits - misfits @ leading.T @ leading, full_matrices=False)[2]
    return np.vstack([leading, missed[: count - len(leading)]])
