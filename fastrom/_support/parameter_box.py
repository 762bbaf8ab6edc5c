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
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def of(bounds: Any, name: str) -> "ParameterBox":
        table = checks.finite_array(bounds, name)
        table = table.reshape(-1, 2) if table.shape in ((2,), (0,)) else table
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
        """Only the parameters that vary."""
        low, high, values = (
            self._straightened(each)[..., self.varies] for each in (self.low, self.high, mus)
        )
        return (values - low) / (high - low)

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        low, high = self._straightened(self.low), self._straightened(self.high)
        values = np.tile(low, (len(points), 1))
        values[:, self.varies] += points * (high - low)[self.varies]
        values[:, self.is_log] = np.exp(values[:, self.is_log])
        return np.clip(values, self.low, self.high)

    def _straightened(self, values: np.ndarray) -> np.ndarray:
        if not self.is_log.any():
            return values
        return np.where(self.is_log, np.log(np.maximum(values, 1e-300)), values)
