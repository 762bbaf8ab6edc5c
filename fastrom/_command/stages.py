"""The offline and online stages as commands."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import fastrom
from fastrom._manifolds.pod import leading_modes
from fastrom._readers.side_tables import read_parameters, read_signal
from fastrom._support.errors import InputError
from fastrom._support.paths import replacing

from . import arguments as given
from .arguments import require_folder, signals, time_arguments
from .describe import describe_snapshots
from .model_spec import find_model

DEFAULT_MODES = 100


def reduce(arguments: Namespace) -> None:
    for output in filter(None, (arguments.output, arguments.report)):
        require_folder(output)
    names = "tolerance", "atol", "norm", "time_budget", "max_runs", "input_bounds", "folder", "seed"
    settings = {name: getattr(arguments, name) for name in names}
    if arguments.model:
        if arguments.runs:
            raise InputError("runs that go with a model come as --snapshots; convert them first")
        model = find_model(arguments.model)
        snapshots = arguments.snapshots and fastrom.read_snapshots(arguments.snapshots, model=model)
        rom = fastrom.reduce(
            model,
            arguments.bounds or ([] if model.n_inputs and not snapshots else None),
            **time_arguments(arguments),
            **settings,
            inputs=signals(arguments.inputs, arguments),
            snapshots=snapshots,
        )
    elif paths := arguments.runs + [arguments.snapshots] * bool(arguments.snapshots):
        arguments.times = arguments.times or arguments.dt
        rom = fastrom.reduce(given.snapshots(paths, arguments), arguments.bounds, **settings)
    else:
        raise InputError("there is nothing to reduce; pass --model, or the files of some runs")
    rom.save(arguments.output)
    print(f"wrote {arguments.output}")
    if arguments.report and rom.report is not None:
        rom.report.save(arguments.report)
        print(f"wrote {arguments.report}")


def convert(arguments: Namespace) -> None:
    require_folder(arguments.output)
    snapshots = given.snapshots(arguments.snapshots, arguments)
    snapshots.save(arguments.output)
    print(f"wrote {arguments.output}")
    describe_snapshots(snapshots)


def interpolate(arguments: Namespace) -> None:
    require_folder(arguments.output)
    snapshots = given.snapshots(arguments.snapshots, arguments)
    describe_snapshots(snapshots)
    modes = leading_modes(snapshots, arguments.dim or DEFAULT_MODES, snapshots.statistics.scale)
    manifold = modes.manifold(
        snapshots, modes.values.size if arguments.dim is None else arguments.dim
    )
    guess = fastrom.interpolate(manifold, snapshots)
    guess.save(arguments.output)
    print(f"wrote {arguments.output}: {guess!r}")


def collect(arguments: Namespace) -> None:
    mus, model = list(arguments.mu or []), find_model(arguments.model)
    if arguments.mu_file:
        mus += read_parameters(
            arguments.mu_file, arguments.decimal, arguments.header, model.n_parameters
        ).tolist()
    inputs = signals(arguments.inputs, arguments)
    if not mus and not inputs:
        raise InputError("there are no parameters to solve; pass --mu or --mu-file")
    if inputs and len(mus) <= 1:
        mus = (mus or [[]]) * len(inputs)
    snapshots = fastrom.collect(
        model,
        mus,
        inputs=inputs[0] if inputs and len(inputs) == 1 else inputs,
        **time_arguments(arguments),
        every=arguments.every,
        keep_first=arguments.keep_first,
        path=arguments.output,
        progress=sys.stderr.isatty(),
    )
    print(f"wrote {arguments.output}")
    describe_snapshots(snapshots)


def train(arguments: Namespace) -> None:
    require_folder(arguments.output)
    model = find_model(arguments.model)
    snapshots = given.snapshots(arguments.snapshots, arguments, model=model)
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
    rom, time = given.saved_model(arguments, arguments.device), time_arguments(arguments)
    if isinstance(rom, fastrom.Interpolant) and arguments.compare:
        raise InputError(f"{arguments.rom} has no equations to compare with; leave out --compare")
    simulator = find_model(arguments.model) if arguments.compare and arguments.model else None
    if arguments.compare and simulator is None and not rom.rule.needs_model:
        raise InputError(
            f"{arguments.rom} was saved without its simulator; pass --model to compare"
        )
    if arguments.inputs:
        time["inputs"] = read_signal(arguments.inputs, arguments.decimal, arguments.header)
    try:
        solution = fastrom.solve(rom, arguments.mu, **time)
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
        if rom.remembered is not None and arguments.dt is None and not arguments.steady:
            asked = rom.remembered.asked
            time |= {"steady": True} if asked.steady else {"times": asked.times}
            time |= {} if asked.steady or asked.scheme == "step" else {"scheme": asked.scheme}
        truth = fastrom.solve(simulator or rom.model, arguments.mu, **time)
        print(f"relative error: {fastrom.relative_error(solution, truth):.2e}")
        for name, size in fastrom.field_errors(solution, truth).items():
            print(f"field error of {name}: {size:.2e}")


def _write(solution: fastrom.Solution, output: str) -> None:
    if output.endswith(".pvd"):
        fastrom.export_paraview(solution, output)
    else:
        assert solution.latent is not None
        with replacing(output) as temporary, temporary.open("wb") as file:
            more: dict[str, Any] = {} if solution.outputs is None else {"outputs": solution.outputs}
            np.savez(
                file, times=solution.times, states=solution.states, latent=solution.latent, **more
            )
    print(f"wrote {output}")
