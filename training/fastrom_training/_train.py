"""From snapshots to a manifold."""

import hashlib
import warnings
from collections.abc import Iterable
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
from ._fit import UNLIMITED, VALIDATION_BATCH, Fit, Run, split, validation_loss
from ._linear_part import with_linear_part
from ._recipe import Recipe, resolve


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
    snapshots, dim = require_snapshots(snapshots), checks.integer(dim, "dim")
    core = dim - checks.integer(linear_dim, "linear_dim", minimum=0)
    if core < 1:
        raise InputError(f"linear_dim={linear_dim} leaves the network none of dim={dim}; lower it")
    build = ARCHITECTURES.choose(architecture)
    if linear_dim and not build.is_centred:
        raise InputError(f"architecture={architecture!r} has no linear part; leave out linear_dim")
    run = _run(seed, device, time_budget, checkpoint, progress)
    settings = _filling_the_budget(recipe, run, settings)
    recipe = resolve(recipe, build.defaults, len(snapshots.layout.grid or "x"), settings)
    with torch.random.fork_rng(devices=[]):  # Building layers draws from the global generator.
        learner = build(snapshots, core, recipe)
    manifold = _fit_and_export(learner, snapshots, core, recipe, run)
    return with_linear_part(manifold, snapshots, linear_dim) if linear_dim else manifold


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
    run = _run(seed, device, time_budget, checkpoint, progress)
    settings = _filling_the_budget(recipe, run, settings)
    recipe = resolve(recipe, Factored.defaults, 1, settings)
    codes = manifold.latents_of(snapshots)
    codes = (codes - codes.mean(axis=0)) / np.maximum(codes.std(axis=0), 1e-30)
    with torch.random.fork_rng(devices=[]):
        learner = Factored(snapshots, manifold.dim, recipe, codes)
    return _fit_and_export(
        learner, snapshots, manifold.dim, recipe, run, manifold.digest.hex()[:16]
    )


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
    run = _run(seed, "auto", time_budget, checkpoint, False)
    recipe = resolve("fast", Factored.defaults, 1, _filling_the_budget("fast", run, settings))
    with torch.random.fork_rng(devices=[]):
        learner = Factored(snapshots, dim, recipe, modes=modes)
    return _fit_and_export(learner, snapshots, dim, recipe, run)


def train_on_positions(
    snapshots: Snapshots,
    scale: np.ndarray | None,
    seed: int,
    time_budget: float,
    checkpoint: PathLike | None,
) -> Manifold:
    """A coordinate manifold for `reduce`, which has its own validation runs."""
    run, dim = (
        _run(seed, "auto", time_budget, checkpoint, False),
        TimeParameterCoordinates.of(snapshots).dim,
    )
    recipe = resolve(
        "fast",
        Pointwise.defaults,
        1,
        _filling_the_budget("fast", run, {"validation_fraction": 0.02}),
    )
    with (
        torch.random.fork_rng(devices=[]),
        warnings.catch_warnings(action="ignore", category=FastromWarning),
    ):
        return _fit_and_export(
            Pointwise(snapshots, dim, recipe, scale), snapshots, dim, recipe, run
        )


def _filling_the_budget(recipe: Recipe | str, run: Run, settings: dict[str, Any]) -> dict[str, Any]:
    is_open = (
        recipe == "fast" and run.time_budget is not None and not {"steps", "epochs"} & set(settings)
    )
    return settings | {"steps": UNLIMITED} if is_open else settings


def _run(
    seed: int, device: str, time_budget: float | None, checkpoint: PathLike | None, progress: bool
) -> Run:
    checks.choice(device, "device", ("auto", "cpu", "cuda"))
    on_gpu = device != "cpu" and torch.cuda.is_available()
    if device == "cuda" and not on_gpu:
        raise DeviceError(
            "device='cuda' needs a GPU, but PyTorch finds none; install a CUDA build of torch, "
            "or pass device='cpu' or device='auto'"
        )
    budget = None if time_budget is None else checks.positive(time_budget, "time_budget")
    place = torch.device("cuda" if on_gpu else "cpu")
    return Run(checks.integer(seed, "seed", minimum=0), place, budget, checkpoint, progress)


def _fit_and_export(
    learner: Architecture,
    snapshots: Snapshots,
    dim: int,
    recipe: Recipe,
    run: Run,
    targets: str = "own",
) -> Manifold:
    network, everything = learner.network, np.arange(snapshots.n_snapshots)
    network.initialise(recipe.init, torch.Generator().manual_seed(run.seed))
    network.to(run.device)
    # Every trajectory starts with the zero snapshot. Any error there shifts whole solutions,
    # so one copy joins every batch.
    zeros = everything[:0] if snapshots.steady or not learner.is_centred else snapshots.offsets[:-1]
    rows = split(np.setdiff1d(everything, zeros), recipe, run.seed)
    identity = {"snapshots": _fingerprint(snapshots), "dim": dim, "kind": type(learner).__name__}
    if run.checkpoint is not None:
        identity["all snapshots"] = _digest(
            (snapshots.read(span) for span in snapshots.spans()),
            repr(tuple(snapshots.layout.as_json().values())[:4]),
            snapshots.steady,
        )
        identity["targets"] = targets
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
    learner.verify(manifold, probes, latents[probes])
    return replace(manifold.covering(snapshots, as_array(latents)), training=report)


def _fingerprint(snapshots: Snapshots) -> str:
    rows = np.unique(np.linspace(0, snapshots.n_snapshots - 1, 16).astype(int))
    content = snapshots.read(rows).tobytes() + snapshots.lengths.tobytes()
    return hashlib.sha256(content).hexdigest()[:16]


def _digest(blocks: Iterable[np.ndarray], *more: object) -> str:
    digest = hashlib.sha256(repr(more).encode())
    for block in blocks:
        digest.update(np.ascontiguousarray(block).data)
    return digest.hexdigest()[:16]
