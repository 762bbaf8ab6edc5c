"""Spare latent coordinates as linear modes P, with a network for the rest.

    g(z) = P z_linear + (I - P P^T) network(z_curved),    z = (z_curved, z_linear)

A network learns nothing about the directions that its data does not need, and Galerkin projection
drifts along them. Linear modes cannot bend away, and a time scheme treats their coefficients as
it treats the full state.

P lives among the network's outputs: the state, or the coefficients of a factored decoder's basis.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import onnx
from numpy.typing import DTypeLike

from fastrom._manifolds.decoders.product import Product
from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.snapshots import Snapshots
from fastrom._onnx.flops import dense_cost, record_costs, recorded_costs
from fastrom._onnx.graph import Graph, network_dtype, network_widths
from fastrom._support.errors import InputError

MOST_SNAPSHOTS = 4000  # that the modes are found from
MOST_VALUES = 5 * 10**7  # in those together
CLEARANCE = 20  # What is left to the network stays this many times its error.


class _LinearPart(NamedTuple):
    """The modes P. They are orthonormal after scaling, so each direction has its own matrix."""

    synthesis: np.ndarray  # (mode, output): from coefficients to outputs
    analysis: np.ndarray  # (output, mode): and back


def with_linear_part(manifold: Manifold, snapshots: Snapshots, n_linear: int) -> Manifold:
    """`manifold` with `n_linear` more latent coordinates, which are linear."""
    network = manifold.decoder.feature_graph()
    assert network is not None and manifold.encoder is not None
    n_curved, _ = network_widths(network)
    states, misfits, scale = _scaled_examples(manifold, snapshots, n_linear)
    dim = n_curved + n_linear
    if dim > min(states.shape):
        raise InputError(
            f"dim={dim} is above the {min(states.shape)} directions that the data or "
            "`modes` give; lower linear_dim"
        )
    modes = _linear_modes(states, misfits, n_linear)
    linear = _LinearPart(synthesis=modes * scale, analysis=(modes / scale).T)

    dtype = manifold.decoder.dtype
    return replace(
        manifold,
        decoder=Product(_decoder_graph(network, linear, dtype), basis=manifold.decoder.basis),
        encoder=_encoder_graph(manifold.encoder, linear, dim, dtype),
        initial_latent=np.zeros(dim),
    ).covering(snapshots)


def _scaled_examples(
    manifold: Manifold, snapshots: Snapshots, n_linear: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some snapshots, what the manifold misses of them, and the scale that both are divided by.

    The first two are (snapshot, output), and the last is (output,).
    """
    count = max(min(MOST_SNAPSHOTS, MOST_VALUES // snapshots.n_dofs), 2 * n_linear)
    rows = np.unique(np.linspace(0, snapshots.n_snapshots - 1, count).astype(int))
    states = snapshots.centred(rows)
    misfits = states - manifold.decode(manifold.encode(states))
    squared_scale = manifold.layout.spread(snapshots.statistics.scale**2)
    basis = manifold.decoder.basis
    if basis is None:
        scale = np.sqrt(squared_scale)
        return states / scale, misfits / scale, scale
    # The basis is orthonormal after scaling, so its coefficients need no scale of their own.
    states, misfits = np.array([states, misfits]) / squared_scale @ basis
    return states, misfits, np.ones(basis.shape[1])


def _linear_modes(states: np.ndarray, misfits: np.ndarray, count: int) -> np.ndarray:
    """The leading POD modes, and then those of what the network misses, (mode, output).

    What is left to the network must stay well above its error, or its tangent would be noise.
    """
    _, values, modes = np.linalg.svd(states, full_matrices=False)
    tail_norms = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
    left_to_network = tail_norms[1 : 1 + count]  # after one mode, after two, and so on
    n_leading = np.count_nonzero(left_to_network > CLEARANCE * np.linalg.norm(misfits))
    leading = modes[:n_leading]
    remaining_misfits = misfits - misfits @ leading.T @ leading
    _, _, misfit_modes = np.linalg.svd(remaining_misfits, full_matrices=False)
    return np.vstack([leading, misfit_modes[: count - n_leading]])


def _decoder_graph(
    network: onnx.ModelProto, linear: _LinearPart, dtype: DTypeLike
) -> onnx.ModelProto:
    """g in ONNX, as y + P (z_linear - P^T y) with y = network(z_curved)."""
    n_curved, width = network_widths(network)
    n_linear = len(linear.synthesis)
    dim = n_curved + n_linear
    graph = Graph(dtype)
    z_curved = graph.op("Gather", "latent", graph.integers(np.arange(n_curved)), axis=1)
    z_linear = graph.op("Gather", "latent", graph.integers(np.arange(n_curved, dim)), axis=1)
    y = graph.inline(network, z_curved)
    coefficients = graph.op("MatMul", y, graph.constant(linear.analysis))
    missing = graph.op("Sub", z_linear, coefficients)
    correction = graph.op("MatMul", missing, graph.constant(linear.synthesis))
    value = graph.op("Add", y, correction)

    model = graph.model({"latent": ["batch", dim]}, {"value": (value, ["batch", width])})
    costs = list(recorded_costs(network) or [])
    costs.append(dense_cost(width, n_linear, activated=False))
    costs.append(dense_cost(n_linear, width, activated=False))
    record_costs(model, costs)
    return model


def _encoder_graph(
    encoder: onnx.ModelProto, linear: _LinearPart, dim: int, dtype: DTypeLike
) -> onnx.ModelProto:
    """z = (encoder(x), P^T x) in ONNX. The encoder keeps its own precision."""
    graph = Graph(dtype)
    encoder_dtype = network_dtype(encoder)
    state = graph.cast("state", graph.dtype, encoder_dtype)
    z_curved = graph.cast(graph.inline(encoder, state), encoder_dtype, graph.dtype)
    z_linear = graph.op("MatMul", "state", graph.constant(linear.analysis))
    z = graph.op("Concat", z_curved, z_linear, axis=1)
    width = len(linear.analysis)
    return graph.model({"state": ["batch", width]}, {"latent": (z, ["batch", dim])})
