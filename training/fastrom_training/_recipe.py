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
# The fields that hold a positive integer, and those that hold a tuple of them.
COUNTS = ("steps", "epochs", "patience", "batch_size", "kernel_size", "modes", "fronts")
TUPLES = ("encoder_filters", "decoder_filters", "strides", "hidden")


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
            value = getattr(self, entry.name)
            is_unset = value is None and entry.default is None
            if not is_unset:
                object.__setattr__(self, entry.name, _checked(entry.name, value))
        if not 0 <= checks.number(self.validation_fraction, "validation_fraction") < 1:
            raise InputError(f"validation_fraction={self.validation_fraction} must be in [0, 1)")
        if self.kernel_size is not None and self.kernel_size % 2 == 0:
            raise InputError(f"kernel_size={self.kernel_size} must be odd, for half padding")
        depth = len(self.encoder_filters)
        n_strides = len(self.strides) if self.strides else depth
        if len(self.decoder_filters) != depth - 1 or n_strides != depth:
            raise InputError(
                f"encoder_filters={self.encoder_filters} needs {depth} strides and {depth - 1} "
                f"decoder_filters, got {self.strides} and {self.decoder_filters}"
            )


def _checked(name: str, value: Any) -> Any:
    """One field's value, in plain Python types. Raises InputError if it cannot be used."""
    if name in CHOICES:
        checks.choice(value, name, CHOICES[name])
    elif name in COUNTS:
        return checks.integer(value, name)
    elif name == "learning_rate":
        return checks.positive(value, name)
    elif name in TUPLES:
        if not isinstance(value, tuple | list):
            raise InputError(f"{name} must be a tuple of integers, got {value!r}")
        return tuple(checks.integer(entry, name) for entry in value)
    return value


def _paper_recipe(n_axes: int) -> Recipe:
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
    *,
    n_axes: int,
    changes: dict[str, Any],
) -> Recipe:
    """A recipe with `changes` applied and the architecture's defaults filled in."""
    if not isinstance(recipe, Recipe):
        is_paper = checks.choice(recipe, "recipe", ("fast", "paper")) == "paper"
        recipe = _paper_recipe(n_axes) if is_paper else Recipe()
    field_names = [entry.name for entry in fields(Recipe)]
    for name in changes:
        checks.choice(name, "training setting", field_names)
    if "steps" in changes:  # The recipe's epochs would override them.
        recipe = replace(recipe, epochs=None)
    recipe = replace(recipe, **changes)
    default_values = defaults(recipe, n_axes)
    unset = {name: value for name, value in default_values.items() if getattr(recipe, name) is None}
    return replace(recipe, **unset)
