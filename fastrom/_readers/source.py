"""The interface of the readers: the `Request` that each is given, and the `Source`s it yields."""

from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from fastrom._support.errors import InputError
from fastrom._support.mesh import Mesh
from fastrom._support.paths import DEFAULT_MAX_BYTES

from .axes import Hints

MOST_NAMES = 20  # in one message
MOST_NOTES = 20  # of what was left out


@dataclass(frozen=True)
class Source:
    """A piece of the user's data, with what its file says about it.

    `values` is either an array whose axes are still unknown, or one time step as a dict that has a
    (point, component) array for each variable. For data on cells, each cell counts as a point.
    """

    name: str  # for messages, such as "u in run.mat"
    values: Any
    _: KW_ONLY
    times: Any = None  # of the array's snapshots, or the one time of a step
    parameters: Any = None  # Only the first source of a run has them.
    snapshots_in: str | None = None  # "rows" or "columns", if the file settles it
    series: object = None  # Single steps that follow each other with equal `series` are one run.
    mesh: Mesh | None = None
    grid: tuple[int, ...] | None = None
    columns: tuple[str, ...] = ()  # the names of a table's unknowns

    @property
    def has_variables(self) -> bool:
        """Whether it is one step of named variables, rather than an array."""
        return isinstance(self.values, dict)


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user asked `read_snapshots` for, as a reader needs to know it."""

    hints: Hints = field(default_factory=Hints)
    variables: tuple[str, ...] = ()  # If there are none, the reader chooses.
    time_name: str | None = None  # the variable that holds the times
    parameter_name: str | None = None  # the variable that holds the parameters
    find_times: bool = False  # whether to look for times, since the user gave none
    decimal: str | None = None  # the decimal mark of a text table
    header: bool | None = None  # whether a table's first line names its columns
    max_bytes: int = DEFAULT_MAX_BYTES
    n_runs: int | None = None  # the rows of parameters, if those were given
    steady: bool = False
    is_one_of_many: bool = False  # There are other files or arrays, so this may be a single step.
    # An ordered set of notes on what was not read. Copies of a request share it.
    left_out: dict[str, None] = field(default_factory=dict)

    @property
    def wants_times(self) -> bool:
        """Whether the times are to come from the data."""
        return self.find_times or bool(self.time_name)

    def leave_out(self, what: str, names: Collection[Any] | None = None) -> None:
        """Note that something is not read, for `fastrom info`. Empty `names` make no note."""
        if len(self.left_out) >= MOST_NOTES:
            return
        if names is None:
            self.left_out[what] = None
        elif len(names):
            self.left_out[f"{what}: {listed(names)}"] = None

    def choose(
        self, available: Collection[str], default: Collection[str], where: object
    ) -> list[str]:
        """The variables that were asked for, or else `default`. The rest are noted as left out."""
        chosen = [name.lstrip("/") for name in self.variables] or list(default)
        for name in chosen:
            if name not in available:
                raise InputError(
                    f"{where} has no variable {name!r}; choose from {listed(available)}"
                )
        if not chosen:
            raise InputError(
                f"{where} has no variable that looks like a solution; pick one of "
                f"[{listed(available)}] with variable="
            )
        self.leave_out("variables", [name for name in available if name not in chosen])
        return chosen


def listed(names: Collection[Any]) -> str:
    """Names for a message, with commas between them, and cut short if they are many or long."""
    text = ", ".join(f"{name!s:.80}" for name in islice(names, MOST_NAMES))
    if len(names) > MOST_NAMES:
        text += f" and {len(names) - MOST_NAMES} more"
    return text


def by_point(values: Any) -> np.ndarray:
    """An array of shape (point, ...) as (point, component)."""
    return np.reshape(values, (len(values), -1))
