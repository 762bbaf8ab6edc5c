"""The optimisation loop: minibatches, validation, early stopping and checkpoints.

    minimise over the weights:  the mean over snapshots x of |x - decoder(encoder(x))|^2

The differences are an architecture's scaled `errors`. The recipe's loss "mse" is this one, and
"rms" is its square root.

Source: Lee and Carlberg, section 5.3 and the appendix on stochastic gradient descent.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fastrom._support.errors import FastromWarning, InputError, NumericalError
from fastrom._support.paths import PathLike, as_path
from fastrom._support.progress import progress_bar

from . import _checkpoint
from ._networks import Network
from ._recipe import Recipe
from ._soap import Soap

SECONDS_PER_CHECKPOINT = 30.0
UNLIMITED = 10**9  # steps, where only the time budget ends a run
WARM_UP = 0.02  # the share of a run over which the learning rate rises
EVALUATION_BATCH = 256  # snapshots at once, where no gradient is needed

# The reconstruction errors of the snapshots at some rising row numbers.
Errors = Callable[[np.ndarray], Tensor]


@dataclass(frozen=True)
class RunOptions:
    """What a caller chooses besides the recipe."""

    seed: int
    device: torch.device
    time_budget: float | None
    checkpoint: PathLike | None
    progress: bool


@dataclass
class Progress:
    """How far a run has come. Checkpoints and reports hold these fields by name."""

    step: int = 0
    seconds: float = 0.0
    best_step: int = 0
    best_loss: float = math.inf
    stopped_by: str = ""
    history: list[tuple[int, float]] = field(default_factory=list)  # (step, validation loss)


class Split(NamedTuple):
    """The rising rows of the training snapshots, and those of the validation snapshots."""

    training: np.ndarray
    validation: np.ndarray


def split_at_random(rows: np.ndarray, recipe: Recipe, seed: int) -> Split:
    """Hold out the recipe's share of `rows`. If that is none, all of them serve both purposes."""
    n_held = int(recipe.validation_fraction * rows.size)
    if n_held == 0:
        if recipe.validation_fraction > 0:
            warnings.warn(
                f"{rows.size} snapshots are too few for a validation split of "
                f"{recipe.validation_fraction}, so the best weights are chosen on the training "
                "set; collect more, or pass validation_fraction=0",
                FastromWarning,
                stacklevel=4,
            )
        return Split(training=rows, validation=rows)
    shuffled = np.random.default_rng(seed).permutation(rows)
    return Split(training=np.sort(shuffled[n_held:]), validation=np.sort(shuffled[:n_held]))


def evaluation_batches(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, math.ceil(rows.size / EVALUATION_BATCH))


@torch.no_grad()
def validation_loss(errors: Errors, rows: np.ndarray) -> float:
    """The root-mean-square error of some snapshots."""
    batches = evaluation_batches(rows)
    total = sum(float(errors(batch).square().mean()) * batch.size for batch in batches)
    return math.sqrt(total / rows.size)


class Trainer:
    """One run of stochastic gradient descent on a network.

    `rows_in_every_batch` join each minibatch. `identity` tells this run's data from any other's,
    for its checkpoint.
    """

    def __init__(
        self,
        network: Network,
        errors: Errors,
        *,
        split: Split,
        rows_in_every_batch: np.ndarray,
        recipe: Recipe,
        options: RunOptions,
        identity: dict[str, Any],
    ) -> None:
        assert recipe.batch_size
        self.network = network
        self.errors = errors
        self.split = split
        self.rows_in_every_batch = rows_in_every_batch
        self.recipe = recipe
        self.options = options
        self.identity = {**identity, **asdict(recipe), "seed": options.seed}

        self.steps_per_epoch = math.ceil(split.training.size / recipe.batch_size)
        self.n_steps = recipe.epochs * self.steps_per_epoch if recipe.epochs else recipe.steps
        optimizer_class: Any = Soap if recipe.optimizer == "soap" else torch.optim.Adam
        self.optimizer = optimizer_class(network.parameters(), lr=recipe.learning_rate)
        self.progress = Progress()
        self.best_weights = self._copy_of_weights()
        self._saved_step = 0
        self._epoch = -1
        self._minibatches: list[np.ndarray] = []  # of that epoch

    def optimise(self) -> Progress:
        """Train, and leave the best weights in the network."""
        checkpoint = self.options.checkpoint
        if checkpoint is not None and as_path(checkpoint).exists():
            self._resume(checkpoint)
        else:
            self._save()  # An unwritable path should fail now, not after the work.

        progress = self.progress
        saved_at = time.monotonic()
        began = saved_at - progress.seconds
        interval = self._validation_interval()
        progress.stopped_by = self._reason_to_stop()
        total = 0 if self.n_steps == UNLIMITED else self.n_steps
        bar = progress_bar(total, "step", self.options.progress, initial=progress.step)
        with bar, self._saving_on_interrupt():
            while not progress.stopped_by:
                self._step()
                bar.update()
                progress.seconds = time.monotonic() - began
                if progress.step % interval == 0 or self._fraction_done() >= 1:
                    self._validate()
                    bar.set_postfix_str(f"validation {progress.best_loss:.2e}", refresh=False)
                    progress.stopped_by = self._reason_to_stop()
                if progress.stopped_by or time.monotonic() - saved_at > SECONDS_PER_CHECKPOINT:
                    self._save()
                    saved_at = time.monotonic()
        self.network.load_state_dict(self.best_weights)
        return progress

    def _step(self) -> None:
        """Update the weights from the gradient of the loss on one minibatch."""
        settings = self.optimizer.param_groups[0]
        if self.recipe.schedule == "decay":
            settings["lr"] = self._decayed_learning_rate()

        loss = self.errors(self._minibatch()).square().mean()
        self._require_finite(float(loss.detach()))
        if self.recipe.loss == "rms":
            loss = (loss + 1e-30).sqrt()
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()
        self.network.regularise(settings["lr"])
        self.progress.step += 1

    def _minibatch(self) -> np.ndarray:
        """This step's rows. Each epoch has its own seed, so that a resumed run draws the same."""
        epoch, position = divmod(self.progress.step, self.steps_per_epoch)
        if epoch != self._epoch:
            rng = np.random.default_rng([self.options.seed, epoch])
            shuffled = rng.permutation(self.split.training)
            self._minibatches = np.array_split(shuffled, self.steps_per_epoch)
            self._epoch = epoch
        return np.union1d(self._minibatches[position], self.rows_in_every_batch)

    def _decayed_learning_rate(self) -> float:
        """It rises linearly, and then falls to zero as a square."""
        assert self.recipe.learning_rate
        done = self._fraction_done()
        rising = done / WARM_UP + 1e-3
        falling = max(1 - done, 0) ** 2
        return self.recipe.learning_rate * min(rising, falling)

    def _validation_interval(self) -> int:
        """The steps from one validation to the next."""
        if self.recipe.patience:  # Early stopping counts epochs.
            return self.steps_per_epoch
        # Without it, validate seldom enough to cost little.
        interval = 500 if self.n_steps == UNLIMITED else self.n_steps // 100
        return max(self.steps_per_epoch, interval)

    def _validate(self) -> None:
        """Record the validation loss, and keep the weights if it is the best so far."""
        progress = self.progress
        loss = validation_loss(self.errors, self.split.validation)
        self._require_finite(loss)
        progress.history.append((progress.step, loss))
        if loss < progress.best_loss:
            weights = self._copy_of_weights()  # first, in case Ctrl-C comes during the copy
            progress.best_loss = loss
            progress.best_step = progress.step
            self.best_weights = weights

    def _fraction_done(self) -> float:
        """How much of the run is over, by steps or by time, whichever is further."""
        budget = self.options.time_budget or math.inf
        return max(self.progress.step / self.n_steps, self.progress.seconds / budget)

    def _reason_to_stop(self) -> str:
        """A value for `Progress.stopped_by`. It is empty if the run goes on."""
        progress = self.progress
        if progress.step >= self.n_steps:
            return "steps"
        if self._fraction_done() >= 1:
            return "time_budget"
        patience = self.recipe.patience
        if patience and progress.step - progress.best_step >= patience * self.steps_per_epoch:
            return "early_stopping"
        return ""

    def _require_finite(self, loss: float) -> None:
        if not math.isfinite(loss):
            raise NumericalError(
                f"the loss is {loss} at step {self.progress.step}; lower learning_rate from "
                f"{self.recipe.learning_rate}"
            )

    def _copy_of_weights(self) -> dict[str, Tensor]:
        return {name: tensor.clone() for name, tensor in self.network.state_dict().items()}

    @contextmanager
    def _saving_on_interrupt(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            if self._saved_step != self.progress.step:
                self._save()
            raise

    def _save(self) -> None:
        """Write the checkpoint, if there is one. The optimiser has a group for each parameter."""
        self._saved_step = self.progress.step
        if self.options.checkpoint is None:
            return
        groups = {"weights": self._copy_of_weights(), "best": self.best_weights}
        for parameter, state in self.optimizer.state_dict()["state"].items():
            groups[str(parameter)] = state
        _checkpoint.save(self.options.checkpoint, self.identity, asdict(self.progress), groups)

    def _resume(self, path: PathLike) -> None:
        """Restore all that `_save` wrote."""
        progress, groups = _checkpoint.load(path, self.identity)
        self.progress = Progress(**progress)
        if self.progress.step > self.n_steps:
            raise InputError(
                f"the checkpoint {path} is at step {self.progress.step}, beyond the {self.n_steps} "
                "asked for; raise steps, or use another checkpoint path"
            )
        self.network.load_state_dict(groups.pop("weights"))
        self.best_weights = groups.pop("best")
        states = {int(parameter): state for parameter, state in groups.items()}
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": states})
