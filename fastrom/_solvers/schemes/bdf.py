"""Backward differentiation formulas of order k.

    sum_(j=1..k) (1 / j) (backward difference)^j x^n = dt f^n

Source: Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", section III.1.
"""

from .multistep import Multistep

BDF2 = Multistep(alpha=(1, -4 / 3, 1 / 3), beta=(2 / 3, 0, 0))
BDF3 = Multistep(alpha=(1, -18 / 11, 9 / 11, -2 / 11), beta=(6 / 11, 0, 0, 0))
