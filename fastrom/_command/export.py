"""`fastrom export`."""

from argparse import ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

import fastrom
from fastrom._support.errors import InputError

from .arguments import saved_model


def run(arguments: Namespace) -> None:
    suffix = Path(arguments.output).suffix.lower()
    write: Any = {".fmu": fastrom.export_fmu, ".html": fastrom.export_html}.get(
        suffix, fastrom.export_c
    )
    if (arguments.platforms and suffix != ".fmu") or (arguments.probes and suffix == ".html"):
        raise InputError("--platforms is for a .fmu file, and a page has no --probes; leave it out")
    names = "dt", "scheme", "probes", "name", "platforms"
    given = {name: getattr(arguments, name) for name in names}
    write(
        saved_model(arguments, "cpu"),
        arguments.output,
        **{name: value for name, value in given.items() if value is not None},
    )
    print(f"wrote {arguments.output}")


def rows(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not integers separated by commas") from None
