"""Reduce a pyMOR model, a heat equation with channels, and compare with pyMOR's own solution."""

import numpy as np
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
error = fastrom.relative_error(fastrom.solve(rom, unseen, **time), truth)
print(f"{truth.shape[1]} unknowns reduced to 14, relative error {error:.1e}")
