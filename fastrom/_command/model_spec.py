"""The model that `--model` names."""

import importlib
import os
import runpy
import sys
from pathlib import Path
from typing import Any

from fastrom._formats.model_file import PROBLEMS
from fastrom._models.base import Model, require_model
from fastrom._support.errors import FastromError, InputError


def find_model(spec: str) -> Model:
    """The model that "Problem:key=value,...", "file.py:name" or "module:name" stands for."""
    name, _, settings = spec.partition(":")
    try:
        if name in PROBLEMS:
            return PROBLEMS[name](**_integer_settings(settings))
        model_or_factory = _users_object(spec)
        if callable(model_or_factory):
            return require_model(model_or_factory())
        return require_model(model_or_factory)
    except FastromError:
        raise
    except Exception as error:
        raise InputError(
            f"cannot get a model from {spec!r} ({error!r}); give one of {', '.join(PROBLEMS)}, "
            "or file.py:name or module:name for a model or a function that returns one"
        ) from error


def _integer_settings(text: str) -> dict[str, int]:
    """The keyword arguments in a text such as "nx=32,ny=16"."""
    pairs = (setting.split("=") for setting in text.split(",") if setting)
    return {key.strip(): int(value) for key, value in pairs}


def _users_object(spec: str) -> Any:
    """Run a user's file or import their module, and return what it calls by the given name."""
    source, _, name = spec.rpartition(":")  # A path on Windows has a colon of its own.
    if source.endswith(".py"):
        sys.path.insert(0, str(Path(source).resolve().parent))
        return runpy.run_path(source)[name]
    sys.path.insert(0, os.getcwd())
    return getattr(importlib.import_module(source), name)
