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

from .measures import paired, spans_of
from .solution import Solution

# A variation below this share of a field's size is taken for round-off.
ROUND_OFF = 1e-10


@dataclass(frozen=True)
class FieldNorms:
    """What errors are measured against. Its columns are the fields, then the outputs."""

    layout: Layout
    outputs: tuple[str, ...] = ()
    floors: Any = 0.0  # the least variation that each is credited with, per unknown
    whole_state: bool = False  # the paper's measure instead: one column, against the state's norm

    @property
    def names(self) -> list[str]:
        return ["state"] if self.whole_state else [*self.layout.quantity_names, *self.outputs]

    @cached_property
    def owners(self) -> np.ndarray:
        """The column of each unknown."""
        return self.layout.quantities() * (not self.whole_state)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.r_[np.bincount(self.owners), np.ones(len(self.outputs))][: len(self.names)]

    @cached_property
    def _membership(self) -> Any:
        n = self.owners.size
        matrix = sp.csr_matrix((np.ones(n), self.owners, np.arange(n + 1)))
        return matrix.toarray() if matrix.shape[1] <= 16 else matrix

    def sums(self, on_states: np.ndarray, on_outputs: np.ndarray) -> np.ndarray:
        """(time, column), from a value for each unknown and for each output."""
        return np.hstack([on_states @ self._membership, on_outputs])[:, : len(self.names)]

    def moments(
        self, states: np.ndarray, outputs: np.ndarray, start: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """(4, time, column). The first three are about the start, so an offset costs no digits."""
        level = np.bincount(self.owners, start[0]) / np.bincount(self.owners)
        spread, moved = states - level[self.owners], outputs - start[1]
        found = [self.sums(spread, moved), self.sums(np.square(spread, out=spread), moved**2)]
        np.square(np.subtract(states, start[0], out=spread), out=spread)
        return np.array(
            [
                *found,
                self.sums(spread, moved**2),
                self.sums(np.square(states, out=spread), outputs**2),
            ]
        )

    def squares(
        self, moments: np.ndarray, shares: np.ndarray, has_start: bool = True
    ) -> np.ndarray:
        """The squared denominators up to each time, which counts for its share of steps."""
        total, about_level, from_start, size = np.cumsum(moments * shares[:, None], axis=1)
        if self.whole_state:
            return size
        count = np.cumsum(shares)[:, None] * self.counts
        # A single value has no spread, and is judged by its distance from the start alone.
        spread = np.where(count > 1, about_level - total**2 / np.maximum(count, 1), np.inf)
        least = np.minimum(spread, from_start) if has_start else np.minimum(spread, size)
        return np.maximum(least, np.maximum(ROUND_OFF**2 * size, count * np.square(self.floors)))


def ratios(misfits: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Against no variation at all, an exact answer has error 0 and any other infinity."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(
            np.where(misfits == 0, 0.0, np.sqrt(misfits / squares)), nan=np.inf, posinf=np.inf
        )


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
    rows, expected, layout = paired(approximate, exact)
    layout = layout or Layout(expected.shape[1])
    found, wanted = (getattr(each, "outputs", None) for each in (approximate, exact))
    if found is None or wanted is None:
        found = wanted = np.empty((len(expected), 0))
    if found.shape != wanted.shape:
        raise InputError(
            f"the outputs have the shapes {found.shape} and {wanted.shape}; solve one model"
        )
    named = next((s.names for s in (exact, approximate) if isinstance(s, Solution)), None)
    field_norms = FieldNorms(
        layout, tuple(named.of_outputs(wanted.shape[1])) if named and wanted.size else ()
    )
    start = (
        (expected[0], wanted[0])
        if len(expected) > 1
        else training_mean(getattr(approximate, "rom", None), getattr(approximate, "case", None))
    )
    start = start and (start[0], start[1][: wanted.shape[1]])
    misfits, moments = np.zeros(len(field_norms.names)), []
    for span in spans_of(expected, 0):
        gaps = rows(span) - expected[span], found[span] - wanted[span]
        misfits += field_norms.sums(*(gap**2 for gap in gaps)).sum(axis=0)
        moments.append(
            field_norms.moments(expected[span], wanted[span], start or (expected[0], wanted[0]))
        )
    squares = field_norms.squares(
        np.concatenate(moments, axis=1), np.ones(len(expected)), start is not None
    )
    return dict(zip(field_norms.names, ratios(misfits, squares[-1]).tolist(), strict=True))


def training_mean(rom: Any, case: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Of a steady model's states, and of their outputs."""
    latents = rom and rom.manifold.coverage and rom.manifold.coverage.steady_latents
    if latents is None:
        return None
    outputs = rom.outputs(case, case.mu, np.zeros(len(latents)), latents, None)
    return rom.manifold.decode(latents).mean(axis=0), np.empty(0) if outputs is None else outputs[
        0
    ].mean(axis=0)
