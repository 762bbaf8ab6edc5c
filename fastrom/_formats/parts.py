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

FORMAT = "fastrom-part"
VERSION = 1
NO_SIZE_LIMIT = 2**62  # A trajectory is as large as the solve that wrote it.
FINGERPRINTS = "model behaviour"  # the entry of a description that may differ by round-off


def describe(
    request: SolveRequest, model: Model, mus: np.ndarray, signals: list[Signal], dtype: str
) -> dict[str, Any]:
    """What must stay the same for a collection to be resumed, as it reads back from JSON.

    The keys are saved, and an error quotes the one that differs.
    """
    grid = request.grid
    name = repr(model) if isinstance(model, CompiledModel) else type(model).__name__
    time = 0.0 if grid.steady else grid.times.mean()
    first_middle_last = mus[[0, len(mus) // 2, -1]]
    atol = request.accuracy.atol
    description = {
        "model": name,
        FINGERPRINTS: [fingerprint(model, mu, time) for mu in first_middle_last],
        "time grid": [grid.times.astype(str).tolist(), scheme_to_json(grid.scheme)],
        "choice of kept steps": np.asarray(request.kept_steps).tolist(),
        "list of parameters": mus.tolist(),
        "tolerance": request.accuracy.tolerance,
        "atol": None if atol is None else checks.vector(atol, "atol").tolist(),
        "dtype": dtype,
        "set of inputs": _digest(signals) if model.n_inputs else None,
    }
    return json.loads(json.dumps(description))


def _digest(signals: list[Signal]) -> str:
    values = np.array([signal.values for signal in signals])
    return hashlib.sha256(values.tobytes()).hexdigest()[:16]


def require_same(saved: Any, wanted: dict[str, Any], path: Path) -> None:
    """Refuse to resume the collection at `path` unless its saved description is the wanted one."""
    for key, value in wanted.items():
        if not isinstance(saved, dict) or not _entries_agree(key, saved.get(key), value):
            raise another_collection(path, key)


def another_collection(path: Path, key: str) -> InputError:
    """The error for a collection that differs in the entry `key` of its description."""
    return InputError(
        f"{path} holds a collection with a different {key}, so it cannot be resumed; "
        "restore the earlier settings, choose another path, or delete it"
    )


def _entries_agree(key: str, saved: Any, wanted: Any) -> bool:
    if key != FINGERPRINTS:
        return saved == wanted
    try:
        return all(agree(old, new) for old, new in zip(saved, wanted, strict=True))
    except (TypeError, ValueError):  # It is not a list of fingerprints.
        return False


class Parts:
    """The finished trajectories of the collection that will be saved at `path`, by their indices.

    Their folder is beside that path, and also holds the collection's description.
    """

    def __init__(self, path: Path) -> None:
        self.folder = path.with_name(path.name + ".parts")
        self._manifest = self.folder / "collection.json"

    def open(self, description: dict[str, Any]) -> None:
        """Start the folder, or check that the existing one is of the same collection."""
        if self._manifest.exists():
            with reading(self._manifest, "a collection's description"):
                saved = json.loads(self._manifest.read_text("utf-8"))
                require_same(saved, description, self.folder)
            return
        make_folder(self.folder, "choose a writable folder")
        # A process that was killed as it wrote the description leaves a .tmp file.
        if any(not entry.name.endswith(".tmp") for entry in self.folder.iterdir()):
            raise InputError(f"{self.folder} holds other files; move it, or choose another path")
        with replacing(self._manifest) as temporary:
            temporary.write_text(json.dumps(description), "utf-8")

    def has(self, index: int) -> bool:
        return self._file(index).exists()

    def store(self, index: int, states: np.ndarray, signature: list[float]) -> None:
        """Keep a trajectory's states, (time, unknown), and the model's signature along them."""
        header = {"signature": signature, "shape": states.shape}
        write_archive(self._file(index), FORMAT, VERSION, header, {"states": states})

    def read(self, index: int) -> tuple[np.ndarray, list[float] | None]:
        """The states, and the model's signature along them. Release 0.1 stored no signature."""
        header, members = read_archive(self._file(index), FORMAT, VERSION, NO_SIZE_LIMIT)
        with reading(self._file(index), "a trajectory of this collection"):
            shape = header.get("shape", (None, None))
            states = required(members, "states", *shape)
            signature = header.get("signature")
            if signature is not None:
                signature = [float(number) for number in signature]
            return states, signature

    def remove(self) -> None:
        """Delete the folder, but only if it is a collection's."""
        if self._manifest.exists():
            shutil.rmtree(self.folder)

    def _file(self, index: int) -> Path:
        return self.folder / f"{index:06d}.done"
