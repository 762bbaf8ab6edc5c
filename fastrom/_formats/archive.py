"""The container of saved models and checkpoints: a zip of JSON, `.npy` and `.onnx` members."""

import io
import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from fastrom._support.errors import FileFormatError
from fastrom._support.paths import (
    DEFAULT_MAX_BYTES,
    PathLike,
    check_size,
    check_version,
    reading,
    replacing,
)

from .foreign import refuse_known

MODEL_FORMAT = "fastrom-model"
MODEL_VERSION = 3
DIRECTORY_ENTRY = b"PK\x01\x02"  # how each entry of a zip archive's directory begins


def write_archive(
    path: PathLike,
    kind: str,
    version: int,
    header: dict[str, Any],
    members: Mapping[str, np.ndarray | bytes | None],
) -> None:
    """Write an archive in the format `kind`. A failure leaves any earlier file intact.

    A member of bytes is an ONNX graph, and one that is None is left out.
    """
    files: dict[str, np.ndarray | bytes] = {}
    for name, value in members.items():
        if value is not None:
            suffix = "onnx" if isinstance(value, bytes) else "npy"
            files[f"{name}.{suffix}"] = value
    whole_header = {"format": kind, "version": version, **header, "members": list(files)}
    text = json.dumps(whole_header, indent=1)
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        # A bare ZipInfo has a fixed date, so equal contents give equal files.
        archive.writestr(zipfile.ZipInfo("header.json"), text)
        for name, value in files.items():
            if isinstance(value, bytes):
                archive.writestr(zipfile.ZipInfo(name), value)
            else:
                with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, value, allow_pickle=False)


def read_archive(
    path: PathLike, kind: str, newest: int, max_bytes: int = DEFAULT_MAX_BYTES
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the members of an archive in the format `kind`, up to the version `newest`.

    Members go by their names without a suffix. Arrays are parsed, and ONNX graphs are bytes.
    """
    with reading(path, f"a {kind} file") as source, _open_archive(source, kind) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()), max_bytes, path)
        header = json.loads(archive.read("header.json"))
        if header["format"] != kind:
            raise FileFormatError(f"{path} is a {header['format']!r} file, not a {kind!r} file")
        check_version(header["version"], newest, path)
        _require_whole(archive, header.pop("members", []))
        members: dict[str, Any] = {}
        for entry in archive.infolist():
            # Reading a member verifies its checksum, and that the directory has its name right.
            data = archive.read(entry)
            stem, _, suffix = entry.filename.rpartition(".")
            if suffix == "npy":
                array = read_npy(io.BytesIO(data), max_bytes, f"{path}: {entry.filename}")
                members[stem] = _for_kernels(array)
            elif suffix == "onnx":
                members[stem] = data
        return header, members


def _require_whole(archive: zipfile.ZipFile, listed: list[str]) -> None:
    """Refuse an archive that has lost a member.

    Many members are optional, so a lost one would leave another model that still runs.
    """
    missing = set(listed).difference(archive.namelist())
    if missing:
        raise ValueError(f"its {min(missing)} is missing")
    # Earlier releases list none. A wrong length in the directory swallows the entries after it.
    if any(DIRECTORY_ENTRY in entry.comment + entry.extra for entry in archive.infolist()):
        raise ValueError("its directory is damaged")


def _for_kernels(array: np.ndarray) -> np.ndarray:
    """The array as Numba takes it: in native byte order, and in single or double precision."""
    if array.dtype.kind == "f" and array.dtype.itemsize not in (4, 8):
        return array.astype(np.float64)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _open_archive(source: Path, kind: str) -> zipfile.ZipFile:
    """Open a zip archive that has a header. Any other file is named as such, not as damaged."""
    remedy = f"pass a {kind} file instead, or open this one with read_snapshots"
    refuse_known(source, remedy)
    with source.open("rb") as file:
        start = file.read(2)
    if start not in (b"", b"P", b"PK"):  # The first two are of an archive that was cut short.
        raise FileFormatError(f"{source} is in another format; {remedy}")
    archive = zipfile.ZipFile(source)
    if "header.json" not in archive.namelist():
        archive.close()
        raise FileFormatError(f"{source} is another kind of zip archive; {remedy}")
    return archive


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the type that a .npy file declares."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def read_npy(file: IO[bytes], max_bytes: int, what: str) -> np.ndarray:
    """The array in a .npy file, after checking what its header would make NumPy allocate."""
    shape, dtype = npy_header(file)
    if dtype.hasobject:
        raise FileFormatError(
            f"{what} holds pickled Python objects, which fastrom never loads; "
            "save each trajectory as a plain numeric array"
        )
    check_size(math.prod(shape) * dtype.itemsize, max_bytes, what)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)
