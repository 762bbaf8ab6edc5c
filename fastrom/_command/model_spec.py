"""The model that `--model` names."""

import importlib
import os
import runpy
import sys
from pathlib import Path

from fastrom._formats.model_file import PROBLEMS
from fastrom._models.base import Model, require_model
from fastrom._support.errors import FastromError, InputError


def find_model(spec: str) -> Model:
    name, _, settings = spec.partition(":")
    try:
        if name in PROBLEMS:
            pairs = (setting.split("=") for setting in settings.split(",") if setting)
            return PROBLEMS[name](**{key.strip(): int(value) for key, value in pairs})
        place, _, attribute = spec.rpartition(":")
        if place.endswith(".py"):
            sys.path.insert(0, str(Path(place).resolve().parent))
            found = runpy.run_path(place)[attribute]
        else:
            sys.path.insert(0, os.getcwd())
            found = getattr(importlib.import_module(place), attribute)
        return require_model(found() if callable(found) else found)
    except FastromError:
        raise
    except Exception as error:
        raise InputError(
            f"cannot get a model from {spec!r} ({error!r}); give one of {', '.join(PROBLEMS)}, "
            "or file.py:name or module:name for a model or a function that returns one"
        ) from error
