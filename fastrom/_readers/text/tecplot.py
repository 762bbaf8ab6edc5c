"""The reader of Tecplot's ASCII format: a VARIABLES line, then zones.

Each zone has a header of settings, such as ZONE I=3, DATAPACKING=BLOCK, and then its numbers.
"""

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

# The keyword starts a line, or follows a byte-order mark.
SIGNATURE = re.compile(rb"(?im)(^|\A\W{2,3})\s*VARIABLES\s*=")
# The list of variables, which may go on for several lines until the next record.
VARIABLES = re.compile(
    r"^\s*VARIABLES\s*=(.*?)(?=^\s*(?:ZONE|\w*AUXDATA|TITLE|TEXT)\b|\Z)", re.I | re.M | re.S
)
NAME = re.compile(r""""([^"]*)"|'([^']*)'|([^\s,]+)""")  # in either kind of quotes, or bare
ZONE = re.compile(r"(?im)^\s*ZONE\b")
SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')
DATA_LINE = re.compile(r"\s*[-+]?\.?\d")
# With these settings, a zone does not list the values of some variables.
SHARING_SETTINGS = ("VARSHARELIST", "PASSIVEVARLIST", "D")
SPACED = Dialect(" ")


def read(path: Path, start: bytes, request: Request) -> Iterator[Source] | None:
    """The sources of a Tecplot file, or None for another format."""
    as_ascii = start.replace(b"\0", b"")  # in case it is UTF-16
    return _sources(path, request) if SIGNATURE.search(as_ascii) else None


def _sources(path: Path, request: Request) -> Iterator[Source]:
    """Each zone, read as any other table is. Zones of one step each make a series."""
    check_size(path.stat().st_size, request.max_bytes, path)
    names: list[str] = []
    header = ""
    n_zones = 0
    with open_text(path) as file:
        lines = (line for line in map(tidied, file) if line.strip() and not COMMENT.match(line))
        for is_data, group in groupby(lines, lambda line: bool(DATA_LINE.match(line))):
            if not is_data:
                header = "\n".join(group)
                if variables := VARIABLES.search(header):
                    names = ["".join(spellings) for spellings in NAME.findall(variables[1])]
                continue
            n_zones += 1
            where = f"zone {n_zones} of the Tecplot file {path}"
            table = _zone_table(header, list(group), names, where)
            # Among many files, a first zone joins those of the other files instead.
            is_own_series = n_zones > 1 or not request.is_one_of_many
            for source in columns.sources(table, where, request):
                if source.has_variables and is_own_series:
                    source = replace(source, series=path)
                yield source


def _zone_table(header: str, lines: list[str], names: list[str], where: str) -> Table:
    """The values of one zone, (node, variable). Older releases name some settings differently."""
    settings = _zone_settings(header, where)
    values = _numbers(lines, where)
    stated_nodes = settings.get("N") or settings.get("NODES")  # of a zone of finite elements
    sizes = [settings[key] for key in "IJK" if key in settings]  # of a structured zone
    if stated_nodes:
        n_nodes = int(stated_nodes)
    elif sizes:
        n_nodes = math.prod(map(int, sizes))
    else:
        n_nodes = values.size // len(names)
    n_values = n_nodes * len(names)
    # The nodes of finite elements are followed by their connectivity.
    if values.size < n_values or (values.size > n_values and not stated_nodes):
        raise FileFormatError(
            f"{where} has {values.size} values, not {n_nodes} for each of {len(names)} variables; "
            "restore it"
        )
    time = None
    if "SOLUTIONTIME" in settings:
        time = float(settings["SOLUTIONTIME"].replace("D", "E"))
    values = values.ravel()[:n_values]
    packing = settings.get("DATAPACKING", settings.get("F", ""))
    if "BLOCK" in packing:  # variable after variable
        return Table(values.reshape(-1, n_nodes).T, names, time=time)
    return Table(values.reshape(n_nodes, -1), names, time=time)


def _zone_settings(header: str, where: str) -> dict[str, str]:
    """The settings of the last zone in `header`, in upper case. It must list every nodal value."""
    record = ZONE.split(f"\n{header}")[-1]
    settings = {key.upper(): value.upper() for key, value in SETTING.findall(record)}
    shares_variables = any(key in settings for key in SHARING_SETTINGS)
    if shares_variables or "CELL" in settings.get("VARLOCATION", ""):
        raise FileFormatError(
            f"{where} shares variables or has some at cell centres, which is not read; export it "
            "as VTK"
        )
    return settings


def _numbers(lines: list[str], where: str) -> np.ndarray:
    """All numbers on the lines, in order. The lines may differ in length, and may have commas."""
    values = SPACED.parse_with_numpy(lines, width=len(lines[0].split()))
    if values is not None:
        return values
    by_line = [SPACED.numbers(SPACED.cells(line.replace(",", " ")), where) for line in lines]
    return np.concatenate(by_line)
