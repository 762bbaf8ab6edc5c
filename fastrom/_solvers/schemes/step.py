"""No scheme: the problem takes its own step. Each stage hands it the last state and the new time.

The order is that of the interpolation between steps.
"""

from .runge_kutta import RungeKutta, Stage

STEP = RungeKutta((Stage(1, (1,)),), order=3)
