"""Joining arrays and steps into trajectories of one layout."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.layout import Layout
from fastrom._support.mesh import Mesh

from .axes import AxisOrder, Hints, order_of_array, order_of_snapshot
from .source import Source, listed
from .spool import Spool


@dataclass
class Run:
    """One trajectory of an assembly, without its states."""

    name: str  # of its first source
    series: object  # A step with the same `series` continues it.
    length: int
    times: Any  # an array if it came whole, a list if it came step by step, or None


class _Outline(NamedTuple):
    """What sources must agree in. That of the first is kept, to compare the others with."""

    name: str
    mesh: Mesh | None
    columns: tuple[str, ...]
    shapes: dict[str, tuple[int, ...]] | None  # of its variables, if it has any


class Assembly:
    """The trajectories that have been read so far.

    The first source fills in what `hints` leaves unknown, and the later ones must fit that.
    """

    def __init__(self, hints: Hints, *, channels_first: bool) -> None:
        self.hints = hints
        self.runs: list[Run] = []
        self._channels_first = channels_first  # of the result
        # The states are in arrays (time, unknown) until a single step comes, and then in the spool.
        self._trajectories: list[np.ndarray] = []
        self._spool: Spool | None = None
        self._first: _Outline | None = None
        self._fields: dict[str, Any] = {}  # the unknowns of each named variable
        self._parameters: list[Any] = []  # of the sources that have any

    def add_array(self, source: Source) -> None:
        """Add the trajectory, or the stack of trajectories, in an array."""
        array = self._with_columns_matched(source)
        if array.size == 0:
            raise InputError(f"{source.name} has shape {array.shape}, and so no snapshots")
        hints = replace(self.hints, snapshots_in=source.snapshots_in or self.hints.snapshots_in)
        times = None
        if source.times is not None:
            times = checks.finite_array(source.times, "times")
            hints = replace(hints, n_snapshots=times.size)
        order = order_of_array(array.shape, hints, source.name)
        stack = self._arranged(array, order, source)
        self._require_like_first(source)
        self._keep_parameters(source)

        n_runs, n_times = stack.shape[:2]
        times_by_run: Any = [None] * n_runs
        if times is not None:
            times_by_run = np.broadcast_to(times.reshape(-1, n_times), (n_runs, n_times))
        store = self._trajectories if self._spool is None else self._spool
        for trajectory, run_times in zip(stack, times_by_run, strict=True):
            self.runs.append(Run(source.name, series=object(), length=n_times, times=run_times))
            store.append(self._layout().flatten(trajectory))

    def add_step(self, source: Source) -> None:
        """Add one snapshot to the last run or, if it is of another series, to a new run."""
        self._require_like_first(source)
        self._keep_parameters(source)
        if source.has_variables:
            state = self._state_of_variables(source)
        else:
            state = self._state_of_array(source)
        if self._spool is None:
            self._spool = Spool()
            while self._trajectories:
                self._spool.append(self._trajectories.pop(0))
        self._spool.append(state[None])

        if not self.runs or self.runs[-1].series != source.series:
            times: list[float] | None = None if source.times is None else []
            self.runs.append(Run(source.name, source.series, length=0, times=times))
        run = self.runs[-1]
        if (run.times is None) != (source.times is None):
            raise InputError(f"only one of {run.name} and {source.name} has a time; pass times")
        run.length += 1
        if run.times is not None:
            run.times.append(checks.finite_array(source.times, f"the time of {source.name}").item())

    def finished(self) -> tuple[Any, Layout]:
        """All states, (snapshot, unknown), as an array or a spool, and their layout."""
        if not self.runs:
            raise InputError(
                "there are no steps in this data; check that the run wrote its results"
            )
        mesh = None if self._first is None else self._first.mesh
        layout = replace(self._layout(), fields=self._fields, mesh=mesh)  # type: ignore[arg-type]
        if self._spool is None:
            return np.ascontiguousarray(np.concatenate(self._trajectories)), layout
        return self._spool.finished(), layout

    def parameters(self, default: Any) -> Any:
        """The parameters that came with the data: one source's table, or a row from each."""
        if not self._parameters:
            return default
        if len(self._parameters) == 1:
            return self._parameters[0]
        return [np.ravel(mu) for mu in self._parameters]

    def _keep_parameters(self, source: Source) -> None:
        if source.parameters is not None:
            self._parameters.append(source.parameters)

    def _layout(self) -> Layout:
        hints = self.hints
        assert hints.n_dofs is not None
        return Layout(hints.n_dofs, hints.n_channels, hints.grid, self._channels_first)

    def _record_sizes(self, n_dofs: int, grid: tuple[int, ...] | None) -> None:
        """Fix the size of a state, and its grid if that was unknown and fits."""
        if grid is not None and math.prod(grid) * self.hints.n_channels != n_dofs:
            grid = None
        self.hints = replace(self.hints, n_dofs=n_dofs, grid=self.hints.grid or grid)

    def _require_like_first(self, source: Source) -> None:
        """Refuse a source whose mesh or variables differ from those of the first."""
        shapes = None
        if source.has_variables:
            shapes = {name: values.shape for name, values in source.values.items()}
        if self._first is None:
            self._first = _Outline(source.name, source.mesh, source.columns, shapes)
        first = self._first
        if first.mesh and source.mesh and not first.mesh.is_like(source.mesh):
            raise InputError(
                f"the mesh changes between {first.name} ({first.mesh!r}) and {source.name} "
                f"({source.mesh!r}), in its points or cells; a reduced model needs one mesh, so "
                "interpolate every step onto one"
            )
        if shapes and first.shapes and shapes != first.shapes:
            raise InputError(
                f"{source.name} has the variables {shapes}, but {first.name} has {first.shapes}; "
                "pick those that all steps have with variable="
            )

    def _with_columns_matched(self, source: Source) -> np.ndarray:
        """The source's array, with any named columns in the order of the first table's."""
        array = checks.real_array(source.values, source.name)
        columns = source.columns
        first_columns = self._first.columns if self._first else ()
        if set(columns) != set(first_columns):  # Their case may differ.
            columns = tuple(name.casefold() for name in columns)
            first_columns = tuple(name.casefold() for name in first_columns)
        are_snapshots = (source.snapshots_in or self.hints.snapshots_in) == "columns"
        if not columns or not first_columns or are_snapshots or columns == first_columns:
            return array
        if sorted(columns) == sorted(first_columns) and len(set(columns)) == len(columns):
            return array[:, [columns.index(name) for name in first_columns]]
        # Tables that share no name are matched by position.
        if set(columns) & set(first_columns) and source.snapshots_in == "rows":
            raise InputError(
                f"{source.name} has the columns {listed(columns)}, but the first table has "
                f"{listed(first_columns)}; give them the same names, or pick those they share "
                "with variable="
            )
        return array

    def _arranged(self, array: np.ndarray, order: AxisOrder, source: Source) -> np.ndarray:
        """A finite array as (trajectory, time, cell, channel). Its sizes are recorded."""
        n_channels = self.hints.n_channels
        stack = order.apply(array, n_channels)
        _require_finite(stack, array, source.name)
        self._record_sizes(stack[0, 0].size, order.grid(n_channels) or source.grid)
        return stack

    def _state_of_array(self, source: Source) -> np.ndarray:
        """The flat state of a step that is one array."""
        array = self._with_columns_matched(source)
        order = order_of_snapshot(array.shape, self.hints, source.name)
        stack = self._arranged(array, order, source)
        return self._layout().flatten(stack[0, 0])

    def _state_of_variables(self, source: Source) -> np.ndarray:
        """The flat state of a step of named variables, each (point, component).

        They follow one another in the state, unless channels were declared.
        """
        assert self._first is not None
        variables = {
            name: checks.finite_array(source.values[name], f"{name} in {source.name}")
            for name in self._first.shapes or source.values
        }
        size = sum(values.size for values in variables.values())
        widths = [values.shape[1] for values in variables.values()]
        if self.hints.n_dofs not in (None, size):
            raise InputError(
                f"{source.name} has {size} values in {listed(variables)}, but a snapshot should "
                f"have {self.hints.n_dofs}; pick among them with variable=, or correct n_dofs. If "
                "a table's columns are snapshots, pass snapshots_in='columns'"
            )
        if len(variables) == 1 and self.hints.n_channels == 1 and self.hints.grid is None:
            # The components of a lone variable, such as a velocity, are the channels.
            self.hints = replace(self.hints, n_channels=widths[0])
        self._record_sizes(size, source.grid)
        if self.hints.n_channels == 1:
            return self._one_after_another(variables)
        return self._as_channels(variables, widths, source.name)

    def _one_after_another(self, variables: dict[str, np.ndarray]) -> np.ndarray:
        """The state in which each variable is one stretch of unknowns."""
        self._fields = {}
        start = 0
        for name, values in variables.items():
            self._fields[name] = slice(start, start + values.size)
            start += values.size
        return np.concatenate([values.ravel() for values in variables.values()])

    def _as_channels(
        self, variables: dict[str, np.ndarray], widths: list[int], source_name: str
    ) -> np.ndarray:
        """The state in which each component is a channel. `widths` counts each variable's."""
        n_channels = self.hints.n_channels
        point_counts = {len(values) for values in variables.values()}
        if sum(widths) != n_channels or len(point_counts) > 1:
            raise InputError(
                f"{listed(variables)} in {source_name} are not the {n_channels} channels "
                "expected; pick those with variable="
            )
        layout = self._layout()
        if not self._fields:
            unknowns = layout.by_cell(np.arange(layout.n_dofs))
            by_variable = np.split(unknowns, np.cumsum(widths)[:-1], axis=1)
            for name, rows in zip(variables, by_variable, strict=True):
                self._fields[name] = np.sort(rows, axis=None)
        return layout.flatten(np.hstack(list(variables.values())))


def _require_finite(stack: np.ndarray, array: np.ndarray, name: str) -> None:
    """Locate a bad value in `stack`, (trajectory, time, cell, channel), and in the user's array."""
    if np.isfinite(stack).all():
        return
    run, step, cell, channel = np.argwhere(~np.isfinite(stack))[0]
    kind = "NaN" if np.isnan(stack[run, step, cell, channel]) else "infinite"
    unknown = cell * stack.shape[3] + channel
    index = np.argwhere(~np.isfinite(array))[0].tolist()
    raise InputError(
        f"{name} is {kind} in trajectory {run}, snapshot {step}, unknown {unknown} (the array's "
        f"first such entry is at index {index}); remove or repair that snapshot"
    )
