"""The command's entry point, which turns errors and warnings into messages."""

import io
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from fastrom._support.errors import FastromError

from .parser import build_parser

# The options whose values are lists of numbers.
NUMBER_OPTIONS = ("--mu", "--bounds", "--input-bounds")
INTERRUPTED = 130  # the exit status that shells give for Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own. Returns the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # Redirected output on Windows has a code page that may lack a name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    words = sys.argv[1:] if argv is None else argv
    arguments = build_parser().parse_args(_join_negative_values(words))
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            arguments.run(arguments)
        except FastromError as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return INTERRUPTED
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _join_negative_values(words: Sequence[str]) -> list[str]:
    """Write "--bounds -1,2" as "--bounds=-1,2", since argparse would take "-1,2" for an option."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in NUMBER_OPTIONS and re.match(r"-[.\d]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
