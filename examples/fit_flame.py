"""Recover the flame's two parameters from four thermocouples, with exact derivatives."""

import warnings

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import fastrom

warnings.simplefilter("ignore", fastrom.ExtrapolationWarning)  # Trial points may stray.
rom = fastrom.pretrained("flame-factored")
time = {"dt": 1e-4, "n_steps": 600, "scheme": "bdf2"}
probes = np.ravel_multi_index(([16, 16, 12, 10], [1, 4, 3, 8], 0), (32, 64, 4))

true_mu = np.array([3.6e12, 7100.0])
units = np.array([1e12, 1e3])  # The optimiser works on mu / units, which is near 1.
measured = fastrom.solve(rom.model, true_mu, **time).decode(rows=probes)


def misfit(scaled):
    solution = fastrom.solve(rom, scaled * units, **time)
    return (solution.decode(rows=probes) - measured).ravel()


def jacobian(scaled):
    solution = fastrom.solve(rom, scaled * units, **time, sensitivities=True)
    return solution.sensitivity(rows=probes).reshape(-1, 2) * units


start = true_mu * [1.3, 0.9] / units
fit = least_squares(misfit, start, jacobian, ftol=1e-4)
error = np.abs(fit.x * units / true_mu - 1).max()
print(
    f"A = {fit.x[0]:.4f}e12 and E = {1e3 * fit.x[1]:.0f}, within {error:.2%}, in {fit.nfev} solves"
)

figure = Figure(figsize=(7, 3.5), layout="constrained")
axes = figure.subplots()
times = 1e-4 * np.arange(601)
lines = axes.plot(times[::5], measured[::5], "k.")
lines[0].set_label("measured")
for label, point, style in ("first guess", start, "C1--"), ("fit", fit.x, "C0-"):
    lines = axes.plot(times, measured + misfit(point).reshape(-1, 4), style)
    lines[0].set_label(label)
axes.set(xlabel="t (s)", ylabel="temperature (K)", xlim=(0, 0.015))
axes.legend()
figure.savefig("fit_flame.png", dpi=80)
