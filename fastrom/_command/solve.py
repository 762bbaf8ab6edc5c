"""`fastrom solve`: one solve of a saved model, and its comparison with the full one."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import fastrom
from fastrom._readers.side_tables import read_signal
from fastrom._support.errors import InputError
from fastrom._support.paths import replacing

from .arguments import TIME_OPTIONS, keywords, load_rom, require_folder
from .model_spec import find_model


def run(arguments: Namespace) -> None:
    """Solve, and write any --output. A solve that fails still writes its finished steps."""
    output = arguments.output
    if output is not None:
        _require_writable(output)
    rom = load_rom(arguments, arguments.device)
    full_model = _full_model(rom, arguments) if arguments.compare else None
    options = keywords(arguments, TIME_OPTIONS)
    if arguments.inputs:
        options["inputs"] = read_signal(arguments.inputs, arguments.decimal, arguments.header)

    try:
        solution = fastrom.solve(rom, arguments.mu, **options)
    except fastrom.SolveError as error:
        if output is not None and error.solution is not None:
            _write(error.solution, output)
        raise
    print(f"solved {solution.times.size} times on the {solution.stats.device}")
    if solution.error_estimate is not None:
        print(f"estimated error: {solution.error_estimate:.2e}")
    if output is not None:
        _write(solution, output)

    if full_model is not None:
        options |= _remembered_times(rom, arguments)
        _print_errors(solution, fastrom.solve(full_model, arguments.mu, **options))


def _require_writable(output: str) -> None:
    require_folder(output)
    if Path(output).suffix not in (".npz", ".pvd"):
        raise InputError(f"cannot write {output}; end its name in .npz or .pvd")


def _full_model(rom: Any, arguments: Namespace) -> fastrom.Model:
    """The model to compare with: the --model, or else the one that was saved with `rom`."""
    if isinstance(rom, fastrom.Interpolant):
        raise InputError(f"{arguments.rom} has no equations to compare with; leave out --compare")
    if arguments.model:
        return find_model(arguments.model)
    if not rom.rule.needs_model:
        raise InputError(
            f"{arguments.rom} was saved without its simulator; pass --model to compare"
        )
    return rom.model


def _remembered_times(rom: fastrom.ReducedModel, arguments: Namespace) -> dict[str, Any]:
    """The time arguments that `reduce` was given, unless the command line has its own.

    A reduced model remembers them, but the full model has to be told.
    """
    if rom.remembered is None or arguments.dt is not None or arguments.steady:
        return {}
    asked = rom.remembered.asked
    if asked.steady:
        return {"steady": True}
    if asked.scheme == "step":  # The model takes its own steps.
        return {"times": asked.times}
    return {"times": asked.times, "scheme": asked.scheme}


def _print_errors(solution: fastrom.Solution, truth: fastrom.Solution) -> None:
    print(f"relative error: {fastrom.relative_error(solution, truth):.2e}")
    for name, error in fastrom.field_errors(solution, truth).items():
        print(f"field error of {name}: {error:.2e}")


def _write(solution: fastrom.Solution, output: str) -> None:
    if output.endswith(".pvd"):
        fastrom.export_paraview(solution, output)
    else:
        _write_npz(solution, output)
    print(f"wrote {output}")


def _write_npz(solution: fastrom.Solution, output: str) -> None:
    """Write the times, the states, the latent states and any outputs."""
    with replacing(output) as temporary, temporary.open("wb") as file:
        arrays: dict[str, Any] = {
            "times": solution.times,
            "states": solution.states,
            "latent": solution.latent,
        }
        if solution.outputs is not None:
            arrays["outputs"] = solution.outputs
        np.savez(file, **arrays)
