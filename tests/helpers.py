from pathlib import Path

import numpy as np
import scipy.sparse as sp

import fastrom
from fastrom._onnx.graph import Graph

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
SMALL_BURGERS_TIME = {"dt": 0.25, "n_steps": 60}
SMALL_FLAME_TIME = {"dt": 2e-4, "n_steps": 100, "scheme": "bdf2"}
BURGERS_MU, FLAME_MU = (4.6, 0.02), (3.4e12, 7000.0)


def central_differences(function, x, steps):
    steps = np.broadcast_to(steps, x.shape)
    columns = [(function(x + d) - function(x - d)) / (2 * d.sum()) for d in np.diag(steps)]
    return np.array(columns).T


def worst(approximate, exact):
    return max(fastrom.field_errors(approximate, exact).values())


def fitted_order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def affine_decoder(basis, offset=0.0):
    graph, (n, p) = Graph(np.float64), basis.shape
    value = graph.op("Add", graph.op("MatMul", "z", graph.constant(basis.T)), offset)
    return graph.model({"z": ["batch", p]}, {"x": (value, ["batch", n])})


def curved_manifold(n, p, seed=0):
    """g(z) = A z + 0.3 B tanh(C z), in float64."""
    rng, graph = np.random.default_rng(seed), Graph(np.float64)
    a, b, c = (graph.constant(rng.normal(size=shape)) for shape in ((p, n), (p, n), (p, p)))
    bend = graph.op("MatMul", graph.op("Tanh", graph.op("MatMul", "z", c)), b)
    value = graph.op("Add", graph.op("MatMul", "z", a), graph.op("Mul", bend, 0.3))
    decoder = graph.model({"z": ["batch", p]}, {"x": (value, ["batch", n])})
    return fastrom.manifold_from_onnx(decoder, initial_latent=np.zeros(p))


class Heat:
    """x' = mu[0] L x - x^3 + forcing, with every optional part of a FunctionModel at hand."""

    def __init__(self, n=30):
        self.n, self.points = n, np.linspace(0, 1, n)
        self.laplacian = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n), format="csr") * n**2

    def start(self, mu):
        return np.sin(np.pi * self.points)

    def velocity(self, x, t, mu):
        return mu[0] * (self.laplacian @ x) - x**3 + self.points * np.cos(t)

    def jacobian(self, x, t, mu):
        return mu[0] * self.laplacian - sp.diags(3 * x**2)

    def sampled(self, rows, stencil):
        part, points = self.laplacian[rows][:, stencil], self.points[rows]
        return lambda x, t, mu: mu[0] * (part @ x) - x[: rows.size] ** 3 + points * np.cos(t)

    def model(self, **options):
        options = {"velocity": self.velocity, "jacobian": self.jacobian} | options
        return fastrom.FunctionModel(initial_state=self.start, **options)


HEAT_TIME = {"dt": 0.02, "n_steps": 25}
HEAT_MUS = [[0.05], [0.1], [0.2]]


def picky_model():
    """Fails in a different way at each of mu = 1, 2 and 3."""
    heat = Heat()

    def velocity(x, t, mu):
        if mu[0] == 1 and t > 0.05:
            raise ZeroDivisionError("boom")
        return heat.velocity(x, t, mu) * (np.nan if mu[0] == 2 else 1)

    return fastrom.FunctionModel(
        velocity, lambda mu: heat.start(mu) if mu[0] != 3 else {}[0], heat.jacobian
    )


ROD_POINTS, ROD_STEPS = np.linspace(0, 1, 40), 120
ROD_BOUNDS = {"conductivity": (0.5, 1.5), "loss": (1, 2)}


def rod_step(state, t, mu, u=(0.6,)):
    """In place, with an end that jumps in the first step, and a call that cannot be traced."""
    heat = state["T"]
    heat[0] = 301
    heat[1:-1] += 0.3 * mu[0] * np.diff(heat, 2)
    heat[1:] += 0.01 * (u[0] * ROD_POINTS - mu[1] * (heat - 300) ** 2)[1:] + 0 * heat.argmax()
    heat[-1] = heat[-2]


def rod(step=rod_step, driven=False):
    return fastrom.StepModel(
        step,
        lambda mu: {"T": np.full(40, 300.0)},
        0.01,
        outputs=lambda state, t, mu: [state["T"].mean(), state["T"][30]],
        parameters=tuple(ROD_BOUNDS),
        input_names=("power",) if driven else None,
        output_names=("mean", "sensor <b>"),
    )
