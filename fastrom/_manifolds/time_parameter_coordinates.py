"""Latent coordinates that are the time and the parameters themselves, each scaled to +-1."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastrom._support.checks import member
from fastrom._support.errors import InputError
from fastrom._support.parameter_box import ParameterBox

from .snapshots import Snapshots


@dataclass(frozen=True)
class TimeParameterCoordinates:
    """The map from (t, mu) to z, which takes the place of an encoder.

    z holds the time, unless the solutions are steady, and then each parameter that varies.
    """

    box: ParameterBox
    span: np.ndarray | None  # the first and the last time; None for steady solutions

    @staticmethod
    def of(snapshots: Snapshots) -> "TimeParameterCoordinates":
        """The coordinates in which these snapshots run from -1 to 1."""
        mus = snapshots.parameters
        times = snapshots.times
        lacks_times = times is None and not snapshots.steady
        if mus is None or lacks_times or snapshots.inputs is not None:
            raise InputError(
                "a coordinate decoder needs snapshots that their time and parameters fix; pass "
                "times= and parameters= to read_snapshots and no inputs, or use "
                "architecture='factored'"
            )
        span = None if times is None or snapshots.steady else np.array([times.min(), times.max()])
        return TimeParameterCoordinates(ParameterBox(mus.min(axis=0), mus.max(axis=0)), span)

    @property
    def dim(self) -> int:
        n_varying = int(self.box.varies.sum())
        return n_varying if self.span is None else 1 + n_varying

    def starts(self, mus: Any) -> Any:
        """z at the first time, (member, dim), from mus, (member, parameter). It can be traced."""
        if mus.shape[1] != self.box.low.size:
            raise InputError(
                f"mu has {mus.shape[1]} entries, but the manifold was trained with "
                f"{self.box.low.size}"
            )
        n_time_columns = 0 if self.span is None else 1
        first_times = np.full((len(mus), n_time_columns), -1.0)
        return np.concatenate([first_times, 2 * self.box.to_unit(mus) - 1], axis=1)

    def latents(self, snapshots: Snapshots, rows: np.ndarray) -> np.ndarray:
        """z for the snapshots with these row numbers, (row, dim)."""
        mus = np.asarray(snapshots.parameters)[snapshots.runs_of(rows)]
        latents = self.starts(mus)
        if self.span is not None:
            elapsed = np.asarray(snapshots.times)[rows] - self.span[0]
            latents[:, 0] += 2 * elapsed / np.ptp(self.span)
        return latents

    def saved(self) -> dict[str, Any]:
        return {"chart_box": np.array([self.box.low, self.box.high]), "chart_span": self.span}

    @staticmethod
    def restored(members: dict[str, Any], dim: int) -> "TimeParameterCoordinates | None":
        """The coordinates that `saved` wrote, or None if the file has none."""
        bounds = member(members, "chart_box", 2, None)
        if bounds is None:
            return None
        box = ParameterBox.of(bounds.T, "its chart_box")
        coordinates = TimeParameterCoordinates(box, span=member(members, "chart_span", 2))
        if coordinates.dim != dim:
            raise ValueError("its time and parameter coordinates do not match its decoder")
        return coordinates
