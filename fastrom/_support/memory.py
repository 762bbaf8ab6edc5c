"""Refusing work that cannot fit, before it is begun."""

import contextlib
import ctypes
import os
import sys
from pathlib import Path

from .errors import TooLargeError

# Below this, asking the system would cost more than the work.
ALWAYS_FITS = 2**28
# The memory of a machine that does not say how much it has.
ASSUMED_BYTES = 2**40


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("other_sizes", ctypes.c_uint64 * 6),
    )


def _physical_memory() -> int:
    """The machine's memory in bytes. It is not positive if the system does not say."""
    with contextlib.suppress(AttributeError, ValueError, OSError):
        if sys.platform == "win32":
            status = _MemoryStatus(ctypes.sizeof(_MemoryStatus))
            ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))
            return status.total_physical
        return max(os.sysconf("SC_PAGE_SIZE"), 0) * os.sysconf("SC_PHYS_PAGES")
    return 0


def memory_limit() -> int:
    """The least of the machine's memory, its container's, and the process's address space."""
    physical = _physical_memory()
    limits = [physical if physical > 0 else ASSUMED_BYTES]
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text("ascii")))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(n_bytes: int, what: str, remedy: str) -> None:
    """Raise if `what`, which needs `n_bytes`, cannot fit in memory."""
    if n_bytes <= ALWAYS_FITS:
        return
    limit = memory_limit()
    if n_bytes > limit:
        raise TooLargeError(
            f"{what} would take {n_bytes // 10**6:,} MB, above the memory limit of "
            f"{limit // 10**6:,} MB; {remedy}"
        )
