"""Working out the delimiter and the decimal mark of a table from its first lines."""

import re
from pathlib import Path
from typing import NamedTuple

from fastrom._support.errors import FileFormatError

from .lines import NUMBER_LIKE

# Only so much of a table is studied, since one line may hold a whole state.
MOST_CHARACTERS = 2000  # of a line
MOST_COLUMNS = 200
VOTING_LINES = 5  # These are the last, which are the least likely to be titles.

# "1,5 2,5": the commas are decimal marks, and spaces are the delimiter.
SPACED_DECIMAL_COMMAS = re.compile(r"\d,\d+ +[-+]?\d")
# Spaces between numbers, or one of OpenFOAM's vectors: "0.1<tab>(1 2 3)".
SPACED_NUMBERS = re.compile(r"\d \s*[-+]?\d|\(")
# A line such as "1,5", which is one number or two.
ONE_OR_TWO_NUMBERS = re.compile(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?")
# "1,234" or "1.234", whose mark may separate thousands.
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Row(NamedTuple):
    """A line of a table, split into cells."""

    number: int  # of the line in its file, from 1
    cells: list[str]


def find_delimiter(lines: list[str], path: Path, *, decimal: str | None, width: int | None) -> str:
    """The delimiter of `lines`, which are neither blank nor comments. A space is any white space.

    It is the first of the usual marks that most of the last lines of numbers have.
    """
    with_digits = [line for line in lines if re.search(r"\d", line)]
    sample = [
        re.sub(r'"[^"]*"', "0.", line[:MOST_CHARACTERS].strip())  # Quoted marks do not count.
        for line in with_digits[-VOTING_LINES:]
    ]
    marks = ";\t|" if any(map(SPACED_DECIMAL_COMMAS.search, sample)) else ";\t|,"
    common = [mark for mark in marks if 2 * sum(mark in line for line in sample) > len(sample)]
    delimiter = common[0] if common else " "
    if delimiter == "\t" and SPACED_NUMBERS.search(sample[-1]):
        return " "
    if delimiter == "," and _is_one_column(lines, path, decimal=decimal, width=width):
        return ";"  # Any mark that the lines lack would do.
    return delimiter


def _is_one_column(lines: list[str], path: Path, *, decimal: str | None, width: int | None) -> bool:
    """Whether lines such as "1,5" have one number with a decimal comma, and not two integers."""
    data = [line.strip() for line in lines if NUMBER_LIKE.fullmatch(line[:MOST_CHARACTERS].strip())]
    if not data or not all(map(ONE_OR_TWO_NUMBERS.fullmatch, data)):
        return False
    if decimal:
        return decimal == ","
    titles = [line for line in lines if not NUMBER_LIKE.fullmatch(line.strip())]
    if titles:  # The names of two columns would have a comma too.
        return "," not in titles[-1] and width != 2
    if decimal is None and width is None:
        raise FileFormatError(
            f"{path}: {data[0]!r} is ambiguous, since it may be two numbers or one with a "
            "decimal comma; pass decimal='.' for two, or decimal=',' for one"
        )
    return width == 1


def find_decimal_mark(rows: list[Row], delimiter: str, path: Path, *, first_column: int) -> str:
    """The mark that most numbers have, unless every one of them may separate thousands."""
    marked = [
        (row.number, cell)
        for row in rows
        for cell in row.cells[first_column:MOST_COLUMNS]
        if "," in cell or "." in cell
    ]
    n_commas = sum("," in cell for _, cell in marked)
    # Where a spreadsheet puts semicolons between cells, its points may separate thousands.
    may_group = n_commas > 0 or delimiter == ";"
    if marked and may_group and all(MAYBE_THOUSANDS.fullmatch(cell) for _, cell in marked):
        line_number, cell = marked[0]
        raise FileFormatError(
            f"{path}, line {line_number}: {cell!r} is ambiguous, since its mark may "
            "separate thousands; pass decimal=',' or decimal='.', and remove any such separators"
        )
    return "," if 2 * n_commas > len(marked) else "."
