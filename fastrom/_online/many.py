"""Solving many parameters in one call."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrom._models.signals import Signal
from fastrom._solvers.problem import MAX_ITERATIONS, Accuracy
from fastrom._solvers.schemes import Multistep
from fastrom._support import checks
from fastrom._support.errors import StartError, keep_on
from fastrom._support.executors import cores, run_tasks
from fastrom._support.layout import Layout
from fastrom._support.memory import require_memory
from fastrom._support.progress import progress_bar

from .interpolant import Interpolant, wanted_times
from .outcome import warn_about
from .planned import planned
from .reduced_model import ReducedModel
from .solution import Solution
from .solve_request import SolveRequest
from .systems import System, full_model

# A batch's working arrays should stay in a core's cache, and its paths in a modest memory.
CACHE_BYTES, PATH_BYTES = 2**21, 2**26
LARGEST_BATCH, LARGEST_CUDA_BATCH = 64, 1024
# Below these sizes, threads spend longer passing the GIL around than they save.
THREADED_UNKNOWNS, THREADED_BATCH = 4000, 8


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
    if isinstance(model, Interpolant):
        wanted = wanted_times(dt, n_steps, times, steady, t_eval, inputs, sensitivities)
        wanted = model.times if wanted is None else wanted
        rows = None if probes is None else model.manifold.layout.select(probes, "probes")
        guesses = [
            model.solve(mu, wanted[-1:] if final_only else wanted)
            for mu in np.atleast_1d(checks.finite_array(mus, "mus"))
        ]
        warn_about([_keep_probes(guess, rows).warnings for guess in guesses])
        return guesses
    grid, accuracy = planned(
        model, dt, n_steps, scheme, times, steady, t_eval, Accuracy(tolerance, max_iterations, atol)
    )
    kept = np.array([grid.output_times.size - 1]) if final_only else None
    request = SolveRequest(model, grid, accuracy, kept, bool(sensitivities))
    table = full_model(model).checked_mus(mus)
    if probes is not None:
        probes = _layout(model, table[0], strict=True).select(probes, "probes")
    signals = full_model(model).signals(inputs, len(table))
    width = (
        model.manifold.dim if isinstance(model, ReducedModel) else _layout(model, table[0]).n_dofs
    )
    values = (1 if final_only else grid.times.size) * (width if probes is None else probes.size)
    require_memory(
        len(table) * (8 * (values + grid.times.size) + 1000),
        f"{len(table):,} solutions",
        "solve fewer at a time, or keep less with probes= or final_only=",
    )
    found: dict[int, Solution] = {}
    try:
        with closing(
            solve_each(request, table, signals, probes, batch_size, executor, progress)
        ) as results:
            found.update(results)
    except KeyboardInterrupt as interrupt:
        keep_on(interrupt, "solutions", [found.get(i) for i in range(len(table))])
        raise
    solutions = [found[i] for i in range(len(table))]
    warn_about([s.warnings if s.success else {"failure": str(s.failure)} for s in solutions])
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
    size = _batch_size(request, len(mus)) if batch_size is None else batch_size
    size = checks.integer(size, "batch_size")
    signals = request.sampled(signals)
    batches = [
        (mus[first : first + size], signals[first : first + size])
        for first in range(0, len(mus), size)
    ]
    results = run_tasks(_Task(request, probes), batches, executor, _threads(system, size))
    with closing(results), progress_bar(len(mus), "solve", progress) as bar:
        for position, solutions in results:
            for offset, solution in enumerate(solutions):
                if isinstance(system, ReducedModel) and probes is None:
                    solution.rom = system
                yield position * size + offset, solution
            bar.update(len(solutions))


@dataclass(frozen=True)
class _Task:
    request: SolveRequest
    probes: np.ndarray | None

    def __call__(self, batch: tuple[np.ndarray, list[Signal]]) -> list[Solution]:
        solutions = self.request.run(*batch)
        for solution in solutions:
            _keep_probes(solution, self.probes)
            # The caller has the reduced model already; it need not travel back.
            solution.rom = None
        return solutions


def _keep_probes(solution: Solution, rows: np.ndarray | None) -> Solution:
    if rows is not None:
        solution.probes = (
            solution.decode(rows=rows) if solution.times.size else np.empty((0, rows.size))
        )
        solution.observe()
        solution.full_states = solution.latent = solution.derivatives = None
    return solution


def _layout(system: System, mu: np.ndarray, strict: bool = False) -> Layout:
    if isinstance(system, ReducedModel):
        return system.layout
    try:
        return system.layout(system.n_dofs or system.initial_state(mu).size)
    except StartError:
        if strict:
            raise
        return Layout(1)  # That member will report it.


def _batch_size(request: SolveRequest, count: int) -> int:
    rom = request.system
    if not isinstance(rom, ReducedModel) or not request.shares_batches:
        return 1
    jet_bytes = 8 * (1 + rom.manifold.dim) * rom.rule.width
    by_path = PATH_BYTES // (8 * (1 + rom.manifold.dim) * request.grid.times.size)
    if rom.device == "cuda":
        return max(1, min(LARGEST_CUDA_BATCH, PATH_BYTES // jet_bytes, by_path))
    by_cache = max(CACHE_BYTES // (2 * jet_bytes), min(8, PATH_BYTES // jet_bytes))
    largest = max(1, min(LARGEST_BATCH, by_cache, by_path))
    rounds = -(-count // (largest * cores()))
    return -(-count // (rounds * cores()))


def _threads(system: System, batch_size: int) -> int:
    """A user's Python functions hold the GIL, so only compiled models gain from threads."""
    if isinstance(system, ReducedModel):
        is_large = system.rule.width >= THREADED_UNKNOWNS or batch_size >= THREADED_BATCH
        return cores() if system.rule.is_compiled and is_large else 1
    return cores() if system.is_compiled and (system.n_dofs or 0) >= THREADED_UNKNOWNS else 1
