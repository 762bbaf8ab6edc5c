"""The explicit Adams method of order 2.

    x^n - x^(n-1) = dt (3 f^(n-1) - f^(n-2)) / 2

Source: Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", section III.1.
"""

from .multistep import Multistep

ADAMS_BASHFORTH2 = Multistep(alpha=(1, -1, 0), beta=(0, 3 / 2, -1 / 2))
