"""How exact a linear solve has to be."""

from typing import NamedTuple

import numpy as np


class StoppingCriterion(NamedTuple):
    """A solve may stop when its error e has sqrt(sum(weights e^2)) below `tolerance`."""

    weights: np.ndarray  # (unknown,)
    row_weights: np.ndarray  # (equation,): the same norm for a residual
    tolerance: float
