"""What a new user runs first: trace, collect, sample and solve. It works on earlier releases."""

import fastrom
from examples.simulators.flame import Flame

flame, time = Flame(32, 16), {"dt": 1e-4, "n_steps": 200, "scheme": "bdf2"}
model = fastrom.FunctionModel(flame.velocity, flame.initial_state, grid=flame.grid, n_channels=4)
mus = [(a, e) for a in (2.5e12, 5e12) for e in (6000.0, 8500.0)]
traced = fastrom.trace(model, mus[0])
snapshots = fastrom.collect(traced, mus, **time)
whole = fastrom.ReducedModel(traced, fastrom.pod(snapshots, 15, scale_channels=True), "galerkin")
fastrom.solve(fastrom.hyperreduce(whole, snapshots, n_cells=40), (3e12, 7000.0), **time).decode()
