"""The classical Runge-Kutta method of order 4.

    x^n = x^(n-1) + dt (k1 + 2 k2 + 2 k3 + k4) / 6

Source: Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", section II.1.
"""

from .runge_kutta import RungeKutta, Stage

RK4 = RungeKutta(
    stages=(
        Stage(offset=1 / 2, states=(1,), velocities=(1 / 2,)),
        Stage(offset=1 / 2, states=(1,), velocities=(0, 1 / 2)),
        Stage(offset=1, states=(1,), velocities=(0, 0, 1)),
        Stage(offset=1, states=(1,), velocities=(1 / 6, 1 / 3, 1 / 3, 1 / 6)),
    ),
    order=4,
)
