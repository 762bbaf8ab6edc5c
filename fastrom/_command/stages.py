"""The offline and online stages as commands."""

import sys
import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import fastrom
from fastrom._files import model_file
from fastrom._files.archive import read_archive
from fastrom._files.manifold_members import unpack
from fastrom._support.errors import FileAccessError, InputError
from fastrom._support.paths import reading, replacing

from .model_spec import find_model


def collect(arguments: Namespace) -> None:
    mus = list(arguments.mu or [])
    if arguments.mu_file:
        mus += fastrom.read_snapshots(arguments.mu_file, snapshots_in="rows").states.tolist()
    if not mus:
        raise InputError("there are no parameters to solve; pass --mu or --mu-file")
    snapshots = fastrom.collect(
        find_model(arguments.model),
        mus,
        **_time(arguments),
        every=arguments.every,
        keep_first=arguments.keep_first,
        path=arguments.output,
        progress=sys.stderr.isatty(),
    )
    print(f"wrote {arguments.output}")
    _describe_snapshots(snapshots)


def train(arguments: Namespace) -> None:
    require_folder(arguments.output)
    model = find_model(arguments.model)
    snapshots = _read(arguments.snapshots, arguments, model=model)
    if arguments.architecture == "pod":
        manifold = fastrom.pod(snapshots, arguments.dim, seed=arguments.seed)
    else:
        import fastrom_training

        settings: dict[str, Any] = {} if arguments.steps is None else {"steps": arguments.steps}
        manifold = fastrom_training.train(
            snapshots,
            arguments.dim,
            arguments.architecture,
            seed=arguments.seed,
            time_budget=arguments.time_budget,
            checkpoint=arguments.checkpoint,
            progress=sys.stderr.isatty(),
            **settings,
        )
    rom = fastrom.ReducedModel(model, manifold, arguments.projection)
    rom.save(arguments.output)  # before sampling, so that its failure cannot cost the training
    print(f"wrote {arguments.output}: {rom!r}")
    if arguments.hyperreduce or arguments.tolerance is not None:
        rom = fastrom.hyperreduce(
            rom, snapshots, tolerance=arguments.tolerance, seed=arguments.seed
        )
        rom.save(arguments.output)
        assert rom.sampling is not None
        print(f"sampled {rom.sampling}, with an error of {rom.sampling.error:.2e}")


def solve(arguments: Namespace) -> None:
    output = arguments.output
    if output is not None:
        require_folder(output)
        if Path(output).suffix not in (".npz", ".pvd"):
            raise InputError(f"cannot write {output}; end its name in .npz or .pvd")
    model = find_model(arguments.model) if arguments.model else None
    rom = fastrom.load(
        _locate(arguments.rom), model, device=arguments.device, max_bytes=arguments.max_bytes
    )
    try:
        solution = fastrom.solve(rom, arguments.mu, **_time(arguments))
    except fastrom.SolveError as error:
        if output is not None and error.solution is not None:
            _write(error.solution, output)
        raise
    print(f"solved {solution.times.size} times on the {solution.stats.device}")
    if solution.error_estimate is not None:
        print(f"estimated error: {solution.error_estimate:.2e}")
    if output is not None:
        _write(solution, output)
    if arguments.compare:
        truth = fastrom.solve(rom.model, arguments.mu, **_time(arguments))
        print(f"relative error: {fastrom.relative_error(solution, truth):.2e}")


def info(arguments: Namespace) -> None:
    path = _locate(arguments.file)
    if not _is_model_file(path):
        _describe_snapshots(_read(path, arguments))
        return
    header, members = read_archive(path, model_file.FORMAT, model_file.VERSION, arguments.max_bytes)
    with reading(path, "a saved reduced model"):
        manifold = unpack(header["manifold"], members, arguments.max_bytes, path)
        print(f"reduced model, format version {header['version']}")
        print(f"model: {header['problem'] or 'your own, to be passed in'}")
        print(f"projection: {header['projection']}")
        print(f"manifold: {manifold.architecture}, dim {manifold.dim}, {manifold.n_dofs} unknowns")
        if sampling := header.get("sampling"):
            print(
                f"sample: {members['cells'].shape[-1]} cells, checked error {sampling['error']:.2e}"
            )
        if manifold.coverage is not None:
            _describe_ranges(manifold.coverage.parameters, manifold.coverage.time_span)
        for layer in manifold.flops():
            print(f"  {layer.layer:16} {layer.outputs:8} outputs {layer.flops:12,} flops")


def require_folder(output: str) -> None:
    if not Path(output).resolve().parent.is_dir():
        raise FileAccessError(f"the folder of {output} does not exist; create it first")


def _time(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("dt", "n_steps", "scheme", "steady")}


def _read(path: str | Path, arguments: Namespace, **more: Any) -> fastrom.Snapshots:
    names = "variable", "n_dofs", "snapshots_in", "decimal", "header", "max_bytes"
    return fastrom.read_snapshots(
        path, **{name: getattr(arguments, name) for name in names}, **more
    )


def _locate(name: str) -> Path:
    shipped = model_file.SHIPPED / f"{name}.fastrom"
    return shipped if shipped.exists() and not Path(name).exists() else Path(name)


def _is_model_file(path: Path) -> bool:
    with reading(path, "a saved model or snapshots"):
        if path.suffix == ".fastrom" or not zipfile.is_zipfile(path):
            return path.suffix == ".fastrom"
        with zipfile.ZipFile(path) as archive:
            return "header.json" in archive.namelist()


def _write(solution: fastrom.Solution, output: str) -> None:
    if output.endswith(".pvd"):
        fastrom.export_paraview(solution, output)
    else:
        assert solution.latent is not None
        with replacing(output) as temporary, temporary.open("wb") as file:
            np.savez(file, times=solution.times, states=solution.states, latent=solution.latent)
    print(f"wrote {output}")


def _describe_snapshots(snapshots: fastrom.Snapshots) -> None:
    print(repr(snapshots).strip("<>"))
    _describe_ranges(snapshots.parameters, None if snapshots.steady else snapshots.times)
    for failure in snapshots.failures:
        print(f"failed: {failure.message}")


def _describe_ranges(parameters: np.ndarray | None, times: np.ndarray | None) -> None:
    if parameters is not None:
        low, high = parameters.min(axis=0), parameters.max(axis=0)
        print(f"parameters: from {low.tolist()} to {high.tolist()}")
    if times is not None:
        print(f"times: from {times.min():g} to {times.max():g}")
