"""Argument parsing, and turning errors into messages."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import fastrom
from fastrom._solvers.projections import PROJECTIONS
from fastrom._solvers.schemes import SCHEMES
from fastrom._support.errors import FastromError
from fastrom._support.paths import DEFAULT_MAX_BYTES

from . import demo, stages

MODEL_HELP = (
    "a built-in problem, such as Burgers1D or ReactingFlow:nx=32,ny=16, or your own model as "
    "file.py:name or module:name (this runs that code)"
)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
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

    p = command("demo", demo.run, "compare shipped reduced models with the full ones")
    p.add_argument("--problem", choices=("burgers", "flame"), help="only this one")
    p.add_argument("--train", action="store_true", help="train from scratch (needs torch)")
    p.add_argument("--train-seconds", type=float, default=240.0, help="in all; default 240")
    p.add_argument("--output", default="fastrom-demo.png", help="the plot; default %(default)s")

    p = command("collect", stages.collect, "solve the full model at training parameters")
    p.add_argument("--model", required=True, help=MODEL_HELP)
    p.add_argument("--mu", type=_numbers, action="append", help="as in 4.5,0.02; repeat it")
    p.add_argument("--mu-file", help="a .npy or CSV file with one parameter per row")
    _time_options(p)
    p.add_argument("--every", type=int, default=1, help="keep every k-th step")
    p.add_argument("--keep-first", type=int, default=0, help="and this many from the start")
    p.add_argument("--output", required=True, help="an HDF5 file; an interrupted run resumes")

    p = command("train", stages.train, "fit a manifold to snapshots and save a reduced model")
    p.add_argument("snapshots", help="a file from `collect`, or .npy, .npz, .mat, HDF5 or CSV")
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
    p.add_argument("--mu", type=_numbers, required=True, help="as in 4.5,0.02")
    _time_options(p)
    p.add_argument("--device", choices=("auto", "cpu", "cuda"), default="auto")
    p.add_argument("--compare", action="store_true", help="also solve the full model")
    p.add_argument("--output", help="a .npz file, or .pvd for ParaView")
    _limit_option(p)

    p = command("info", stages.info, "describe a reduced model or a file of snapshots")
    p.add_argument("file", help="a file, or the name of a shipped model")
    _reading_options(p)
    return parser


def _time_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dt", type=float, help="the time step")
    parser.add_argument("--n-steps", type=int, help="the number of steps")
    parser.add_argument("--scheme", choices=SCHEMES, default="backward_euler")
    parser.add_argument("--steady", action="store_true", help="find the steady state instead")


def _reading_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--variable", help="the snapshots' name in a file with several arrays")
    parser.add_argument("--n-dofs", type=int, help="the number of unknowns in a snapshot")
    parser.add_argument("--snapshots-in", choices=("rows", "columns"))
    parser.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="of a CSV file")
    parser.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether a CSV file has one"
    )
    _limit_option(parser)


def _limit_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-bytes", type=int, default=DEFAULT_MAX_BYTES, help="refuse larger files"
    )


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers separated by commas") from None
