"""`solve_many`: many parameters in one call, divided into batches that run in parallel."""

import math
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._models.signals import Signal
from fastrom._solvers.grid import TimeGrid
from fastrom._solvers.problem import MAX_ITERATIONS, Accuracy
from fastrom._solvers.schemes import Multistep
from fastrom._support import checks
from fastrom._support.errors import StartError, attach_finished_work
from fastrom._support.executors import cores, run_tasks
from fastrom._support.layout import Layout
from fastrom._support.memory import require_memory
from fastrom._support.progress import progress_bar

from .interpolant import Interpolant
from .outcome import warn_about
from .reduced_model import ReducedModel
from .solution import Solution
from .solve_request import SolveRequest
from .systems import System, full_model
from .time_arguments import TimeArguments, choose_grid, interpolant_times

# A batch's working arrays should stay in a core's cache, and its paths in a modest memory.
CACHE_BYTES = 2**21
PATH_BYTES = 2**26
SMALL_BATCH = 8  # A batch may have so many members even if they do not fit the cache.
LARGEST_BATCH = 64
LARGEST_CUDA_BATCH = 1024
# Below these sizes, threads spend longer passing the GIL around than they save.
THREADED_UNKNOWNS = 4000
THREADED_BATCH = 8
BYTES_PER_SOLUTION = 1000  # besides its arrays


def solve_many(
    model: System | Interpolant,
    mus: ArrayLike,
    dt: float | None = None,
    n_steps: int | None = None,
    scheme: str | Multistep = "backward_euler",
    *,
    times: ArrayLike | None = None,
    steady: bool = False,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    atol: ArrayLike | None = None,
    probes: ArrayLike | None = None,
    final_only: bool = False,
    batch_size: int | None = None,
    executor: Any = None,
    progress: bool = False,
    t_eval: ArrayLike | None = None,
    inputs: Any = None,
    sensitivities: bool = False,
) -> list[Solution]:
    """Solve at many parameters, advancing them in batches.

    A member that fails does not raise: its `success` is False and `failure` says why.

    Parameters
    ----------
    model : Model or ReducedModel
        What to solve.
    mus : array_like
        One parameter vector per row.
    dt, n_steps, scheme, times, steady, tolerance, max_iterations, atol
        As in `solve`.
    probes : array_like of int, or str, optional
        Keep only these unknowns, or this field, in `solution.probes`, and the outputs.
    final_only : bool
        Keep only the last time.
    batch_size : int, optional
        How many members share each decoder call.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run. By default, compiled models use a thread per core.
    progress : bool
        Whether to show a progress bar.
    t_eval, sensitivities
        As in `solve`.
    inputs : list, optional
        One signal for each row of `mus`, or one for all, each as in `solve`.

    Returns
    -------
    list of Solution
        One for each row of `mus`.

    Raises
    ------
    InputError
        If an argument cannot be used.
    KeyboardInterrupt
        On Ctrl-C. Its `solutions` has the finished ones, and None for the rest.

    Examples
    --------
    >>> from fastrom.problems import Burgers1D
    >>> runs = solve_many(Burgers1D(32), [(4.5, 0.02), (5.0, 0.02)], 0.1, 10, probes=[0, 5])
    >>> runs[1].probes.shape
    (11, 2)
    """
    time_arguments = TimeArguments(
        dt=dt, n_steps=n_steps, scheme=scheme, times=times, steady=steady, t_eval=t_eval
    )
    if isinstance(model, Interpolant):
        output_times = interpolant_times(time_arguments, inputs=inputs, sensitivities=sensitivities)
        solutions = _interpolate_each(model, mus, output_times, probes, final_only=final_only)
    else:
        accuracy = Accuracy(tolerance, max_iterations, atol)
        grid, accuracy = choose_grid(model, time_arguments, accuracy)
        kept_steps = np.array([grid.output_times.size - 1]) if final_only else None
        request = SolveRequest(model, grid, accuracy, kept_steps, sensitivities=bool(sensitivities))
        mus = full_model(model).checked_mus(mus)
        rows = None if probes is None else _layout(model, mus[0]).select(probes, "probes")
        signals = full_model(model).signals(inputs, len(mus))
        _require_room(model, mus, grid, rows, final_only=final_only)
        results = solve_each(
            request, mus, signals, rows, batch_size=batch_size, executor=executor, progress=progress
        )
        solutions = _in_order(results, len(mus))
    warn_about([_warnings_or_failure(solution) for solution in solutions])
    return solutions


def solve_each(
    request: SolveRequest,
    mus: np.ndarray,
    signals: list[Signal],
    probes: np.ndarray | None = None,
    batch_size: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> Generator[tuple[int, Solution], None, None]:
    """Yield (row of `mus`, solution) in the order that they finish."""
    system = request.system
    if batch_size is None:
        batch_size = _batch_size(request, len(mus))
    size = checks.integer(batch_size, "batch_size")
    signals = request.tabulated(signals)
    batches = [
        (mus[first : first + size], signals[first : first + size])
        for first in range(0, len(mus), size)
    ]
    results = run_tasks(_SolveBatch(request, probes), batches, executor, _threads(system, size))
    with closing(results), progress_bar(len(mus), "solve", progress) as bar:
        for batch_number, solutions in results:
            for member, solution in enumerate(solutions):
                if isinstance(system, ReducedModel) and probes is None:
                    solution.rom = system  # The worker left it out.
                yield batch_number * size + member, solution
            bar.update(len(solutions))


@dataclass(frozen=True)
class _SolveBatch:
    """The task that a worker runs on each batch. Unlike a closure, it can be pickled."""

    request: SolveRequest
    probes: np.ndarray | None

    def __call__(self, batch: tuple[np.ndarray, list[Signal]]) -> list[Solution]:
        mus, signals = batch
        solutions = self.request.run(mus, signals)
        for solution in solutions:
            if self.probes is not None:
                _keep_only_probes(solution, self.probes)
            # The caller has the reduced model already; it need not travel back.
            solution.rom = None
        return solutions


def _in_order(results: Generator[tuple[int, Solution], None, None], count: int) -> list[Solution]:
    """The results of `solve_each` as a list. A KeyboardInterrupt carries the finished ones."""
    finished: dict[int, Solution] = {}
    try:
        with closing(results):
            finished.update(results)
    except KeyboardInterrupt as interrupt:
        attach_finished_work(interrupt, "solutions", [finished.get(row) for row in range(count)])
        raise
    return [finished[row] for row in range(count)]


def _interpolate_each(
    interpolant: Interpolant,
    mus: ArrayLike,
    times: np.ndarray | None,
    probes: ArrayLike | None,
    *,
    final_only: bool,
) -> list[Solution]:
    """An interpolant's solution for each row of `mus`. It is too quick to need batches."""
    if times is None:
        times = interpolant.times
    if final_only:
        times = times[-1:]
    rows = None if probes is None else interpolant.manifold.layout.select(probes, "probes")
    mus = np.atleast_1d(checks.finite_array(mus, "mus"))
    solutions = [interpolant.solve(mu, times) for mu in mus]
    if rows is not None:
        for solution in solutions:
            _keep_only_probes(solution, rows)
    return solutions


def _warnings_or_failure(solution: Solution) -> dict[str, str]:
    return solution.warnings if solution.success else {"failure": str(solution.failure)}


def _keep_only_probes(solution: Solution, rows: np.ndarray) -> None:
    """Keep the unknowns `rows` and the outputs, and drop the states."""
    if solution.times.size:
        solution.probes = solution.decode(rows=rows)
    else:
        solution.probes = np.empty((0, rows.size))
    solution.output_jet()  # It is evaluated and kept now, while there are states.
    solution.full_states = None
    solution.latent = None
    solution.derivatives = None


def _layout(system: System, mu: np.ndarray) -> Layout:
    """The system's layout. A model of unknown size makes its initial state at `mu` to find it."""
    if isinstance(system, ReducedModel):
        return system.layout
    return system.layout(system.n_dofs or system.initial_state(mu).size)


def _require_room(
    system: System, mus: np.ndarray, grid: TimeGrid, rows: np.ndarray | None, *, final_only: bool
) -> None:
    """Raise if the solutions would not fit in memory. `rows` are the probes, if there are any."""
    if rows is not None:
        width = rows.size
    elif isinstance(system, ReducedModel):
        width = system.manifold.dim
    else:
        try:
            width = _layout(system, mus[0]).n_dofs
        except StartError:  # That member will report it.
            width = 1
    n_kept_times = 1 if final_only else grid.times.size
    n_values = n_kept_times * width + grid.times.size
    require_memory(
        len(mus) * (8 * n_values + BYTES_PER_SOLUTION),
        f"{len(mus):,} solutions",
        "solve fewer at a time, or keep less with probes= or final_only=",
    )


def _batch_size(request: SolveRequest, count: int) -> int:
    """The number of members in each batch, for `count` solves in all."""
    rom = request.system
    if not isinstance(rom, ReducedModel) or not request.shares_batches:
        return 1
    bytes_per_row = 8 * (1 + rom.manifold.dim)
    jet_bytes = bytes_per_row * rom.rule.width
    jets_in_memory = PATH_BYTES // jet_bytes
    paths_in_memory = PATH_BYTES // (bytes_per_row * request.grid.times.size)
    if rom.device == "cuda":
        return max(1, min(LARGEST_CUDA_BATCH, jets_in_memory, paths_in_memory))
    cache_limit = max(CACHE_BYTES // (2 * jet_bytes), min(SMALL_BATCH, jets_in_memory))
    largest = max(1, min(LARGEST_BATCH, cache_limit, paths_in_memory))
    # Equal batches, and as many for each core.
    batches_per_core = math.ceil(count / (largest * cores()))
    return math.ceil(count / (batches_per_core * cores()))


def _threads(system: System, batch_size: int) -> int:
    """The number of threads. A user's Python holds the GIL, so only compiled models gain."""
    if isinstance(system, ReducedModel):
        is_large = system.rule.width >= THREADED_UNKNOWNS or batch_size >= THREADED_BATCH
        is_compiled = system.rule.is_compiled
    else:
        is_large = (system.n_dofs or 0) >= THREADED_UNKNOWNS
        is_compiled = system.is_compiled
    return cores() if is_compiled and is_large else 1
