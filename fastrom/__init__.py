"""Fast reduced-order models on nonlinear manifolds.

`reduce` makes a checked reduced model of a `Model` or of `Snapshots`, and `solve` runs either kind
of model. The public names are those of `__all__`, and every package here but `problems` is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from . import problems
from ._formats.model_file import load, pretrained
from ._manifolds.custom import manifold_from_onnx
from ._manifolds.manifold import Manifold
from ._manifolds.pod import pod
from ._manifolds.snapshots import Snapshots
from ._models.base import Model
from ._models.check import check_model
from ._models.function import FunctionModel
from ._models.step import StepModel
from ._online.bound import error_bound
from ._online.field_error import field_errors
from ._online.interpolant import Interpolant
from ._online.many import solve_many
from ._online.measures import (
    manifold_projection_error,
    optimal_projection_error,
    pod_projection_error,
    relative_error,
)
from ._online.reduced_model import ReducedModel
from ._online.report import Report
from ._online.solution import Solution
from ._online.solve import solve
from ._online.stepper import Stepper
from ._solvers.schemes import Multistep
from ._support.errors import (
    ExtrapolationWarning,
    FastromError,
    FastromWarning,
    InputError,
    SolveError,
)
from ._tracing.trace import trace

if TYPE_CHECKING:
    from ._exports.c_sources import export_c
    from ._exports.fmu import export_fmu
    from ._exports.page import export_html
    from ._exports.paraview import export_paraview
    from ._offline.collect import collect
    from ._offline.hyperreduction import hyperreduce
    from ._offline.interpolation import interpolate
    from ._offline.reduction.reduce import reduce
    from ._offline.validation import calibrate
    from ._readers.read import read_snapshots

# Solving needs none of these, so each is imported when it is first used.
_LAZY_MODULES = {
    "export_c": "._exports.c_sources",
    "export_fmu": "._exports.fmu",
    "export_html": "._exports.page",
    "export_paraview": "._exports.paraview",
    "read_snapshots": "._readers.read",
    "collect": "._offline.collect",
    "hyperreduce": "._offline.hyperreduction",
    "interpolate": "._offline.interpolation",
    "reduce": "._offline.reduction.reduce",
    "calibrate": "._offline.validation",
}

__version__ = "0.4.0"

__all__ = [
    "ExtrapolationWarning",
    "FastromError",
    "FastromWarning",
    "FunctionModel",
    "InputError",
    "Interpolant",
    "Manifold",
    "Model",
    "Multistep",
    "ReducedModel",
    "Report",
    "Snapshots",
    "Solution",
    "SolveError",
    "StepModel",
    "Stepper",
    "calibrate",
    "check_model",
    "collect",
    "error_bound",
    "export_c",
    "export_fmu",
    "export_html",
    "export_paraview",
    "field_errors",
    "hyperreduce",
    "interpolate",
    "load",
    "manifold_from_onnx",
    "manifold_projection_error",
    "optimal_projection_error",
    "pod",
    "pod_projection_error",
    "pretrained",
    "problems",
    "read_snapshots",
    "reduce",
    "relative_error",
    "solve",
    "solve_many",
    "trace",
]


def __getattr__(name: str) -> object:
    """Import a public function on its first use."""
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    function = getattr(_import_module(_LAZY_MODULES[name], __name__), name)
    globals()[name] = function
    return function


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY_MODULES})
