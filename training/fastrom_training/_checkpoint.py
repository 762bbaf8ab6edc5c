"""Checkpoints as plain arrays and JSON. `torch.save` would be a pickle."""

import json
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastrom._formats.archive import read_archive, write_archive
from fastrom._support.errors import InputError
from fastrom._support.paths import PathLike

FORMAT, VERSION = "fastrom-checkpoint", 1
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
    header, arrays = read_archive(path, FORMAT, VERSION)
    for name, value in json.loads(json.dumps(identity)).items():
        earlier = header["identity"].get(name, value if name in ADDED_LATER else None)
        if earlier != value and not _only_helps_to_finish(name, header["progress"]):
            raise InputError(
                f"the checkpoint {path} was made with {name}={header['identity'].get(name)!r}, "
                f"not {value!r}; use the same settings and snapshots, or another checkpoint path"
            )
    groups: dict[str, Tensors] = {}
    for key, array in arrays.items():
        group, name = key.split("/", 1)
        groups.setdefault(group, {})[name] = torch.tensor(array)
    return header["progress"], groups


def _only_helps_to_finish(name: str, progress: dict[str, Any]) -> bool:
    """A run may be made longer. Its learning rate may change until it has finished."""
    return name in ("steps", "epochs", "patience") or (
        name == "learning_rate" and not progress["stopped_by"]
    )
