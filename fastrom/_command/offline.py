"""The commands that gather runs and make models: reduce, collect, convert, interpolate, train."""

import sys
from argparse import Namespace
from typing import Any

import fastrom
from fastrom._manifolds.pod import leading_modes
from fastrom._readers.side_tables import read_parameters
from fastrom._support.errors import InputError

from .arguments import TIME_OPTIONS, keywords, read_runs, read_signals, require_folder
from .describe import describe_snapshots
from .model_spec import find_model

# Without --dim, an interpolant has at most this many modes.
DEFAULT_MODES = 100
# These options go to `fastrom.reduce`, under the same names.
REDUCE_OPTIONS = (
    "tolerance",
    "atol",
    "norm",
    "time_budget",
    "max_runs",
    "input_bounds",
    "folder",
    "seed",
)


def reduce(arguments: Namespace) -> None:
    """`fastrom reduce`: make a checked reduced model from a model, or from runs alone."""
    for output in arguments.output, arguments.report:
        if output:
            require_folder(output)
    rom = _reduce_model(arguments) if arguments.model else _reduce_runs(arguments)
    rom.save(arguments.output)
    print(f"wrote {arguments.output}")
    if arguments.report and rom.report is not None:
        rom.report.save(arguments.report)
        print(f"wrote {arguments.report}")


def _reduce_model(arguments: Namespace) -> fastrom.ReducedModel:
    """Reduce the --model, starting from any --snapshots."""
    if arguments.runs:
        raise InputError("runs that go with a model come as --snapshots; convert them first")
    model = find_model(arguments.model)
    snapshots = None
    if arguments.snapshots:
        snapshots = fastrom.read_snapshots(arguments.snapshots, model=model)
    bounds = arguments.bounds
    if bounds is None and model.n_inputs and not snapshots:
        bounds = []  # A model with inputs need not have parameters.
    return fastrom.reduce(
        model,
        bounds,
        inputs=read_signals(arguments),
        snapshots=snapshots,
        **keywords(arguments, TIME_OPTIONS),
        **keywords(arguments, REDUCE_OPTIONS),
    )


def _reduce_runs(arguments: Namespace) -> fastrom.ReducedModel:
    """Reduce the runs in some files, without their simulator."""
    paths = list(arguments.runs)
    if arguments.snapshots:
        paths.append(arguments.snapshots)
    if not paths:
        raise InputError("there is nothing to reduce; pass --model, or the files of some runs")
    arguments.times = arguments.times or arguments.dt
    snapshots = read_runs(paths, arguments)
    return fastrom.reduce(snapshots, arguments.bounds, **keywords(arguments, REDUCE_OPTIONS))


def collect(arguments: Namespace) -> None:
    """`fastrom collect`: solve the full model for each mu or signal, into a snapshot file."""
    model = find_model(arguments.model)
    mus = list(arguments.mu or [])
    if arguments.mu_file:
        table = read_parameters(
            arguments.mu_file, arguments.decimal, arguments.header, model.n_parameters
        )
        mus += table.tolist()
    signals = read_signals(arguments)
    if not mus and not signals:
        raise InputError("there are no parameters to solve; pass --mu or --mu-file")
    # A single mu serves every signal, and a single signal every mu.
    if signals and len(mus) <= 1:
        mu = mus[0] if mus else []
        mus = [mu] * len(signals)
    inputs = signals[0] if signals and len(signals) == 1 else signals
    snapshots = fastrom.collect(
        model,
        mus,
        inputs=inputs,
        every=arguments.every,
        keep_first=arguments.keep_first,
        path=arguments.output,
        progress=sys.stderr.isatty(),
        **keywords(arguments, TIME_OPTIONS),
    )
    print(f"wrote {arguments.output}")
    describe_snapshots(snapshots)


def convert(arguments: Namespace) -> None:
    """`fastrom convert`: write another program's runs as a snapshot file."""
    require_folder(arguments.output)
    snapshots = read_runs(arguments.snapshots, arguments)
    snapshots.save(arguments.output)
    print(f"wrote {arguments.output}")
    describe_snapshots(snapshots)


def interpolate(arguments: Namespace) -> None:
    """`fastrom interpolate`: interpolate the runs' POD coefficients over mu."""
    require_folder(arguments.output)
    snapshots = read_runs(arguments.snapshots, arguments)
    describe_snapshots(snapshots)
    modes = leading_modes(snapshots, arguments.dim or DEFAULT_MODES, snapshots.statistics.scale)
    dim = modes.values.size if arguments.dim is None else arguments.dim
    interpolant = fastrom.interpolate(modes.manifold(snapshots, dim), snapshots)
    interpolant.save(arguments.output)
    print(f"wrote {arguments.output}: {interpolant!r}")


def train(arguments: Namespace) -> None:
    """`fastrom train`: fit a manifold, project the model onto it, and sample it if asked."""
    require_folder(arguments.output)
    model = find_model(arguments.model)
    snapshots = read_runs(arguments.snapshots, arguments, model)
    rom = fastrom.ReducedModel(model, _fit_manifold(snapshots, arguments), arguments.projection)
    rom.save(arguments.output)  # before sampling, so that its failure cannot cost the training
    print(f"wrote {arguments.output}: {rom!r}")
    if arguments.hyperreduce or arguments.tolerance is not None:
        rom = fastrom.hyperreduce(
            rom, snapshots, tolerance=arguments.tolerance, seed=arguments.seed
        )
        rom.save(arguments.output)
        assert rom.sampling is not None
        print(f"sampled {rom.sampling}, with an error of {rom.sampling.error:.2e}")


def _fit_manifold(snapshots: fastrom.Snapshots, arguments: Namespace) -> fastrom.Manifold:
    """A manifold of the --architecture. Only POD needs no torch."""
    if arguments.architecture == "pod":
        return fastrom.pod(snapshots, arguments.dim, seed=arguments.seed)
    import fastrom_training

    settings: dict[str, Any] = {} if arguments.steps is None else {"steps": arguments.steps}
    return fastrom_training.train(
        snapshots,
        arguments.dim,
        arguments.architecture,
        seed=arguments.seed,
        time_budget=arguments.time_budget,
        checkpoint=arguments.checkpoint,
        progress=sys.stderr.isatty(),
        **settings,
    )
