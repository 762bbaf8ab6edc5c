"""The lines of a text file in any common encoding, and the numbers on them."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from fastrom._support.errors import FileFormatError

# Fortran writes D for E, and leaves the letter out of an exponent of three digits.
NUMBER = re.compile(
    r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|\d*\.\d+[+-]\d{3}|nan|inf(inity)?)", re.IGNORECASE
)
# Not a spreadsheet's #N/A or #DIV/0!, which stand for a missing number.
COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]{3,}[!?]|N/?[AV]\b|##+[,;\t])+|%+|!|//)')
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TOUCHING, _REPEATED = (
    re.compile(r"(?<=\d)(?=-\d*\.)"),
    re.compile(r"(?<![^\s,])(\d{1,6})\*([-+.\d][^\s,]*)"),
)
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-])")


def open_text(path: Path) -> TextIO:
    with path.open("rb") as file:
        start = file.read(4096)
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if start.startswith(mark)), None)
    if encoding is None and b"\0" in start[:200]:
        encoding = "utf-16-le" if start[1:200:2].count(0) > start[:200:2].count(0) else "utf-16-be"
    text = start.decode(encoding or "utf-8-sig", errors="replace")
    if re.search(r"[\x00-\x08]", text) or text.count("\ufffd") > len(text) // 4:
        raise FileFormatError(
            f"{path} is in no format that fastrom reads; use .npy, .npz, .mat, HDF5, netCDF, VTK "
            "or CSV"
        )
    # Only headings hold more than ASCII, so an unknown code page does no harm.
    return path.open(encoding=encoding or "utf-8-sig", errors="replace")


def tidied(line: str) -> str:
    return line.replace("\ufeff", "").replace("\u2212", "-").replace("\xa0", " ").rstrip("\x1a\r\n")


class Dialect(NamedTuple):
    delimiter: str  # A space stands for any white space.
    decimal: str = "."
    indent: int = 0  # empty columns on the left

    def cells(self, line: str) -> list[str]:
        """Without the empty columns at either side, or a comment at the end."""
        if re.match(r"\s*[-+.(]?\d", line):
            line = (
                re.split(r"\s[#%!](?![A-Z/0]{3,})", line, maxsplit=1)[0]
                if "#" in line or "%" in line or "!" in line
                else line
            )
            if "*" in line and self.delimiter in " ,":
                line = _REPEATED.sub(
                    lambda found: self.delimiter.join([found[2]] * int(found[1])), line
                )
            if self.delimiter == " ":  # OpenFOAM brackets its vectors.
                line = _TOUCHING.sub(" ", line.replace("(", " ").replace(")", " "))
        if self.delimiter == " ":
            line = line.replace("\t", " ").strip()
        cells = [
            cell.strip()
            for cell in next(
                csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), []
            )
        ]
        while cells and not cells[-1]:
            cells.pop()
        return cells if any(cells[: self.indent]) else cells[self.indent :]

    def numbers(self, cells: list[str], place: str) -> np.ndarray:
        other, values = "." if self.decimal == "," else ",", np.empty(len(cells))
        plain = str.maketrans({",": ".", "d": "e", "D": "e"})
        for column, cell in enumerate(cells):
            is_number = NUMBER.fullmatch(cell) and other not in cell
            values[column] = (
                float(_BARE_EXPONENT.sub("e", cell.translate(plain))) if is_number else np.nan
            )
            if not np.isfinite(values[column]):
                raise FileFormatError(
                    f"{place}, column {column + 1}: {cell!r:.40} is not a finite number with the "
                    f"decimal mark {self.decimal!r}; correct or remove it"
                )
        return values

    def quickly(self, lines: list[str], width: int) -> np.ndarray | None:
        """By NumPy's parser. None if the lines need care, or have a fault to be named."""
        if self.decimal == ",":
            if self.delimiter == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        if "D" in lines[0]:
            lines = [line.replace("D", "E") for line in lines]
        if self.delimiter == " " and "(" in lines[0]:
            lines = [line.replace("(", " ").replace(")", " ") for line in lines]
        elif lines[0].rstrip("\n").endswith(self.delimiter):
            lines = [line.rstrip("\n" + self.delimiter) for line in lines]
        try:
            values = np.loadtxt(
                lines,
                delimiter=self.delimiter.strip(" ") or None,
                comments=None,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            return None
        return values if values.shape[1] == width and np.isfinite(values).all() else None
