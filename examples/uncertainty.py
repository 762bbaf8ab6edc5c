"""Propagate uncertain kinetics through the flame, and check 20 samples against the full model."""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import qmc, truncnorm

import fastrom

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=10_000)
parser.add_argument("--output", default="uncertainty.png")
arguments = parser.parse_args()

rom = fastrom.pretrained("flame-factored")
time = {"dt": 1e-4, "n_steps": 600, "scheme": "bdf2"}
probe = [np.ravel_multi_index((16, 6, 0), (32, 64, 4))]  # temperature, 0.18 cm from the inlet

# A and E are normal, cut off at three standard deviations.
unit = qmc.Halton(2, rng=0).random(arguments.samples)
mus = truncnorm.ppf(unit, -3, 3, loc=(4.0e12, 7300), scale=(0.5e12, 550))

solutions = fastrom.solve_many(rom, mus, **time, probes=probe, progress=True)
temperatures = np.array([solution.probes[:, 0] for solution in solutions])
checks = fastrom.solve_many(rom.model, mus[:20], **time, probes=probe)
exact = np.array([solution.probes[:, 0] for solution in checks])
errors = np.linalg.norm(temperatures[:20] - exact, axis=1) / np.linalg.norm(exact, axis=1)
error = errors.max()

figure = Figure(figsize=(10, 3.5), layout="constrained")
history, spread = figure.subplots(1, 2)
low, median, high = np.percentile(temperatures, [2.5, 50, 97.5], axis=0)
history.fill_between(solutions[0].times, low, high, alpha=0.3, label="95 % of samples")
history.plot(solutions[0].times, median, label="median")
history.set(xlabel="t (s)", ylabel="temperature at the probe (K)", xlim=(0, 0.02))
history.locator_params("x", nbins=4)
history.legend()
spread.hist(temperatures[:, -1], bins=60)
spread.plot(exact[:, -1], np.zeros(len(exact)), "k|", markersize=20, label="full solves")
spread.set(xlabel="final temperature (K)", ylabel="samples")
spread.legend()
figure.savefig(arguments.output, dpi=80)
final = temperatures[:, -1]
print(
    f"final temperature {final.mean():.1f} +- {final.std():.1f} K; worst checked error {error:.1e}"
)
