"""How exact a linear solve has to be."""

from typing import NamedTuple

import numpy as np


class Goal(NamedTuple):
    """An error below `tolerance`, in the norm with the diagonal `weights`."""

    weights: np.ndarray
    row_weights: np.ndarray  # the same norm for a residual
    tolerance: float
