"""Stand in for another program: runs/run_<k>.pvd on an unstructured mesh, and parameters.csv."""

from itertools import product
from pathlib import Path

import numpy as np
import pyvista

ring = pyvista.Disc(inner=0.2, outer=1.0, r_res=8, c_res=30)
plate = ring.triangulate().cast_to_unstructured_grid()
times = np.linspace(0, 1, 11)


def temperature(t, diffusivity, speed):
    """A hot spot that spreads as it is carried round."""
    centre = 0.6 * np.array([np.cos(speed * t), np.sin(speed * t), 0])
    width = 0.1 + diffusivity * t
    return 300 + 5 / width * np.exp(-((plate.points - centre) ** 2).sum(axis=1) / width)


if __name__ == "__main__":
    mus = list(product(np.linspace(0.1, 0.2, 4), np.linspace(1, 2, 5)))
    np.savetxt("parameters.csv", mus, delimiter=",", header="diffusivity,speed", comments="")
    for run, mu in enumerate(mus):
        Path(f"runs/run_{run}").mkdir(parents=True, exist_ok=True)
        index = ""
        for step, t in enumerate(times):
            plate["temperature"] = temperature(t, *mu)
            plate.save(f"runs/run_{run}/{step}.vtu")
            index += f'<DataSet timestep="{t}" file="run_{run}/{step}.vtu"/>'
        Path(f"runs/run_{run}.pvd").write_text(
            f'<VTKFile type="Collection"><Collection>{index}</Collection></VTKFile>'
        )
