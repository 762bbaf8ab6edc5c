"""What several commands make of their arguments."""

from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import fastrom
from fastrom._formats import model_file
from fastrom._readers.side_tables import read_signal
from fastrom._support.errors import FileAccessError, InputError

from .model_spec import find_model


def require_folder(output: str) -> None:
    if not Path(output).resolve().parent.is_dir():
        raise FileAccessError(f"the folder of {output} does not exist; create it first")


def locate(name: str) -> Path:
    shipped = model_file.SHIPPED / f"{name}.fastrom"
    return shipped if shipped.exists() and not Path(name).exists() else Path(name)


def time_arguments(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("dt", "n_steps", "scheme", "steady")}


def signals(paths: list[str] | None, arguments: Namespace) -> list[Any] | None:
    return paths and [read_signal(path, arguments.decimal, arguments.header) for path in paths]


def saved_model(arguments: Namespace, device: str) -> Any:
    model = find_model(arguments.model) if arguments.model else None
    return fastrom.load(locate(arguments.rom), model, device=device, max_bytes=arguments.max_bytes)


def snapshots(paths: list[str], arguments: Namespace, **more: Any) -> fastrom.Snapshots:
    if arguments.mu and arguments.mu_file:
        raise InputError("--mu and --mu-file both give the runs' parameters; pass one of them")
    times = arguments.times
    with suppress(TypeError, ValueError):
        times = float(times)
    names = (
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
    return fastrom.read_snapshots(
        paths[0] if len(paths) == 1 else paths,
        times=times,
        parameters=Path(arguments.mu_file) if arguments.mu_file else arguments.mu,
        **{name: getattr(arguments, name) for name in names},
        **more,
    )
