"""The few numbers of a reduced trajectory on which its error estimate and warnings depend."""

from dataclasses import dataclass

import numpy as np

from fastrom._solvers.state import PENALISED

from .reduced_model import ReducedModel

# In the place of a residual that was not recorded. No sum of later steps makes it positive.
UNKNOWN_RESIDUAL = -1e300


@dataclass
class TrajectorySummary:
    """Totals and extremes over the steps so far. A `Stepper` extends it at every step.

    An *unchecked* step has a length unlike those that the error estimate was calibrated with.
    """

    start: float  # the first time
    end: float  # the last time
    residual: float  # the sum of the steps' residuals, which is the error indicator
    n_penalised: float  # the steps in which conservation fell back to a penalty
    unchecked_time: float  # the time spent in unchecked steps
    longest_unchecked_step: float
    box: np.ndarray  # (2, dim + input): the lowest and highest of each

    @staticmethod
    def of(
        rom: ReducedModel, times: np.ndarray, path: np.ndarray, inputs: np.ndarray, log: np.ndarray
    ) -> "TrajectorySummary":
        """The summary of the steps between `times`, each of which has an entry in `log`.

        `path` is (point, dim), and `inputs` is (stage, input).
        """
        lengths = times[1:] - times[:-1] if times.size > 1 else np.empty(0)
        unchecked_time = 0.0
        longest_unchecked_step = 0.0
        calibration = rom.calibration
        if calibration is not None and calibration.grid is not None:
            unchecked = lengths[calibration.grid.is_unchecked(lengths)]
            if unchecked.size:
                unchecked_time = float(unchecked.sum())
                longest_unchecked_step = float(unchecked.max())
        coordinates = np.ascontiguousarray(path.T)
        box = np.array([coordinates.min(axis=1), coordinates.max(axis=1)])
        if inputs.size:
            box = np.hstack([box, [inputs.min(axis=0), inputs.max(axis=0)]])
        return TrajectorySummary(
            start=float(times[0]),
            end=float(times[-1]),
            residual=float(rom.rule.step_residuals(log, lengths).sum(dtype=float)),
            n_penalised=float(np.count_nonzero(log["attempt"] == PENALISED)),
            unchecked_time=unchecked_time,
            longest_unchecked_step=longest_unchecked_step,
            box=box,
        )

    def followed_by(self, later: "TrajectorySummary") -> "TrajectorySummary":
        """The summary of these steps and the `later` ones together."""
        lowest = np.minimum(self.box[0], later.box[0])
        highest = np.maximum(self.box[1], later.box[1])
        return TrajectorySummary(
            start=self.start,
            end=later.end,
            residual=self.residual + later.residual,
            n_penalised=self.n_penalised + later.n_penalised,
            unchecked_time=self.unchecked_time + later.unchecked_time,
            longest_unchecked_step=max(self.longest_unchecked_step, later.longest_unchecked_step),
            box=np.array([lowest, highest]),
        )

    def as_array(self) -> np.ndarray:
        """The saved form, which is "course" in a Stepper's state. Its order is fixed."""
        numbers = [
            self.start,
            self.end,
            self.residual,
            self.n_penalised,
            self.unchecked_time,
            self.longest_unchecked_step,
        ]
        return np.concatenate([numbers, self.box.ravel()])

    @staticmethod
    def from_array(array: np.ndarray) -> "TrajectorySummary":
        """The inverse of `as_array`."""
        return TrajectorySummary(
            start=float(array[0]),
            end=float(array[1]),
            residual=float(array[2]),
            n_penalised=float(array[3]),
            unchecked_time=float(array[4]),
            longest_unchecked_step=float(array[5]),
            box=array[6:].reshape(2, -1),
        )
