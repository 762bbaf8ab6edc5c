"""Checkpoints as plain arrays and JSON. `torch.save` would be a pickle.

A checkpoint has three parts: the `identity` of its run, which is its data and its settings; its
`progress`; and named `groups` of tensors.
"""

import json
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastrom._formats.archive import read_archive, write_archive
from fastrom._support.errors import InputError
from fastrom._support.paths import PathLike

FORMAT = "fastrom-checkpoint"
VERSION = 1
ADDED_LATER = ("all snapshots", "targets")  # Release 0.1 did not record these.

Tensors = dict[str, Tensor]


def save(
    path: PathLike, identity: dict[str, Any], progress: dict[str, Any], groups: dict[str, Tensors]
) -> None:
    arrays: dict[str, np.ndarray | bytes] = {
        f"{group}/{name}": tensor.detach().cpu().numpy()
        for group, tensors in groups.items()
        for name, tensor in tensors.items()
    }
    write_archive(path, FORMAT, VERSION, {"identity": identity, "progress": progress}, arrays)


def load(path: PathLike, identity: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Tensors]]:
    """The progress and the groups. Raises InputError if they belong to another run."""
    header, arrays = read_archive(path, FORMAT, VERSION)
    _require_same_run(path, header, identity)
    groups: dict[str, Tensors] = {}
    for key, array in arrays.items():
        group, name = key.split("/", 1)
        groups.setdefault(group, {})[name] = torch.tensor(array)
    return header["progress"], groups


def _require_same_run(path: PathLike, header: dict[str, Any], identity: dict[str, Any]) -> None:
    """Compare `identity` with the one in a checkpoint's header."""
    saved = header["identity"]
    as_json = json.loads(json.dumps(identity))  # Its tuples become lists, as the saved ones did.
    for name, value in as_json.items():
        if name in ADDED_LATER and name not in saved:
            continue
        if saved.get(name) != value and not _may_change(name, header["progress"]):
            raise InputError(
                f"the checkpoint {path} was made with {name}={saved.get(name)!r}, "
                f"not {value!r}; use the same settings and snapshots, or another checkpoint path"
            )


def _may_change(name: str, progress: dict[str, Any]) -> bool:
    """Whether a setting may differ on resuming.

    A run may be made longer. Its learning rate may change until it has finished.
    """
    if name == "learning_rate":
        return not progress["stopped_by"]
    return name in ("steps", "epochs", "patience")
