"""What a reduced solve is compared with: one full run, and how much each of its fields varies."""

from typing import NamedTuple

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model
from fastrom._models.outputs import outputs_of
from fastrom._models.sample import Sample
from fastrom._online.field_error import FieldNorms


class Truth(NamedTuple):
    times: np.ndarray | None
    shares: np.ndarray  # how many of the solver's steps each snapshot stands for
    outputs: np.ndarray
    squares: np.ndarray  # (time, column): the squared denominators up to each time


class Reference(NamedTuple):
    field_norms: FieldNorms
    outputs: Sample | None
    mean: tuple[np.ndarray, np.ndarray] | None = None  # of steady training runs, and their outputs

    def truth(self, snapshots: Snapshots, index: int, most: int | None = None) -> Truth:
        """`most` limits the snapshots that are looked at."""
        first, end = snapshots.offsets[index : index + 2]
        rows = np.unique(
            np.linspace(first, end - 1, min(most or end, end - first)).round().astype(int)
        )
        times, shares = None, np.ones(rows.size)
        if snapshots.times is not None and not snapshots.steady and rows.size > 1:
            times = snapshots.times[rows]
            shares = step_shares(
                snapshots.solved_on.times if snapshots.solved_on else snapshots.times[first:end],
                times,
            )
            shares[0] = not self.field_norms.whole_state
        start, outputs, moments = self.mean, [], []
        for span in snapshots.spans(0, rows.size):
            states = snapshots.read(rows[span])
            outputs.append(self.outputs_at(snapshots, index, rows[span], states))
            start = start or (states[0], outputs[0][0])
            moments.append(self.field_norms.moments(states, outputs[-1], start))
        has_start = self.mean is not None or times is not None
        squares = self.field_norms.squares(np.concatenate(moments, axis=1), shares, has_start)
        return Truth(times, shares, np.concatenate(outputs), squares)

    def outputs_at(
        self, snapshots: Snapshots, index: int, rows: np.ndarray, states: np.ndarray
    ) -> np.ndarray:
        assert snapshots.parameters is not None
        times = np.zeros(rows.size) if snapshots.times is None else snapshots.times[rows]
        return outputs_of(self.outputs, snapshots.parameters[index], times, states)

    def centred_on(self, training: Snapshots) -> "Reference":
        """A steady problem has no start, and the mean of the training runs takes its place."""
        if not training.steady:
            return self
        states, each = training.states, np.arange(training.n_snapshots)[:, None]
        outputs = [self.outputs_at(training, int(row[0]), row, states[row]) for row in each]
        return self._replace(mean=(states.mean(axis=0), np.mean(outputs, axis=0)[0]))


def output_names(sample: Sample | None, snapshots: Snapshots, model: Model) -> tuple[str, ...]:
    """A function shows how many there are only when it is called."""
    if sample is None:
        return ()
    first = np.array([0])
    found = Reference(FieldNorms(snapshots.layout), sample).outputs_at(
        snapshots, 0, first, snapshots.read(first)
    )
    return tuple(model.names.of_outputs(found.shape[1]))


def step_shares(steps: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """How many of the solver's `steps` each kept time stands for. The initial one has none."""
    places = np.searchsorted(steps, kept)
    middles = (places[1:] + places[:-1]) / 2
    return np.r_[0.0, np.diff(np.r_[middles, places[-1] + 0.5])]
