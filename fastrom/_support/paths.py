"""Safe writing, and the guards shared by everything that reads a file."""

import glob
import os
import stat
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import FastromError, FileAccessError, FileFormatError, InputError, MissingFileError

PathLike = str | os.PathLike[str]
DEFAULT_MAX_BYTES = 4 * 2**30
ABANDONED_SECONDS = 86400  # without a write, after which no process is still at work on a file
RETRY_SECONDS = (0.01, 0.05, 0.2, 0.5, 1.0)  # the waits for a file that is open on Windows


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected a file's path, got {path!r:.80}")
    return Path(path).expanduser()


def make_folder(folder: Path, remedy: str, parents: bool = False) -> None:
    try:
        folder.mkdir(parents=parents, exist_ok=True)
    except OSError as error:
        raise FileAccessError(f"cannot create {folder}: {error.strerror}; {remedy}") from error


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` only if the block succeeds."""
    target = as_path(path).resolve()
    prefix = f".{target.name[:100]}."
    temporary = target.with_name(f"{prefix}{uuid.uuid4().hex[:8]}.tmp")
    try:
        if target.exists() and not target.is_file() and not target.is_dir():
            raise FileAccessError(
                f"{path} is a pipe, socket or device, which cannot be replaced in one step; write "
                "to a file, and copy that there"
            )
        _remove_abandoned(target.parent, prefix)
        temporary.touch()
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.is_file():
            temporary.chmod(target.stat().st_mode)
        _replace(temporary, target)
    except FastromError:
        raise
    except OSError as error:
        raise FileAccessError(
            f"cannot write {path}: {error.strerror or error}. Any earlier file there is intact; "
            "check that the folder exists, is writable and has room, and that no other program "
            "has the file open"
        ) from error
    finally:
        with suppress(OSError):  # It is gone after a success, and must not hide a failure.
            _remove(temporary)


def _replace(temporary: Path, target: Path) -> None:
    """`os.replace`, which on Windows is tried several times.

    Windows cannot replace an open file, and its virus scanners open each new one briefly.
    """
    if sys.platform != "win32":
        os.replace(temporary, target)
        return
    for seconds in (0, *RETRY_SECONDS):
        time.sleep(seconds)
        with suppress(PermissionError):
            os.replace(temporary, target)
            return
    raise FileAccessError(
        f"cannot replace {target}, which is read-only or open in another program. It is intact; "
        "close it there, or choose another path"
    )


def _remove(file: Path) -> None:
    try:
        file.unlink()
    except PermissionError:  # Windows does not delete a read-only file.
        file.chmod(stat.S_IWRITE)
        file.unlink()


def _remove_abandoned(folder: Path, prefix: str) -> None:
    """Remove what killed processes have left of earlier saves to the same path."""
    pattern = glob.escape(prefix) + "[0-9a-f]" * 8 + ".tmp"
    for temporary in folder.glob(pattern):
        with suppress(OSError):
            if time.time() - temporary.stat().st_mtime > ABANDONED_SECONDS:
                _remove(temporary)


@contextmanager
def reading(path: PathLike, what: str) -> Iterator[Path]:
    """Turn whatever a parser raises on a bad file into an error that names the file."""
    source = as_path(path)
    try:
        source.open("rb").close()
    except FileNotFoundError as error:
        raise MissingFileError(f"{path} does not exist; check the path") from error
    except OSError as error:
        raise FileAccessError(f"cannot open {path}: {error.strerror}") from error
    try:
        yield source
    except (FastromError, MemoryError):
        raise
    except Exception as error:
        raise FileFormatError(
            f"{path} is truncated, corrupted or not {what} ({type(error).__name__}: "
            f"{error!s:.200}); restore it from a copy or write it again"
        ) from error


def check_size(declared: int, max_bytes: int, what: object) -> None:
    """Refuse a file that declares more than `max_bytes`, before any of it is allocated."""
    if declared > max_bytes:
        raise FileFormatError(
            f"{what} declares {declared:,} bytes, above the limit of {max_bytes:,}; "
            "if you trust the file, pass a larger max_bytes"
        )


def check_version(found: object, newest: int, path: PathLike) -> None:
    """Refuse a file whose format version, `found`, is invalid or above `newest`."""
    if not isinstance(found, int) or found < 1:
        raise FileFormatError(f"{path} has the invalid format version {found!r}; write it again")
    if found > newest:
        raise FileFormatError(
            f"{path} has format version {found}, newer than the {newest} that this fastrom "
            "reads; upgrade fastrom"
        )
