"""Calls that only print, log, warn, plot or write. A traced run leaves them out."""

from typing import Any

from .origins import library_name

SILENT = {"logging", "warnings", "_warnings", "matplotlib"}
# What only writes diagnostics, as functions and as the methods of files and CSV writers.
WRITERS = {
    "savetxt", "save", "savez", "savez_compressed", "savemat", "dump", "pprint", "pp",
    "print_stack", "print_exc",
}  # fmt: skip
WRITING = {"write", "writelines", "writerow", "writerows", "flush", "write_text", "write_bytes"}


class _Silence:
    """What such a call returns. It takes any further call, as in `plt.figure().gca().plot(x)`."""

    def __call__(self, *_: Any, **__: Any) -> "_Silence":
        return self

    __getitem__ = __enter__ = __call__

    def __getattr__(self, name: str) -> "_Silence":
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __exit__(self, *_: object) -> None:
        pass

    __iter__ = None  # Python would otherwise take items from it for ever.


SILENCE = _Silence()


def only_reports(function: Any) -> bool:
    """Whether a library's function or method is one of these."""
    name = getattr(function, "__name__", "")
    library = library_name(function)
    if library == "logging" and name.startswith(("get", "is", "has")):
        return False  # It finds a logger or asks about one, and the answer may be used.
    is_method = getattr(function, "__self__", None) is not None
    return library in SILENT or name in (WRITING if is_method else WRITERS)
