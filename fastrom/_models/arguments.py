"""Checks of the arguments that `FunctionModel` and `StepModel` share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._support import checks
from fastrom._support.errors import InputError


def require_function(value: Any, name: str) -> None:
    if not callable(value):
        raise InputError(f"{name} must be a function, got {value!r:.80}; wrap it in one")


def checked_fields(fields: Any) -> dict[str, Any]:
    """A copy of the named parts of the state. `Layout` checks them once its size is known."""
    if not isinstance(fields, Mapping | None):
        raise InputError(f"fields must map names to slices or indices, got {fields!r:.80}")
    return dict(fields or {})


def checked_outputs(outputs: Any) -> Any:
    """None or a function as it is, and anything else as a CSR matrix, (output, unknown)."""
    if outputs is None or callable(outputs):
        return outputs
    if not sp.issparse(outputs):
        outputs = np.atleast_2d(checks.finite_array(outputs, "outputs"))
    return checks.sparse_matrix(outputs, "outputs", outputs.shape[:2])
