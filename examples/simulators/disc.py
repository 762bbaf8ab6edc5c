"""u_t = a Laplace(u) + b u (1 - u) on an unstructured disc, by scikit-fem. mu is (a, b)."""

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad
from skfem.models.poisson import laplace, mass


class Disc:
    """Linear triangles between `n` points on a sunflower spiral. `velocity` gives mass @ du/dt."""

    def __init__(self, n=600):
        turns = np.arange(n)
        self.points = np.sqrt(turns / n) * np.array([np.cos(2.4 * turns), np.sin(2.4 * turns)])
        self.triangles = Delaunay(self.points.T).simplices
        mesh = skfem.MeshTri(self.points, np.ascontiguousarray(self.triangles.T))
        self.basis = skfem.Basis(mesh, skfem.ElementTriP1())
        self.stiffness = laplace.assemble(self.basis)
        self.mass = mass.assemble(self.basis)

    def initial_state(self, mu):
        return np.exp(-10 * ((self.points[0] - 0.3) ** 2 + self.points[1] ** 2))

    def velocity(self, u, t, mu):
        return -mu[0] * (self.stiffness @ u) + mu[1] * (self.mass @ (u * (1 - u)))

    def run(self, mu, dt, n_steps):
        """BDF2 with the reaction extrapolated, so that one factorisation serves every step."""
        factors = splu((1.5 * self.mass + dt * mu[0] * self.stiffness).tocsc())
        states = [self.initial_state(mu)] * 2
        for _ in range(n_steps):
            ahead = 2 * states[-1] - states[-2]
            right = 2 * states[-1] - 0.5 * states[-2] + dt * mu[1] * ahead * (1 - ahead)
            states.append(factors.solve(self.mass @ right))
        return np.array(states[1:])


@skfem.LinearForm
def _rate(v, w):
    u = w["u"]
    return -w["a"] * (1 + 4 * u**2) * dot(grad(u), grad(v)) + w["b"] * u * (1 - u) * v


@skfem.BilinearForm
def _diffusion(u, v, w):
    return (1 + 4 * w["old"] ** 2) * dot(grad(u), grad(v))


class NonlinearDisc(Disc):
    """The diffusivity is a (1 + 4 u^2), so the form is assembled at every call."""

    def velocity(self, u, t, mu):
        return _rate.assemble(self.basis, u=self.basis.interpolate(u), a=mu[0], b=mu[1])

    def run(self, mu, dt, n_steps):
        """BDF2 with the coefficients extrapolated: one assembly and one solve in each step."""
        states = [self.initial_state(mu)] * 2
        for _ in range(n_steps):
            ahead = 2 * states[-1] - states[-2]
            stiffness = _diffusion.assemble(self.basis, old=self.basis.interpolate(ahead))
            right = 2 * states[-1] - 0.5 * states[-2] + dt * mu[1] * ahead * (1 - ahead)
            matrix = (1.5 * self.mass + dt * mu[0] * stiffness).tocsc()
            states.append(splu(matrix).solve(self.mass @ right))
        return np.array(states[1:])
