"""What a manifold's training covered, and whether a solve stayed inside it.

A box is an array (2, n): the lowest and the highest value of each of n quantities.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .snapshots import Snapshots

# A solve may leave a trained range by these shares of its width, without a warning.
PARAMETER_MARGIN = 1e-9
# Minor POD coordinates overshoot by a tenth of their range even at training parameters.
LATENT_MARGIN = 0.2
# A new signal of the same kind peaks a little higher than those of training.
INPUT_MARGIN = 0.05
# And it excites the minor coordinates in combinations that no few signals cover.
DRIVEN_MARGIN = 1.0


@dataclass(frozen=True)
class Coverage:
    """The trained ranges of the latent coordinates, the time, the parameters and the inputs."""

    latent_box: np.ndarray
    time_span: np.ndarray | None  # the first and the last time
    parameters: np.ndarray | None  # (run, parameter)
    steady_latents: np.ndarray | None  # (run, dim), if the runs are steady solutions
    input_box: np.ndarray | None = None
    bounds: np.ndarray | None = None  # the box that the parameters were drawn from

    @staticmethod
    def of(snapshots: Snapshots, latents: np.ndarray) -> "Coverage":
        """The ranges of the snapshots, whose latent states are `latents`, (snapshot, dim)."""
        time_span = None
        if snapshots.times is not None and not snapshots.steady:
            time_span = np.array([snapshots.times.min(), snapshots.times.max()])
        return Coverage(
            latent_box=np.array([latents.min(axis=0), latents.max(axis=0)], dtype=float),
            time_span=time_span,
            parameters=snapshots.parameters,
            steady_latents=latents.astype(float) if snapshots.steady else None,
            input_box=snapshots.input_box,
        )

    @cached_property
    def parameter_box(self) -> np.ndarray | None:
        """The bounds if they are known, or else the box around the training parameters."""
        if self.parameters is None or self.bounds is not None:
            return self.bounds
        return np.array([self.parameters.min(axis=0), self.parameters.max(axis=0)])

    def steady_guess(self, mu: np.ndarray) -> np.ndarray:
        """The latent state at the nearest training parameter, or failing that their mean."""
        assert self.steady_latents is not None
        if self.parameters is None or self.parameters.shape[1] != mu.size:
            return self.steady_latents.mean(axis=0)
        widths = np.ptp(self.parameters, axis=0)
        offsets = (self.parameters - mu) / np.where(widths > 0, widths, 1.0)
        return self.steady_latents[np.argmin((offsets**2).sum(axis=1))]

    def departures(
        self, mu: np.ndarray, latent_box: np.ndarray, input_box: np.ndarray
    ) -> dict[str, str]:
        """Warnings on where a solve, which spanned these boxes, left the trained ranges.

        The keys are among "parameter", "latent" and "input". A warning may be empty.
        """
        warnings = {}
        box = self.parameter_box
        if box is not None and box.shape[1] != mu.size:
            warnings["parameter"] = (
                f"mu has {mu.size} entries, but the model was trained with {box.shape[1]}"
            )
        elif box is not None:
            warnings["parameter"] = range_warning("mu[{}]", mu, mu, box, PARAMETER_MARGIN)

        margin = LATENT_MARGIN if self.input_box is None else DRIVEN_MARGIN
        warnings["latent"] = range_warning(
            "latent[{}]", latent_box[0], latent_box[1], self.latent_box, margin
        )
        if self.input_box is not None and self.input_box.shape == input_box.shape:
            warnings["input"] = range_warning(
                "u[{}]", input_box[0], input_box[1], self.input_box, INPUT_MARGIN
            )
        return warnings


def range_warning(
    name: str, low: np.ndarray, high: np.ndarray, box: np.ndarray, margin: float
) -> str:
    """A warning on the first quantity whose range, `low` to `high`, leaves `box`; or "".

    `margin` is a share of the box's width. `name` is formatted with the quantity's index.
    """
    # Plain floats: these few numbers are checked after every solve of a batch.
    ranges = zip(low.tolist(), high.tolist(), *box.tolist(), strict=True)
    for i, (smallest, largest, lower, upper) in enumerate(ranges):
        slack = margin * (upper - lower)
        if smallest < lower - slack:
            value = smallest
        elif largest > upper + slack:
            value = largest
        else:
            continue
        return f"{name.format(i)} reaches {value:g}, outside the trained [{lower:g}, {upper:g}]"
    return ""
