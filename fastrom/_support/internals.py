"""Every use of a private part of Numba or onnxruntime. Each has a test that says when it breaks."""

from typing import Any

NO_REFERENCE_COUNTS = {"_nrt": False}


def stamp_cache(compiled: Any, stamp: str) -> None:
    """Numba stamps a cache with the kernel's own file only.

    Its callees are elsewhere, and pip leaves the cache behind on an upgrade.
    """
    index = compiled._cache._cache_file
    index._source_stamp = index._source_stamp and stamp


def unwrapped(session: Any, binding: Any) -> tuple[Any, Any]:
    """The layer below onnxruntime's Python wrappers, whose checks add 7 % to a sampled step.

    Where that layer is not as expected, the wrappers stay.
    """
    try:
        return session._sess, binding._iobinding
    except AttributeError:
        return session, binding
