"""Reduce a pyMOR model, a heat equation with channels, and compare with pyMOR's own solution."""

import numpy as np
from matplotlib.figure import Figure
from pymor.core.logger import set_log_levels
from pymor.models.examples import heat_equation_example

import fastrom

set_log_levels({"pymor": "ERROR"})
original = heat_equation_example(grid_intervals=20, nt=50)
model = fastrom.FunctionModel.from_pymor(original)

time = {"dt": original.T / 50, "n_steps": 50}
snapshots = fastrom.collect(model, np.geomspace(1, 100, 5), **time)
rom = fastrom.ReducedModel(model, fastrom.pod(snapshots, dim=14), projection="galerkin")

unseen = 17.0
truth = original.solve(unseen).to_numpy().T
solution = fastrom.solve(rom, unseen, **time)
error = fastrom.relative_error(solution, truth)
print(f"{truth.shape[1]} unknowns reduced to 14, relative error {error:.1e}")

figure = Figure(figsize=(7, 3), layout="constrained")
axes = figure.subplots()
lines = axes.plot(solution.times, truth[:, 20::170], color="0.75", linewidth=4)
lines[0].set_label("pyMOR")
lines = axes.plot(solution.times, solution.states[:, 20::170], "C0")
lines[0].set_label("reduced")
axes.set(xlabel="t", ylabel="temperature at five nodes")
axes.legend()
figure.savefig("pymor_heat.png", dpi=80)
