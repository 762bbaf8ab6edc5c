"""Working out, from a table's first lines, its dialect, its column names and where data begin.

Above the data there may be comments, titles, a line of names, a line of units and a time stamp.
The names may be in a comment. A line that might be data is never skipped.

Columns have *names*, and rows may have *labels* in a first column that is not numeric.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from fastrom._readers.names import COORDINATE, TIME
from fastrom._support.errors import FileFormatError

from .lines import COMMENT, NUMBER, NUMBER_LIKE, Dialect
from .separators import Row, find_decimal_mark, find_delimiter

# A name in a heading set with spaces keeps its unit, and COMSOL's "@ t=0.1, k=2".
SPACED_NAME = re.compile(
    r'"([^"]*)"|([^\s"]+(?:\s[\[(][^\s]*[\])])?'
    r"(?:\s@\s(?:\d+:\s)?\S+=\S+(?:\s[a-zµ]{1,3}(?=[,;]?(?:\s\s|$)))?(?:(?<=[,;])\s\S+=\S+)*)?)"
)
# Fluent brackets the whole line of names: ("Time Step" "p") or (labels "x" "p").
FLUENT_NAMES = re.compile(r'^\s*\((?:labels)?\s*(".*")\)\s*$')
# A line that gives the time of the whole table, such as "# time = 0.5 s".
TIME_STAMP = re.compile(r"(?i)\W*(?:solution ?)?(?:time|(?-i:t))\s*[=:]\s*([-+.\de]+)\s*s?\W*")
# A cell in a line of units: "[m]" or "(s)".
UNIT = re.compile(r"[\[(].*")
# A spreadsheet writes an empty row as delimiters, and Fluent closes its data with a bracket.
BLANK_CHARACTERS = " \t,;|)"


class Heading(NamedTuple):
    """What the first lines of a table say about the rest."""

    dialect: Dialect
    names: list[str]  # of all columns, that of the labels too, or none
    first_line: int  # the number of the first line of data, from 1
    first_column: int  # the index of the first column of numbers: 1 after labels, or else 0
    width: int  # the cells in a line, with its label
    time: float | None  # from a time stamp

    @property
    def has_labels(self) -> bool:
        return self.first_column > 0


def analyse(
    lines: list[str], path: Path, *, decimal: str | None, header: bool | None, width: int | None
) -> Heading:
    """The heading of a table that starts with `lines`. The options are those of `read_table`."""
    content = {
        number: line
        for number, line in enumerate(lines, 1)
        if line.strip(BLANK_CHARACTERS) and not COMMENT.match(line)
    }
    if not content:
        raise FileFormatError(f"{path} is empty, but for any comments; write the numbers to it")
    dialect = Dialect(find_delimiter(list(content.values()), path, decimal=decimal, width=width))
    rows = [Row(number, dialect.cells(line)) for number, line in content.items()]
    indent = _indent(rows)
    dialect = dialect._replace(indent=indent)
    rows = [Row(number, cells[indent:]) for number, cells in rows if cells[indent:]]

    head = _Head(path, lines, dialect, width=_usual_width(rows, path))
    commented_names = head.names_in_comments(_comments(lines[: min(content)]), header)
    if commented_names and header:
        header = None  # The comment is the header that the user means.
    names, data = head.names_and_data(rows, header)
    names = names or commented_names

    has_unnamed_index = bool(names) and not names[0] and _has_index(data)
    first_column = 1 if _has_labels(data) or has_unnamed_index else 0
    if not decimal:
        decimal = find_decimal_mark(data, dialect.delimiter, path, first_column=first_column)
    first_line = data[0].number
    return Heading(
        dialect=dialect._replace(decimal=decimal),
        names=names,
        first_line=first_line,
        first_column=first_column,
        width=len(data[0].cells),
        time=_stamped_time(lines[: first_line - 1]),
    )


@dataclass(frozen=True)
class _Head:
    """The first lines of a table whose delimiter and width are known, to be searched for names."""

    path: Path
    lines: list[str]
    dialect: Dialect
    width: int  # the usual number of cells in a line of numbers

    def names_in_comments(self, comments: list[str], header: bool | None) -> list[str]:
        """The names in the comments above the table, as NumPy, COMSOL and OpenFOAM write them."""
        comments = [
            line for line in comments if re.search(r"\w", line) and not TIME_STAMP.fullmatch(line)
        ]
        if header is False or not comments:
            return []
        if re.match(r"\s*Probe \d+ \(", comments[0]) and comments[-1].split()[0] == "Time":
            return self._names_of_probes(comments)
        for line in reversed(comments[-2:]):  # Units may follow the names.
            names = self._split_names(line)
            if len(names) != self.width or UNIT.fullmatch(names[0]):
                continue
            if header or not NUMBER_LIKE.fullmatch(names[0]):  # Data may be commented out.
                return names
        names = self._split_names(comments[-1])
        if names and _is_axis(names[0]):
            raise FileFormatError(
                f"{self.path}: the comment {comments[-1].strip()!r:.80} names {len(names)} "
                f"columns, but the lines below have {self.width} values; complete the names, or "
                "pass header=False if it names none"
            )
        return []

    def names_and_data(self, rows: list[Row], header: bool | None) -> tuple[list[str], list[Row]]:
        """The names of the columns, if a row has them, and the rows of data below."""
        full_rows = [row for row in rows if len(row.cells) == self.width]
        has_labels = _has_labels(full_rows[-2:])
        names: list[str] = []
        for index, row in enumerate(rows):
            is_header = not names and self._is_header(rows, index, header, has_labels)
            if is_header or self._is_text(row, has_labels):
                names = self._names_after(row, names)
                continue
            if header is None and not names:
                self._refuse_counting_row(row)
            if index > 0:
                self._check_row_above_data(rows[index - 1], row, has_names=bool(names))
            return names, rows[index:]
        raise _no_numbers(self.path)

    def _line(self, row: Row) -> str:
        return self.lines[row.number - 1]

    def _is_time_stamp(self, row: Row) -> bool:
        return bool(TIME_STAMP.fullmatch(self._line(row)))

    def _is_text(self, row: Row, has_labels: bool) -> bool:
        """Whether a row has no numbers, is a time stamp, or is a title such as "Run 3"."""
        cells = row.cells
        if not _has_numbers(cells) or self._is_time_stamp(row):
            return True
        if len(cells) == self.width or NUMBER_LIKE.fullmatch(cells[0]):
            return False
        # A label and then numbers may be a row of data with a value too few or too many.
        may_be_data = has_labels and _has_numbers(cells[1:2]) and _has_numbers(cells[-1:])
        return not may_be_data

    def _is_header(
        self, rows: list[Row], index: int, header: bool | None, has_labels: bool
    ) -> bool:
        """Whether the row at `index` names the columns even if it has numbers: "t,0.1,0.2"."""
        cells = rows[index].cells
        if len(cells) != self.width:
            return False
        if header is not None:
            return bool(header)
        corner = cells[0]
        if not corner:  # Above labels or an index it is a corner, and elsewhere a missing value.
            return has_labels or _has_index(rows[index + 1 :])
        return not has_labels and _is_axis(corner)

    def _names_after(self, row: Row, names: list[str]) -> list[str]:
        """The names of the columns, after one more row above the data.

        A row with a cell for each column replaces the earlier `names`, unless it is their units.
        """
        cells = row.cells
        if len(cells) != self.width or cells[0].startswith("("):
            cells = self._split_names(self._line(row))
        if len(cells) != self.width or self._is_time_stamp(row):
            return names
        # Names with a time or a coordinate among them are sure, whatever follows.
        are_sure = any(map(_is_axis, names))
        are_units = all(not cell or UNIT.fullmatch(cell) for cell in cells)
        if names and (are_sure or are_units):
            return names
        return cells

    def _split_names(self, line: str) -> list[str]:
        """A line of names, split in whichever way gives one for each column.

        Names often do not have the delimiter of the data. If no way fits, that is used.
        """
        line = FLUENT_NAMES.sub(r"\1", line)
        like_data = self.dialect.cells(line)
        splits = [
            like_data,
            [quoted or bare for quoted, bare in SPACED_NAME.findall(line)],
            re.split(r"\s{2,}|\t", line.strip()),  # aligned names that have single spaces
            Dialect(",").cells(line),
            re.split(r",(?!\s*\w+=)", line.strip()),  # COMSOL's CSV: "u @ t=0.1, k=2,v @ ..."
        ]
        return next((names for names in splits if len(names) == self.width), like_data)

    def _names_of_probes(self, comments: list[str]) -> list[str]:
        """Names for the columns of OpenFOAM's probes, whose comments list their positions."""
        for line in comments:
            if "Not Found" in line:
                probe = line.partition("#")[0].strip()
                raise FileFormatError(
                    f"{self.path}: {probe} lies outside the mesh, and has no values; remove its "
                    "column"
                )
        return ["Time", *(f"probe {i}" for i in range(1, self.width))]

    def _refuse_counting_row(self, row: Row) -> None:
        """pandas writes 0, 1, 2, ... above the columns of a frame that has no names."""
        if self.width > 2 and row.cells == [str(i) for i in range(self.width)]:
            raise FileFormatError(
                f"{self.path}, line {row.number} counts 0, 1, 2, ..., so it is ambiguous whether "
                "it holds column names or data; pass header=True or header=False"
            )

    def _check_row_above_data(self, above: Row, first_data: Row, *, has_names: bool) -> None:
        """Refuse names that do not fit the data, which would otherwise pass for a title."""
        cells = above.cells
        delimiter = self.dialect.delimiter
        if not has_names and not self._is_time_stamp(above):
            has_many_cells = len(cells) > max(self.width, 2) and delimiter != " "
            if has_many_cells or any(map(TIME.fullmatch, cells)) or _is_axis(cells[0]):
                raise FileFormatError(
                    f"{self.path}, line {above.number} names {len(cells)} columns, but the lines "
                    f"below have {self.width} values; complete the values or the names"
                )
        # The data has a delimiter for each name, but nothing after the last: "1.25,".
        has_room_for_all = self._line(first_data).count(delimiter) == len(cells) - 1
        if delimiter != " " and len(cells) > self.width and has_room_for_all:
            raise FileFormatError(
                f"{self.path}, line {above.number} names the column {cells[-1]!r}, which has no "
                "values; fill it in, or remove it"
            )


def _indent(rows: list[Row]) -> int:
    """The empty columns to the left of all rows of numbers, as when a sheet starts in column B."""
    indents = [
        next(column for column, cell in enumerate(row.cells) if cell)
        for row in rows
        if any(map(NUMBER.fullmatch, row.cells))
    ]
    return min(indents, default=0)


def _comments(lines: list[str]) -> list[str]:
    """The comments among `lines`, without their marks."""
    return [line[mark.end() :] for line in lines if (mark := COMMENT.match(line))]


def _stamped_time(lines: list[str]) -> float | None:
    for line in lines:
        stamp = TIME_STAMP.fullmatch(line)
        if stamp and NUMBER.fullmatch(stamp[1]):
            return float(stamp[1])
    return None


def _usual_width(rows: list[Row], path: Path) -> int:
    """The commonest number of cells in a row with numbers. In a tie, the later row wins."""
    widths = [len(row.cells) for row in rows if _has_numbers(row.cells)]
    if not widths:
        raise _no_numbers(path)
    return max(reversed(widths), key=widths.count)


def _has_numbers(cells: list[str]) -> bool:
    return any(map(NUMBER_LIKE.fullmatch, cells))


def _has_labels(rows: list[Row]) -> bool:
    """Whether every row starts with text, and has more cells after it."""
    return all(
        len(cells) > 1 and cells[0] and not NUMBER_LIKE.fullmatch(cells[0]) for _, cells in rows
    )


def _has_index(rows: list[Row]) -> bool:
    """Whether the first column numbers the rows, as a saved data frame's does."""
    column = [row.cells[0] for row in rows]
    return any(column == [str(start + i) for i in range(len(rows))] for start in (0, 1))


def _is_axis(name: str) -> bool:
    r"""Whether it names a time or a coordinate, perhaps in the corner of a table: "t\x"."""
    before_slash = re.split(r"[\\/]", name)[0]
    return any(TIME.fullmatch(part) or COORDINATE.fullmatch(part) for part in (before_slash, name))


def _no_numbers(path: Path) -> FileFormatError:
    return FileFormatError(f"{path} has no line of numbers; check that it is the right file")
