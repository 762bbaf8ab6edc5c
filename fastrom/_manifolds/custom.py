"""A manifold from a user's own ONNX decoder."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import onnx
from numpy.typing import ArrayLike

from fastrom._onnx import loading
from fastrom._onnx.graph import OPSET, Graph, network_dtype, network_input, network_opset
from fastrom._onnx.runtime import Session
from fastrom._support import checks
from fastrom._support.errors import FastromError, InputError
from fastrom._support.layout import Layout
from fastrom._support.paths import DEFAULT_MAX_BYTES, check_size, reading

from .decoders.product import Product
from .manifold import Manifold
from .nearest import nearest_latents
from .snapshots import Snapshots, require_snapshots

CHECKED_POINTS = 5  # where the Jacobian is compared with finite differences
TRIAL_BATCH = 3  # rows, which a network with a fixed batch axis would not give back


class _FlatNetwork(NamedTuple):
    """A network from (batch, n_inputs) to (batch, n_outputs), for any size of batch."""

    model: onnx.ModelProto
    n_inputs: int
    n_outputs: int


def manifold_from_onnx(
    decoder: Any,
    encoder: Any = None,
    *,
    initial_latent: ArrayLike | None = None,
    snapshots: Snapshots | None = None,
    max_bytes: int = DEFAULT_MAX_BYTES,
) -> Manifold:
    """A manifold from your own ONNX decoder. Its Jacobian graph is derived and checked.

    Parameters
    ----------
    decoder : path-like or onnx.ModelProto
        From (batch, dim) to (batch, ...).
    encoder : path-like or onnx.ModelProto, optional
        Its inverse.
    initial_latent : array_like, optional
        Where solves start: by default the encoding of zero or, without an encoder, the point that
        decodes nearest to zero.
    snapshots : Snapshots, optional
        They give the layout, and the ranges to warn outside of.
    max_bytes : int
        A file that declares more is refused.

    Returns
    -------
    Manifold
        With the architecture "custom".

    Raises
    ------
    InputError
        If the graph cannot be run or differentiated.
    """
    try:
        manifold = _wrap_networks(decoder, encoder, max_bytes)
        start = _initial_latent(manifold, initial_latent)
        _check_jacobian(manifold, start)
    except FastromError:
        raise
    except Exception as error:  # onnx and onnxruntime share no base class for their errors
        raise InputError(
            f"onnxruntime cannot run this network or its derivative ({error!s:.300}); export it "
            "in float32 with a dynamic batch axis"
        ) from error
    manifold = replace(manifold, initial_latent=start)
    if snapshots is None:
        return manifold
    if require_snapshots(snapshots).n_dofs != manifold.n_dofs:
        raise InputError(
            f"the decoder gives {manifold.n_dofs} values, which does not match {snapshots!r}"
        )
    covering = replace(manifold, layout=snapshots.layout).covering(snapshots)
    return replace(covering, initial_latent=start)


def _wrap_networks(decoder: Any, encoder: Any, max_bytes: int) -> Manifold:
    """The manifold of a user's decoder and optional encoder, which starts at z = 0 for now."""
    network, dim, n_dofs = _flattened(_read(decoder, "decoder", max_bytes), "decoder", max_bytes)
    inverse = None
    if encoder is not None:
        flat = _flattened(_read(encoder, "encoder", max_bytes), "encoder", max_bytes)
        if flat.n_inputs != n_dofs or flat.n_outputs != dim:
            raise InputError(
                f"the decoder maps {dim} to {n_dofs} values, but the encoder {flat.n_inputs} to "
                f"{flat.n_outputs}; pass the two halves of one autoencoder"
            )
        inverse = flat.model
    return Manifold(
        "custom", Product(network), Layout(n_dofs), initial_latent=np.zeros(dim), encoder=inverse
    )


def _initial_latent(manifold: Manifold, initial_latent: ArrayLike | None) -> np.ndarray:
    """The user's choice, or the encoding of zero, or the point that decodes nearest to zero."""
    if initial_latent is not None:
        return checks.vector(initial_latent, "initial_latent", manifold.dim)
    zero = np.zeros(manifold.n_dofs)
    if manifold.encoder is not None:
        return manifold.encode(zero)
    return nearest_latents(manifold.jets, zero[None], guesses=np.zeros((1, manifold.dim)))[0]


def _read(source: Any, role: str, max_bytes: int) -> onnx.ModelProto:
    """The network in a file or in memory. It has one input, and an opset of at least ours."""
    if isinstance(source, onnx.ModelProto):
        model = source
        loading.require_self_contained(model, max_bytes, f"the {role}")
    else:
        with reading(source, "an ONNX model") as path:
            check_size(path.stat().st_size, max_bytes, path)
            model = loading.parse(path.read_bytes(), max_bytes, path)
    weights = {tensor.name for tensor in model.graph.initializer}
    inputs = [value.name for value in model.graph.input if value.name not in weights]
    if len(inputs) != 1 or not model.graph.output:
        raise InputError(f"the {role} has the inputs {inputs}; export it with exactly one")
    if network_opset(model) < OPSET:
        return onnx.version_converter.convert_version(model, OPSET)
    return model


def _flattened(model: onnx.ModelProto, role: str, max_bytes: int) -> _FlatNetwork:
    """The network between flat rows. It is run once, to find the width of its output."""
    axes = [axis.dim_value for axis in network_input(model).type.tensor_type.shape.dim]
    row_shape = axes[1:] if len(axes) > 1 else axes
    dtype = network_dtype(model)
    if not row_shape or 0 in row_shape or dtype not in (np.float32, np.float64):
        raise InputError(
            f"the {role}'s input has shape {axes} (0 is unknown) and type {dtype}; it must be "
            "float32 or float64, with every axis but the batch fixed"
        )
    n_inputs = int(np.prod(row_shape, dtype=object))  # Python's integers do not overflow.
    check_size(8 * n_inputs, max_bytes, f"the {role}'s input")

    def between_rows(width: int | str) -> onnx.ModelProto:
        graph = Graph(dtype, network_opset(model))
        x = "input"
        if len(row_shape) > 1:
            x = graph.op("Reshape", x, graph.integers([0, *row_shape]))
        y = graph.inline(model, x)
        y = graph.op("Reshape", y, graph.integers([0, -1]))
        return graph.model({"input": ["batch", n_inputs]}, {"output": (y, ["batch", width])})

    session = Session(between_rows("outputs"))
    result = session(np.zeros((TRIAL_BATCH, n_inputs), dtype))
    if len(result) != TRIAL_BATCH:
        raise InputError(
            f"the {role} turns {TRIAL_BATCH} rows into {len(result)}; export a dynamic batch axis"
        )
    n_outputs = result.shape[1]
    return _FlatNetwork(between_rows(n_outputs), n_inputs, n_outputs)


def _check_jacobian(manifold: Manifold, start: np.ndarray) -> None:
    """Compare the derived Jacobian with central differences, at a few points near `start`.

    Each output is judged on its own scale. A kink spoils one point, but a mistake most.
    """
    size = np.maximum(np.abs(start).max(), 1.0)
    random = np.random.default_rng(0).standard_normal((CHECKED_POINTS, start.size))
    points = start + 0.05 * size * random
    epsilon = float(np.finfo(manifold.decoder.dtype).eps)
    step = size * epsilon ** (1 / 3)

    def differences(z: np.ndarray, h: float) -> np.ndarray:
        ahead = manifold.decode(z + h * np.eye(z.size))
        behind = manifold.decode(z - h * np.eye(z.size))
        return (ahead - behind).T / (2 * h)

    n_failures = np.zeros(manifold.n_dofs)
    for z, jacobian in zip(points, manifold.jacobian(points), strict=True):
        coarse = differences(z, step)
        fine = differences(z, step / 7)
        round_off = 30 * epsilon * np.abs(manifold.decode(z)) / step
        truncation = 3 * np.abs(coarse - fine).max(axis=1)
        floor = 10 * epsilon * np.abs(jacobian).max()
        allowed = 0.01 * np.abs(coarse).max(axis=1) + (round_off + truncation) + floor
        agrees = np.abs(jacobian - coarse).max(axis=1) <= allowed
        n_failures[~agrees] += 1
    if n_failures.max() >= CHECKED_POINTS - 1:
        raise InputError(
            f"near z={start.tolist()}, the derived Jacobian of the decoder's output "
            f"{n_failures.argmax()} disagrees with finite differences; make the decoder smooth and "
            "finite there, with each row of a batch independent of the others, or pass another "
            "initial_latent"
        )
