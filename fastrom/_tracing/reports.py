"""Reports: calls that only print, log, warn, plot or write. A traced run leaves them out."""

from typing import Any

from .origins import library_name

REPORTING_LIBRARIES = {"logging", "warnings", "_warnings", "matplotlib"}
# What only writes diagnostics, as functions and as the methods of files and CSV writers.
WRITING_FUNCTIONS = {
    "savetxt", "save", "savez", "savez_compressed", "savemat", "dump", "pprint", "pp",
    "print_stack", "print_exc",
}  # fmt: skip
WRITING_METHODS = {
    "write", "writelines", "writerow", "writerows", "flush", "write_text", "write_bytes",
}  # fmt: skip


class _Silence:
    """The result of a report. It takes any further call, as in `plt.figure().gca().plot(x)`."""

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
    """Whether a library's function or method only prints, logs, warns, plots or writes."""
    name = getattr(function, "__name__", "")
    library = library_name(function)
    if library == "logging" and name.startswith(("get", "is", "has")):
        return False  # It finds a logger or asks about one, and the answer may be used.
    is_method = getattr(function, "__self__", None) is not None
    writers = WRITING_METHODS if is_method else WRITING_FUNCTIONS
    return library in REPORTING_LIBRARIES or name in writers
