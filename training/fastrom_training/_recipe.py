"""The settings of a training run."""

from dataclasses import dataclass, fields, replace
from typing import Any

from fastrom import _checks
from fastrom._errors import InputError

CHOICES = {
    "optimizer": ("soap", "adam"),
    "schedule": ("decay", "constant"),
    "loss": ("rms", "mse"),
    "init": ("xavier", "he"),
    "activation": ("elu", "tanh", "silu"),
    "dtype": ("float32", "float64"),
}
COUNTS = ("steps", "epochs", "patience", "batch_size", "kernel_size", "modes")
WIDTHS = ("encoder_filters", "decoder_filters", "strides", "hidden")


@dataclass(frozen=True)
class Recipe:
    """How to train. None stands for a default that depends on the architecture or the data."""

    optimizer: str = "soap"
    learning_rate: float | None = None
    schedule: str = "decay"
    loss: str = "rms"
    init: str = "xavier"
    batch_size: int | None = None
    steps: int = 10_000
    epochs: int | None = None  # replaces `steps`
    patience: int | None = None  # epochs without a better validation loss
    validation_fraction: float = 0.1
    activation: str | None = None
    dtype: str = "float32"  # of the exported decoder
    hidden: tuple[int, ...] | None = None  # the decoder's dense layers
    # "conv" only
    encoder_filters: tuple[int, ...] = (8, 16, 32, 64)
    decoder_filters: tuple[int, ...] = (32, 16, 8)  # a last layer has one per channel
    kernel_size: int | None = None
    strides: tuple[int, ...] | None = None
    linear_latent: bool = True
    # "factored" only
    modes: int | None = None

    def __post_init__(self) -> None:
        for entry in fields(self):
            name, value = entry.name, getattr(self, entry.name)
            if value is None and entry.default is None:
                continue
            if name in CHOICES:
                _checks.choice(value, name, CHOICES[name])
            elif name in COUNTS:
                object.__setattr__(self, name, _checks.integer(value, name))
            elif name == "learning_rate":
                object.__setattr__(self, name, _checks.positive(value, name))
            elif name in WIDTHS:
                if not isinstance(value, tuple | list):
                    raise InputError(f"{name} must be a tuple of integers, got {value!r}")
                object.__setattr__(self, name, tuple(_checks.integer(n, name) for n in value))
        if not 0 <= _checks.number(self.validation_fraction, "validation_fraction") < 1:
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
    recipe: Recipe | str, architecture: str, n_axes: int, changes: dict[str, Any]
) -> Recipe:
    """A recipe with `changes` applied and the architecture's defaults filled in."""
    if not isinstance(recipe, Recipe):
        is_paper = _checks.choice(recipe, "recipe", ("fast", "paper")) == "paper"
        recipe = _paper(n_axes) if is_paper else Recipe()
    for name in changes:
        _checks.choice(name, "training setting", [entry.name for entry in fields(Recipe)])
    if "steps" in changes:
        recipe = replace(recipe, epochs=None)
    recipe = replace(recipe, **changes)
    depth = len(recipe.encoder_filters)
    defaults: dict[str, Any] = {"learning_rate": 8e-3, "batch_size": 256, "activation": "tanh"}
    if architecture == "conv":
        defaults = {
            "learning_rate": 3e-3,
            "batch_size": 32,
            "activation": "elu",
            "hidden": (),
            "kernel_size": {1: 25, 2: 5, 3: 3}[n_axes],
            "strides": (2,) + (4 if n_axes == 1 else 2,) * (depth - 1),
        }
    return replace(recipe, **{k: v for k, v in defaults.items() if getattr(recipe, k) is None})
