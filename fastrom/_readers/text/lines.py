"""The lines of a text file in any common encoding, and the numbers on them."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from fastrom._support.errors import FileFormatError

# A number with a decimal point or comma. Fortran writes D for E, and leaves the letter out of an
# exponent of three digits: 0.15-120.
NUMBER = re.compile(
    r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|\d*\.\d+[+-]\d{3}|nan|inf(inity)?)", re.IGNORECASE
)
# A cell that is a number, or may be a damaged one, and is never taken for a title or a label:
# 1.2.3, Fortran's ***** or a spreadsheet's #N/A. A date is not one.
NUMBER_LIKE = re.compile(
    r"(?!\d{4}-\d\d-\d\d$|\d\d?\.\d\d?\.\d{4}$)"
    r"[-+]?[.,]?\d[-+.,\dEeDd ']*(?<![Dd])|\*+|#.*|(?i:[-+]?(nan|inf(inity)?))"
)
# The start of a comment. Not a spreadsheet's #N/A or #DIV/0!, which stand for a missing number.
COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]{3,}[!?]|N/?[AV]\b|##+[,;\t])+|%+|!|//)')
# Those of UTF-32 come first, since the little-endian one starts as that of UTF-16 does.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_STARTS_WITH_NUMBER = re.compile(r"\s*[-+.(]?\d")
_TRAILING_COMMENT = re.compile(r"\s[#%!](?![A-Z/0]{3,})")
# Where Fortran's fixed widths leave no space before a sign: 1.0-2.0.
_TOUCHING = re.compile(r"(?<=\d)(?=-\d*\.)")
# Fortran's list-directed output writes 3*1.5 for three equal values.
_REPEATED = re.compile(r"(?<![^\s,])(\d{1,6})\*([-+.\d][^\s,]*)")
# Where the letter of an exponent is missing.
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-])")
_AS_PYTHON_WRITES = str.maketrans({",": ".", "d": "e", "D": "e"})


def open_text(path: Path) -> TextIO:
    """Open a text file in the encoding that its first bytes show. A binary file is refused."""
    with path.open("rb") as file:
        start = file.read(4096)
    encoding = _encoding(start)
    text = start.decode(encoding, errors="replace")
    has_control_codes = re.search(r"[\x00-\x08]", text)
    n_undecodable = text.count("\ufffd")
    if has_control_codes or n_undecodable > len(text) // 4:
        raise FileFormatError(
            f"{path} is in no format that fastrom reads; use .npy, .npz, .mat, HDF5, netCDF, VTK "
            "or CSV"
        )
    # Only headings hold more than ASCII, so an unknown code page does no harm.
    return path.open(encoding=encoding, errors="replace")


def _encoding(start: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    sample = start[:200]
    if b"\0" in sample:  # In UTF-16 without a mark, every other byte of ASCII text is zero.
        return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def tidied(line: str) -> str:
    """A line in plain characters, without its end.

    Joined files have byte-order marks within them, word processors write their own minus signs
    and spaces, and DOS ends a file with Ctrl-Z.
    """
    return line.replace("\ufeff", "").replace("\u2212", "-").replace("\xa0", " ").rstrip("\x1a\r\n")


def _without_brackets(line: str) -> str:
    """OpenFOAM brackets its vectors."""
    return line.replace("(", " ").replace(")", " ")


class Dialect(NamedTuple):
    """How the lines of a table spell its cells."""

    delimiter: str  # A space stands for any white space.
    decimal: str = "."
    indent: int = 0  # empty columns on the left

    def cells(self, line: str) -> list[str]:
        """The cells of a line, without the empty columns at either side or a comment at the end."""
        if _STARTS_WITH_NUMBER.match(line):
            line = self._with_numbers_apart(line)
        if self.delimiter == " ":
            line = line.replace("\t", " ").strip()
        rows = csv.reader([line], delimiter=self.delimiter, skipinitialspace=True)
        cells = [cell.strip() for cell in next(rows, [])]
        while cells and not cells[-1]:
            cells.pop()
        return cells if any(cells[: self.indent]) else cells[self.indent :]

    def numbers(self, cells: list[str], where: str) -> np.ndarray:
        """The values of one line's cells. A bad one is an error that names its column."""
        other_mark = "." if self.decimal == "," else ","
        values = np.empty(len(cells))
        for column, cell in enumerate(cells):
            if NUMBER.fullmatch(cell) and other_mark not in cell:
                values[column] = float(_BARE_EXPONENT.sub("e", cell.translate(_AS_PYTHON_WRITES)))
            else:
                values[column] = np.nan
            if not np.isfinite(values[column]):
                raise FileFormatError(
                    f"{where}, column {column + 1}: {cell!r:.40} is not a finite number with the "
                    f"decimal mark {self.decimal!r}; correct or remove it"
                )
        return values

    def parse_with_numpy(self, lines: list[str], width: int) -> np.ndarray | None:
        """The values of many lines, (line, column), by NumPy's fast parser.

        None if the lines need `cells` and `numbers`: for an unusual form, or to name a fault.
        """
        if self.decimal == ",":
            if self.delimiter == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        if "D" in lines[0]:
            lines = [line.replace("D", "E") for line in lines]
        if self.delimiter == " " and "(" in lines[0]:
            lines = [_without_brackets(line) for line in lines]
        elif lines[0].rstrip("\n").endswith(self.delimiter):
            lines = [line.rstrip("\n" + self.delimiter) for line in lines]
        delimiter = None if self.delimiter == " " else self.delimiter
        try:
            values = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
        except ValueError:
            return None
        return values if values.shape[1] == width and np.isfinite(values).all() else None

    def _with_numbers_apart(self, line: str) -> str:
        """A line of numbers without its comment, and with a delimiter between each two."""
        if "#" in line or "%" in line or "!" in line:  # This is faster than the search.
            line = _TRAILING_COMMENT.split(line, maxsplit=1)[0]
        if "*" in line and self.delimiter in " ,":
            line = _REPEATED.sub(self._written_out, line)
        if self.delimiter == " ":
            line = _TOUCHING.sub(" ", _without_brackets(line))
        return line

    def _written_out(self, repeated: re.Match[str]) -> str:
        count, value = repeated.groups()
        return self.delimiter.join([value] * int(count))
