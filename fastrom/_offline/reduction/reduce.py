"""From a simulator to a checked reduced model."""

import sys
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._manifolds.snapshots import Snapshots, require_snapshots
from fastrom._models.base import Model, require_model
from fastrom._offline.validation import Stepping
from fastrom._online.reduced_model import ReducedModel
from fastrom._solvers.algebraic import require_suitable
from fastrom._solvers.grid import scheme_to_json, time_grid
from fastrom._solvers.schemes import Multistep
from fastrom._support import checks
from fastrom._support.errors import FastromWarning, InputError, TraceError
from fastrom._support.parameter_box import ParameterBox
from fastrom._support.paths import PathLike, as_path
from fastrom._tracing.trace import trace

from .clock import Clock
from .decisions import Decisions
from .design import Design
from .rounds import Rounds
from .task import Task


def reduce(
    model: Model,
    bounds: ArrayLike | None = None,
    dt: float | None = None,
    n_steps: int | None = None,
    scheme: str | Multistep = "backward_euler",
    *,
    times: ArrayLike | None = None,
    steady: bool = False,
    tolerance: float = 1e-3,
    time_budget: float = 300.0,
    inputs: Any = None,
    input_bounds: ArrayLike | None = None,
    snapshots: Snapshots | None = None,
    folder: PathLike | None = None,
    executor: Any = None,
    seed: int = 0,
    progress: bool = True,
) -> ReducedModel:
    """Make the fastest reduced model that meets a tolerance, choosing everything by measuring.

    It traces the model, solves it at well-spread parameters, and tries manifolds, projections,
    samples and time steps. The error that it reports comes from full solves that played no part in
    any choice. If the tolerance is missed it warns, and returns the most accurate model found.

    Parameters
    ----------
    model : Model
        The full model.
    bounds : array_like
        One (low, high) for each parameter. Those that span a factor of 30 are sampled on a log
        scale.
    dt, n_steps, scheme, times, steady
        As in `solve`. The result remembers them.
    tolerance : float
        The `relative_error` to meet.
    time_budget : float
        The most seconds to take. It needs room for about ten full solves.
    inputs : list, optional
        Example signals, each as in `solve`. Some are held out to check with.
    input_bounds : array_like, optional
        One (low, high) for each input, within which to draw signals.
    snapshots : Snapshots, optional
        Existing training data. They stand in for `bounds` and the times if those are left out.
    folder : path-like, optional
        Where to keep the full solves and the training, so that the same call resumes.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        For the full solves. By default, compiled models use a thread per core.
    seed : int
        For every random choice.
    progress : bool
        Whether to print each stage, and the summary.

    Returns
    -------
    ReducedModel
        With an error estimate and a `report`.

    Raises
    ------
    InputError
        If an argument cannot be used, three full solves would overrun the budget, or `folder`
        holds another reduction.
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
    require_model(model)
    tolerance, seed = (
        checks.positive(tolerance, "tolerance"),
        checks.integer(seed, "seed", minimum=0),
    )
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
        grid = Stepping(None if snapshots.solved_on else scheme).grid(snapshots, 0)
    else:
        grid = time_grid(dt, n_steps, scheme, times, steady)
    if bounds is None:
        raise InputError("reduce needs bounds, with one (low, high) for each parameter")
    if grid.times.size == 1 and not grid.steady:
        raise InputError("there are no steps to reduce; raise n_steps")
    box = ParameterBox.of(bounds, "bounds")
    model.checked_mu(box.low)
    require_suitable(model, grid)
    design = Design(box, grid.times, model.n_inputs, inputs, input_bounds, seed)
    task = {
        "bounds": [box.low.tolist(), box.high.tolist()],
        "times": [repr(grid.times[-1]), grid.times.size, scheme_to_json(grid.scheme)],
        "seeds": seed,
    }
    decisions = Decisions(None if folder is None else as_path(folder), task)
    clock.say("tracing the model")
    try:
        traced, obstacle = trace(model, design.centre), ""
    except TraceError as error:
        traced, obstacle = model, str(error)
    rom = Rounds(
        Task(model, traced, obstacle, grid, design, tolerance, clock, decisions, executor),
        snapshots,
    ).run()
    assert rom.report is not None
    if progress:
        print(rom.report, file=sys.stderr)
    if not rom.report.met or not rom.model.can_sample:
        warnings.warn(rom.report.advice, FastromWarning, stacklevel=2)
    return rom
