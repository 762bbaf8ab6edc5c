"""The subcommands and their options."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable

import fastrom
from fastrom._solvers.projections import PROJECTIONS
from fastrom._solvers.schemes import SCHEMES
from fastrom._support.paths import DEFAULT_MAX_BYTES

from . import demo, describe, export, offline, solve

DATA_HELP = "files, folders or quoted patterns, from `collect` or from another program"
MODEL_HELP = (
    "a built-in problem, such as Burgers1D or ReactingFlow:nx=32,ny=16, or your own model as "
    "file.py:name or module:name (this runs that code)"
)
ROM_HELP = "a saved reduced model, or the name of a shipped one"


def build_parser() -> ArgumentParser:
    """The parser of a whole command line. Its result's `run` is the subcommand's function."""
    parser = ArgumentParser(
        prog="fastrom", description="Fast reduced-order models on nonlinear manifolds."
    )
    parser.add_argument("--version", action="version", version=fastrom.__version__)
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(name: str, run: Callable[[Namespace], None], summary: str) -> ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        subparser.set_defaults(run=run)
        return subparser

    _demo_options(command("demo", demo.run, "reduce a NumPy simulator, and run the shipped models"))
    _reduce_options(command("reduce", offline.reduce, "make a fast, checked reduced model"))
    _collect_options(
        command("collect", offline.collect, "solve the full model at training parameters")
    )
    _convert_options(
        command("convert", offline.convert, "write another program's results as a snapshot file")
    )
    _interpolate_options(
        command(
            "interpolate", offline.interpolate, "make a model from runs alone, without equations"
        )
    )
    _train_options(
        command("train", offline.train, "fit a manifold to snapshots and save a reduced model")
    )
    _solve_options(command("solve", solve.run, "solve a reduced model at one parameter"))
    _export_options(
        command("export", export.run, "write a reduced model as C, an FMU or a web page")
    )
    _info_options(
        command("info", describe.info, "describe a saved model, or what is understood of any data")
    )
    return parser


def _demo_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--problem", choices=("numpy", "burgers", "flame"), help="only this one")
    add("--train", action="store_true", help="train from scratch (needs torch)")
    add("--train-seconds", type=float, default=240.0, help="in all; default 240")
    add("--output", default="fastrom-demo.png", help="the plot; default %(default)s")


def _reduce_options(parser: ArgumentParser) -> None:
    """The options of `reduce`, which starts from a model or from the files of runs."""
    add = parser.add_argument
    add("runs", nargs="*", help=f"in place of a model: {DATA_HELP}")
    add("--model", help=MODEL_HELP)
    add("--bounds", type=_numbers, action="append", help="low,high; one per parameter")
    _time_options(parser)
    add("--tolerance", type=float, default=1e-3, help="default %(default)s")
    add("--time-budget", type=float, default=300.0, help="seconds; default 300")
    add("--atol", type=float, help="an error in the fields' unit that is good enough")
    add("--norm", choices=("field", "state"), default="field")
    add("--max-runs", type=int, help="the most full runs to make")
    add("--inputs", nargs="+", help="CSV files of example signals, or each run's")
    add("--input-bounds", type=_numbers, action="append", help="low,high; one per input")
    add("--snapshots", help="a file from `collect` or `convert` to start from")
    _data_options(parser)
    add("--times", help="of the runs: a variable's name or a file, if not --dt")
    add("--folder", help="to keep progress in and resume from")
    add("--seed", type=int, default=0)
    add("--report", help="an HTML page to write")
    add("--output", required=True, help="the reduced model's file")


def _collect_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", required=True, help=MODEL_HELP)
    _parameter_options(parser)
    add("--inputs", nargs="+", help="a CSV file of signals for all, or one for each mu")
    _table_options(parser)
    _time_options(parser)
    add("--every", type=int, default=1, help="keep every k-th step")
    add("--keep-first", type=int, default=0, help="and this many from the start")
    add("--output", required=True, help="an HDF5 file; an interrupted run resumes")


def _convert_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("snapshots", nargs="+", help=DATA_HELP)
    _reading_options(parser)
    add("--output", required=True, help="an HDF5 file")


def _interpolate_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("snapshots", nargs="+", help=DATA_HELP)
    add("--dim", type=int, help="the number of POD modes; by default up to 100")
    _reading_options(parser)
    add("--output", required=True, help="the model's file")


def _train_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("snapshots", nargs="+", help=DATA_HELP)
    add("--model", required=True, help=MODEL_HELP)
    add("--dim", type=int, required=True, help="the number of latent coordinates")
    add("--architecture", default="factored", help="pod, or one that training offers")
    add("--projection", choices=PROJECTIONS, default="lspg")
    add("--steps", type=int, help="optimisation steps")
    add("--time-budget", type=float, help="seconds of optimisation")
    add("--checkpoint", help="a file to save progress in and resume from")
    add("--seed", type=int, default=0)
    add("--hyperreduce", action="store_true", help="also choose a sample of cells")
    add("--tolerance", type=float, help="the error that the sample must meet")
    _reading_options(parser)
    add("--output", required=True, help="the reduced model's file")


def _solve_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("rom", help=ROM_HELP)
    add("--model", help=f"needed for a model of your own: {MODEL_HELP}")
    add("--mu", type=_numbers, default=[], help="as in 4.5,0.02")
    add("--inputs", help="a CSV file with a time column and a column per input")
    _table_options(parser)
    _time_options(parser)
    add("--device", choices=("auto", "cpu", "cuda"), default="auto")
    add("--compare", action="store_true", help="also solve the full model")
    add("--output", help="a .npz file, or .pvd for ParaView")
    _limit_option(parser)


def _export_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("rom", help=ROM_HELP)
    add("--model", help=f"needed for an untraced model of your own: {MODEL_HELP}")
    add("--dt", type=float, help="the longest time step")
    add("--scheme", choices=SCHEMES, help="by default, the one that was checked")
    add("--probes", type=_integers, help="unknowns to output, as in 0,17,250")
    add("--name", help="the prefix of the C functions, or the FMU's model name")
    add("--platforms", type=lambda text: text.split(","), help="as in win64,linux64")
    add("--output", required=True, help="a .fmu or .html file, or a folder for C")
    _limit_option(parser)


def _info_options(parser: ArgumentParser) -> None:
    parser.add_argument("file", nargs="+", help=f"a model's file or name, or {DATA_HELP}")
    _reading_options(parser)


def _time_options(parser: ArgumentParser) -> None:
    """The options that say how to step a model."""
    add = parser.add_argument
    add("--dt", type=float, help="the time step")
    add("--n-steps", type=int, help="the number of steps")
    add("--scheme", choices=SCHEMES, default="backward_euler")
    add("--steady", action="store_true", help="find the steady state instead")


def _parameter_options(parser: ArgumentParser) -> None:
    """The options that give the parameters of several runs."""
    add = parser.add_argument
    add("--mu", type=_numbers, action="append", help="as in 4.5,0.02; repeat it")
    add("--mu-file", help="a .npy or CSV file with one parameter per row")


def _reading_options(parser: ArgumentParser) -> None:
    """All the options that say how to read the files of runs."""
    add = parser.add_argument
    _data_options(parser)
    add("--times", "--dt", help="the step between snapshots, a variable's name, or a file")
    add("--steady", action="store_true", help="each snapshot is a solution")
    add("--inputs", nargs="+", help="a CSV file of signals for each run")


def _data_options(parser: ArgumentParser) -> None:
    """The reading options that are not about time. `reduce` has its own for that."""
    add = parser.add_argument
    add(
        "--variable",
        action="append",
        help="an array or a column to read; repeat it for several fields",
    )
    add("--n-dofs", type=int, help="the number of unknowns in a snapshot")
    add("--snapshots-in", choices=("rows", "columns"))
    _parameter_options(parser)
    add("--mesh", help="a mesh file, for data that brings none")
    _table_options(parser)
    _limit_option(parser)


def _table_options(parser: ArgumentParser) -> None:
    """The options that say how to read a CSV file."""
    add = parser.add_argument
    add("--decimal", choices=(".", ","), metavar="MARK", help="of a CSV file")
    add("--header", action=BooleanOptionalAction, help="whether a CSV file has one")


def _limit_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--max-bytes", type=int, default=DEFAULT_MAX_BYTES, help="refuse larger files"
    )


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not numbers separated by commas") from None


def _integers(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not integers separated by commas") from None
