"""What a reduced solve is compared with: one full run, and how much each of its fields varies."""

from typing import NamedTuple

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model
from fastrom._models.outputs import outputs_of
from fastrom._models.sample import Sample
from fastrom._online.field_error import FieldNorms


class FullRun(NamedTuple):
    """All that an error needs of one full run, apart from its states."""

    times: np.ndarray | None  # None for a single state
    shares: np.ndarray  # (time,): how many of the solver's steps each snapshot stands for
    outputs: np.ndarray  # (time, output)
    squares: np.ndarray  # (time, column): the squared denominators up to each time


class ErrorDefinition(NamedTuple):
    """What defines an error: its norms, the outputs that count, and a steady problem's start."""

    field_norms: FieldNorms
    outputs: Sample | None
    mean: tuple[np.ndarray, np.ndarray] | None = None  # of steady training runs, and their outputs

    def truth(self, snapshots: Snapshots, index: int, most: int | None = None) -> FullRun:
        """The `FullRun` of the run `index`, from all of its snapshots or from `most` of them."""
        first, end = snapshots.offsets[index : index + 2]
        count = min(most, end - first) if most else end - first
        rows = np.unique(np.linspace(first, end - 1, count).round().astype(int))

        times = None
        shares = np.ones(rows.size)
        if snapshots.times is not None and not snapshots.steady and rows.size > 1:
            times = snapshots.times[rows]
            steps = snapshots.solved_on.times if snapshots.solved_on else snapshots.times[first:end]
            shares = step_shares(steps, times)
            if not self.field_norms.whole_state:  # The paper's measure leaves out the start.
                shares[0] = 1.0

        start = self.mean
        outputs = []
        moments = []
        for span in snapshots.spans(0, rows.size):
            states = snapshots.read(rows[span])
            span_outputs = self.outputs_at(snapshots, index, rows[span], states)
            if start is None:
                start = (states[0], span_outputs[0])
            outputs.append(span_outputs)
            moments.append(self.field_norms.moments(states, span_outputs, start))
        has_start = self.mean is not None or times is not None
        squares = self.field_norms.squares(np.concatenate(moments, axis=1), shares, has_start)
        return FullRun(times, shares, np.concatenate(outputs), squares)

    def outputs_at(
        self, snapshots: Snapshots, index: int, rows: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        """The outputs, (row, output), of the `states` at some `rows` of the run `index`."""
        assert snapshots.parameters is not None
        times = np.zeros(rows.size) if snapshots.times is None else snapshots.times[rows]
        return outputs_of(self.outputs, snapshots.parameters[index], times, states)

    def centred_on(self, training: Snapshots) -> "ErrorDefinition":
        """A copy in which, for a steady problem, the mean of the training runs is the start."""
        if not training.steady:
            return self
        states = training.states
        outputs = []
        for run in range(training.n_snapshots):
            rows = np.array([run])  # A steady run has one snapshot.
            outputs.append(self.outputs_at(training, run, rows, states[rows]))
        return self._replace(mean=(states.mean(axis=0), np.mean(outputs, axis=0)[0]))


def output_names(sample: Sample | None, snapshots: Snapshots, model: Model) -> tuple[str, ...]:
    """The names of the outputs. A function shows how many there are only when it is called."""
    if sample is None:
        return ()
    first_row = np.array([0])
    reference = ErrorDefinition(FieldNorms(snapshots.layout), sample)
    outputs = reference.outputs_at(snapshots, 0, first_row, snapshots.read(first_row))
    return tuple(model.names.of_outputs(outputs.shape[1]))


def step_shares(step_times: np.ndarray, kept_times: np.ndarray) -> np.ndarray:
    """How many of the solver's steps each kept time stands for. The initial one has none."""
    steps = np.searchsorted(step_times, kept_times)
    midpoints = (steps[1:] + steps[:-1]) / 2
    edges = np.r_[midpoints, steps[-1] + 0.5]
    return np.r_[0.0, np.diff(edges)]
