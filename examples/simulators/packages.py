"""Simulators that step, written with FiPy and with py-pde."""

import numpy as np


class Tracer:
    """FiPy: a tracer is carried along a channel and reacts. mu: its diffusivity, speed and rate."""

    dt = 0.02
    n_steps = 100
    bounds = (0.004, 0.012), (0.3, 0.6), (0.5, 3)

    def __init__(self):
        import fipy

        mesh = fipy.Grid2D(nx=40, ny=20, dx=1 / 40, dy=1 / 40)
        self.c = fipy.CellVariable(mesh)
        self.constants = [fipy.Variable(1.0) for _ in range(3)]
        diffusivity, speed, rate = self.constants
        y = mesh.faceCenters[1].value
        flow = fipy.FaceVariable(mesh, rank=1, value=np.array([16 * y * (0.5 - y), 0 * y]))
        self.c.constrain(1.0 * (abs(y - 0.2) < 0.1), mesh.facesLeft)
        self.c.faceGrad.constrain([[0], [0]], mesh.facesRight)
        left_side = fipy.TransientTerm() + fipy.UpwindConvectionTerm(speed * flow)
        right_side = fipy.DiffusionTerm(diffusivity) - fipy.ImplicitSourceTerm(rate * self.c)
        self.equation = left_side == right_side
        self.solver = fipy.LinearLUSolver(tolerance=1e-10)

    def initial_state(self, mu):
        return {"c": np.zeros((20, 40))}

    def step(self, x, t, mu):
        for constant, value in zip(self.constants, mu, strict=True):
            constant.value = value
        self.c.value = x["c"].ravel()
        self.equation.solve(self.c, dt=self.dt, solver=self.solver)
        return {"c": self.c.value.reshape(20, 40).copy()}


class Invasion:
    """py-pde: a population spreads, and predators follow. mu: its diffusivity, their death rate."""

    dt = 0.025
    n_steps = 400
    bounds = (0.3, 0.6), (0.3, 0.5)

    def __init__(self):
        import pde

        self.pde = pde
        self.grid = pde.CartesianGrid([(0, 16), (0, 16)], 48)

    def initial_state(self, mu):
        x, y = np.moveaxis(self.grid.cell_coords, -1, 0)
        return {
            "prey": np.exp(-((x - 5) ** 2 + (y - 6) ** 2) / 4),
            "predators": 0.3 * np.exp(-((x - 8) ** 2 + (y - 8) ** 2) / 9),
        }

    def step(self, x, t, mu):
        prey, predators = (self.pde.ScalarField(self.grid, x[name]) for name in x)
        eaten = prey * predators / (1 + prey)
        walls = {"derivative": 0}
        prey += self.dt * (mu[0] * prey.laplace(walls) + prey * (1 - prey) - eaten)
        predators += self.dt * (0.2 * predators.laplace(walls) + 1.5 * eaten - mu[1] * predators)
        return {"prey": prey.data, "predators": predators.data}
