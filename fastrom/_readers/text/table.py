"""Reading a table of numbers as people, spreadsheets and solvers save it.

The file is read in chunks, so it takes little more memory than its array. NumPy parses a chunk
where it can, and the rest go line by line.
"""

from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TextIO

import numpy as np

from fastrom._formats.foreign import refuse_known
from fastrom._support.errors import FileFormatError
from fastrom._support.paths import check_size

from .heading import Heading, analyse
from .lines import COMMENT, open_text, tidied

CHUNK_CHARACTERS = 2**18
# The head of a file, which `analyse` studies, has this many characters and lines of numbers.
HEAD_CHARACTERS = 2**15
HEAD_NUMERIC_LINES = 3
MOST_HEAD_CHARACTERS = 200 * CHUNK_CHARACTERS  # It ends here even without those lines.
WIDEST_BY_CELL = 8  # NumPy's parser pays for a single line only if that has more cells.


@dataclass(frozen=True)
class Table:
    """The numbers of a table, and the text around them."""

    values: np.ndarray  # (row, column)
    names: list[str] = field(default_factory=list)  # of the columns, if it has any
    labels: list[str] = field(default_factory=list)  # of the rows, likewise
    time: float | None = None  # of the whole table, if its heading gives one
    n_comments: int = 0


def read_table(
    path: Path,
    *,
    decimal: str | None,
    header: bool | None,
    max_bytes: int,
    width: int | None = None,
) -> Table:
    """The table in a text file.

    Three options settle what the file may leave ambiguous. `decimal` is the decimal mark, and
    `header` says whether the first line names the columns. `width` is the expected number of
    columns, which tells whether "1,5" is one number or two.
    """
    refuse_known(path, "load it with its own library, and pass the array")
    file_size = path.stat().st_size
    check_size(file_size, max_bytes, path)
    values = array("d")
    with open_text(path) as file:
        head = _read_head(file)
        heading = analyse(head, path, decimal=decimal, header=header, width=width)
        body = _Body(heading, path)
        line_number = heading.first_line
        lines = head[line_number - 1 :]
        while lines:
            for block in body.parse(lines, line_number):
                values.frombytes(block.data.cast("B"))
            # Fortran's repeat counts can make the array far larger than the file.
            check_size(8 * len(values), max(max_bytes, 8 * file_size), path)
            line_number += len(lines)
            lines = file.readlines(CHUNK_CHARACTERS)
    comments_above = [line for line in head[: heading.first_line] if COMMENT.match(line)]
    return Table(
        values=np.frombuffer(values).reshape(-1, heading.width - heading.first_column),
        names=heading.names[heading.first_column :],
        labels=body.labels,
        time=heading.time,
        n_comments=len(comments_above) + body.n_comments,
    )


def _read_head(file: TextIO) -> list[str]:
    """The first lines of a file, enough of them to tell a heading from the data."""
    lines: list[str] = []
    size = 0
    n_numeric = 0
    while size < HEAD_CHARACTERS or n_numeric < HEAD_NUMERIC_LINES:
        line = file.readline()
        if not line:
            break
        lines.append(tidied(line))
        size += len(line)
        if size >= MOST_HEAD_CHARACTERS:
            break
        if not COMMENT.match(line) and _ends_in_number(line):
            n_numeric += 1
    return lines


def _ends_in_number(line: str) -> bool:
    """A cheap test for a line of data, by the last two characters of its last cell."""
    end = line.rstrip(' \t\n,;")')[-2:]
    return end.replace(".", "").lstrip(" \t,;-").isdigit()


class _Body:
    """The parser of the lines below a heading. It collects their labels and counts comments."""

    def __init__(self, heading: Heading, path: Path) -> None:
        self.labels: list[str] = []
        self.n_comments = 0
        self._heading = heading
        self._path = path
        # For cells that are joined again. No number has a semicolon in it.
        self._rejoined = heading.dialect._replace(delimiter=";")

    def parse(self, lines: list[str], first_number: int) -> Iterable[np.ndarray]:
        """The values of a chunk of lines, in one or more arrays."""
        heading = self._heading
        if not heading.has_labels and lines[0].strip():
            block = heading.dialect.parse_with_numpy(lines, heading.width)
            if block is not None:
                return [block]
        return self._parse_by_line(lines, first_number)

    def _parse_by_line(self, lines: list[str], first_number: int) -> Iterator[np.ndarray]:
        """The values of each line of data. A faulty one is an error that gives its number."""
        heading = self._heading
        for number, line in enumerate(map(tidied, lines), first_number):
            if COMMENT.match(line):
                self.n_comments += 1
                continue
            if line.strip() == ")":  # Fluent closes its data with a bracket.
                continue
            cells = heading.dialect.cells(line)
            if not cells:
                continue
            if len(cells) != heading.width:
                raise FileFormatError(
                    f"{self._path}, line {number} has {len(cells)} values where line "
                    f"{heading.first_line} has {heading.width}; complete or remove the line"
                )
            self.labels += cells[: heading.first_column]
            yield self._numbers(cells[heading.first_column :], number)

    def _numbers(self, cells: list[str], line_number: int) -> np.ndarray:
        if len(cells) > WIDEST_BY_CELL and all(cells):
            values = self._rejoined.parse_with_numpy([";".join(cells)], len(cells))
            if values is not None:
                return values
        return self._heading.dialect.numbers(cells, f"{self._path}, line {line_number}")
