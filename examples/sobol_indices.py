"""Which of four uncertain settings decides a plate's temperatures, from 2,560 reduced solves."""

import numpy as np
from matplotlib.figure import Figure
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampling

import fastrom
from plate_model import OUTPUTS, model, plate, reduced

rom = reduced()
names = ["conductivity", "loss", "left heater", "right heater"]
problem = {"num_vars": 4, "names": names, "bounds": [*plate.bounds, (0.3, 0.7), (0.3, 0.7)]}
samples = sampling.sample(problem, 256, seed=1)


def last_readings(system, rows):
    """The sensors at the end, (row, sensor). A row holds mu, and then the heaters' power."""
    signals = [([0, 2], [power, power]) for power in rows[:, 2:]]  # constant from t = 0 to 2
    solutions = fastrom.solve_many(system, rows[:, :2], n_steps=100, inputs=signals)
    return np.array([solution.outputs[-1] for solution in solutions])


readings = last_readings(rom, samples)
exact = last_readings(model, samples[::320])
error = np.abs((readings[::320] - exact) / readings.std(axis=0)).max()

figure = Figure(figsize=(10, 3), layout="constrained")
for axes, values, name in zip(figure.subplots(1, 3, sharey=True), readings.T, OUTPUTS, strict=True):
    indices = analysis.analyze(problem, values, seed=1)
    axes.barh(names, indices["ST"], xerr=indices["ST_conf"])
    axes.set(title=name, xlabel="total Sobol index")
figure.savefig("sobol_indices.png", dpi=80)
print(f"eight samples differ from the simulator by at most {error:.1%} of the spread")
