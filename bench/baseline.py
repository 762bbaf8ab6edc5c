"""The plain way to do it: NumPy, scipy.sparse.linalg.spsolve and torch.func.jacfwd."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from onnx import numpy_helper
from scipy.sparse.linalg import spsolve

import fastrom

Physics = Callable[[np.ndarray], tuple[np.ndarray, Any]]


def burgers1d(mu: tuple[float, float], n: int = 256) -> Physics:
    """Velocity and Jacobian. The states are positive, so Godunov's flux is upwind."""
    dx = 100 / n
    source = 0.02 * np.exp(mu[1] * (np.arange(n) + 0.5) * dx)

    def physics(u: np.ndarray) -> tuple[np.ndarray, Any]:
        velocity = source - np.diff(u**2 / 2, prepend=mu[0] ** 2 / 2) / dx
        return velocity, sp.diags([-u / dx, u[:-1] / dx], [0, -1], format="csr")

    return physics


def full_solve(
    physics: Physics, x: np.ndarray, dt: float, n_steps: int, theta: float
) -> np.ndarray:
    """The theta method. Newton stops, as in the paper, at 1e-6 of the first residual."""
    states, identity = [x], sp.eye(x.size, format="csr")
    velocity, jacobian = physics(x)
    for _ in range(n_steps):
        known = x + dt * (1 - theta) * velocity
        residual = x - dt * theta * velocity - known
        goal = max(1e-6 * np.linalg.norm(residual), 1e-12)
        while np.linalg.norm(residual) > goal:
            x = x - spsolve(identity - dt * theta * jacobian, residual)
            velocity, jacobian = physics(x)
            residual = x - dt * theta * velocity - known
        states.append(x)
    return np.array(states)


def torch_decoder(
    manifold: fastrom.Manifold,
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Value and Jacobian of the shipped 1D decoder, rebuilt from ordinary torch layers."""
    import torch

    from fastrom_training._architectures.conv import conv_autoencoder
    from fastrom_training._recipe import Recipe

    recipe = Recipe(**manifold.training["recipe"])
    layers = conv_autoencoder((manifold.n_dofs,), 1, manifold.dim, recipe).decoder
    tensors = map(numpy_helper.to_array, manifold.decoder.feature_graph().graph.initializer)
    stored = (torch.tensor(array) for array in tensors if array.dtype.kind == "f")
    layers.requires_grad_(False)
    channels, length = layers[1].unflattened_size
    layers[0].weight[:] = next(stored).reshape(-1, length, channels).permute(2, 1, 0).flatten(0, 1)
    layers[0].bias[:] = next(stored).reshape(length, channels).T.flatten()
    for layer in layers[3::2]:  # Undo the export's sorting of taps into phases.
        (stride,), (half,) = layer.stride, layer.padding
        matrix = next(stored).reshape(-1, layer.in_channels, stride, layer.out_channels)
        layer.bias[:] = next(stored)[: layer.out_channels]
        for i, phase in np.ndindex(len(matrix), stride):
            tap = phase + half - stride * (i - min(half // stride, length - 1))
            if 0 <= tap <= 2 * half:
                layer.weight[:, :, tap] = matrix[i, :, phase]
        length *= stride

    both = torch.func.jacfwd(lambda z: (layers(z[None]).flatten(),) * 2, has_aux=True)

    def evaluate(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        jacobian, value = both(torch.tensor(z, dtype=torch.float32))
        return value.double().numpy(), jacobian.double().numpy()

    return evaluate


def deep_lspg(decoder: Any, z: np.ndarray, physics: Physics, dt: float, n_steps: int) -> np.ndarray:
    """Gauss-Newton from the previous step, until the update is below 1e-5 of the state."""
    value, tangent = decoder(z)
    states, reference = [np.ones(value.size)], 1 - value
    for _ in range(n_steps):
        for iteration in range(50):
            x = reference + value
            velocity, jacobian = physics(x)
            test = tangent - dt * (jacobian @ tangent)
            step = np.linalg.lstsq(test, states[-1] + dt * velocity - x)[0]
            if iteration and np.linalg.norm(tangent @ step) <= 1e-5 * np.linalg.norm(x):
                break
            z = z + step
            value, tangent = decoder(z)
        states.append(x)
    return np.array(states)
