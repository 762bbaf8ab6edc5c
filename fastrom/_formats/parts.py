"""The folder in which a collection keeps each finished trajectory until all are done.

A killed process can leave an HDF5 file unreadable, so each part is its own file, renamed into
place when whole.
"""

import hashlib
import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from fastrom._models.base import Model
from fastrom._models.compiled import CompiledModel
from fastrom._models.fingerprint import agree, fingerprint
from fastrom._models.signals import Signal
from fastrom._online.solve_request import SolveRequest
from fastrom._solvers.grid import scheme_to_json
from fastrom._support import checks
from fastrom._support.errors import InputError
from fastrom._support.paths import make_folder, reading, replacing

from .archive import read_archive, write_archive
from .validation import required

FORMAT, VERSION = "fastrom-part", 1
NO_LIMIT = 2**62


def describe(
    request: SolveRequest, model: Model, mus: np.ndarray, signals: list[Signal], dtype: str
) -> dict[str, Any]:
    """What must stay the same for a collection to be resumed."""
    name = repr(model) if isinstance(model, CompiledModel) else type(model).__name__
    description = {
        "model": name,
        "model behaviour": [
            fingerprint(model, mu, 0.0 if request.grid.steady else request.grid.times.mean())
            for mu in mus[[0, len(mus) // 2, -1]]
        ],
        "time grid": [request.grid.times.astype(str).tolist(), scheme_to_json(request.grid.scheme)],
        "choice of kept steps": np.asarray(request.kept_steps).tolist(),
        "list of parameters": mus.tolist(),
        "tolerance": request.accuracy.tolerance,
        "atol": None
        if request.accuracy.atol is None
        else checks.vector(request.accuracy.atol, "atol").tolist(),
        "dtype": dtype,
        "set of inputs": _digest(signals) if model.n_inputs else None,
    }
    return json.loads(json.dumps(description))


def _digest(signals: list[Signal]) -> str:
    return hashlib.sha256(np.array([signal.values for signal in signals]).tobytes()).hexdigest()[
        :16
    ]


def require_same(found: Any, wanted: dict[str, Any], path: Path) -> None:
    for key, value in wanted.items():
        if not isinstance(found, dict) or not _agree(key, found.get(key), value):
            raise another_collection(path, key)


def another_collection(path: Path, key: str) -> InputError:
    return InputError(
        f"{path} holds a collection with a different {key}, so it cannot be resumed; "
        "restore the earlier settings, choose another path, or delete it"
    )


def _agree(key: str, found: Any, wanted: Any) -> bool:
    if key != "model behaviour":
        return found == wanted
    try:
        return all(agree(a, b) for a, b in zip(found, wanted, strict=True))
    except (TypeError, ValueError):  # It is not a list of fingerprints.
        return False


class Parts:
    def __init__(self, path: Path) -> None:
        self.folder = path.with_name(path.name + ".parts")

    def open(self, description: dict[str, Any]) -> None:
        manifest = self.folder / "collection.json"
        if manifest.exists():
            with reading(manifest, "a collection's description"):
                require_same(json.loads(manifest.read_text("utf-8")), description, self.folder)
            return
        make_folder(self.folder, "choose a writable folder")
        if any(not entry.name.endswith(".tmp") for entry in self.folder.iterdir()):
            raise InputError(f"{self.folder} holds other files; move it, or choose another path")
        with replacing(manifest) as temporary:
            temporary.write_text(json.dumps(description), "utf-8")

    def _file(self, index: int) -> Path:
        return self.folder / f"{index:06d}.done"

    def has(self, index: int) -> bool:
        return self._file(index).exists()

    def store(self, index: int, states: np.ndarray, signature: list[float]) -> None:
        header = {"signature": signature, "shape": states.shape}
        write_archive(self._file(index), FORMAT, VERSION, header, {"states": states})

    def read(self, index: int) -> tuple[np.ndarray, list[float] | None]:
        """The states, and the model's signature along them. Release 0.1 stored none."""
        header, members = read_archive(self._file(index), FORMAT, VERSION, NO_LIMIT)
        with reading(self._file(index), "a trajectory of this collection"):
            signature = header.get("signature")
            states = required(members, "states", *header.get("shape", (None, None)))
            return states, None if signature is None else [float(each) for each in signature]

    def remove(self) -> None:
        if (self.folder / "collection.json").exists():
            shutil.rmtree(self.folder)
