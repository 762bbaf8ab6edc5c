"""The benchmark problems.

Each is a compiled model: one kernel gives the velocity and the Jacobian's entries on any list of
cells, so it serves the full model and every sample. `_benchmarks` holds the parameters and the
time grids on which they are trained and judged.
"""

from ._burgers1d import Burgers1D
from ._burgers2d import Burgers2D
from ._reacting_flow import ReactingFlow

__all__ = ["Burgers1D", "Burgers2D", "ReactingFlow"]
