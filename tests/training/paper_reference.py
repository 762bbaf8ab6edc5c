"""Lee and Carlberg's method, written plainly: torch for the decoder, NumPy and SciPy for the rest.

It takes only trained weights from fastrom, and none of its solvers, graphs or derivatives.
"""

import copy

import numpy as np
import torch
from scipy.optimize import least_squares, root

# The coefficients of the states and of dt times the velocities, newest first.
SCHEMES = {
    "backward_euler": ((1, -1), (1, 0)),
    "trapezoidal": ((1, -1), (1 / 2, 1 / 2)),
    "bdf2": ((1, -4 / 3, 1 / 3), (2 / 3, 0, 0)),
}


def burgers_1d(u, mu):
    """Finite volumes with Godunov's flux. A coarse manifold has states of either sign."""
    width = 100 / u.size
    centres = (np.arange(u.size) + 0.5) * width
    left = np.concatenate([[mu[0]], u])
    right = np.concatenate([u, u[-1:]])
    forward = np.where(left.real > 0, left, 0) ** 2 / 2
    backward = np.where(right.real < 0, right, 0) ** 2 / 2
    flux = np.where(forward.real > backward.real, forward, backward)
    return 0.02 * np.exp(mu[1] * centres) - np.diff(flux) / width


def burgers_2d(state, mu, nx, ny):
    u, v = state.reshape(ny, nx, 2).transpose(2, 0, 1)
    dx = 100 / nx
    dy = 100 / ny
    source = 0.02 * np.exp(mu[1] * (np.arange(nx) + 0.5) * dx)

    def by_x(flux, entering=0.0):
        return np.diff(flux, axis=1, prepend=entering) / dx

    def by_y(flux):
        return np.diff(flux, axis=0, prepend=0.0) / dy

    u_rate = source - by_x(u * u / 2, mu[0] ** 2 / 2) - by_y(u * v / 2)
    v_rate = -by_x(u * v / 2) - by_y(v * v / 2)
    return np.stack([u_rate, v_rate], axis=-1).ravel()


class TorchDecoder:
    """The torch layers of a trained autoencoder, with its scaling, in double precision."""

    def __init__(self, learner):
        self.learner = learner
        self.network = copy.deepcopy(learner.network).double().requires_grad_(False)

    def value(self, z):
        return self.forward(torch.tensor(z)).numpy()

    def jacobian(self, z):
        derivatives = torch.autograd.functional.jacobian(
            self.forward, torch.tensor(z), vectorize=True
        )
        return derivatives.numpy()


class Convolutional(TorchDecoder):
    def forward(self, z):
        by_cell = self.network.decoder(z[None])[0].flatten(1).T
        return (by_cell * torch.tensor(self.learner.span) + torch.tensor(self.learner.low)).ravel()

    def encoded_zero(self):
        levels = -self.learner.low / self.learner.span
        image = np.multiply.outer(levels, np.ones(self.learner.grid))
        return self.network.encoder(torch.tensor(image)[None])[0].numpy()


class Factored(TorchDecoder):
    def forward(self, z):
        scale = torch.tensor(self.learner.output_scale * self.learner.unit)
        coefficients = self.network.decoder(z) * scale + torch.tensor(self.learner.mean)
        return torch.tensor(self.learner.basis).double() @ coefficients

    def encoded_zero(self):
        return self.network.encoder(torch.tensor(-self.learner.mean / self.learner.unit)).numpy()


class Reference:
    """The projections of x' = velocity(x) on x = start + g(z) - g(z0), in the norm |roots * r|."""

    def __init__(self, decoder, velocity, start, z0, roots):
        self.decoder = decoder
        self.velocity = velocity
        self.offset = start - decoder.value(z0)
        self.roots = roots

    def state(self, z):
        return self.offset + self.decoder.value(z)

    def galerkin_velocity(self, z):
        tangents = self.roots[:, None] * self.decoder.jacobian(z)
        return np.linalg.pinv(tangents) @ (self.roots * self.velocity(self.state(z)))

    def galerkin_step(self, past, dt, scheme):
        """The next latent state after those of `past`, whose last is the newest."""
        alpha, beta, recent = _formula(scheme, past)
        known = _known(alpha, beta, dt, recent, self.galerkin_velocity)
        found = root(
            lambda z: z - dt * beta[0] * self.galerkin_velocity(z) + known, past[-1], tol=1e-12
        )
        assert np.abs(found.fun).max() < 1e-11, found.message
        return found.x

    def lspg_step(self, past, dt, scheme):
        alpha, beta, recent = _formula(scheme, past)
        known = _known(alpha, beta, dt, [self.state(z) for z in recent], self.velocity)

        def residual(x):
            return self.roots * (x - dt * beta[0] * self.velocity(x) + known)

        def jacobian(z):
            """A complex step along each tangent, which has no cancellation."""
            x = self.state(z)
            columns = [residual(x + 1e-30j * each).imag for each in self.decoder.jacobian(z).T]
            return np.transpose(columns) * 1e30

        found = least_squares(
            lambda z: residual(self.state(z)),
            past[-1],
            jacobian,
            method="lm",
            xtol=1e-15,
            ftol=1e-15,
            gtol=1e-15,
        )
        assert found.success, found.message
        return found.x


def _formula(scheme, past):
    """The coefficients, and the latent states that they multiply. BDF2 starts with Euler."""
    if len(past) < len(SCHEMES[scheme][0]) - 1:
        scheme = "backward_euler"
    alpha, beta = SCHEMES[scheme]
    return alpha, beta, past[::-1][: len(alpha) - 1]


def _known(alpha, beta, dt, recent, velocity):
    terms = zip(alpha[1:], beta[1:], recent, strict=True)
    return sum(a * y - dt * b * velocity(y) for a, b, y in terms)
