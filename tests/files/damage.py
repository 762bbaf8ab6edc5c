"""Every way of damaging one entry, array or byte of a saved file.

A mutation is a description, and a function that returns the damaged parts. To try all of them on
every kind of file, where the tests try a seeded sample: python -m tests.files.test_damaged_files
"""

import copy
import io
import json
import zipfile
from functools import partial

import h5py
import numpy as np

REMOVED = object()
# Hundreds of entries that no solve reads would crowd out the rest.
ONLY_SHOWN = ("training", "details", "members")
ENTRIES = [REMOVED, None, "text", -1, 0, 3, 1.5, 10**9, 10**19, float("nan"), True, [], {}, [1, 2]]


def _with_last(array, value):
    changed = array.astype(np.result_type(array, value) if array.dtype.kind == "f" else array.dtype)
    changed.flat[-1:] = np.array(value).astype(changed.dtype)
    return changed


ARRAY_CHANGES = {
    "removed": lambda a: REMOVED,
    "without rows": lambda a: np.atleast_1d(a)[:0],
    "without columns": lambda a: np.atleast_1d(a)[..., :0],
    "a row short": lambda a: np.atleast_1d(a)[:-1],
    "a column short": lambda a: np.atleast_1d(a)[..., :-1],
    "only its first row": lambda a: np.atleast_1d(a)[:1],
    "twice as long": lambda a: np.concatenate([np.atleast_1d(a)] * 2),
    "with another axis": lambda a: a[None],
    "flat": np.ravel,
    "transposed": np.transpose,
    "a scalar": lambda a: np.ones((), a.dtype),
    "reversed": np.flip,
    "zero": np.zeros_like,
    "negated": lambda a: (-a.astype(float)).astype(a.dtype if a.dtype.kind != "u" else int),
    "ending in NaN": lambda a: _with_last(a.astype(float), np.nan),
    "ending in a huge number": lambda a: _with_last(a, 1e300 if a.dtype.kind == "f" else 2**62 - 1),
    "ending in -1": lambda a: _with_last(a, -1),
    "as text": lambda a: a.astype("S8"),
    "as booleans": lambda a: a.astype(bool),
    "as integers": lambda a: a.astype(np.int32),
    "as fractions": lambda a: a + 0.5,
    "in half precision": lambda a: a.astype(np.float16),
    "in single precision": lambda a: a.astype(np.float32),
    "complex": lambda a: a + 1j,
    "big-endian": lambda a: a.astype(a.dtype.newbyteorder(">")),
    "in Fortran order": np.asfortranarray,
}


def _places(entry, path=()):
    """Of a long list, only the first items."""
    if isinstance(entry, dict | list):
        for key in entry if isinstance(entry, dict) else range(min(len(entry), 2)):
            yield (*path, key)
            if key not in ONLY_SHOWN:
                yield from _places(entry[key], (*path, key))


def edited(parts, path, value):
    """A copy of `parts` with the entry at `path` replaced."""
    changed = parent = copy.deepcopy(parts)
    for key in path[:-1]:
        parent = parent[key]
    if value is REMOVED:
        del parent[path[-1]]
    else:
        parent[path[-1]] = value
    return changed


def _changed_array(parts, name, change):
    with np.errstate(all="ignore"):
        return edited(parts, [name], change(parts[name]))


def _flipped_graph(parts, name, seed):
    return edited(parts, [name], flipped(parts[name], np.random.default_rng(seed)))


def mutations(parts):
    """`parts` maps names to a JSON header, arrays and serialised graphs."""
    for name, part in parts.items():
        if isinstance(part, np.ndarray):
            for what, change in ARRAY_CHANGES.items():
                yield f"{name} {what}", partial(_changed_array, parts, name, change)
        elif isinstance(part, bytes):
            others = {f"as {key}": each for key, each in parts.items() if isinstance(each, bytes)}
            graphs = others | {"removed": REMOVED, "empty": b"", "cut": part[: len(part) // 2]}
            for what, value in graphs.items():
                yield f"{name} {what}", partial(edited, parts, [name], value)
            for seed in range(60):
                yield f"{name} flipped {seed}", partial(_flipped_graph, parts, name, seed)
        else:
            for path in [(name,), *_places(part, (name,))]:
                for value in ENTRIES:
                    shown = "removed" if value is REMOVED else f"= {value!r}"
                    yield f"{path} {shown}", partial(edited, parts, path, value)


def flipped(data, rng):
    """With one bit changed."""
    changed = bytearray(data)
    changed[rng.integers(len(data))] ^= 1 << rng.integers(8)
    return bytes(changed)


def read_zip(path):
    readers = {"json": json.loads, "npy": lambda data: np.load(io.BytesIO(data)), "onnx": bytes}
    with zipfile.ZipFile(path) as archive:
        return {
            name: readers[name.rpartition(".")[2]](archive.read(name))
            for name in archive.namelist()
        }


def write_zip(path, parts):
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            with archive.open(name, "w") as member:
                if isinstance(part, np.ndarray | np.generic):
                    np.save(member, part)
                else:
                    member.write(part if isinstance(part, bytes) else json.dumps(part).encode())


def read_hdf5(path):
    with h5py.File(path) as file:
        parts = {name: file[name][()] for name in file}
        return parts | {
            "header": json.loads(parts["header"].tobytes()),
            "version": np.array(file.attrs["version"]),
        }


def write_hdf5(path, parts):
    with h5py.File(path, "w") as file:
        file.attrs["format"] = np.bytes_("fastrom-snapshots")
        for name, part in parts.items():
            if name == "version":
                file.attrs[name] = part
            elif name == "header":
                file[name] = np.frombuffer(json.dumps(part).encode(), np.uint8)
            else:
                file[name] = part
