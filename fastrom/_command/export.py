"""`fastrom export`."""

from argparse import ArgumentTypeError, Namespace

import fastrom

from .arguments import saved_model


def run(arguments: Namespace) -> None:
    write = fastrom.export_fmu if arguments.output.lower().endswith(".fmu") else fastrom.export_c
    given = {name: getattr(arguments, name) for name in ("dt", "scheme", "probes", "name")}
    write(
        saved_model(arguments, "cpu"),
        arguments.output,
        **{name: value for name, value in given.items() if value is not None},
    )
    print(f"wrote {arguments.output}")


def rows(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not integers separated by commas") from None
