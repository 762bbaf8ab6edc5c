"""Refusing work that cannot fit, before it is begun."""

import contextlib
import os
from pathlib import Path

from .errors import TooLargeError

# Below this, asking the system would cost more than the work.
ALWAYS_FITS = 2**28
ASSUMED_BYTES = 2**40


def memory_limit() -> int:
    """The least of the machine's memory, its container's, and the process's address space."""
    limits = [ASSUMED_BYTES]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(n_bytes: int, what: str, remedy: str) -> None:
    if n_bytes > ALWAYS_FITS and n_bytes > (limit := memory_limit()):
        raise TooLargeError(
            f"{what} would take {n_bytes // 10**6:,} MB, above the memory limit of "
            f"{limit // 10**6:,} MB; {remedy}"
        )
