"""The settings of a training run."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

from fastrom._support import checks
from fastrom._support.errors import InputError

CHOICES = {
    "optimizer": ("soap", "adam"),
    "schedule": ("decay", "constant"),
    "loss": ("rms", "mse"),
    "init": ("xavier", "he"),
    "activation": ("elu", "tanh", "silu"),
    "dtype": ("float32", "float64"),
}
COUNTS = ("steps", "epochs", "patience", "batch_size", "kernel_size", "modes", "fronts")
WIDTHS = ("encoder_filters", "decoder_filters", "strides", "hidden")


@dataclass(frozen=True)
class Recipe:
    """How to train. None stands for a default that depends on the architecture or the data.

    Parameters
    ----------
    optimizer : str
        "soap" or "adam".
    learning_rate : float, optional
        The largest.
    schedule : str
        "decay" or "constant".
    loss : str
        "rms" or "mse".
    init : str
        "xavier" or "he".
    batch_size : int, optional
        Snapshots per step.
    steps : int
        Optimisation steps.
    epochs : int, optional
        Replaces `steps`.
    patience : int, optional
        Stop after this many epochs without a better validation loss.
    validation_fraction : float
        The share of snapshots held out.
    activation : str, optional
        "elu", "tanh" or "silu".
    dtype : str
        Of the exported decoder: "float32", or "float64" for a lower noise floor.
    hidden : tuple of int, optional
        The widths of the decoder's dense layers.
    encoder_filters, decoder_filters, kernel_size, strides
        For "conv". The decoder has one more layer, with a filter per channel.
    linear_latent : bool
        For "conv": no activation after the encoder's last layer.
    modes : int, optional
        For "factored": the columns of the basis.
    fronts : int, optional
        For "coordinate": the moving fronts that its first layer has.

    Raises
    ------
    InputError
        If an argument cannot be used.
    """

    optimizer: str = "soap"
    learning_rate: float | None = None
    schedule: str = "decay"
    loss: str = "rms"
    init: str = "xavier"
    batch_size: int | None = None
    steps: int = 10_000
    epochs: int | None = None
    patience: int | None = None
    validation_fraction: float = 0.1
    activation: str | None = None
    dtype: str = "float32"
    hidden: tuple[int, ...] | None = None
    # "conv" only
    encoder_filters: tuple[int, ...] = (8, 16, 32, 64)
    decoder_filters: tuple[int, ...] = (32, 16, 8)
    kernel_size: int | None = None
    strides: tuple[int, ...] | None = None
    linear_latent: bool = True
    # "factored" only
    modes: int | None = None
    # "coordinate" only
    fronts: int | None = None

    def __post_init__(self) -> None:
        for entry in fields(self):
            name, value = entry.name, getattr(self, entry.name)
            if value is None and entry.default is None:
                continue
            if name in CHOICES:
                checks.choice(value, name, CHOICES[name])
            elif name in COUNTS:
                object.__setattr__(self, name, checks.integer(value, name))
            elif name == "learning_rate":
                object.__setattr__(self, name, checks.positive(value, name))
            elif name in WIDTHS:
                if not isinstance(value, tuple | list):
                    raise InputError(f"{name} must be a tuple of integers, got {value!r}")
                object.__setattr__(self, name, tuple(checks.integer(n, name) for n in value))
        if not 0 <= checks.number(self.validation_fraction, "validation_fraction") < 1:
            raise InputError(f"validation_fraction={self.validation_fraction} must be in [0, 1)")
        if self.kernel_size is not None and self.kernel_size % 2 == 0:
            raise InputError(f"kernel_size={self.kernel_size} must be odd, for half padding")
        depth = len(self.encoder_filters)
        if len(self.decoder_filters) != depth - 1 or len(self.strides or range(depth)) != depth:
            raise InputError(
                f"encoder_filters={self.encoder_filters} needs {depth} strides and {depth - 1} "
                f"decoder_filters, got {self.strides} and {self.decoder_filters}"
            )


def _paper(n_axes: int) -> Recipe:
    """The paper's settings for Burgers in one dimension, and for the flame in more."""
    return Recipe(
        optimizer="adam",
        learning_rate=1e-4,
        schedule="constant",
        loss="mse",
        init="xavier" if n_axes == 1 else "he",
        batch_size=20,
        epochs=1000 if n_axes == 1 else 5000,
        patience=100 if n_axes == 1 else 500,
        decoder_filters=(64, 32, 16),
        linear_latent=False,
    )


def resolve(
    recipe: Recipe | str,
    defaults: Callable[[Recipe, int], dict[str, Any]],
    n_axes: int,
    changes: dict[str, Any],
) -> Recipe:
    """A recipe with `changes` applied and the architecture's defaults filled in."""
    if not isinstance(recipe, Recipe):
        is_paper = checks.choice(recipe, "recipe", ("fast", "paper")) == "paper"
        recipe = _paper(n_axes) if is_paper else Recipe()
    for name in changes:
        checks.choice(name, "training setting", [entry.name for entry in fields(Recipe)])
    if "steps" in changes:
        recipe = replace(recipe, epochs=None)
    recipe = replace(recipe, **changes)
    unset = {k: v for k, v in defaults(recipe, n_axes).items() if getattr(recipe, k) is None}
    return replace(recipe, **unset)
