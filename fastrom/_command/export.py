"""`fastrom export`: a saved model as C, an FMU or a web page."""

from argparse import Namespace
from pathlib import Path

import fastrom
from fastrom._support.errors import InputError

from .arguments import keywords, load_rom

# Those of these options that are given go to the export, under the same names.
EXPORT_OPTIONS = ("dt", "scheme", "probes", "name", "platforms")


def run(arguments: Namespace) -> None:
    """Export in the form that the suffix of --output names. Anything else is a folder for C."""
    suffix = Path(arguments.output).suffix.lower()
    if (arguments.platforms and suffix != ".fmu") or (arguments.probes and suffix == ".html"):
        raise InputError("--platforms is for a .fmu file, and a page has no --probes; leave it out")
    all_options = keywords(arguments, EXPORT_OPTIONS)
    options = {name: value for name, value in all_options.items() if value is not None}
    rom = load_rom(arguments, device="cpu")
    if suffix == ".fmu":
        fastrom.export_fmu(rom, arguments.output, **options)
    elif suffix == ".html":
        fastrom.export_html(rom, arguments.output, **options)
    else:
        fastrom.export_c(rom, arguments.output, **options)
    print(f"wrote {arguments.output}")
