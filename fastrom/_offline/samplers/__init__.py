"""Samplers: the ways to choose cells and weights that reproduce the sums in `Integrands`.

Each is a function in its own file. It yields a sample for each of some growing sizes, as
(positions, weights). Positions count candidate cells. Weights are one per cell, or a matrix on
the cells' rows, and multiply the norm's diagonal.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fastrom._offline.integrands import Integrands
from fastrom._support.registry import Registry

Samples = Iterator[tuple[np.ndarray, np.ndarray]]
Sampler = Callable[[Integrands, Iterable[int], np.random.Generator], Samples]

SAMPLERS: Registry[Sampler] = Registry(
    "method",
    __name__,
    ecsw="ecsw:ecsw",
    collocation="collocation:collocation",
    gappy="gappy:gappy",
)
