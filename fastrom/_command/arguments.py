"""The files, models and settings that several commands make of their parsed arguments."""

from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import fastrom
from fastrom._formats import model_file
from fastrom._readers.side_tables import read_signal
from fastrom._support.errors import FileAccessError, InputError

from .model_spec import find_model

# These options go to `solve` and its like, under the same names.
TIME_OPTIONS = ("dt", "n_steps", "scheme", "steady")
# And these go to `read_snapshots`.
READING_OPTIONS = (
    "variable",
    "n_dofs",
    "snapshots_in",
    "decimal",
    "header",
    "max_bytes",
    "steady",
    "inputs",
    "mesh",
)


def keywords(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The named options, as keyword arguments."""
    return {name: getattr(arguments, name) for name in names}


def require_folder(output: str) -> None:
    """Fail before any long work if a file's folder does not exist."""
    if not Path(output).resolve().parent.is_dir():
        raise FileAccessError(f"the folder of {output} does not exist; create it first")


def model_path(name: str) -> Path:
    """The file of this name, or else the shipped model of this name if there is one."""
    shipped = model_file.SHIPPED / f"{name}.fastrom"
    return shipped if shipped.exists() and not Path(name).exists() else Path(name)


def load_rom(arguments: Namespace, device: str) -> Any:
    """The reduced model or the interpolant that the argument `rom` names, with any --model."""
    model = find_model(arguments.model) if arguments.model else None
    path = model_path(arguments.rom)
    return fastrom.load(path, model, device=device, max_bytes=arguments.max_bytes)


def read_signals(arguments: Namespace) -> list[Any] | None:
    """The signal in each file of --inputs."""
    if arguments.inputs is None:
        return None
    return [read_signal(path, arguments.decimal, arguments.header) for path in arguments.inputs]


def read_runs(
    paths: list[str], arguments: Namespace, model: fastrom.Model | None = None
) -> fastrom.Snapshots:
    """The runs in some files, read as the options say."""
    if arguments.mu and arguments.mu_file:
        raise InputError("--mu and --mu-file both give the runs' parameters; pass one of them")
    times = arguments.times
    with suppress(TypeError, ValueError):  # Unless it is a step, it names a variable or a file.
        times = float(times)
    return fastrom.read_snapshots(
        paths[0] if len(paths) == 1 else paths,
        times=times,
        parameters=Path(arguments.mu_file) if arguments.mu_file else arguments.mu,
        model=model,
        **keywords(arguments, READING_OPTIONS),
    )
