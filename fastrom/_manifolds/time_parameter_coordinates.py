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
    box: ParameterBox
    span: np.ndarray | None  # None for steady solutions

    @staticmethod
    def of(snapshots: Snapshots) -> "TimeParameterCoordinates":
        mus, times = snapshots.parameters, snapshots.times
        if mus is None or (times is None and not snapshots.steady) or snapshots.inputs is not None:
            raise InputError(
                "a coordinate decoder needs snapshots that their time and parameters fix; pass "
                "times= and parameters= to read_snapshots and no inputs, or use "
                "architecture='factored'"
            )
        span = None if times is None or snapshots.steady else np.array([times.min(), times.max()])
        return TimeParameterCoordinates(ParameterBox(mus.min(axis=0), mus.max(axis=0)), span)

    @property
    def dim(self) -> int:
        return int(self.box.varies.sum()) + (self.span is not None)

    def starts(self, mus: Any) -> Any:
        if mus.shape[1] != self.box.low.size:
            raise InputError(
                f"mu has {mus.shape[1]} entries, but the manifold was trained with "
                f"{self.box.low.size}"
            )
        clock = np.full((len(mus), int(self.span is not None)), -1.0)
        return np.concatenate([clock, 2 * self.box.to_unit(mus) - 1], axis=1)

    def latents(self, snapshots: Snapshots, rows: np.ndarray) -> np.ndarray:
        found = self.starts(np.asarray(snapshots.parameters)[snapshots.owners(rows)])
        if self.span is not None:
            found[:, 0] += (
                2 * (np.asarray(snapshots.times)[rows] - self.span[0]) / np.ptp(self.span)
            )
        return found

    def saved(self) -> dict[str, Any]:
        return {"chart_box": np.array([self.box.low, self.box.high]), "chart_span": self.span}

    @staticmethod
    def restored(members: dict[str, Any], dim: int) -> "TimeParameterCoordinates | None":
        if (box := member(members, "chart_box", 2, None)) is None:
            return None
        time_parameter_coordinates = TimeParameterCoordinates(
            ParameterBox.of(box.T, "its chart"), member(members, "chart_span", 2)
        )
        if time_parameter_coordinates.dim != dim:
            raise ValueError("its chart does not match its decoder")
        return time_parameter_coordinates
