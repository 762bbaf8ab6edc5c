"""Fast reduced-order models on nonlinear manifolds."""

from . import problems
from ._data.collect import collect
from ._data.read import read_snapshots
from ._data.snapshots import Snapshots
from ._embedding import Stepper
from ._errors import ExtrapolationWarning, FastromError, FastromWarning, SolveError
from ._manifolds.custom import manifold_from_onnx
from ._manifolds.manifold import Manifold
from ._manifolds.pod import pod
from ._many import solve_many
from ._measures import (
    manifold_projection_error,
    optimal_projection_error,
    pod_projection_error,
    relative_error,
)
from ._models.check import check_model
from ._models.function import FunctionModel
from ._paraview import export_paraview
from ._reduced.bound import error_bound
from ._reduced.hyperreduction import hyperreduce
from ._reduced.model import ReducedModel
from ._reduced.storage import load, pretrained
from ._reduced.validation import calibrate
from ._solution import Solution
from ._solve import solve
from ._time.schemes import Multistep

__version__ = "0.1.0"

__all__ = [
    "ExtrapolationWarning",
    "FastromError",
    "FastromWarning",
    "FunctionModel",
    "Manifold",
    "Multistep",
    "ReducedModel",
    "Snapshots",
    "Solution",
    "SolveError",
    "Stepper",
    "calibrate",
    "check_model",
    "collect",
    "error_bound",
    "export_paraview",
    "hyperreduce",
    "load",
    "manifold_from_onnx",
    "manifold_projection_error",
    "optimal_projection_error",
    "pod",
    "pod_projection_error",
    "pretrained",
    "problems",
    "read_snapshots",
    "relative_error",
    "solve",
    "solve_many",
]
