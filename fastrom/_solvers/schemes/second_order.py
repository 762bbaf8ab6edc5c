"""Heun's method, which preserves strong stability, and the explicit midpoint rule.

    Heun        x1 = x + dt f(x),        x^n = (x + x1 + dt f(x1)) / 2
    midpoint    x1 = x + dt f(x) / 2,    x^n = x + dt f(x1)

Source: Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", section II.1.
"""

from .runge_kutta import RungeKutta, Stage

HEUN = RungeKutta(
    stages=(
        Stage(offset=1, states=(1,), velocities=(1,)),
        Stage(offset=1, states=(1 / 2, 1 / 2), velocities=(0, 1 / 2)),
    ),
    order=2,
)
MIDPOINT = RungeKutta(
    stages=(
        Stage(offset=1 / 2, states=(1,), velocities=(1 / 2,)),
        Stage(offset=1, states=(1,), velocities=(0, 1)),
    ),
    order=2,
)
