"""The sandbox's substitutes for `float`, `np.float64` and `np.float32`.

The real types would turn a traced number into a bare NaN, on which arithmetic escapes the tracer.
"""

from typing import Any

import numpy as np

from .functions import as_array
from .scalars import Scalar
from .standins import Array


class _FloatType(type):
    """The metaclass that makes a substitute pass for `float` in `isinstance` and in `==`."""

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float | Scalar)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is float or other == np.dtype(float)

    __hash__ = type.__hash__


class Float(metaclass=_FloatType):
    """The substitute for `float`, which leaves a traced number traced."""

    dtype = np.dtype(float)  # NumPy reads this when the class is given as a dtype.

    def __new__(cls, value: Any = 0.0) -> Any:
        if isinstance(value, np.ndarray | list) and np.size(value) != 1:
            return as_array(value, float)
        if isinstance(value, Array):
            value = value.item()
        if isinstance(value, Scalar):
            return Scalar(value.node, "f", is_python=cls is Float)
        return float(value) if cls is Float else np.float64(value)


class NumpyFloat(Float):
    """The substitute for NumPy's floating types. It gives NumPy's numbers, in double precision."""
