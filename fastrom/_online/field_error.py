"""The field error: each field and output against how much it varies in its own run.

error = |approximate - f| / min(|f - the mean of all of f|, |f - f at the start|)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._support.errors import InputError
from fastrom._support.layout import Layout

from .measures import paired, step_chunks
from .solution import Solution

# A variation below this share of a field's size is taken for round-off.
ROUND_OFF = 1e-10
MOST_DENSE_COLUMNS = 16  # With more fields, their sums are taken by a sparse matrix.


@dataclass(frozen=True)
class FieldNorms:
    """The denominators of the field error. Its *columns* are the fields, then the outputs."""

    layout: Layout
    outputs: tuple[str, ...] = ()  # their names
    floors: Any = 0.0  # the least variation that each is credited with, per unknown
    whole_state: bool = False  # the paper's measure instead: one column, against the state's norm

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        return ["state"] if self.whole_state else [*self.layout.quantity_names, *self.outputs]

    @cached_property
    def owners(self) -> np.ndarray:
        """The column of each unknown."""
        columns = self.layout.quantities()
        return np.zeros_like(columns) if self.whole_state else columns

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of values in each column at one time."""
        counts = np.r_[np.bincount(self.owners), np.ones(len(self.outputs))]
        return counts[: len(self.names)]

    @cached_property
    def _membership(self) -> Any:
        """The matrix (unknown, field) that is 1 where the unknown belongs to the field."""
        n_dofs = self.owners.size
        matrix = sp.csr_matrix((np.ones(n_dofs), self.owners, np.arange(n_dofs + 1)))
        return matrix.toarray() if matrix.shape[1] <= MOST_DENSE_COLUMNS else matrix

    def sums(self, on_states: np.ndarray, on_outputs: np.ndarray) -> np.ndarray:
        """Sums over each column, (time, column), of values (time, unknown) and (time, output)."""
        return np.hstack([on_states @ self._membership, on_outputs])[:, : len(self.names)]

    def moments(
        self, states: np.ndarray, outputs: np.ndarray, start: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """The sums that `squares` needs, (4, time, column). `start` is a state and its outputs.

        They are the sums of f - c, (f - c)^2, (f - f at the start)^2 and f^2. Here c is the field's
        mean at the start, so that an offset costs no digits.
        """
        start_state, start_outputs = start
        start_means = np.bincount(self.owners, start_state) / np.bincount(self.owners)
        output_changes = outputs - start_outputs
        work = states - start_means[self.owners]  # It is large, so it is used for all four.
        centred = self.sums(work, output_changes)
        np.square(work, out=work)
        centred_squares = self.sums(work, output_changes**2)
        np.subtract(states, start_state, out=work)
        np.square(work, out=work)
        from_start = self.sums(work, output_changes**2)
        np.square(states, out=work)
        size = self.sums(work, outputs**2)
        return np.array([centred, centred_squares, from_start, size])

    def squares(
        self, moments: np.ndarray, shares: np.ndarray, has_start: bool = True
    ) -> np.ndarray:
        """The squared denominators of a run that ends at each time, (time, column).

        `shares`, (time,), is the number of steps that each time counts for.
        """
        centred, centred_squares, from_start, size = np.cumsum(moments * shares[:, None], axis=1)
        if self.whole_state:
            return size
        count = np.cumsum(shares)[:, None] * self.counts
        from_mean = centred_squares - centred**2 / np.maximum(count, 1)
        # A single value has no spread, and is judged by its distance from the start alone.
        from_mean = np.where(count > 1, from_mean, np.inf)
        variation = np.minimum(from_mean, from_start if has_start else size)
        floor = np.maximum(ROUND_OFF**2 * size, count * np.square(self.floors))
        return np.maximum(variation, floor)


def error_ratios(misfits: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The errors sqrt(misfits / squares), with infinity in the place of NaN.

    Against no variation at all, an exact answer has error 0 and any other infinity.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.where(misfits == 0, 0.0, np.sqrt(misfits / squares))
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)


def field_errors(approximate: Any, exact: Any) -> dict[str, float]:
    """The error of each field and each output, relative to how much it varies.

    It does not change with a field's unit or zero, or with the other fields. The denominator is the
    smaller of the field's distances from its own mean and from its start, over all unknowns and
    times. For a steady solution, the mean of the reduced model's training runs is the start.

    Parameters
    ----------
    approximate : Solution or array_like
        The trajectory to judge, time first.
    exact : Solution or array_like
        A trajectory of the full model, time first.

    Returns
    -------
    dict
        By name. Without names they are "state", or "channel 0" and so on, and "output 0" and so on.

    Raises
    ------
    InputError
        If their shapes or times differ.

    Examples
    --------
    >>> field_errors([[300, 300], [301, 303]], [[300, 300], [302, 302]])
    {'state': 0.7071067811865476}
    """
    approximate_at, states, layout = paired(approximate, exact)
    n_times, n_dofs = states.shape
    approximate_outputs, outputs = _paired_outputs(approximate, exact, n_times)
    n_outputs = outputs.shape[1]
    output_names = _output_names(approximate, exact, n_outputs) if outputs.size else ()
    norms = FieldNorms(layout or Layout(n_dofs), output_names)

    start = (states[0], outputs[0])
    has_start = n_times > 1
    if not has_start and isinstance(approximate, Solution):
        mean = training_mean(approximate.rom, approximate.case)
        if mean is not None:
            mean_state, mean_outputs = mean
            start = (mean_state, mean_outputs[:n_outputs])
            has_start = True

    misfits = np.zeros(len(norms.names))
    moments = []
    for steps in step_chunks(states, first=0):
        state_errors = approximate_at(steps) - states[steps]
        output_errors = approximate_outputs[steps] - outputs[steps]
        misfits += norms.sums(state_errors**2, output_errors**2).sum(axis=0)
        moments.append(norms.moments(states[steps], outputs[steps], start))
    squares = norms.squares(np.concatenate(moments, axis=1), np.ones(n_times), has_start)
    return dict(zip(norms.names, error_ratios(misfits, squares[-1]).tolist(), strict=True))


def _paired_outputs(approximate: Any, exact: Any, n_times: int) -> tuple[np.ndarray, np.ndarray]:
    """The outputs of both, (time, output). They have no columns unless both have outputs."""
    approximate_outputs = getattr(approximate, "outputs", None)
    exact_outputs = getattr(exact, "outputs", None)
    if approximate_outputs is None or exact_outputs is None:
        no_outputs = np.empty((n_times, 0))
        return no_outputs, no_outputs
    if approximate_outputs.shape != exact_outputs.shape:
        raise InputError(
            f"the outputs have the shapes {approximate_outputs.shape} and {exact_outputs.shape}; "
            "solve one model"
        )
    return approximate_outputs, exact_outputs


def _output_names(approximate: Any, exact: Any, n_outputs: int) -> tuple[str, ...]:
    for trajectory in exact, approximate:
        if isinstance(trajectory, Solution):
            return tuple(trajectory.names.of_outputs(n_outputs))
    return ()


def training_mean(rom: Any, case: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean state and outputs of a steady model's training runs. None for any other model."""
    coverage = None if rom is None else rom.manifold.coverage
    if coverage is None or coverage.steady_latents is None:
        return None
    latents = coverage.steady_latents
    jet = rom.outputs(case, case.mu, np.zeros(len(latents)), latents, derivatives=None)
    mean_outputs = np.empty(0) if jet is None else jet[0].mean(axis=0)
    return rom.manifold.decode(latents).mean(axis=0), mean_outputs
