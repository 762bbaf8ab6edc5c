"""The benchmark problems."""

from ._burgers1d import Burgers1D
from ._burgers2d import Burgers2D
from ._reacting_flow import ReactingFlow

__all__ = ["Burgers1D", "Burgers2D", "ReactingFlow"]
