"""The optimisation loop: minibatches, validation, early stopping and checkpoints."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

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
WARM_UP = 0.02
VALIDATION_BATCH = 256

# The reconstruction errors of the snapshots at some rising row numbers.
Errors = Callable[[np.ndarray], Tensor]


@dataclass(frozen=True)
class Run:
    """What a caller chooses besides the recipe."""

    seed: int
    device: torch.device
    time_budget: float | None
    checkpoint: PathLike | None
    progress: bool


@dataclass
class Progress:
    step: int = 0
    seconds: float = 0.0
    best_step: int = 0
    best_loss: float = math.inf
    stopped_by: str = ""
    history: list[tuple[int, float]] = field(default_factory=list)


def split(rows: np.ndarray, recipe: Recipe, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Training rows and validation rows."""
    count = int(recipe.validation_fraction * rows.size)
    if count == 0:
        if recipe.validation_fraction > 0:
            warnings.warn(
                f"{rows.size} snapshots are too few for a validation split of "
                f"{recipe.validation_fraction}, so the best weights are chosen on the training "
                "set; collect more, or pass validation_fraction=0",
                FastromWarning,
                stacklevel=4,
            )
        return rows, rows
    shuffled = np.random.default_rng(seed).permutation(rows)
    return np.sort(shuffled[count:]), np.sort(shuffled[:count])


@torch.no_grad()
def validation_loss(errors: Errors, rows: np.ndarray) -> float:
    """The root mean square error."""
    parts = np.array_split(rows, -(-rows.size // VALIDATION_BATCH))
    return math.sqrt(sum(float(errors(p).square().mean()) * p.size for p in parts) / rows.size)


class Fit:
    """`anchor` rows join every batch."""

    def __init__(
        self,
        network: Network,
        errors: Errors,
        rows: tuple[np.ndarray, np.ndarray],
        anchor: np.ndarray,
        recipe: Recipe,
        run: Run,
        identity: dict[str, Any],
    ) -> None:
        assert recipe.batch_size
        self.network, self.errors, self.anchor = network, errors, anchor
        self.training_rows, self.validation_rows = rows
        self.recipe, self.run = recipe, run
        self.identity = {**identity, **asdict(recipe), "seed": run.seed}
        self.batches = -(-self.training_rows.size // recipe.batch_size)
        self.steps = recipe.epochs * self.batches if recipe.epochs else recipe.steps
        method: Any = Soap if recipe.optimizer == "soap" else torch.optim.Adam
        self.optimizer = method(network.parameters(), lr=recipe.learning_rate)
        self.progress = Progress()
        self.best, self._saved_step = self._weights(), 0
        self._epoch: tuple[int, list[np.ndarray]] = (-1, [])

    def optimise(self) -> Progress:
        """Train, and leave the best weights in the network."""
        if self.run.checkpoint is not None and as_path(self.run.checkpoint).exists():
            self._resume(self.run.checkpoint)
        else:
            self._save()  # An unwritable path should fail now, not after the work.
        state = self.progress
        saved = time.monotonic()
        began = saved - state.seconds
        # Early stopping counts epochs. Without it, validate seldom enough to cost little.
        interval = self.batches if self.recipe.patience else max(self.batches, self.steps // 100)
        interval = min(interval, max(self.batches, 500)) if self.steps == UNLIMITED else interval
        state.stopped_by = self._reason_to_stop()
        bar = progress_bar(
            0 if self.steps == UNLIMITED else self.steps,
            "step",
            self.run.progress,
            initial=state.step,
        )
        with bar, self._saving_on_interrupt():
            while not state.stopped_by:
                self._step()
                bar.update()
                state.seconds = time.monotonic() - began
                if state.step % interval == 0 or self._fraction() >= 1:
                    self._validate()
                    bar.set_postfix_str(f"validation {state.best_loss:.2e}", refresh=False)
                    state.stopped_by = self._reason_to_stop()
                if state.stopped_by or time.monotonic() - saved > SECONDS_PER_CHECKPOINT:
                    self._save()
                    saved = time.monotonic()
        self.network.load_state_dict(self.best)
        return state

    @contextmanager
    def _saving_on_interrupt(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            if self._saved_step != self.progress.step:
                self._save()
            raise

    def _fraction(self) -> float:
        """How much of the run is over, by steps or by time, whichever is further."""
        budget = self.run.time_budget or math.inf
        return max(self.progress.step / self.steps, self.progress.seconds / budget)

    def _reason_to_stop(self) -> str:
        state, patience = self.progress, self.recipe.patience or math.inf
        if state.step >= self.steps:
            return "steps"
        if self._fraction() >= 1:
            return "time_budget"
        return "early_stopping" if state.step - state.best_step >= patience * self.batches else ""

    def _step(self) -> None:
        state, recipe = self.progress, self.recipe
        epoch, batch = divmod(state.step, self.batches)
        if self._epoch[0] != epoch:
            order = np.random.default_rng([self.run.seed, epoch]).permutation(self.training_rows)
            self._epoch = epoch, np.array_split(order, self.batches)
        if recipe.schedule == "decay":
            assert recipe.learning_rate
            done = self._fraction()
            factor = min(done / WARM_UP + 1e-3, max(1 - done, 0) ** 2)
            self.optimizer.param_groups[0]["lr"] = recipe.learning_rate * factor
        loss = self.errors(np.union1d(self._epoch[1][batch], self.anchor)).square().mean()
        self._require_finite(float(loss.detach()))
        self.optimizer.zero_grad()
        ((loss + 1e-30).sqrt() if recipe.loss == "rms" else loss).backward()
        self.optimizer.step()
        self.network.regularise(self.optimizer.param_groups[0]["lr"])
        state.step += 1

    def _validate(self) -> None:
        state = self.progress
        loss = validation_loss(self.errors, self.validation_rows)
        self._require_finite(loss)
        state.history.append((state.step, loss))
        if loss < state.best_loss:
            state.best_loss, state.best_step, self.best = loss, state.step, self._weights()

    def _require_finite(self, loss: float) -> None:
        if not math.isfinite(loss):
            raise NumericalError(
                f"the loss is {loss} at step {self.progress.step}; lower learning_rate from "
                f"{self.recipe.learning_rate}"
            )

    def _weights(self) -> dict[str, Tensor]:
        return {name: tensor.clone() for name, tensor in self.network.state_dict().items()}

    def _save(self) -> None:
        self._saved_step = self.progress.step
        if self.run.checkpoint is not None:
            groups = {"weights": self._weights(), "best": self.best}
            groups |= {str(i): slot for i, slot in self.optimizer.state_dict()["state"].items()}
            _checkpoint.save(self.run.checkpoint, self.identity, asdict(self.progress), groups)

    def _resume(self, path: PathLike) -> None:
        progress, groups = _checkpoint.load(path, self.identity)
        self.progress = Progress(**progress)
        if self.progress.step > self.steps:
            raise InputError(
                f"the checkpoint {path} is at step {self.progress.step}, beyond the {self.steps} "
                "asked for; raise steps, or use another checkpoint path"
            )
        self.network.load_state_dict(groups.pop("weights"))
        self.best = groups.pop("best")
        state = {int(i): slot for i, slot in groups.items()}
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": state})
