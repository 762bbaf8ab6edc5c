"""A manifold from a user's own ONNX decoder."""

from dataclasses import replace
from typing import Any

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
        network, (dim, n_dofs) = _flat_network(decoder, "decoder", max_bytes)
        inverse, shape = (None, (n_dofs, dim))
        if encoder is not None:
            inverse, shape = _flat_network(encoder, "encoder", max_bytes)
        if shape != (n_dofs, dim):
            raise InputError(
                f"the decoder maps {dim} to {n_dofs} values, but the encoder {shape[0]} to "
                f"{shape[1]}; pass the two halves of one autoencoder"
            )
        manifold = Manifold("custom", Product(network), Layout(n_dofs), np.zeros(dim), inverse)
        if initial_latent is not None:
            start = checks.vector(initial_latent, "initial_latent", dim)
        elif inverse is not None:
            start = manifold.encode(np.zeros(n_dofs))
        else:
            start = nearest_latents(manifold.jets, np.zeros((1, n_dofs)), np.zeros((1, dim)))[0]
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
    if require_snapshots(snapshots).n_dofs != n_dofs:
        raise InputError(f"the decoder gives {n_dofs} values, which does not match {snapshots!r}")
    covering = replace(manifold, layout=snapshots.layout).covering(snapshots)
    return replace(covering, initial_latent=start)


def _flat_network(
    source: Any, role: str, max_bytes: int
) -> tuple[onnx.ModelProto, tuple[int, int]]:
    """The network between flat rows, for any batch size, and its two widths."""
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
        model = onnx.version_converter.convert_version(model, OPSET)
    axes = [axis.dim_value for axis in network_input(model).type.tensor_type.shape.dim]
    shape, dtype = axes[1:] or axes, network_dtype(model)
    if not shape or 0 in shape or dtype not in (np.float32, np.float64):
        raise InputError(
            f"the {role}'s input has shape {axes} (0 is unknown) and type {dtype}; it must be "
            "float32 or float64, with every axis but the batch fixed"
        )
    width = int(np.prod(shape, dtype=object))
    check_size(8 * width, max_bytes, f"the {role}'s input")

    def wrapped(outputs: int | str) -> onnx.ModelProto:
        graph = Graph(dtype, network_opset(model))
        x = (
            "input"
            if len(shape) == 1
            else graph.op("Reshape", "input", graph.integers([0, *shape]))
        )
        y = graph.op("Reshape", graph.inline(model, x), graph.integers([0, -1]))
        return graph.model({"input": ["batch", width]}, {"output": (y, ["batch", outputs])})

    result = Session(wrapped("outputs"))(np.zeros((3, width), dtype))
    if len(result) != 3:
        raise InputError(f"the {role} turns 3 rows into {len(result)}; export a dynamic batch axis")
    return wrapped(result.shape[1]), (width, result.shape[1])


def _check_jacobian(manifold: Manifold, start: np.ndarray) -> None:
    """Each output is judged on its own scale. A kink spoils one point, but a mistake most."""
    size = np.maximum(np.abs(start).max(), 1.0)
    points = start + 0.05 * size * np.random.default_rng(0).standard_normal((5, start.size))
    epsilon = float(np.finfo(manifold.decoder.dtype).eps)
    step, wrong = size * epsilon ** (1 / 3), np.zeros(manifold.n_dofs)

    def differences(z: np.ndarray, h: float) -> np.ndarray:
        ahead, behind = (manifold.decode(z + s * np.eye(z.size)) for s in (h, -h))
        return (ahead - behind).T / (2 * h)

    for z, found in zip(points, manifold.jacobian(points), strict=True):
        coarse, fine = differences(z, step), differences(z, step / 7)
        noise = 30 * epsilon * np.abs(manifold.decode(z)) / step + 3 * np.abs(coarse - fine).max(
            axis=1
        )
        allowed = 0.01 * np.abs(coarse).max(axis=1) + noise + 10 * epsilon * np.abs(found).max()
        wrong += ~(np.abs(found - coarse).max(axis=1) <= allowed)
    if wrong.max() >= len(points) - 1:
        raise InputError(
            f"near z={start.tolist()}, the derived Jacobian of the decoder's output "
            f"{wrong.argmax()} disagrees with finite differences; make the decoder smooth and "
            "finite there, with each row of a batch independent of the others, or pass another "
            "initial_latent"
        )
