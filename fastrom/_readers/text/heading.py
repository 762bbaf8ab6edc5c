"""Working out, from a table's first lines, its dialect, its column names and where data begin."""

import re
from pathlib import Path
from typing import NamedTuple

from fastrom._readers import names as meanings
from fastrom._support.errors import FileFormatError

from .lines import COMMENT, NUMBER, Dialect

MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Whatever looks like this may be a damaged number, and is never taken for a title or a label.
NUMERIC = re.compile(
    r"(?!\d{4}-\d\d-\d\d$|\d\d?\.\d\d?\.\d{4}$)"
    r"[-+]?[.,]?\d[-+.,\dEeDd ']*(?<![Dd])|\*+|#.*|(?i:[-+]?(nan|inf(inity)?))"
)
# A name in a heading set with spaces keeps its unit, and COMSOL's "@ t=0.1, k=2".
SPACED_NAME = re.compile(
    r'"([^"]*)"|([^\s"]+(?:\s[\[(][^\s]*[\])])?'
    r"(?:\s@\s(?:\d+:\s)?\S+=\S+(?:\s[a-zµ]{1,3}(?=[,;]?(?:\s\s|$)))?(?:(?<=[,;])\s\S+=\S+)*)?)"
)
STAMP = re.compile(r"(?i)\W*(?:solution ?)?(?:time|(?-i:t))\s*[=:]\s*([-+.\de]+)\s*s?\W*")
Row = tuple[int, list[str]]  # with its line number


class Heading(NamedTuple):
    dialect: Dialect
    names: list[str]
    first_line: int
    width: int
    has_labels: bool
    time: float | None  # from a line such as "# time = 0.5"


def analyse(
    lines: list[str], path: Path, decimal: str | None, header: bool | None, width: int | None
) -> Heading:
    """`width` settles whether "1,5" is one number or two."""
    plain = [
        (i, line)
        for i, line in enumerate(lines, 1)
        if line.strip(" \t,;|)") and not COMMENT.match(line)
    ]
    if not plain:
        raise FileFormatError(f"{path} is empty, but for any comments; write the numbers to it")
    dialect = Dialect(_delimiter([line for _, line in plain], path, decimal, width))
    rows = [(i, dialect.cells(line)) for i, line in plain]
    numeric = (cells for _, cells in rows if any(map(NUMBER.fullmatch, cells)))
    indent = min((next(i for i, cell in enumerate(cells) if cell) for cells in numeric), default=0)
    dialect, rows = (
        dialect._replace(indent=indent),
        [(i, cells[indent:]) for i, cells in rows if cells[indent:]],
    )
    comments = [
        line[found.end() :] for line in lines[: plain[0][0]] if (found := COMMENT.match(line))
    ]
    width = _usual_width(rows, path)
    commented = _commented_names(comments, dialect, width, header, path)
    names, rows = _separate_header(
        rows, lines, dialect, width, None if commented and header else header, path
    )
    names = names or commented
    has_labels = _has_labels(rows) or bool(names and not names[0] and _has_index(rows))
    mark = decimal or _decimal_mark(
        [(i, cells[has_labels:200]) for i, cells in rows], dialect.delimiter, path
    )
    stamps = (STAMP.fullmatch(line) for line in lines[: rows[0][0] - 1])
    time = next((float(found[1]) for found in stamps if found and NUMBER.fullmatch(found[1])), None)
    return Heading(
        dialect._replace(decimal=mark), names, rows[0][0], len(rows[0][1]), has_labels, time
    )


def _delimiter(lines: list[str], path: Path, decimal: str | None, width: int | None) -> str:
    last = [
        re.sub(r'"[^"]*"', "0.", line[:2000].strip()) for line in lines if re.search(r"\d", line)
    ][-5:]
    spaced_decimal_commas = any(re.search(r"\d,\d+ +[-+]?\d", line) for line in last)
    marks = ";\t|" if spaced_decimal_commas else ";\t|,"
    found = next((m for m in marks if 2 * sum(m in line for line in last) > len(last)), " ")
    if found == "\t" and any(re.search(r"\d \s*[-+]?\d|\(", line) for line in last[-1:]):
        return " "
    data = [line.strip() for line in lines if NUMERIC.fullmatch(line[:2000].strip())]
    if (
        found == ","
        and data
        and all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", line) for line in data)
    ):
        titles = [line for line in lines if not NUMERIC.fullmatch(line.strip())][-1:]
        if decimal is None and not titles and width is None:
            raise FileFormatError(
                f"{path}: {data[0]!r} is ambiguous, since it may be two numbers or one with a "
                "decimal comma; pass decimal='.' for two, or decimal=',' for one"
            )
        is_single = (
            decimal == ","
            if decimal
            else "," not in titles[0] and width != 2
            if titles
            else width == 1
        )
        return ";" if is_single else ","
    return found


def _has_numbers(cells: list[str]) -> bool:
    return any(map(NUMERIC.fullmatch, cells))


def _usual_width(rows: list[Row], path: Path) -> int:
    widths = [len(cells) for _, cells in rows if _has_numbers(cells)]
    if not widths:
        raise FileFormatError(f"{path} has no line of numbers; check that it is the right file")
    return max(widths[::-1], key=widths.count)


def _has_labels(rows: list[Row]) -> bool:
    return all(len(cells) > 1 and cells[0] and not NUMERIC.fullmatch(cells[0]) for _, cells in rows)


def _has_index(rows: list[Row]) -> bool:
    """Whether the first column numbers the rows, as a saved data frame's does."""
    column = [cells[0] for _, cells in rows]
    return any(column == [str(start + i) for i in range(len(rows))] for start in (0, 1))


def _is_axis(name: str) -> bool:
    return any(
        meanings.TIME.fullmatch(part) or meanings.COORDINATE.fullmatch(part)
        for part in (re.split(r"[\\/]", name)[0], name)
    )


def _as_names(line: str, dialect: Dialect, width: int) -> list[str]:
    """Split in whichever way gives `width` names. Fluent brackets the whole line."""
    line = re.sub(r'^\s*\((?:labels)?\s*(".*")\)\s*$', r"\1", line)
    spaced = [quoted or bare for quoted, bare in SPACED_NAME.findall(line)]
    splits = [
        dialect.cells(line),
        spaced,
        re.split(r"\s{2,}|\t", line.strip()),
        Dialect(",").cells(line),
    ]
    splits.append(re.split(r",(?!\s*\w+=)", line.strip()))
    return next((names for names in splits if len(names) == width), splits[0])


def _commented_names(
    comments: list[str], dialect: Dialect, width: int, header: bool | None, path: Path
) -> list[str]:
    comments = [line for line in comments if re.search(r"\w", line) and not STAMP.fullmatch(line)]
    if header is False or not comments:
        return []
    if re.match(r"\s*Probe \d+ \(", comments[0]) and comments[-1].split()[0] == "Time":
        if lost := next((line for line in comments if "Not Found" in line), None):
            raise FileFormatError(
                f"{path}: {lost.partition('#')[0].strip()} lies outside the mesh, and has no "
                "values; remove its column"
            )
        return ["Time", *(f"probe {i}" for i in range(1, width))]
    for line in comments[:-3:-1]:  # Units may follow the names.
        names = _as_names(line, dialect, width)
        if (
            len(names) == width
            and (header or not NUMERIC.fullmatch(names[0]))
            and not re.fullmatch(r"[\[(].*", names[0])
        ):
            return names
    names = _as_names(comments[-1], dialect, width)
    if names and _is_axis(names[0]):
        raise FileFormatError(
            f"{path}: the comment {comments[-1].strip()!r:.80} names {len(names)} columns, but "
            f"the lines below have {width} values; complete the names, or pass header=False if it "
            "names none"
        )
    return []


def _separate_header(
    rows: list[Row], lines: list[str], dialect: Dialect, width: int, header: bool | None, path: Path
) -> tuple[list[str], list[Row]]:
    """Column names, and the rows of data. A line that might be data is never skipped."""
    labelled = _has_labels([row for row in rows if len(row[1]) == width][-2:])
    names: list[str] = []
    for first, (line, cells) in enumerate(rows):
        is_title = (
            len(cells) != width
            and not NUMERIC.fullmatch(cells[0])
            and (not labelled or not _has_numbers(cells[-1:]) or not _has_numbers(cells[1:2]))
        )
        is_corner = not labelled and _is_axis(cells[0])
        if not cells[0]:  # Above labels or an index it is a corner, and elsewhere a missing value.
            is_corner = labelled or _has_index(rows[first + 1 :])
        is_heading = (
            len(cells) == width and not names and (header or (is_corner and header is None))
        )
        if is_title or is_heading or not _has_numbers(cells) or STAMP.fullmatch(lines[line - 1]):
            cells = (
                cells
                if len(cells) == width and "(" not in cells[0][:1]
                else _as_names(lines[line - 1], dialect, width)
            )
            is_units = names and (
                any(map(_is_axis, names)) or all(re.fullmatch(r"[\[(].*|", cell) for cell in cells)
            )
            if len(cells) == width and not is_units and not STAMP.fullmatch(lines[line - 1]):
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
    if first and not names and not STAMP.fullmatch(lines[rows[first - 1][0] - 1]):
        line, cells = rows[first - 1]
        if (
            (len(cells) > max(width, 2) and dialect.delimiter != " ")
            or any(map(meanings.TIME.fullmatch, cells))
            or _is_axis(cells[0])
        ):
            raise FileFormatError(
                f"{path}, line {line} names {len(cells)} columns, but the lines below have "
                f"{width} values; complete the values or the names"
            )
    if first and dialect.delimiter != " " and len(rows[first - 1][1]) > width:
        line, cells = rows[first - 1]
        if lines[rows[first][0] - 1].count(dialect.delimiter) == len(cells) - 1:
            raise FileFormatError(
                f"{path}, line {line} names the column {cells[-1]!r}, which has no values; fill "
                "it in, or remove it"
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
