"""Reading a table of numbers as people, spreadsheets and solvers save it."""

from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TextIO

import numpy as np

from fastrom._formats.foreign import refuse_known
from fastrom._support.errors import FileFormatError
from fastrom._support.paths import check_size

from .heading import Heading, analyse
from .lines import COMMENT, open_text, tidied

HEAD_CHARACTERS, CHUNK_CHARACTERS = 2**15, 2**18


@dataclass(frozen=True)
class Table:
    values: np.ndarray
    names: list[str] = field(default_factory=list)  # of the columns, if it has any
    labels: list[str] = field(default_factory=list)  # of the rows, likewise
    time: float | None = None
    n_comments: int = 0


def read_table(
    path: Path, decimal: str | None, header: bool | None, max_bytes: int, width: int | None = None
) -> Table:
    refuse_known(path, "load it with its own library, and pass the array")
    check_size(path.stat().st_size, max_bytes, path)
    with open_text(path) as file:
        head = _head(file)
        heading = analyse(head, path, decimal, header, width)
        body = _Body(
            heading, path, sum(bool(COMMENT.match(line)) for line in head[: heading.first_line])
        )
        values, line = array("d"), heading.first_line
        for lines in chain([head[line - 1 :]], iter(partial(file.readlines, CHUNK_CHARACTERS), [])):
            is_plain = not heading.has_labels and lines[0].strip()
            found = heading.dialect.quickly(lines, heading.width) if is_plain else None
            for block in body.carefully(lines, line) if found is None else [found]:
                values.frombytes(block.data.cast("B"))
            check_size(8 * len(values), max(max_bytes, 8 * path.stat().st_size), path)
            line += len(lines)
    shaped = np.frombuffer(values).reshape(-1, heading.width - heading.has_labels)
    return Table(
        shaped, heading.names[heading.has_labels :], body.labels, heading.time, body.n_comments
    )


def _head(file: TextIO) -> list[str]:
    """Enough lines to tell a heading from the data."""
    lines: list[str] = []
    size = n_numeric = 0
    while (
        (size < HEAD_CHARACTERS or n_numeric < 3)
        and size < 200 * CHUNK_CHARACTERS
        and (line := file.readline())
    ):
        lines.append(tidied(line))
        size += len(line)
        n_numeric += (
            not COMMENT.match(line)
            and line.rstrip(' \t\n,;")')[-2:].replace(".", "").lstrip(" \t,;-").isdigit()
        )
    return lines


@dataclass
class _Body:
    heading: Heading
    path: Path
    n_comments: int
    labels: list[str] = field(default_factory=list)

    def carefully(self, lines: Iterable[str], first: int) -> Iterator[np.ndarray]:
        heading = self.heading
        for number, line in enumerate(map(tidied, lines), first):
            if COMMENT.match(line):
                self.n_comments += 1
            elif line.strip() != ")" and (cells := heading.dialect.cells(line)):
                if len(cells) != heading.width:
                    raise FileFormatError(
                        f"{self.path}, line {number} has {len(cells)} values where line "
                        f"{heading.first_line} has {heading.width}; complete or remove the line"
                    )
                self.labels += cells[: heading.has_labels]
                cells = cells[heading.has_labels :]
                found = (
                    heading.dialect._replace(delimiter=";").quickly([";".join(cells)], len(cells))
                    if len(cells) > 8 and all(cells)
                    else None
                )
                yield (
                    heading.dialect.numbers(cells, f"{self.path}, line {number}")
                    if found is None
                    else found
                )
