"""Handing tasks to an executor, a few at a time."""

import itertools
import os
import pickle
import platform
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager
from typing import Any

from .errors import InputError
from .forks import wait_at_fork

_lock = threading.Lock()
wait_at_fork(_lock)
_running: list[Any] = []
# The calls of this process that still want their results.
_wanted: set[int] = set()
_calls, _thread = itertools.count(), threading.local()


def abandoned() -> Callable[[], bool] | None:
    """The test that `abandoning` has set for this thread, if any."""
    return getattr(_thread, "test", None)


@contextmanager
def abandoning(test: Callable[[], bool]) -> Iterator[None]:
    """This thread's solves raise CancelledError once `test` holds."""
    outer, _thread.test = abandoned(), test
    try:
        yield
    finally:
        _thread.test = outer


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def can_send(executor: Any, value: Any) -> bool:
    """Dask sends any function, but a pool of processes only what pickles."""
    try:
        return not isinstance(executor, futures.ProcessPoolExecutor) or bool(pickle.dumps(value))
    except (pickle.PicklingError, AttributeError, TypeError):
        return False


def run_tasks(
    function: Callable[[Any], Any], tasks: Sequence[Any], executor: Any, threads: int
) -> Generator[tuple[int, Any], None, None]:
    """Yield (position, result) as tasks finish. Without an executor, use `threads` threads."""
    if executor is None and min(threads, len(tasks)) <= 1:
        yield from enumerate(map(function, tasks))
        return
    with ExitStack() as stack:
        if executor is None:
            executor = stack.enter_context(futures.ThreadPoolExecutor(threads))
        # Finished results wait in memory, so submit little more than can run.
        window = 2 * _worker_count(executor)
        if hasattr(executor, "get_executor"):  # a dask.distributed Client
            executor = executor.get_executor(pure=False)
        if not hasattr(executor, "submit"):
            raise InputError(
                f"executor={executor!r:.80} cannot run tasks; pass a concurrent.futures executor "
                "or a dask.distributed Client"
            )
        waiting, caller, call = enumerate(tasks), _process(), next(_calls)
        _wanted.add(call)
        pending: dict[futures.Future[Any], int] = {}
        try:
            while True:
                for position, task in itertools.islice(waiting, window - len(pending)):
                    pending[executor.submit(_in_worker, caller, call, function, task)] = position
                if not pending:
                    return
                for future in futures.wait(pending, return_when=futures.FIRST_COMPLETED).done:
                    yield pending.pop(future), future.result()
        finally:
            _wanted.discard(call)
            for future in pending:
                future.cancel()


def _worker_count(executor: Any) -> int:
    if hasattr(executor, "nthreads"):
        return max(sum(executor.nthreads().values()), cores())
    return getattr(executor, "_max_workers", None) or 16 * cores()


def _process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _in_worker(
    caller: tuple[str, int], call: int, function: Callable[[Any], Any], task: Any
) -> Any:
    if caller == _process():
        with abandoning(lambda: call not in _wanted):  # Its caller has left, as after Ctrl-C.
            return function(task)
    with _single_threaded_libraries():
        return function(task)


@contextmanager
def _single_threaded_libraries() -> Iterator[None]:
    """The limit is per process, so the last task to finish restores what the first one found."""
    from threadpoolctl import threadpool_limits

    with _lock:
        _running.append(_running[0] if _running else threadpool_limits(1))
    try:
        yield
    finally:
        with _lock:
            limiter = _running.pop()
            if not _running:
                limiter.restore_original_limits()
