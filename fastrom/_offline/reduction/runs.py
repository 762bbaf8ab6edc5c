"""The full solves of a reduction, kept in a folder if there is one."""

import math
import time
import warnings
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fastrom._manifolds.snapshots import Snapshots
from fastrom._models.base import Model
from fastrom._offline.collect import collect
from fastrom._support.errors import FastromWarning, NumericalError
from fastrom._support.executors import can_send
from fastrom._support.layout import Layout

from .design import ROLES, TEST, TRAINING, VALIDATION
from .task import Task
from .witness import witness

# Of single precision, times the margin by which it must stay below the tolerance.
SINGLE_ROUND_OFF = 1e-7 * 300


@dataclass
class Runs:
    model: Model
    task: Task
    keeping: dict[str, Any]  # every, keep_first and dtype
    sets: dict[str, list[Snapshots]] = field(default_factory=lambda: {role: [] for role in ROLES})
    tried: dict[str, list[np.ndarray]] = field(default_factory=lambda: {role: [] for role in ROLES})
    failures: list[str] = field(default_factory=list)
    wanted: int = 0  # the most training runs that are of use
    waves: int = 0
    n_made: int = 0
    has_witness: bool = True  # whether the tests run the user's own code
    seconds: dict[bool, float] = field(default_factory=dict)  # by whether the user's code ran

    @property
    def spare(self) -> float:
        """How many more `max_runs` allows."""
        return math.inf if self.task.max_runs is None else self.task.max_runs - self.n_made

    def adopt_earlier(self) -> None:
        """Those of a call with another budget or tolerance, finishing any that were under way."""
        decisions = self.task.decisions
        for wave in range(1, decisions.earlier_waves + 1):
            begun = (
                role
                for role in ROLES
                if any(Path(decisions.folder or "").glob(f"{role}-{wave}.h5*"))
            )
            role = next(begun, TRAINING)
            # Release 4f66f02 solved its tests with the trace, and in the precision of the others.
            decisions.settle(f"way {wave}", [False, self.keeping["dtype"]], lasting=True)
            before = len(self.sets[role])
            self._solve(role, [])
            if role == TEST and wave <= decisions.spent_waves and len(self.sets[TEST]) > before:
                self.sets[VALIDATION].append(self.sets[TEST].pop())

    def add(self, role: str, count: int, errors: Any = None) -> None:
        """Solve at `count` more points, as far as `max_runs` allows."""
        if (count := int(min(count, self.spare))) > 0:
            design, tried = self.task.design, self.tried[role]
            taken = np.array(tried).reshape(len(tried), design.box.low.size)
            self._solve(role, design.next_points(role, taken, count, errors).tolist())

    def fill(self, role: str, count: int) -> None:
        self.add(role, count - self.count(role))

    def _solve(self, role: str, points: list[list[float]]) -> None:
        task, tried, self.waves = self.task, self.tried[role], self.waves + 1
        settle, began = partial(task.decisions.settle, lasting=True), time.perf_counter()
        mus = np.array(settle(f"wave {self.waves}", points))
        by_user, dtype = settle(
            f"way {self.waves}", [role == TEST and self.has_witness, self._dtype()]
        )
        model = witness(task.original, self.model) if by_user else self.model
        signals = [task.design.signal(role, len(tried) + i) for i in range(len(mus))]
        tried += list(mus)
        self.n_made += len(mus)
        steps: Any = (
            {"steady": True}
            if task.grid.steady
            else {"times": task.grid.times, "scheme": task.grid.scheme}
        )
        try:
            with warnings.catch_warnings(action="ignore", category=FastromWarning):
                found = collect(
                    model,
                    mus,
                    **steps,
                    **self.keeping | {"dtype": dtype},
                    executor=task.executor
                    if model is self.model or can_send(task.executor, model)
                    else None,
                    path=task.decisions.path(f"{role}-{self.waves}.h5"),
                    inputs=signals if model.n_inputs else None,
                )
            self.sets[role].append(found)
            self.failures += [failure.message for failure in found.failures]
        except NumericalError as error:
            self.failures.append(str(error).partition("The first: ")[2])
            self.failures += [f"the solve failed for mu={mu.tolist()}" for mu in mus[1:]]
        self.seconds[by_user] = settle(
            f"seconds {self.waves}", (time.perf_counter() - began) / len(mus)
        )

    @property
    def seconds_each(self) -> float:
        """Of the latest solves, with all workers."""
        return self.seconds.get(False) or self.seconds[True]

    def _dtype(self) -> str:
        """Single only once a run has shown that no field is a small change of a large value."""
        seen = next((each for sets in self.sets.values() for each in sets), None)
        if seen is None or self.keeping["dtype"] == "float64":
            return "float64"
        first, last = seen.read(np.array([0, seen.offsets[1] - 1]))
        sizes, changes = (seen.layout.gather(np.abs(each), np.max) for each in (last, last - first))
        is_resolved = (SINGLE_ROUND_OFF * sizes <= self.task.tolerance * changes) | (changes == 0)
        return (
            "float32"
            if is_resolved.all() and not self.task.original.outputs(seen.n_dofs)
            else "float64"
        )

    def fresh(self, role: str, count: int) -> Snapshots | None:
        """Add solves and return them, or None if all of them fail."""
        before = len(self.sets[role])
        self.add(role, count)
        return self.sets[role][-1] if len(self.sets[role]) > before else None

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
            self.sets[role] = [join([(each, slice(None)) for each in sets], layout)]
        return self.sets[role][0]

    def train_on(self, snapshots: Snapshots, chosen: np.ndarray) -> None:
        if chosen.size:
            runs = [(snapshots, slice(i, i + 1)) for i in chosen]
            self.sets[TRAINING].append(join(runs, snapshots.layout))


def join(parts: list[tuple[Snapshots, slice]], layout: Layout) -> Snapshots:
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
        names=each.names,
    )
