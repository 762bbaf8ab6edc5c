"""Importing onnxruntime without telemetry, and noticing a broken installation of it."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from typing import Any

from fastrom._support.errors import DependencyError

TELEMETRY_SWITCH = "ORT_DISABLE_TELEMETRY"


@cache
def clash() -> str | None:
    """What to tell the user if both onnxruntime and onnxruntime-gpu are installed, or else None.

    The two packages write to one folder, so the later one breaks the earlier.
    """
    from importlib import metadata

    for package in "onnxruntime", "onnxruntime-gpu":
        if not any(metadata.distributions(name=package)):
            return None
    return (
        "onnxruntime and onnxruntime-gpu are both installed, and overwrite each other (run: pip "
        "uninstall -y onnxruntime onnxruntime-gpu && pip install onnxruntime-gpu)"
    )


def _import_runtime() -> Any:
    """The module onnxruntime, with its telemetry off unless the user has set the switch."""
    user_has_chosen = TELEMETRY_SWITCH in os.environ
    was_imported = "onnxruntime" in sys.modules
    if not user_has_chosen and not was_imported:  # It is read once, as onnxruntime starts.
        os.environ[TELEMETRY_SWITCH] = "1"
    try:
        runtime = import_module("onnxruntime")
        runtime.InferenceSession  # noqa: B018  (uninstalling one of the two leaves an empty folder)
    except (ImportError, AttributeError) as error:
        remedy = "uninstall onnxruntime and onnxruntime-gpu, then install one of them"
        raise DependencyError(
            f"onnxruntime does not load ({error}); {clash() or remedy}"
        ) from error
    if not user_has_chosen and was_imported:
        runtime.disable_telemetry_events()
    return runtime


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Drop what Python and C print. This holds for the whole process, so keep it brief."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        with contextlib.suppress(OSError, AttributeError):  # There may be no such stream.
            sys.stderr.flush()
            original = os.dup(2)
            stack.callback(os.close, original)
            stack.callback(os.dup2, original, 2)
            nowhere = stack.enter_context(open(os.devnull, "wb"))
            os.dup2(nowhere.fileno(), 2)
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        yield


ort = _import_runtime()
