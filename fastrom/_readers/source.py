"""What every reader is asked, and what it answers."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastrom._support.errors import InputError
from fastrom._support.mesh import Mesh

from .axes import Hints


@dataclass(frozen=True)
class Source:
    """An array whose axes are still unknown, or one step as a dict of (place, component) arrays."""

    name: str
    values: Any
    times: Any = None
    parameters: Any = None
    snapshots_in: str | None = None
    series: object = None  # Single steps that follow each other with equal `series` are one run.
    mesh: Mesh | None = None
    grid: tuple[int, ...] | None = None
    columns: tuple[str, ...] = ()  # the names of a table's unknowns


@dataclass(frozen=True)
class Request:
    hints: Hints
    variables: tuple[str, ...]
    times: str | None
    parameters: str | None
    find_times: bool
    decimal: str | None
    header: bool | None
    max_bytes: int
    n_runs: int | None = None  # if parameters were given
    steady: bool = False
    is_one_of_many: bool = False
    left_out: dict[str, None] = field(default_factory=dict)

    def leave_out(self, what: str, names: Collection[Any] | None = None) -> None:
        if (names is None or len(names)) and len(self.left_out) < 20:
            self.left_out[what if names is None else f"{what}: {listed(names)}"] = None

    def choose(
        self, available: Collection[str], default: Collection[str], where: object
    ) -> list[str]:
        """The variables that were asked for, or else `default`."""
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
    shown = [f"{name!s:.80}" for name, _ in zip(names, range(20), strict=False)]
    return ", ".join(shown) + f" and {len(names) - 20} more" * (len(names) > 20)


def by_place(values: Any) -> np.ndarray:
    return np.reshape(values, (len(values), -1))
