"""The heated plate that three examples share. It is reduced once, and kept in plate.fastrom."""

from pathlib import Path

import numpy as np
from scipy.ndimage import laplace

import fastrom


class Plate:
    """A plate whose inputs are two heaters. mu: the conductivity, and the loss by radiation."""

    dt = 0.02
    room = 293.15  # its temperature
    bounds = (0.01, 0.03), (0.5, 2)
    input_bounds = (0, 1), (0, 1)
    y, x = (np.mgrid[:16, :16] + 0.5) / 16
    distances = np.stack([np.hypot(x - 0.3, y - 0.3), np.hypot(x - 0.7, y - 0.6)], axis=-1)
    heaters = 400 * np.exp(-(distances**2) / 0.01)  # (y, x, heater)

    def initial_state(self, mu):
        return {"T": np.full((16, 16), self.room)}

    def step(self, state, t, mu, u):
        heat = state["T"]
        loss = mu[1] * (heat**4 - self.room**4) / (4 * self.room**3)
        return {"T": heat + self.dt * (mu[0] * 16**2 * laplace(heat) + self.heaters @ u - loss)}


plate = Plate()
MU = np.array([0.02, 1.2])
SENSORS = [4, 9, 7], [5, 11, 8]  # rows and columns
OUTPUTS = "near the left", "near the right", "between them"


def sensors(state, t=None, mu=None):
    return state["T"][SENSORS]


model = fastrom.StepModel(
    plate.step,
    plate.initial_state,
    plate.dt,
    outputs=sensors,
    parameters=("conductivity", "loss"),
    input_names=("left heater", "right heater"),
    output_names=OUTPUTS,
)


def reduced():
    """The reduced plate, which is built only if its file is missing."""
    if not Path("plate.fastrom").exists():
        rom = fastrom.reduce(
            model,
            plate.bounds,
            n_steps=100,
            input_bounds=plate.input_bounds,
            tolerance=1e-2,
            max_runs=20,
        )
        rom.save("plate.fastrom")
    return fastrom.load("plate.fastrom")
