"""The heated plate that three examples share. It is reduced once, and kept in plate.fastrom."""

from pathlib import Path

import numpy as np

import fastrom
from simulators.stepping import Plate

plate, MU = Plate(16), np.array([0.02, 1.2])
SENSORS = [4, 9, 12], [5, 11, 3]  # rows and columns
OUTPUTS = "near the left", "near the right", "far from both"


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
    if not Path("plate.fastrom").exists():
        settings = {"input_bounds": plate.input_bounds, "tolerance": 1e-2, "max_runs": 20}
        fastrom.reduce(model, plate.bounds, n_steps=100, **settings).save("plate.fastrom")
    return fastrom.load("plate.fastrom")
