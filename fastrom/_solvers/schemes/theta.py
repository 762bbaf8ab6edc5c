"""The theta method, at theta = 0, 1 and 1/2.

    x^n - x^(n-1) = dt (theta f^n + (1 - theta) f^(n-1))

Source: Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", section II.7.
"""

from .multistep import Multistep

FORWARD_EULER = Multistep(alpha=(1, -1), beta=(0, 1))
BACKWARD_EULER = Multistep(alpha=(1, -1), beta=(1, 0))
TRAPEZOIDAL = Multistep(alpha=(1, -1), beta=(1 / 2, 1 / 2))
