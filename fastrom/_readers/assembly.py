"""Joining arrays and steps into trajectories of one layout."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout

from .axes import Hints, interpret, one_snapshot
from .source import Source, listed
from .spool import Spool


@dataclass
class Run:
    name: str
    series: object
    length: int
    times: Any


@dataclass
class Assembly:
    hints: Hints
    channels_first: bool  # of the result
    runs: list[Run] = field(default_factory=list)
    blocks: list[np.ndarray] = field(default_factory=list)
    spool: Spool | None = None
    first_step: Source | None = None
    fields: dict[str, Any] = field(default_factory=dict)

    def add_array(self, source: Source) -> None:
        array, hints = self._in_first_order(source), self.hints
        if array.size == 0:
            raise InputError(f"{source.name} has shape {array.shape}, and so no snapshots")
        if source.times is not None:
            times = checks.finite_array(source.times, "times")
            hints = replace(hints, n_snapshots=times.size)
        chosen = interpret(
            array.shape,
            replace(hints, snapshots_in=source.snapshots_in or hints.snapshots_in),
            source.name,
        )
        block = chosen.apply(array, hints.n_channels)
        _require_finite(block, array, source.name)
        self._learn(block[0, 0].size, chosen.grid(hints.n_channels) or source.grid)
        self._compare(source)
        clocks: Any = (
            [None] * len(block)
            if source.times is None
            else np.broadcast_to(times.reshape(-1, block.shape[1]), block.shape[:2])
        )
        for trajectory, clock in zip(block, clocks, strict=True):
            self.runs.append(Run(source.name, object(), len(trajectory), clock))
            (self.blocks if self.spool is None else self.spool).append(
                self.layout().flatten(trajectory)
            )

    def add_step(self, source: Source) -> None:
        self._compare(source)
        state = self._joined(source) if isinstance(source.values, dict) else self._flat(source)
        if self.spool is None:
            self.spool = Spool()
            while self.blocks:
                self.spool.append(self.blocks.pop(0))
        self.spool.append(state[None])
        if not self.runs or self.runs[-1].series != source.series:
            self.runs.append(
                Run(source.name, source.series, 0, None if source.times is None else [])
            )
        run = self.runs[-1]
        if (run.times is None) != (source.times is None):
            raise InputError(f"only one of {run.name} and {source.name} has a time; pass times")
        run.length += 1
        if run.times is not None:
            run.times.append(checks.finite_array(source.times, f"the time of {source.name}").item())

    def layout(self) -> Layout:
        hints = self.hints
        assert hints.n_dofs is not None
        return Layout(hints.n_dofs, hints.n_channels, hints.grid, self.channels_first)

    def finished(self) -> tuple[Any, Layout]:
        if not self.runs:
            raise InputError(
                "there are no steps in this data; check that the run wrote its results"
            )
        mesh = None if self.first_step is None else self.first_step.mesh
        layout = replace(self.layout(), fields=self.fields, mesh=mesh)  # type: ignore[arg-type]
        return np.ascontiguousarray(
            np.concatenate(self.blocks)
        ) if self.spool is None else self.spool.finished(), layout

    def _in_first_order(self, source: Source) -> np.ndarray:
        """Named columns are matched by name with those of the first table."""
        array, own = checks.real_array(source.values, source.name), source.columns
        first = self.first_step.columns if self.first_step else ()
        if set(own) != set(first):  # Their case may differ.
            own, first = (tuple(name.casefold() for name in names) for names in (own, first))
        are_unknowns = (source.snapshots_in or self.hints.snapshots_in) != "columns"
        if not (own and first and are_unknowns) or own == first:
            return array
        if sorted(own) == sorted(first) and len(set(own)) == len(own):
            return array[:, [own.index(name) for name in first]]
        if set(own) & set(first) and source.snapshots_in == "rows":
            raise InputError(
                f"{source.name} has the columns {listed(own)}, but the first table has "
                f"{listed(first)}; give them the same names, or pick those they share with "
                "variable="
            )
        return array

    def _learn(self, n_dofs: int, grid: tuple[int, ...] | None) -> None:
        fits = grid is not None and math.prod(grid) * self.hints.n_channels == n_dofs
        self.hints = replace(
            self.hints, n_dofs=n_dofs, grid=self.hints.grid or (grid if fits else None)
        )

    def _compare(self, source: Source) -> None:
        shapes = (
            {name: values.shape for name, values in source.values.items()}
            if isinstance(source.values, dict)
            else None
        )
        first = self.first_step = self.first_step or replace(source, values=shapes)
        if first.mesh and source.mesh and not first.mesh.is_like(source.mesh):
            raise InputError(
                f"the mesh changes between {first.name} ({first.mesh!r}) and {source.name} "
                f"({source.mesh!r}), in its points or cells; a reduced model needs one mesh, so "
                "interpolate every step onto one"
            )
        if shapes and first.values and shapes != first.values:
            raise InputError(
                f"{source.name} has the variables {shapes}, but {first.name} has {first.values}; "
                "pick those that all steps have with variable="
            )

    def _flat(self, source: Source) -> np.ndarray:
        array = self._in_first_order(source)
        chosen = one_snapshot(array.shape, self.hints, source.name)
        block = chosen.apply(array, self.hints.n_channels)
        _require_finite(block, array, source.name)
        self._learn(array.size, chosen.grid(self.hints.n_channels) or source.grid)
        return self.layout().flatten(block[0, 0])

    def _joined(self, source: Source) -> np.ndarray:
        """Variable after variable, unless channels were declared."""
        assert self.first_step is not None
        parts = {
            name: checks.finite_array(source.values[name], f"{name} in {source.name}")
            for name in self.first_step.values or source.values
        }
        size, widths = (
            sum(part.size for part in parts.values()),
            [part.shape[1] for part in parts.values()],
        )
        if self.hints.n_dofs not in (None, size):
            raise InputError(
                f"{source.name} has {size} values in {listed(parts)}, but a snapshot should have "
                f"{self.hints.n_dofs}; pick among them with variable=, or correct n_dofs. If a "
                "table's columns are snapshots, pass snapshots_in='columns'"
            )
        if len(parts) == 1 and self.hints.n_channels == 1 and self.hints.grid is None:
            self.hints = replace(self.hints, n_channels=widths[0])
        self._learn(size, source.grid)
        if self.hints.n_channels == 1:
            ends = np.cumsum([part.size for part in parts.values()]).tolist()
            self.fields = {
                name: slice(end - part.size, end)
                for (name, part), end in zip(parts.items(), ends, strict=True)
            }
            return np.concatenate([part.ravel() for part in parts.values()])
        if sum(widths) != self.hints.n_channels or len({len(part) for part in parts.values()}) > 1:
            raise InputError(
                f"{listed(parts)} in {source.name} are not the {self.hints.n_channels} channels "
                "expected; pick those with variable="
            )
        if not self.fields:
            rows = np.split(self.layout().by_cell(np.arange(size)), np.cumsum(widths)[:-1], axis=1)
            self.fields = {
                name: np.sort(each, axis=None) for name, each in zip(parts, rows, strict=True)
            }
        return self.layout().flatten(np.hstack(list(parts.values())))


def _require_finite(block: np.ndarray, array: np.ndarray, name: str) -> None:
    if not np.isfinite(block).all():
        run, step, cell, channel = np.argwhere(~np.isfinite(block))[0]
        kind = "NaN" if np.isnan(block[run, step, cell, channel]) else "infinite"
        raise InputError(
            f"{name} is {kind} in trajectory {run}, snapshot {step}, unknown "
            f"{cell * block.shape[3] + channel} (the array's first such entry is at index "
            f"{np.argwhere(~np.isfinite(array))[0].tolist()}); remove or repair that snapshot"
        )
