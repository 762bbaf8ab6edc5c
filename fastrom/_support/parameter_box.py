"""A box of parameters, mapped onto the unit cube."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import checks
from .errors import InputError

# Bounds this far apart are sampled and interpolated on a log scale.
LOG_RATIO = 30.0


@dataclass(frozen=True)
class ParameterBox:
    """A lower and an upper bound for each parameter. Where they are equal, it does not vary."""

    low: np.ndarray  # (parameter,)
    high: np.ndarray  # (parameter,)

    @staticmethod
    def of(bounds: Any, name: str) -> "ParameterBox":
        """The box of a user's (low, high) pairs. A single pair needs no list around it."""
        table = checks.finite_array(bounds, name)
        if table.shape in ((2,), (0,)):
            table = table.reshape(-1, 2)
        if table.ndim != 2 or table.shape[1] != 2 or (table[:, 0] > table[:, 1]).any():
            raise InputError(
                f"{name} must hold one (low, high) for each entry, with low first; got "
                f"{bounds!r:.80}"
            )
        return ParameterBox(table[:, 0].copy(), table[:, 1].copy())

    @property
    def varies(self) -> np.ndarray:
        return self.high > self.low

    @property
    def is_log(self) -> np.ndarray:
        return (self.low > 0) & (self.high >= LOG_RATIO * self.low)

    def to_unit(self, mus: np.ndarray) -> np.ndarray:
        """From (..., parameter) to points of the unit cube, (..., parameter that varies)."""
        varies = self.varies
        low = self._log_where_wide(self.low)[varies]
        high = self._log_where_wide(self.high)[varies]
        values = self._log_where_wide(mus)[..., varies]
        return (values - low) / (high - low)

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        """From (point, parameter that varies) in the unit cube to (point, parameter)."""
        low = self._log_where_wide(self.low)
        high = self._log_where_wide(self.high)
        values = np.tile(low, (len(points), 1))
        values[:, self.varies] += points * (high - low)[self.varies]
        values[:, self.is_log] = np.exp(values[:, self.is_log])
        return np.clip(values, self.low, self.high)

    def _log_where_wide(self, values: np.ndarray) -> np.ndarray:
        """`values`, with the logarithm of each parameter that is on a log scale."""
        if not self.is_log.any():
            return values
        return np.where(self.is_log, np.log(np.maximum(values, 1e-300)), values)
