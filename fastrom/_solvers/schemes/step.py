"""The placeholder scheme of a problem that takes its own steps.

Its one stage hands the problem the last state and the new time. The order is that of the
interpolation between steps.
"""

from .runge_kutta import RungeKutta, Stage

STEP = RungeKutta(stages=(Stage(offset=1, states=(1,)),), order=3)
