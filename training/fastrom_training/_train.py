"""Offline training: from snapshots to a manifold.

1. An `Architecture` computes the scaling from the snapshots, and builds its network.
2. A `Trainer` fits the weights by stochastic gradient descent.
3. The architecture exports the encoder and the decoder, which are then compared with torch.

Source: Lee and Carlberg, section 5 and its algorithm for offline training.
"""

import hashlib
import warnings
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from fastrom._manifolds.manifold import Manifold
from fastrom._manifolds.pod import Modes
from fastrom._manifolds.snapshots import Snapshots, require_snapshots
from fastrom._manifolds.time_parameter_coordinates import TimeParameterCoordinates
from fastrom._support import checks
from fastrom._support.errors import DeviceError, FastromWarning, InputError
from fastrom._support.paths import PathLike

from ._architectures import ARCHITECTURES
from ._architectures.base import Architecture
from ._architectures.coordinate import Pointwise
from ._architectures.factored import Factored
from ._export import as_array
from ._fit import (
    UNLIMITED,
    RunOptions,
    Trainer,
    evaluation_batches,
    split_at_random,
    validation_loss,
)
from ._linear_part import with_linear_part
from ._recipe import Recipe, resolve

VERIFIED_SNAPSHOTS = 5
HASH_LENGTH = 16  # hexadecimal digits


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
    linear_dim: int = 0,
    **settings: Any,
) -> Manifold:
    """Train an autoencoder, and export its decoder to ONNX.

    Parameters
    ----------
    snapshots : Snapshots
        The training data.
    dim : int
        The number of latent coordinates.
    architecture : str
        "conv", "factored" or "coordinate".
    recipe : str or Recipe
        "fast", "paper", or your own.
    seed : int
        Fixes the weights, the split and the batches.
    time_budget : float, optional
        Seconds of optimisation, all of which are used unless `steps` or `epochs` end the run
        sooner. The learning rate decays in time to meet it, so such a run is not exactly
        repeatable.
    checkpoint : path-like, optional
        A file written every 30 seconds. An existing one is resumed.
    device : str
        "auto", "cpu" or "cuda".
    progress : bool
        Whether to show a progress bar.
    linear_dim : int
        How many of the `dim` coordinates are the coefficients of linear modes. Use it for
        any beyond the number of parameters plus three.
    **settings
        Changes to the recipe's fields.

    Returns
    -------
    Manifold
        It runs without torch.

    Raises
    ------
    InputError
        If a setting cannot be used, or the checkpoint belongs to another run.
    FastromError
        If the loss stops being finite.
    """
    snapshots = require_snapshots(snapshots)
    dim = checks.integer(dim, "dim")
    network_dim = dim - checks.integer(linear_dim, "linear_dim", minimum=0)
    if network_dim < 1:
        raise InputError(f"linear_dim={linear_dim} leaves the network none of dim={dim}; lower it")
    architecture_class = ARCHITECTURES.choose(architecture)
    if linear_dim and not architecture_class.is_centred:
        raise InputError(f"architecture={architecture!r} has no linear part; leave out linear_dim")
    options = _checked_options(seed, time_budget, checkpoint, device=device, progress=progress)
    grid = snapshots.layout.grid
    n_axes = len(grid) if grid else 1
    recipe = _full_recipe(recipe, settings, architecture_class, options, n_axes)

    with torch.random.fork_rng(devices=[]):  # Building layers draws from the global generator.
        learner = architecture_class(snapshots, network_dim, recipe)
    manifold = _fit_and_export(learner, snapshots, network_dim, recipe, options)
    if linear_dim:
        return with_linear_part(manifold, snapshots, linear_dim)
    return manifold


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
    """A factored manifold with the latent coordinates of another, so that it can be sampled.

    Parameters
    ----------
    manifold : Manifold
        The one to imitate.
    snapshots : Snapshots
        Its training data.
    recipe, seed, time_budget, checkpoint, device, progress, **settings
        As in `train`.

    Returns
    -------
    Manifold
        With the architecture "factored".

    Raises
    ------
    InputError
        If the snapshots do not fit the manifold.
    """
    snapshots = require_snapshots(snapshots)
    if not isinstance(manifold, Manifold) or manifold.layout.conflicts_with(snapshots.layout):
        raise InputError(f"{manifold!r} is not a manifold of {snapshots!r}; pass its snapshots")
    options = _checked_options(seed, time_budget, checkpoint, device=device, progress=progress)
    recipe = _full_recipe(recipe, settings, Factored, options)

    latents = manifold.latents_of(snapshots)
    standardised = (latents - latents.mean(axis=0)) / np.maximum(latents.std(axis=0), 1e-30)
    with torch.random.fork_rng(devices=[]):
        learner = Factored(snapshots, manifold.dim, recipe, latents=standardised)
    targets = manifold.digest.hex()[:HASH_LENGTH]
    return _fit_and_export(learner, snapshots, manifold.dim, recipe, options, targets=targets)


def train_on_modes(
    snapshots: Snapshots,
    modes: Modes,
    dim: int,
    seed: int,
    time_budget: float,
    checkpoint: PathLike | None,
    settings: dict[str, Any],
) -> Manifold:
    """A factored manifold for `reduce`, which has decomposed the snapshots already."""
    options = _checked_options(seed, time_budget, checkpoint, device="auto", progress=False)
    recipe = _full_recipe("fast", settings, Factored, options)
    with torch.random.fork_rng(devices=[]):
        learner = Factored(snapshots, dim, recipe, modes=modes)
    return _fit_and_export(learner, snapshots, dim, recipe, options)


def train_on_positions(
    snapshots: Snapshots,
    scale: np.ndarray | None,
    seed: int,
    time_budget: float,
    checkpoint: PathLike | None,
) -> Manifold:
    """A coordinate manifold for `reduce`, which has its own validation runs."""
    options = _checked_options(seed, time_budget, checkpoint, device="auto", progress=False)
    dim = TimeParameterCoordinates.of(snapshots).dim
    recipe = _full_recipe("fast", {"validation_fraction": 0.02}, Pointwise, options)
    with (
        torch.random.fork_rng(devices=[]),
        warnings.catch_warnings(action="ignore", category=FastromWarning),
    ):
        learner = Pointwise(snapshots, dim, recipe, scale)
        return _fit_and_export(learner, snapshots, dim, recipe, options)


def _checked_options(
    seed: int,
    time_budget: float | None,
    checkpoint: PathLike | None,
    *,
    device: str,
    progress: bool,
) -> RunOptions:
    """Check these arguments of `train`, and choose the device."""
    checks.choice(device, "device", ("auto", "cpu", "cuda"))
    on_gpu = device != "cpu" and torch.cuda.is_available()
    if device == "cuda" and not on_gpu:
        raise DeviceError(
            "device='cuda' needs a GPU, but PyTorch finds none; install a CUDA build of torch, "
            "or pass device='cpu' or device='auto'"
        )
    if time_budget is not None:
        time_budget = checks.positive(time_budget, "time_budget")
    return RunOptions(
        seed=checks.integer(seed, "seed", minimum=0),
        device=torch.device("cuda" if on_gpu else "cpu"),
        time_budget=time_budget,
        checkpoint=checkpoint,
        progress=progress,
    )


def _full_recipe(
    recipe: Recipe | str,
    settings: dict[str, Any],
    architecture: type[Architecture],
    options: RunOptions,
    n_axes: int = 1,
) -> Recipe:
    """`recipe` with the caller's `settings` and the architecture's defaults.

    The "fast" one uses all of a time budget, unless the settings give its length.
    """
    has_length = "steps" in settings or "epochs" in settings
    if recipe == "fast" and options.time_budget is not None and not has_length:
        settings = settings | {"steps": UNLIMITED}
    return resolve(recipe, architecture.defaults, n_axes=n_axes, changes=settings)


def _fit_and_export(
    learner: Architecture,
    snapshots: Snapshots,
    dim: int,
    recipe: Recipe,
    options: RunOptions,
    *,
    targets: str = "own",
) -> Manifold:
    """Train the network of `learner` from its first weights, and return its manifold.

    `targets` tells a checkpoint where the latent states come from, if they are given.
    """
    network = learner.network
    network.initialise(recipe.init, torch.Generator().manual_seed(options.seed))
    network.to(options.device)

    # Every centred trajectory starts with the zero snapshot. Any error there shifts whole
    # solutions (section 4.3), so one copy joins every batch.
    zero_rows = np.empty(0, dtype=int)
    if learner.is_centred and not snapshots.steady:
        zero_rows = snapshots.offsets[:-1]
    other_rows = np.setdiff1d(np.arange(snapshots.n_snapshots), zero_rows)
    split = split_at_random(other_rows, recipe, options.seed)

    identity = {"snapshots": _quick_hash(snapshots), "dim": dim, "kind": type(learner).__name__}
    if options.checkpoint is not None:
        identity["all snapshots"] = _full_hash(snapshots)
        identity["targets"] = targets
    with torch.enable_grad():
        trainer = Trainer(
            network,
            learner.errors,
            split=split,
            rows_in_every_batch=zero_rows[:1],
            recipe=recipe,
            options=options,
            identity=identity,
        )
        progress = trainer.optimise()
    del trainer  # The optimiser's state is several times the size of the network.
    learner.polish(np.union1d(split.training, zero_rows), split.validation)

    report = asdict(progress)
    del report["best_loss"]  # Polishing may have lowered it.
    report["validation_loss"] = validation_loss(learner.errors, split.validation)
    report["recipe"] = asdict(recipe)
    report["seed"] = options.seed
    return replace(_verified_export(learner, snapshots), training=report)


def _verified_export(learner: Architecture, snapshots: Snapshots) -> Manifold:
    """The manifold in ONNX, compared with torch, and with its trained range."""
    learner.network.cpu()  # The comparison must not see a GPU's reduced precision.
    with torch.no_grad():
        batches = evaluation_batches(np.arange(snapshots.n_snapshots))
        latents = torch.cat([learner.encode(batch) for batch in batches])
    manifold = learner.export()
    rows = _evenly_spaced_rows(snapshots, VERIFIED_SNAPSHOTS)
    learner.verify(manifold, rows, latents[rows])
    return manifold.covering(snapshots, as_array(latents))


def _evenly_spaced_rows(snapshots: Snapshots, count: int) -> np.ndarray:
    return np.unique(np.linspace(0, snapshots.n_snapshots - 1, count).astype(int))


def _quick_hash(snapshots: Snapshots) -> str:
    """A hash of a few snapshots and of the runs' lengths."""
    rows = _evenly_spaced_rows(snapshots, 16)
    content = snapshots.read(rows).tobytes() + snapshots.lengths.tobytes()
    return hashlib.sha256(content).hexdigest()[:HASH_LENGTH]


def _full_hash(snapshots: Snapshots) -> str:
    """A hash of every snapshot, of the layout, and of whether they are steady."""
    layout = repr(tuple(snapshots.layout.as_json().values())[:4])
    digest = hashlib.sha256(repr((layout, snapshots.steady)).encode())
    for span in snapshots.spans():
        digest.update(np.ascontiguousarray(snapshots.read(span)).data)
    return digest.hexdigest()[:HASH_LENGTH]
