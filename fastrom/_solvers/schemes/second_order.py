"""Heun's method, which preserves strong stability, and the explicit midpoint rule.

    x^n = (x + x1 + dt f(x1)) / 2,  x1 = x + dt f(x);        x^n = x + dt f(x + dt f(x) / 2)

Source: Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", section II.1.
"""

from .runge_kutta import RungeKutta, Stage

HEUN = RungeKutta((Stage(1, (1,), (1,)), Stage(1, (1 / 2, 1 / 2), (0, 1 / 2))), order=2)
MIDPOINT = RungeKutta((Stage(1 / 2, (1,), (1 / 2,)), Stage(1, (1,), (0, 1))), order=2)
