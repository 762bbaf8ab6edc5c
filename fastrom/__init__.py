"""Fast reduced-order models on nonlinear manifolds."""

from . import problems
from ._files.export.c_sources import export_c
from ._files.export.fmu import export_fmu
from ._files.model_file import load, pretrained
from ._files.paraview import export_paraview
from ._files.readers.read import read_snapshots
from ._manifolds.custom import manifold_from_onnx
from ._manifolds.manifold import Manifold
from ._manifolds.pod import pod
from ._manifolds.snapshots import Snapshots
from ._models.base import Model
from ._models.check import check_model
from ._models.function import FunctionModel
from ._models.trace import trace
from ._offline.collect import collect
from ._offline.hyperreduction import hyperreduce
from ._offline.interpolation import interpolate
from ._offline.reduction.reduce import reduce
from ._offline.validation import calibrate
from ._online.bound import error_bound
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

__version__ = "0.1.0"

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
    "Stepper",
    "calibrate",
    "check_model",
    "collect",
    "error_bound",
    "export_c",
    "export_fmu",
    "export_paraview",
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
