"""Tecplot's ASCII format: a VARIABLES line, then zones."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from fastrom._readers.source import Request, Source
from fastrom._support.errors import FileFormatError
from fastrom._support.paths import check_size

from . import columns
from .lines import COMMENT, Dialect, open_text, tidied
from .table import Table

VARIABLES = re.compile(
    r"^\s*VARIABLES\s*=(.*?)(?=^\s*(?:ZONE|\w*AUXDATA|TITLE|TEXT)\b|\Z)", re.I | re.M | re.S
)
SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')
DATA = re.compile(r"\s*[-+]?\.?\d")


def read(path: Path, start: bytes, request: Request) -> Iterator[Source] | None:
    found = re.search(rb"(?im)(^|\A\W{2,3})\s*VARIABLES\s*=", start.replace(b"\0", b""))
    return _sources(path, request) if found else None


def _sources(path: Path, request: Request) -> Iterator[Source]:
    check_size(path.stat().st_size, request.max_bytes, path)
    names: list[str] = []
    with open_text(path) as file:
        lines = (line for line in map(tidied, file) if line.strip() and not COMMENT.match(line))
        header, count = "", 0
        for is_data, group in groupby(lines, lambda line: bool(DATA.match(line))):
            if not is_data:
                header = "\n".join(group)
                if found := VARIABLES.search(header):
                    names = [
                        a or b or c
                        for a, b, c in re.findall(r""""([^"]*)"|'([^']*)'|([^\s,]+)""", found[1])
                    ]
                continue
            count += 1
            where = f"zone {count} of the Tecplot file {path}"
            for source in columns.sources(_zone(header, list(group), names, where), where, request):
                is_step = isinstance(source.values, dict)
                yield (
                    replace(source, series=path)
                    if is_step and (count > 1 or not request.is_one_of_many)
                    else source
                )


def _zone(header: str, lines: list[str], names: list[str], where: str) -> Table:
    settings = {
        key.upper(): value.upper()
        for key, value in SETTING.findall(re.split(r"(?im)^\s*ZONE\b", f"\n{header}")[-1])
    }
    if (
        "VARSHARELIST" in settings
        or "PASSIVEVARLIST" in settings
        or "D" in settings
        or "CELL" in settings.get("VARLOCATION", "")
    ):
        raise FileFormatError(
            f"{where} shares variables or has some at cell centres, which is not read; export it "
            "as VTK"
        )
    values = Dialect(" ").quickly(lines, len(lines[0].split()))
    if values is None:
        values = np.concatenate(
            [
                Dialect(" ").numbers(Dialect(" ").cells(line.replace(",", " ")), where)
                for line in lines
            ]
        )
    nodes = settings.get("N") or settings.get("NODES")
    sizes = [int(nodes)] if nodes else [int(settings[key]) for key in "IJK" if key in settings]
    count = math.prod(sizes) if sizes else values.size // len(names)
    # The nodes of finite elements are followed by their connectivity.
    if values.size < count * len(names) or (values.size > count * len(names) and not nodes):
        raise FileFormatError(
            f"{where} has {values.size} values, not {count} for each of {len(names)} variables; "
            "restore it"
        )
    values = values.ravel()[: count * len(names)]
    in_blocks = "BLOCK" in settings.get("DATAPACKING", settings.get("F", ""))
    time = float(settings["SOLUTIONTIME"].replace("D", "E")) if "SOLUTIONTIME" in settings else None
    return Table(
        values.reshape(-1, count).T if in_blocks else values.reshape(count, -1), names, time=time
    )
