"""`reduce` on sharp shocks, with 24 runs for training, validation and test together.

python -m bench.shocks
"""

from typing import Any

import numpy as np

from examples.simulators import limited, stepping

from . import reduce, steps
from .reporting import run_cases

TOLERANCE, MOST_RUNS = 2e-2, 24


class WaveVelocity:
    """The steepening wave, given as a velocity and not as a step."""

    def __init__(self) -> None:
        self.wave = stepping.SteepeningWave()
        self.velocity = self.wave.velocity

    def initial_state(self, mu: Any) -> np.ndarray:
        return self.wave.initial_state(mu)["u"]


STEPS = {
    "steepening wave": stepping.SteepeningWave,
    "Buckley-Leverett": limited.BuckleyLeverett,
    "Sod with a limiter": limited.LimitedSod,
}
VELOCITIES = {
    "steepening wave as a velocity": lambda: reduce.Case(
        WaveVelocity(),
        stepping.SteepeningWave.bounds,
        reduce.steps(2e-4, 2000, "heun"),
        TOLERANCE,
        max_runs=MOST_RUNS,
    )
}


def build(name: str, budget: float) -> dict[str, Any]:
    if name in VELOCITIES:
        return reduce.build(name, budget, VELOCITIES)
    return steps.build(name, budget, STEPS, tolerance=TOLERANCE, max_runs=MOST_RUNS)


def times(name: str) -> dict[str, Any]:
    return reduce.times(name, VELOCITIES) if name in VELOCITIES else steps.times(name, STEPS)


if __name__ == "__main__":
    run_cases("shocks", __doc__, [*STEPS, *VELOCITIES], build, times)
