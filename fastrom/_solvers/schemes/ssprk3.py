"""The strong-stability-preserving Runge-Kutta method of order 3.

    x1 = x + dt f(x),    x2 = (3 x + x1 + dt f(x1)) / 4,    x^n = (x + 2 x2 + 2 dt f(x2)) / 3

Source: Shu and Osher, J. Comput. Phys. 77 (1988).
"""

from .runge_kutta import RungeKutta, Stage

SSPRK3 = RungeKutta(
    stages=(
        Stage(offset=1, states=(1,), velocities=(1,)),
        Stage(offset=1 / 2, states=(3 / 4, 1 / 4), velocities=(0, 1 / 4)),
        Stage(offset=1, states=(1 / 3, 0, 2 / 3), velocities=(0, 0, 2 / 3)),
    ),
    order=3,
)
