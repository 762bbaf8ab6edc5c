"""The layout of a simulator's flat state, from the shapes of its parts and from its grid."""

import math
import warnings
from typing import Any

from fastrom._support.errors import FastromWarning, InputError
from fastrom._support.layout import Layout
from fastrom._support.mesh import Mesh

from .structure import Structure


def layout_of(
    structure: Structure,
    n_dofs: int,
    *,
    grid: tuple[int, ...] | None,
    named_fields: dict[str, Any],
    mesh: Mesh | None,
) -> Layout:
    """The layout whose fields are the state's parts, unless the user has named other fields."""
    n_channels = 1
    channels_first = False
    if grid is not None:
        _check_grid(structure, n_dofs, grid)
        n_channels = n_dofs // math.prod(grid)
        channels_first = _has_channels_first(structure, grid)

    fields: Any = named_fields or structure.fields
    # A layout takes a shape for each quantity, so the parts' shapes serve only if they are those.
    quantities_are_channels = n_channels > 1 and not fields
    shapes = () if named_fields or quantities_are_channels else structure.real_shapes
    return Layout(
        n_dofs,
        n_channels=n_channels,
        grid=grid,
        channels_first=channels_first,
        fields=fields,
        mesh=mesh,
        shapes=shapes,
    )


def _check_grid(structure: Structure, n_dofs: int, grid: tuple[int, ...]) -> None:
    """Refuse a grid that the state does not fit, and warn of one with its axes in another order."""
    if n_dofs % math.prod(grid):
        raise InputError(f"a state of {n_dofs} unknowns does not fit grid={grid}; leave it out")
    for shape in structure.shapes:
        if shape != grid and sorted(shape) == sorted(grid):
            warnings.warn(
                f"the state has shape {shape}, but grid={grid}, so its cells would be "
                f"misplaced; pass grid={shape}",
                FastromWarning,
                stacklevel=2,
            )


def _has_channels_first(structure: Structure, grid: tuple[int, ...]) -> bool:
    """Whether each channel fills one block of the flat state."""
    if structure.container is not None:
        return True
    trailing_axes = structure.shapes[0][1:]
    return trailing_axes in (grid, (math.prod(grid),))
