"""Which of four uncertain settings decides a plate's temperatures, from 2,560 reduced solves."""

import numpy as np
from matplotlib.figure import Figure
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampling

import fastrom
from plate_model import OUTPUTS, model, plate, reduced

rom, names = reduced(), ["conductivity", "loss", "left heater", "right heater"]
problem = {"num_vars": 4, "names": names, "bounds": [*plate.bounds, (0.3, 0.7), (0.3, 0.7)]}
samples = sampling.sample(problem, 256, seed=1)


def last_readings(system, rows):
    signals = [([0, 2], [row[2:]] * 2) for row in rows]
    solutions = fastrom.solve_many(system, rows[:, :2], n_steps=100, inputs=signals)
    return np.array([each.outputs[-1] for each in solutions])


readings = last_readings(rom, samples)
error = np.abs((readings[::320] - last_readings(model, samples[::320])) / readings.std(0)).max()

figure = Figure(figsize=(10, 3), layout="constrained")
for axes, values, name in zip(figure.subplots(1, 3, sharey=True), readings.T, OUTPUTS, strict=True):
    indices = analysis.analyze(problem, values, seed=1)
    axes.barh(names, indices["ST"], xerr=indices["ST_conf"])
    axes.set(title=name, xlabel="total Sobol index")
figure.savefig("sobol_indices.png", dpi=80)
print(f"eight samples differ from the simulator by at most {error:.1%} of the spread")
