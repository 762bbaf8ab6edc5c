"""Argument parsing, and turning errors into messages."""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Sequence

import fastrom
from fastrom._solvers.projections import PROJECTIONS
from fastrom._solvers.schemes import SCHEMES
from fastrom._support.errors import FastromError
from fastrom._support.paths import DEFAULT_MAX_BYTES

from . import demo, describe, export, stages

DATA_HELP = "files, folders or quoted patterns, from `collect` or from another program"
MODEL_HELP = (
    "a built-in problem, such as Burgers1D or ReactingFlow:nx=32,ny=16, or your own model as "
    "file.py:name or module:name (this runs that code)"
)


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # Redirected output on Windows has a code page that may lack a name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(_with_negatives(sys.argv[1:] if argv is None else argv))
    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
        try:
            arguments.run(arguments)
        except FastromError as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return 130
    return 0


def _with_negatives(words: Sequence[str]) -> list[str]:
    """argparse would take the "-1,2" of "--bounds -1,2" for an option."""
    joined: list[str] = []
    for word in words:
        if (
            joined
            and joined[-1] in ("--mu", "--bounds", "--input-bounds")
            and re.match(r"-[.\d]", word)
        ):
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return joined


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fastrom", description="Fast reduced-order models on nonlinear manifolds."
    )
    parser.add_argument("--version", action="version", version=fastrom.__version__)
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(name: str, run: object, text: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        added.set_defaults(run=run)
        return added

    p = command("demo", demo.run, "reduce a NumPy simulator, and run the shipped models")
    p.add_argument("--problem", choices=("numpy", "burgers", "flame"), help="only this one")
    p.add_argument("--train", action="store_true", help="train from scratch (needs torch)")
    p.add_argument("--train-seconds", type=float, default=240.0, help="in all; default 240")
    p.add_argument("--output", default="fastrom-demo.png", help="the plot; default %(default)s")

    p = command("reduce", stages.reduce, "make a fast, checked reduced model")
    p.add_argument("runs", nargs="*", help=f"in place of a model: {DATA_HELP}")
    p.add_argument("--model", help=MODEL_HELP)
    p.add_argument("--bounds", type=_numbers, action="append", help="low,high; one per parameter")
    _time_options(p)
    p.add_argument("--tolerance", type=float, default=1e-3, help="default %(default)s")
    p.add_argument("--time-budget", type=float, default=300.0, help="seconds; default 300")
    p.add_argument("--atol", type=float, help="an error in the fields' unit that is good enough")
    p.add_argument("--norm", choices=("field", "state"), default="field")
    p.add_argument("--max-runs", type=int, help="the most full runs to make")
    p.add_argument("--inputs", nargs="+", help="CSV files of example signals, or each run's")
    p.add_argument("--input-bounds", type=_numbers, action="append", help="low,high; one per input")
    p.add_argument("--snapshots", help="a file from `collect` or `convert` to start from")
    _data_options(p)
    p.add_argument("--times", help="of the runs: a variable's name or a file, if not --dt")
    p.add_argument("--folder", help="to keep progress in and resume from")
    p.add_argument("--seed", type=int, default=0)
    p.add_argument("--report", help="an HTML page to write")
    p.add_argument("--output", required=True, help="the reduced model's file")

    p = command("collect", stages.collect, "solve the full model at training parameters")
    p.add_argument("--model", required=True, help=MODEL_HELP)
    _parameter_options(p)
    p.add_argument("--inputs", nargs="+", help="a CSV file of signals for all, or one for each mu")
    _table_options(p)
    _time_options(p)
    p.add_argument("--every", type=int, default=1, help="keep every k-th step")
    p.add_argument("--keep-first", type=int, default=0, help="and this many from the start")
    p.add_argument("--output", required=True, help="an HDF5 file; an interrupted run resumes")

    p = command("convert", stages.convert, "write another program's results as a snapshot file")
    p.add_argument("snapshots", nargs="+", help=DATA_HELP)
    _reading_options(p)
    p.add_argument("--output", required=True, help="an HDF5 file")

    p = command(
        "interpolate", stages.interpolate, "make a model from runs alone, without equations"
    )
    p.add_argument("snapshots", nargs="+", help=DATA_HELP)
    p.add_argument("--dim", type=int, help="the number of POD modes; by default up to 100")
    _reading_options(p)
    p.add_argument("--output", required=True, help="the model's file")

    p = command("train", stages.train, "fit a manifold to snapshots and save a reduced model")
    p.add_argument("snapshots", nargs="+", help=DATA_HELP)
    p.add_argument("--model", required=True, help=MODEL_HELP)
    p.add_argument("--dim", type=int, required=True, help="the number of latent coordinates")
    p.add_argument("--architecture", default="factored", help="pod, or one that training offers")
    p.add_argument("--projection", choices=PROJECTIONS, default="lspg")
    p.add_argument("--steps", type=int, help="optimisation steps")
    p.add_argument("--time-budget", type=float, help="seconds of optimisation")
    p.add_argument("--checkpoint", help="a file to save progress in and resume from")
    p.add_argument("--seed", type=int, default=0)
    p.add_argument("--hyperreduce", action="store_true", help="also choose a sample of cells")
    p.add_argument("--tolerance", type=float, help="the error that the sample must meet")
    _reading_options(p)
    p.add_argument("--output", required=True, help="the reduced model's file")

    p = command("solve", stages.solve, "solve a reduced model at one parameter")
    p.add_argument("rom", help="a saved reduced model, or the name of a shipped one")
    p.add_argument("--model", help=f"needed for a model of your own: {MODEL_HELP}")
    p.add_argument("--mu", type=_numbers, default=[], help="as in 4.5,0.02")
    p.add_argument("--inputs", help="a CSV file with a time column and a column per input")
    _table_options(p)
    _time_options(p)
    p.add_argument("--device", choices=("auto", "cpu", "cuda"), default="auto")
    p.add_argument("--compare", action="store_true", help="also solve the full model")
    p.add_argument("--output", help="a .npz file, or .pvd for ParaView")
    _limit_option(p)

    p = command("export", export.run, "write a reduced model as C, an FMU or a web page")
    p.add_argument("rom", help="a saved reduced model, or the name of a shipped one")
    p.add_argument("--model", help=f"needed for an untraced model of your own: {MODEL_HELP}")
    p.add_argument("--dt", type=float, help="the longest time step")
    p.add_argument("--scheme", choices=SCHEMES, help="by default, the one that was checked")
    p.add_argument("--probes", type=export.rows, help="unknowns to output, as in 0,17,250")
    p.add_argument("--name", help="the prefix of the C functions, or the FMU's model name")
    p.add_argument("--platforms", type=lambda text: text.split(","), help="as in win64,linux64")
    p.add_argument("--output", required=True, help="a .fmu or .html file, or a folder for C")
    _limit_option(p)

    p = command("info", describe.info, "describe a saved model, or what is understood of any data")
    p.add_argument("file", nargs="+", help=f"a model's file or name, or {DATA_HELP}")
    _reading_options(p)
    return parser


def _time_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dt", type=float, help="the time step")
    parser.add_argument("--n-steps", type=int, help="the number of steps")
    parser.add_argument("--scheme", choices=SCHEMES, default="backward_euler")
    parser.add_argument("--steady", action="store_true", help="find the steady state instead")


def _parameter_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--mu", type=_numbers, action="append", help="as in 4.5,0.02; repeat it")
    parser.add_argument("--mu-file", help="a .npy or CSV file with one parameter per row")


def _data_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--variable",
        action="append",
        help="an array or a column to read; repeat it for several fields",
    )
    parser.add_argument("--n-dofs", type=int, help="the number of unknowns in a snapshot")
    parser.add_argument("--snapshots-in", choices=("rows", "columns"))
    _parameter_options(parser)
    parser.add_argument("--mesh", help="a mesh file, for data that brings none")
    _table_options(parser)
    _limit_option(parser)


def _reading_options(parser: argparse.ArgumentParser) -> None:
    _data_options(parser)
    parser.add_argument(
        "--times", "--dt", help="the step between snapshots, a variable's name, or a file"
    )
    parser.add_argument("--steady", action="store_true", help="each snapshot is a solution")
    parser.add_argument("--inputs", nargs="+", help="a CSV file of signals for each run")


def _table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="of a CSV file")
    parser.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether a CSV file has one"
    )


def _limit_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-bytes", type=int, default=DEFAULT_MAX_BYTES, help="refuse larger files"
    )


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers separated by commas") from None
