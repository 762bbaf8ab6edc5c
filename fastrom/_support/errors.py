"""The errors and warnings that fastrom raises on purpose."""

from typing import Any


class FastromError(Exception):
    """The base of every error that fastrom raises on purpose.

    Each also derives from `ValueError`, `OSError`, `RuntimeError` or `ImportError`.
    """


class InputError(FastromError, ValueError):
    """An argument, or something a user's function returned, cannot be used."""


class TooLargeError(InputError, MemoryError):
    """A request cannot fit in memory."""


class StartError(InputError):
    """A model has no usable initial state at one parameter."""


class TraceError(InputError):
    """A function cannot be traced."""


class FileFormatError(InputError):
    """A file is damaged, too large, too new, or not what it should be."""


class FileAccessError(FastromError, OSError):
    """A file cannot be opened or written."""


class MissingFileError(FileAccessError, FileNotFoundError):
    """A file does not exist."""


class DeviceError(FastromError, RuntimeError):
    """The requested device cannot be used."""


class DependencyError(FastromError, ImportError):
    """An optional package is not installed."""


class NumericalError(FastromError, RuntimeError):
    """A computation on valid input did not succeed."""


class SolveError(NumericalError):
    """A time step failed.

    Attributes
    ----------
    step : int
        The step that failed.
    cause : str
        "non_finite", "rank_deficient", "no_convergence", "line_search" or "model_error".
    solution : Solution or None
        The trajectory before it.
    """

    def __init__(self, message: str, step: int, cause: str, solution: Any = None):
        super().__init__(message)
        self.step = step
        self.cause = cause
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return SolveError, (str(self), self.step, self.cause, self.solution)


class FastromWarning(UserWarning):
    """A result was produced, but not quite as asked."""


class ExtrapolationWarning(FastromWarning):
    """A reduced solve left what its training covered, or has a large estimated error."""


def attach_finished_work(interrupt: KeyboardInterrupt, name: str, work: Any) -> None:
    """Let finished work outlive a Ctrl-C, as an attribute of the exception."""
    setattr(interrupt, name, work)
    interrupt.add_note(f"The finished work is in this exception's `{name}`.")
