"""The classical Runge-Kutta method of order 4.

    x^n = x^(n-1) + dt (k1 + 2 k2 + 2 k3 + k4) / 6

Source: Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", section II.1.
"""

from .runge_kutta import RungeKutta, Stage

RK4 = RungeKutta(
    (
        Stage(1 / 2, (1,), (1 / 2,)),
        Stage(1 / 2, (1,), (0, 1 / 2)),
        Stage(1, (1,), (0, 0, 1)),
        Stage(1, (1,), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
    ),
    order=4,
)
