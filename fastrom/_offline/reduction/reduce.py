"""From a simulator to a checked reduced model."""

import copy
import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._manifolds.snapshots import Snapshots, require_snapshots
from fastrom._models.base import Model, require_model
from fastrom._models.names import in_order
from fastrom._models.without_velocity import MissingSimulator, WithoutVelocity
from fastrom._offline.validation import Stepping
from fastrom._online.reduced_model import ReducedModel
from fastrom._online.solve_request import SolveRequest
from fastrom._online.time_arguments import dt_or_default
from fastrom._solvers.grid import scheme_to_json, time_grid
from fastrom._solvers.schemes import Multistep
from fastrom._support import checks
from fastrom._support.errors import FastromWarning, InputError, TraceError
from fastrom._support.parameter_box import ParameterBox
from fastrom._support.paths import PathLike, as_path
from fastrom._tracing.trace import trace

from .clock import Clock
from .decisions import Decisions
from .design import ROLES, Design
from .goal import Wish
from .rounds import Rounds
from .structure import GLOBAL, is_global
from .task import Task


def reduce(
    model: Model | Snapshots,
    bounds: Any = None,
    dt: float | None = None,
    n_steps: int | None = None,
    scheme: str | Multistep = "backward_euler",
    *,
    times: ArrayLike | None = None,
    steady: bool = False,
    tolerance: float | Mapping[str, float] = 1e-3,
    time_budget: float = 300.0,
    inputs: Any = None,
    input_bounds: Any = None,
    snapshots: Snapshots | None = None,
    folder: PathLike | None = None,
    executor: Any = None,
    seed: int = 0,
    progress: bool = True,
    atol: float | Mapping[str, float] | None = None,
    norm: str = "field",
    max_runs: int | None = None,
) -> ReducedModel:
    """Make the fastest reduced model that meets a tolerance, choosing everything by measuring.

    It solves the model at well-spread parameters. A velocity that traces is projected and sampled;
    any other simulator, or runs alone, get a fitted rule. The errors that it reports come from runs
    of your own code that played no part in any choice. If the tolerance is missed it warns, and
    returns the most accurate model found.

    Parameters
    ----------
    model : Model or Snapshots
        The full model, or three or more of its runs, with their times, parameters and inputs.
    bounds : array_like or dict
        One (low, high) for each parameter. Those that span a factor of 30 are sampled on a log
        scale.
    dt, n_steps, scheme, times, steady
        As in `solve`. The result remembers them.
    tolerance : float or dict
        What each of the `field_errors` must meet. A dict gives it by name, and leaves 1e-3 for
        the rest.
    time_budget : float
        The most seconds to take. It needs room for about ten full solves.
    inputs : list, optional
        Example signals, each as in `solve`. Some are held out to check with.
    input_bounds : array_like, optional
        One (low, high) for each input, within which to draw signals.
    snapshots : Snapshots, optional
        Existing training data. They stand in for `bounds` and the times if those are left out.
    folder : path-like, optional
        Where to keep the full solves, the probes and the training, so that the same call resumes.
        A call with another budget or tolerance keeps the solves.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        For the full solves and the probes. By default, compiled models use a thread per core.
    seed : int
        For every random choice.
    progress : bool
        Whether to print each stage, and the summary.
    atol : float or dict, optional
        A root-mean-square error, in the field's own unit, that is good enough however little the
        field varies.
    norm : str
        "state" judges the `relative_error` of the whole state instead.
    max_runs : int, optional
        The most full runs to make, those for checking included. At least 3.

    Returns
    -------
    ReducedModel
        With an error estimate and a `report`.

    Raises
    ------
    InputError
        If an argument cannot be used, three full solves would overrun the budget, `folder` holds
        another reduction, or the model is random or keeps state of its own.
    FastromError
        If all full solves fail, or no reduced model can be solved.

    Examples
    --------
    >>> import fastrom
    >>> x = np.linspace(0, 1, 100)
    >>> model = fastrom.FunctionModel(lambda u, t, mu: -mu[0] * x * u**2, lambda mu: 1 + x)
    >>> rom = reduce(model, [(1, 3)], dt=0.02, n_steps=50, time_budget=120, progress=False)
    >>> rom.report.met, fastrom.solve(rom, [2.5]).states.shape
    (True, (51, 100))
    """
    clock = Clock(checks.positive(time_budget, "time_budget"), progress)
    wish, seed = Wish.checked(tolerance, atol, norm), checks.integer(seed, "seed", minimum=0)
    if isinstance(model, Snapshots):
        snapshots = _runs_alone(model, snapshots)
        model = _outline(snapshots)
    if max_runs is not None:
        checks.integer(max_runs, "max_runs", minimum=len(ROLES) - (snapshots is not None))
    dt = dt_or_default(require_model(model), dt, n_steps)
    if snapshots is not None:
        if require_snapshots(snapshots).parameters is None or (
            snapshots.times is None and not snapshots.steady
        ):
            raise InputError(
                "these snapshots lack their parameters or times; pass parameters= and times= to "
                "read_snapshots"
            )
        if bounds is None and snapshots.parameters is not None:
            bounds = np.c_[snapshots.parameters.min(axis=0), snapshots.parameters.max(axis=0)]
        inputs = snapshots.inputs if inputs is None and input_bounds is None else inputs
    if snapshots is not None and dt is None and n_steps is None and times is None and not steady:
        grid = Stepping(None if snapshots.solved_on else scheme).grid(
            snapshots, int(snapshots.lengths.argmax())
        )
    else:
        grid = time_grid(dt, n_steps, scheme, times, steady)
    if bounds is None:
        raise InputError("reduce needs bounds, with one (low, high) for each parameter")
    if grid.times.size == 1 and not grid.steady:
        raise InputError("there are no steps to reduce; raise n_steps")
    box = ParameterBox.of(in_order(bounds, model.names.parameters, "bounds"), "bounds")
    model.checked_mu(box.low)
    grid = replace(
        grid,
        scheme="step"
        if isinstance(model, MissingSimulator)
        else SolveRequest(model, grid).grid.scheme,
    )
    design = Design(box, grid.times, model, inputs, input_bounds, seed)
    identity = {
        "bounds": [box.low.tolist(), box.high.tolist()],
        "times": [repr(grid.times[-1]), grid.times.size, scheme_to_json(grid.scheme)],
        "seeds": seed,
    }
    effort = vars(wish) | {"time_budget": clock.budget, "max_runs": max_runs}
    decisions = Decisions(None if folder is None else as_path(folder), identity, effort)
    task = Task(model, grid, design, wish, max_runs, clock, decisions, executor)
    if not isinstance(model, WithoutVelocity):
        _try_tracing(task)
    rom = Rounds(task, snapshots).run()
    assert rom.report is not None
    if progress:
        print(rom.report, file=sys.stderr)
    if not rom.report.met or (task.obstacle and rom.report.speedup < 1):
        warnings.warn(rom.report.advice, FastromWarning, stacklevel=2)
    return rom


def _try_tracing(task: Task) -> None:
    """Give the task its traced model, or the reason why there is none."""
    task.clock.say("tracing the model")
    try:
        traced = trace(task.model, task.design.centre)
        if traced is not task.model and not task.grid.steady and is_global(traced):
            raise TraceError(GLOBAL)
        task.trace = traced
    except TraceError as error:
        task.obstacle = str(error)
        plan = "Projecting it without a sample" if task.grid.steady else "Fitting a rule to probes"
        task.clock.say(f"{task.obstacle}. {plan} instead")


def _runs_alone(runs: Snapshots, more: Snapshots | None) -> Snapshots:
    if more is not None:
        raise InputError(
            "the runs are given twice; pass a model with snapshots=, or the runs alone"
        )
    if runs.steady:
        raise InputError("steady solutions have no dynamics to fit; use fastrom.interpolate")
    if runs.lengths.size < len(ROLES) or runs.lengths.min() < 2:
        raise InputError(
            f"{runs!r} cannot be reduced alone: that needs three or more runs, each of two or more "
            "snapshots, to fit, to choose and to test; pass more, or the simulator"
        )
    if runs.parameters is None:
        if runs.inputs is None:
            raise InputError(
                "nothing tells these runs apart; pass parameters= or inputs= to read_snapshots"
            )
        runs = copy.copy(runs)
        runs.parameters = np.empty((runs.lengths.size, 0))
    return runs


def _outline(runs: Snapshots) -> MissingSimulator:
    """Its step is the usual one between snapshots."""
    n_inputs = 0 if runs.inputs is None else runs.inputs[0][1].shape[1]
    dt = None if runs.times is None else float(np.median(np.diff(runs.times[: runs.offsets[1]])))
    return MissingSimulator(
        runs.layout, runs.names, np.asarray(runs.parameters).shape[1], n_inputs, dt
    )
