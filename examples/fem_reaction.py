"""Reduce a scikit-fem problem with a mass matrix, and write the result on its own mesh."""

from matplotlib.figure import Figure

import fastrom
from simulators.disc import Disc

disc = Disc(600)
mesh = disc.points.T, disc.triangles
model = fastrom.FunctionModel(disc.velocity, disc.initial_state, mass=disc.mass, mesh=mesh)
time = {"dt": 0.02, "n_steps": 50, "scheme": "bdf2"}
rom = fastrom.reduce(model, [(0.02, 0.05), (2, 4)], **time)

mu = (0.027, 3.4)
solution = fastrom.solve(rom, mu)
truth = fastrom.solve(model, mu, **time)
error = fastrom.relative_error(solution, truth)
print(f"relative error {error:.1e}")
fastrom.export_paraview(solution, "fem_reaction.pvd")

figure = Figure(figsize=(4.4, 3.5), layout="constrained")
axes = figure.subplots()
image = axes.tripcolor(*disc.points, disc.triangles, solution.decode(-1))
figure.colorbar(image)
axes.plot(*disc.points[:, rom.sampling.cells], "r.")
axes.set(title="The last state, and the sampled nodes", aspect=1)
figure.savefig("fem_reaction.png", dpi=80)
