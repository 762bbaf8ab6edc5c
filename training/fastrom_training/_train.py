"""From snapshots to a manifold."""

import hashlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from fastrom import _checks
from fastrom._data.snapshots import Snapshots, require_snapshots
from fastrom._errors import DeviceError, InputError
from fastrom._files import PathLike
from fastrom._manifolds.manifold import Manifold

from ._architecture import Architecture
from ._conv import Convolutional
from ._export import as_array
from ._factored import Factored
from ._fit import VALIDATION_BATCH, Fit, Run, split, validation_loss
from ._recipe import Recipe, resolve
from ._verify import require_agreement, verify_decoder


def train(
    snapshots: Snapshots,
    dim: int,
    architecture: str = "conv",
    *,
    recipe: Recipe | str = "fast",
    seed: int = 0,
    time_budget: float | None = None,
    checkpoint: PathLike | None = None,
    device: str = "auto",
    progress: bool = True,
    **settings: Any,
) -> Manifold:
    """Train an autoencoder with `dim` latent coordinates, and export its decoder to ONNX.

    `architecture` is "conv" or "factored". `recipe` is "fast", "paper" or a `Recipe`, and
    `settings` change its fields. `time_budget` is in seconds of optimisation; the learning rate
    decays in time to meet it. An existing `checkpoint` is resumed.
    """
    snapshots, dim = require_snapshots(snapshots), _checks.integer(dim, "dim")
    _checks.choice(architecture, "architecture", ("conv", "factored"))
    run = _run(seed, device, time_budget, checkpoint, progress)
    recipe = resolve(recipe, architecture, len(snapshots._layout.grid or "x"), settings)
    build = Convolutional if architecture == "conv" else Factored
    with torch.random.fork_rng(devices=[]):  # Building layers draws from the global generator.
        learner = build(snapshots, dim, recipe)
    return _fit_and_export(learner, snapshots, dim, recipe, run)


def distill(
    manifold: Manifold,
    snapshots: Snapshots,
    *,
    recipe: Recipe | str = "fast",
    seed: int = 0,
    time_budget: float | None = None,
    checkpoint: PathLike | None = None,
    device: str = "auto",
    progress: bool = True,
    **settings: Any,
) -> Manifold:
    """A factored manifold with the latent coordinates of `manifold`, which can be hyper-reduced.

    The other arguments are those of `train`.
    """
    snapshots = require_snapshots(snapshots)
    if not isinstance(manifold, Manifold) or manifold._layout.conflicts_with(snapshots._layout):
        raise InputError(f"{manifold!r} is not a manifold of {snapshots!r}; pass its snapshots")
    run = _run(seed, device, time_budget, checkpoint, progress)
    recipe = resolve(recipe, "factored", 1, settings)
    codes = np.concatenate([manifold.encode(chunk) for _, chunk in snapshots._chunks()])
    codes = (codes - codes.mean(axis=0)) / np.maximum(codes.std(axis=0), 1e-30)
    with torch.random.fork_rng(devices=[]):
        learner = Factored(snapshots, manifold.dim, recipe, codes)
    return _fit_and_export(learner, snapshots, manifold.dim, recipe, run)


def _run(
    seed: int, device: str, time_budget: float | None, checkpoint: PathLike | None, progress: bool
) -> Run:
    _checks.choice(device, "device", ("auto", "cpu", "cuda"))
    on_gpu = device != "cpu" and torch.cuda.is_available()
    if device == "cuda" and not on_gpu:
        raise DeviceError(
            "device='cuda' needs a GPU, but PyTorch finds none; install a CUDA build of torch, "
            "or pass device='cpu' or device='auto'"
        )
    budget = None if time_budget is None else _checks.positive(time_budget, "time_budget")
    place = torch.device("cuda" if on_gpu else "cpu")
    return Run(_checks.integer(seed, "seed", minimum=0), place, budget, checkpoint, progress)


def _fit_and_export(
    learner: Architecture, snapshots: Snapshots, dim: int, recipe: Recipe, run: Run
) -> Manifold:
    network, everything = learner.network, np.arange(snapshots.n_snapshots)
    network.initialise(recipe.init, torch.Generator().manual_seed(run.seed))
    network.to(run.device)
    # Every trajectory starts with the zero snapshot. Any error there shifts whole solutions,
    # so one copy joins every batch.
    zeros = everything[:0] if snapshots.steady else snapshots._offsets[:-1]
    rows = split(np.setdiff1d(everything, zeros), recipe, run.seed)
    identity = {"snapshots": _fingerprint(snapshots), "dim": dim, "kind": type(learner).__name__}
    with torch.enable_grad():
        outcome = Fit(network, learner.errors, rows, zeros[:1], recipe, run, identity).optimise()
    learner.polish(np.union1d(rows[0], zeros), rows[1])
    report = {
        **{name: value for name, value in asdict(outcome).items() if name != "best_loss"},
        "validation_loss": validation_loss(learner.errors, rows[1]),
        "recipe": asdict(recipe),
        "seed": run.seed,
    }

    network.cpu()  # The comparison must not see a GPU's reduced precision.
    with torch.no_grad():
        parts = np.array_split(everything, -(-everything.size // VALIDATION_BATCH))
        latents = torch.cat([learner.encode(part) for part in parts])
    manifold = learner.export()
    probes = np.unique(np.linspace(0, everything[-1], 5).astype(int))
    verify_decoder(manifold, learner.decode, latents[probes])
    encoded = manifold.encode(snapshots._centred(probes))
    require_agreement("encoder", encoded, as_array(latents[probes]))
    return replace(manifold._covering(snapshots, as_array(latents)), training=report)


def _fingerprint(snapshots: Snapshots) -> str:
    rows = np.unique(np.linspace(0, snapshots.n_snapshots - 1, 16).astype(int))
    content = snapshots._read(rows).tobytes() + snapshots.lengths.tobytes()
    return hashlib.sha256(content).hexdigest()[:16]
