"""Reading a table of numbers as people and spreadsheets save it."""

import codecs
import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastrom._support.errors import FileFormatError

# A capital T alone is more often a temperature.
TIME_NAME = re.compile(r"(t|(?i:times?))\s*([\[(].*[\])])?")
NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
Row = tuple[int, list[str]]  # with its line number


@dataclass(frozen=True)
class Table:
    values: np.ndarray
    times: np.ndarray | None  # from a column or row named "t" or "time"
    snapshots_in: str | None  # which of the two it was


def read_table(path: Path, decimal: str | None, header: bool | None) -> Table:
    rows, delimiter = _split(_decode(path.read_bytes(), path))
    if not rows:
        raise FileFormatError(f"{path} is empty; write the snapshots to it")
    names, rows = _separate_header(rows, header, path)
    width = len(rows[0][1])
    for line, cells in rows:
        if len(cells) != width:
            raise FileFormatError(
                f"{path}, line {line} has {len(cells)} values where line {rows[0][0]} has {width}; "
                "complete or remove the line"
            )
    labels: list[str] = []
    if _has_labels(rows) or (names and not names[0] and _has_index(rows)):
        labels, names = [cells[0] for _, cells in rows], names[1:]
        rows = [(line, cells[1:]) for line, cells in rows]
    values = _numbers(rows, decimal or _decimal_mark(rows, delimiter, path), path)
    for axis, titles, orientation in (1, names, "rows"), (0, labels, "columns"):
        found = [i for i, title in enumerate(titles) if TIME_NAME.fullmatch(title)]
        if (
            not found
            and "T" in titles
            and (np.diff(values.take(titles.index("T"), axis)) > 0).all()
        ):
            raise FileFormatError(
                f"{path}: 'T' is ambiguous, since it rises like a time but may be a temperature; "
                "rename it to 'time', or to anything else for a temperature"
            )
        if len(found) == 1:
            return Table(np.delete(values, found, axis), values.take(found[0], axis), orientation)
    return Table(values, None, None)


def _decode(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    # Only headings hold more than ASCII, so an unknown code page does no harm.
    text = data.decode(encoding or "utf-8-sig", errors="replace").rstrip("\x1a")
    if re.search(r"[\x00-\x08]", text) or text.count("\ufffd") > len(text) // 4:
        raise FileFormatError(
            f"{path} is in no format that fastrom reads; use .npy, .npz, .mat, HDF5 or CSV"
        )
    return text.replace("\ufeff", "").replace("\u2212", "-")


def _split(text: str) -> tuple[list[Row], str]:
    """The lines that hold anything, without empty columns at either side, and the delimiter."""
    lines = [line.lstrip("#%") for line in io.StringIO(text, newline=None)]
    delimiter = _delimiter([line for line in lines if re.search(r"\d", line)][-5:])
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    for _, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
    numeric = (cells for _, cells in rows if any(map(NUMBER.fullmatch, cells)))
    indent = min((next(i for i, cell in enumerate(cells) if cell) for cells in numeric), default=0)
    return [(line, cells[indent:]) for line, cells in rows if cells[indent:]], delimiter


def _delimiter(last_lines: list[str]) -> str:
    lines = [re.sub(r'"[^"]*"', "0", line.strip()) for line in last_lines]
    spaced_decimal_commas = any(re.search(r"\d,\d+ +[-+]?\d", line) for line in lines)
    marks = ";\t|" if spaced_decimal_commas else ";\t|,"
    return next((m for m in marks if 2 * sum(m in line for line in lines) > len(lines)), " ")


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells)


def _has_labels(rows: list[Row]) -> bool:
    return all(len(cells) > 1 and cells[0] and not NUMBER.fullmatch(cells[0]) for _, cells in rows)


def _has_index(rows: list[Row]) -> bool:
    """Whether the first column numbers the rows, as a saved data frame's does."""
    column = [cells[0] for _, cells in rows]
    return any(column == [str(start + i) for i in range(len(rows))] for start in (0, 1))


def _separate_header(
    rows: list[Row], header: bool | None, path: Path
) -> tuple[list[str], list[Row]]:
    """Column names, and the rows of data. A line that might be data is never skipped."""
    widths = [len(cells) for _, cells in rows if _count_numbers(cells)]
    width = max(set(widths), key=widths.count, default=0)
    labelled = _has_labels([row for row in rows if len(row[1]) == width][-2:])
    names: list[str] = []
    for first, (line, cells) in enumerate(rows):
        is_title = len(cells) != width and not labelled and not NUMBER.fullmatch(cells[0])
        is_corner = not labelled and bool(TIME_NAME.fullmatch(cells[0]))
        if not cells[0]:  # Above labels or an index it is a corner, and elsewhere a missing value.
            is_corner = labelled or _has_index(rows[first + 1 :])
        is_heading = (
            len(cells) == width and not names and (header or (is_corner and header is None))
        )
        if is_title or is_heading or not _count_numbers(cells):
            if len(cells) == width and not (names and TIME_NAME.fullmatch(names[0])):
                names = cells
            continue
        if header is None and not names and width > 2 and cells == list(map(str, range(width))):
            raise FileFormatError(
                f"{path}, line {line} counts 0, 1, 2, ..., so it is ambiguous whether it holds "
                "column names or data; pass header=True or header=False"
            )
        break
    else:
        raise FileFormatError(f"{path} has no line of numbers; check that it is the right file")
    if first and not names:
        line, cells = rows[first - 1]
        if len(cells) > max(width, 2) or any(map(TIME_NAME.fullmatch, cells)):
            raise FileFormatError(
                f"{path}, line {line} names {len(cells)} columns, but the lines below have "
                f"{width} values; complete the values or the names"
            )
    return names, rows[first:]


def _decimal_mark(rows: list[Row], delimiter: str, path: Path) -> str:
    marked = [(line, cell) for line, cells in rows for cell in cells if "," in cell or "." in cell]
    commas = [entry for entry in marked if "," in entry[1]]
    could_group = commas or delimiter == ";"
    if marked and could_group and all(MAYBE_THOUSANDS.fullmatch(cell) for _, cell in marked):
        raise FileFormatError(
            f"{path}, line {marked[0][0]}: {marked[0][1]!r} is ambiguous, since its mark may "
            "separate thousands; pass decimal=',' or decimal='.', and remove any such separators"
        )
    return "," if 2 * len(commas) > len(marked) else "."


def _numbers(rows: list[Row], decimal: str, path: Path) -> np.ndarray:
    other = "." if decimal == "," else ","
    plain = str.maketrans({",": ".", "d": "e", "D": "e"})
    values = np.empty((len(rows), len(rows[0][1])))
    for row, (line, cells) in zip(values, rows, strict=True):
        for column, cell in enumerate(cells):
            is_number = NUMBER.fullmatch(cell) and other not in cell
            row[column] = float(cell.translate(plain)) if is_number else np.nan
            if not np.isfinite(row[column]):
                raise FileFormatError(
                    f"{path}, line {line}, column {column + 1}: {cell!r:.40} is not a finite "
                    f"number with the decimal mark {decimal!r}; correct or remove it"
                )
    return values
