"""Handing tasks to an executor, a few at a time."""

import itertools
import os
import pickle
import platform
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from typing import Any

from .errors import InputError
from .forks import wait_at_fork

_lock = threading.Lock()  # It guards `_thread_limits`.
wait_at_fork(_lock)
# An entry for each task that now runs in this worker process. All are the first task's limiter.
_thread_limits: list[Any] = []
# The numbers of this process's calls of `run_tasks` that still want their results.
_open_calls: set[int] = set()
_call_numbers = itertools.count()
_this_thread = threading.local()


def abandoned() -> Callable[[], bool] | None:
    """The test that `abandoning` has set for this thread, if any."""
    return getattr(_this_thread, "test", None)


@contextmanager
def abandoning(test: Callable[[], bool]) -> Iterator[None]:
    """Inside the block, this thread's solves raise CancelledError once `test` holds."""
    outer_test = abandoned()
    _this_thread.test = test
    try:
        yield
    finally:
        _this_thread.test = outer_test


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def can_send(executor: Any, value: Any) -> bool:
    """Whether workers can get `value`. Dask sends any function, a process pool what pickles."""
    if not isinstance(executor, futures.ProcessPoolExecutor):
        return True
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def run_tasks(
    function: Callable[[Any], Any], tasks: Sequence[Any], executor: Any, threads: int
) -> Generator[tuple[int, Any], None, None]:
    """Yield (position, result) as tasks finish. Without an executor, use `threads` threads."""
    if executor is not None:
        yield from _run_on(executor, function, tasks)
    elif min(threads, len(tasks)) <= 1:
        yield from enumerate(map(function, tasks))
    else:
        with futures.ThreadPoolExecutor(threads) as pool:
            yield from _run_on(pool, function, tasks)


def _run_on(
    executor: Any, function: Callable[[Any], Any], tasks: Sequence[Any]
) -> Generator[tuple[int, Any], None, None]:
    """Yield (position, result) as tasks finish. Closing the generator cancels the rest."""
    # Finished results wait in memory, so submit little more than can run.
    most_pending = 2 * _worker_count(executor)
    if hasattr(executor, "get_executor"):  # a dask.distributed Client
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError(
            f"executor={executor!r:.80} cannot run tasks; pass a concurrent.futures executor "
            "or a dask.distributed Client"
        )
    waiting = enumerate(tasks)
    caller = _this_process()
    call = next(_call_numbers)
    _open_calls.add(call)
    pending: dict[futures.Future[Any], int] = {}  # the position of each submitted task
    try:
        while True:
            for position, task in itertools.islice(waiting, most_pending - len(pending)):
                future = executor.submit(_in_worker, caller, call, function, task)
                pending[future] = position
            if not pending:
                return
            for future in futures.wait(pending, return_when=futures.FIRST_COMPLETED).done:
                yield pending.pop(future), future.result()
    finally:
        _open_calls.discard(call)
        for future in pending:
            future.cancel()


def _worker_count(executor: Any) -> int:
    """How many tasks the executor can run at once, or a generous guess."""
    if hasattr(executor, "nthreads"):  # a dask.distributed Client
        return max(sum(executor.nthreads().values()), cores())
    return getattr(executor, "_max_workers", None) or 16 * cores()


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _in_worker(
    caller: tuple[str, int], call: int, function: Callable[[Any], Any], task: Any
) -> Any:
    """Run one task, in a thread of the calling process or in another process."""
    if caller == _this_process():
        with abandoning(lambda: call not in _open_calls):  # Its caller has left, as after Ctrl-C.
            return function(task)
    with _single_threaded_libraries():
        return function(task)


@contextmanager
def _single_threaded_libraries() -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread inside the block.

    The limit is per process, so the last task to finish restores what the first one found.
    """
    from threadpoolctl import threadpool_limits

    with _lock:
        limiter = _thread_limits[0] if _thread_limits else threadpool_limits(1)
        _thread_limits.append(limiter)
    try:
        yield
    finally:
        with _lock:
            limiter = _thread_limits.pop()
            if not _thread_limits:
                limiter.restore_original_limits()
