"""`reduce` on velocities with transforms, and with finite element forms, as in `bench.reduce`.

python -m bench.global_terms
"""

from functools import partial
from typing import Any

from examples.simulators import disc, stepping

from .reduce import Case, build, steps, times
from .reporting import run_cases


class Spectral:
    """The vortices as a velocity."""

    def __init__(self, n: int = 128) -> None:
        self.flow = stepping.Vortices(n)
        self.velocity = self.flow.velocity

    def initial_state(self, mu: Any) -> Any:
        return self.flow.initial_state(mu)["vorticity"].ravel()


CASES = {
    "vortices": lambda: Case(Spectral(), stepping.Vortices.bounds, steps(0.04, 400, "heun"), 5e-3),
    "nonlinear scikit-fem": lambda: Case(
        fem := disc.NonlinearDisc(12_000),
        [(0.02, 0.05), (2, 4)],
        steps(0.02, 50, "bdf2"),
        5e-3,
        {"mass": fem.mass},
    ),
}

if __name__ == "__main__":
    run_cases(
        "global_terms", __doc__, CASES, partial(build, cases=CASES), partial(times, cases=CASES)
    )
