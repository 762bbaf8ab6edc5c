"""Reduce a scikit-fem problem: u_t = a Laplace(u) + b u (1 - u) on an unstructured disc."""

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.spatial import Delaunay
from skfem.models.poisson import laplace, mass

import fastrom

turns = np.arange(600)
points = np.sqrt(turns / 600) * np.array([np.cos(2.4 * turns), np.sin(2.4 * turns)])
mesh = skfem.MeshTri(points, np.ascontiguousarray(Delaunay(points.T).simplices.T))
basis = skfem.Basis(mesh, skfem.ElementTriP1())
K, M = laplace.assemble(basis), mass.assemble(basis)


def physics(stiffness, mass):
    """Velocity and Jacobian from all of the two matrices, or from a part of them."""
    return (
        lambda u, t, mu: -mu[0] * (stiffness @ u) + mu[1] * (mass @ (u * (1 - u))),
        lambda u, t, mu: -mu[0] * stiffness + mu[1] * (mass @ sp.diags(1 - 2 * u)),
    )


velocity, jacobian = physics(K, M)
model = fastrom.FunctionModel(
    velocity,
    lambda mu: np.exp(-10 * ((points[0] - 0.3) ** 2 + points[1] ** 2)),
    jacobian,
    mass=M,
    sparsity=M,
    sampled=lambda rows, stencil: physics(K[rows][:, stencil], M[rows][:, stencil]),
)
fastrom.check_model(model, (0.03, 3.0))

time = {"dt": 0.02, "n_steps": 50, "scheme": "bdf2"}
snapshots = fastrom.collect(model, [(a, b) for a in (0.02, 0.035, 0.05) for b in (2, 3, 4)], **time)
rom = fastrom.ReducedModel(model, fastrom.pod(snapshots, dim=16), projection="galerkin")
rom = fastrom.hyperreduce(rom, snapshots, tolerance=5e-4)

unseen = (0.027, 3.4)
error = fastrom.relative_error(
    fastrom.solve(rom, unseen, **time), fastrom.solve(model, unseen, **time)
)
print(f"{rom.sampling.cells.size} of 600 nodes sampled, relative error {error:.1e}")
