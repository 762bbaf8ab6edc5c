"""What a manifold's training covered, and whether a solve stayed inside it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Minor POD coordinates overshoot by a tenth of their range even at training parameters.
LATENT_MARGIN = 0.2
# A new signal of the same kind peaks a little higher than those of training.
INPUT_MARGIN = 0.05
# And it excites the minor coordinates in combinations that no few signals cover.
DRIVEN_MARGIN = 1.0


@dataclass(frozen=True)
class Coverage:
    latent_box: np.ndarray  # (2, dim): lowest and highest
    time_span: np.ndarray | None
    parameters: np.ndarray | None
    steady_latents: np.ndarray | None  # one per steady solution
    input_box: np.ndarray | None = None
    bounds: np.ndarray | None = None  # that the parameters were drawn from

    @cached_property
    def parameter_box(self) -> np.ndarray | None:
        if self.parameters is None or self.bounds is not None:
            return self.bounds
        return np.array([self.parameters.min(axis=0), self.parameters.max(axis=0)])

    def steady_guess(self, mu: np.ndarray) -> np.ndarray:
        """The latent state of the nearest training parameter."""
        assert self.steady_latents is not None
        if self.parameters is None or self.parameters.shape[1] != mu.size:
            return self.steady_latents.mean(axis=0)
        widths = np.ptp(self.parameters, axis=0)
        offsets = (self.parameters - mu) / np.where(widths > 0, widths, 1.0)
        return self.steady_latents[np.argmin((offsets**2).sum(axis=1))]

    def departures(
        self, mu: np.ndarray, latent_box: np.ndarray, input_box: np.ndarray
    ) -> dict[str, str]:
        """A sentence, perhaps empty, on each of "parameter", "input" and "latent"."""
        found, box = {}, self.parameter_box
        if box is not None and box.shape[1] != mu.size:
            found["parameter"] = (
                f"mu has {mu.size} entries, but the model was trained with {box.shape[1]}"
            )
        elif box is not None:
            found["parameter"] = outside("mu[{}]", mu, mu, box, 1e-9)
        found["latent"] = outside(
            "latent[{}]",
            latent_box[0],
            latent_box[1],
            self.latent_box,
            LATENT_MARGIN if self.input_box is None else DRIVEN_MARGIN,
        )
        if self.input_box is not None and self.input_box.shape == input_box.shape:
            found["input"] = outside(
                "u[{}]", input_box[0], input_box[1], self.input_box, INPUT_MARGIN
            )
        return found


def outside(name: str, low: np.ndarray, high: np.ndarray, box: np.ndarray, margin: float) -> str:
    # Plain floats: these few numbers are checked after every solve of a batch.
    ranges = zip(low.tolist(), high.tolist(), *box.tolist(), strict=True)
    for i, (smallest, largest, first, last) in enumerate(ranges):
        slack = margin * (last - first)
        if smallest < first - slack or largest > last + slack:
            value = smallest if smallest < first - slack else largest
            return f"{name.format(i)} reaches {value:g}, outside the trained [{first:g}, {last:g}]"
    return ""
