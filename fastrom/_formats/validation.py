"""Checks on the contents of a saved file.

They raise plain errors, such as "its basis is missing". Within `restoring`, such an error becomes
a `FileFormatError` that names the file.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fastrom._support.checks import member
from fastrom._support.errors import FileFormatError, InputError, TooLargeError
from fastrom._support.layout import Layout
from fastrom._support.paths import PathLike, reading


@contextmanager
def restoring(path: PathLike, what: str) -> Iterator[Path]:
    """Like `reading`, for a block whose values all come from the file.

    A complaint about an argument is then a complaint about the file, and so names it.
    """
    with reading(path, what) as source:
        try:
            yield source
        except (FileFormatError, TooLargeError):
            raise
        except InputError as error:
            raise ValueError(str(error)) from error


def required(members: dict[str, Any], name: str, *shape: int | None) -> np.ndarray:
    """The member `name`, which must be a finite array of `shape`. There, None is any size."""
    array = member(members, name, *shape)
    if array is None:
        raise ValueError(f"its {name} is missing")
    return array


def saved_layout(entry: Mapping[str, Any], members: Mapping[str, Any], n_dofs: int) -> Layout:
    """The layout that an entry of a header describes.

    A layout allocates by its size, so that is first compared with the data's `n_dofs`.
    """
    if entry["n_dofs"] != n_dofs:
        raise ValueError(f"its layout has {entry['n_dofs']!r} unknowns, and its data {n_dofs}")
    return Layout.saved(entry, members)
