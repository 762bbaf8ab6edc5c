"""The README's picture: Deep LSPG beside POD on the paper's Burgers problem, with 5 unknowns each.

python -m bench.beside_pod
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fastrom
from fastrom.problems._benchmarks import BURGERS_1D

PICTURE = Path(__file__).parents[1] / "docs" / "figures" / "beside-pod.png"
SHOWN_STEPS = [100, 250, 400]
LENGTH = 100.0  # of the domain


def main() -> None:
    deep = fastrom.pretrained("burgers1d-conv", device="cpu")
    snapshots = fastrom.collect(deep.model, BURGERS_1D.training_points(), **BURGERS_1D.time)
    linear = fastrom.ReducedModel(deep.model, fastrom.pod(snapshots, deep.manifold.dim), "lspg")
    mu = BURGERS_1D.test_points[0]
    truth = fastrom.solve(deep.model, mu, **BURGERS_1D.time)
    n_cells = truth.states.shape[1]
    x = (np.arange(n_cells) + 0.5) * LENGTH / n_cells

    figure = Figure(figsize=(9, 2.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    models = {"Deep LSPG": (deep, "C0"), "POD LSPG": (linear, "C3")}
    for axes, (name, (rom, colour)) in zip(panels, models.items(), strict=True):
        solution = fastrom.solve(rom, mu, **BURGERS_1D.time)
        error = fastrom.relative_error(solution, truth)
        full_lines = axes.plot(x, truth.states[SHOWN_STEPS].T, color="0.78", linewidth=4)
        reduced_lines = axes.plot(x, solution.states[SHOWN_STEPS].T, color=colour, linewidth=1.2)
        axes.legend([full_lines[0], reduced_lines[0]], ["full model", name], loc="upper left")
        title = f"{name}, {rom.manifold.dim} unknowns: error {100 * error:.2g} %"
        axes.set(title=title, xlabel="x", ylim=(0.4, 7))
        print(title)
    panels[0].set_ylabel("u at t = 7, 17.5 and 28")
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    main()
