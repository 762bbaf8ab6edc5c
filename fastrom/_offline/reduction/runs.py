"""The full solves of a reduction, kept in a folder if there is one."""

import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model
from fastrom._offline.collect import collect
from fastrom._support.errors import FastromWarning, NumericalError
from fastrom._support.layout import Layout

from .design import ROLES, TEST, TRAINING, VALIDATION
from .task import Task


@dataclass
class Runs:
    model: Model
    task: Task
    keeping: dict[str, Any]  # every, keep_first and dtype
    sets: dict[str, list[Snapshots]] = field(default_factory=lambda: {role: [] for role in ROLES})
    tried: dict[str, list[np.ndarray]] = field(default_factory=lambda: {role: [] for role in ROLES})
    failures: list[str] = field(default_factory=list)
    waves: int = 0

    def add(self, role: str, count: int, errors: Any = None) -> float:
        """Solve at `count` more points. Returns the seconds that each took, with all workers."""
        self.waves, began, tried = self.waves + 1, time.perf_counter(), self.tried[role]
        taken = np.array(tried).reshape(len(tried), self.task.design.box.low.size)
        points = self.task.design.next_points(role, taken, count, errors).tolist()
        mus = np.array(self.task.decisions.settle(f"wave {self.waves}", points))
        signals = [self.task.design.signal(role, len(tried) + i) for i in range(len(mus))]
        tried += list(mus)
        steps: dict[str, Any] = (
            {"steady": True}
            if self.task.grid.steady
            else {"times": self.task.grid.times, "scheme": self.task.grid.scheme}
        )
        try:
            with warnings.catch_warnings(action="ignore", category=FastromWarning):
                found = collect(
                    self.model,
                    mus,
                    **steps,
                    **self.keeping,
                    executor=self.task.executor,
                    path=self.task.decisions.path(f"{role}-{self.waves}.h5"),
                    inputs=signals if self.model.n_inputs else None,
                )
            self.sets[role].append(found)
            self.failures += [failure.message for failure in found.failures]
        except NumericalError as error:
            self.failures += [str(error).partition("The first: ")[2]] + [
                f"the solve failed for mu={mu.tolist()}" for mu in mus[1:]
            ]
        return self.task.decisions.settle(
            f"seconds {self.waves}", (time.perf_counter() - began) / len(mus)
        )

    def fresh(self, role: str, count: int) -> Snapshots | None:
        """Add solves and return them, or None if all of them fail."""
        before = len(self.sets[role])
        self.add(role, count)
        return self.sets[role][-1] if len(self.sets[role]) > before else None

    def replace_tests(self, count: int) -> Snapshots | None:
        """Returns the former tests, which now validate, or None if no new one could be solved."""
        spent = self.joined(TEST)
        if self.fresh(TEST, count) is None:
            return None
        self.sets[VALIDATION].append(self.sets[TEST].pop(0))
        return spent

    def count(self, role: str) -> int:
        return sum(each.lengths.size for each in self.sets[role])

    def joined(self, role: str, layout: Layout | None = None) -> Snapshots:
        sets = self.sets[role]
        if not sets:
            raise NumericalError(
                f"every full solve for {role} failed; narrow the bounds, or check the time step. "
                f"The first: {self.failures[0]}"
            )
        layout = layout or sets[0].layout
        if len(sets) > 1 or sets[0].layout is not layout:
            self.sets[role] = [_join([(each, slice(None)) for each in sets], layout)]
        return self.sets[role][0]

    def train_on(self, snapshots: Snapshots, chosen: np.ndarray) -> None:
        if chosen.size:
            runs = [(snapshots, slice(i, i + 1)) for i in chosen]
            self.sets[TRAINING].append(_join(runs, snapshots.layout))


def _join(parts: list[tuple[Snapshots, slice]], layout: Layout) -> Snapshots:
    """Each part is some consecutive trajectories of a set."""
    states, lengths, times, mus, signals = [], [], [], [], []
    for each, runs in parts:
        first, end, _ = runs.indices(each.lengths.size)
        rows = slice(*each.offsets[[first, end]])
        states.append(each.store[rows])
        lengths.append(each.lengths[runs])
        times += [] if each.times is None else [each.times[rows]]
        mus.append(np.asarray(each.parameters)[runs])
        signals += (each.inputs or [])[runs]
    return Snapshots(
        states[0] if len(states) == 1 else np.concatenate(states),
        np.concatenate(lengths),
        layout,
        np.concatenate(times) if len(times) == len(parts) else None,
        np.concatenate(mus),
        each.steady,
        each.solved_on,
        inputs=signals or None,
    )
