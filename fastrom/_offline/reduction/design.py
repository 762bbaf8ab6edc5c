"""Where to solve the full model: parameters, and input signals."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from fastrom._manifolds.manifold import Manifold
from fastrom._models.base import Model
from fastrom._models.names import in_order
from fastrom._models.signals import NO_SIGNAL, Signal, as_signal
from fastrom._support.errors import InputError
from fastrom._support.parameter_box import ParameterBox

TRAINING, VALIDATION, TEST = ROLES = ("training", "validation", "test")
# Points are picked from a random pool. A small one keeps checks random, rather than extreme.
POOL, CHECK_POOL, MOST_CORNERED = 2000, 60, 3
ON_FACES = 0.1  # The pool reaches so far outside the box, and is clipped to it.
NEAR = 1e-3  # the squared distance within which a known error counts as this point's own
HELD_OUT, AMPLE_EXAMPLES = 5, 10  # One example in five validates, and one tests.
SWITCH = 0.4, 0.9  # when a held signal changes sides, as a share of the span
SQUARING, AMPLITUDES = 5, (1.0, 1.0, 0.5)
# Of a drawn signal: cycles over the span.
SLOWEST, FASTEST = 0.3, 10.0


class Design:
    """Each role has its own stream of random numbers, so none depends on another's count."""

    def __init__(
        self,
        box: ParameterBox,
        times: np.ndarray,
        model: Model,
        inputs: Any,
        input_bounds: Any,
        seed: int,
    ) -> None:
        n_inputs = model.n_inputs
        self.box, self.times, self.n_inputs, self.seed = (
            box,
            np.nan_to_num(times, posinf=0.0),
            n_inputs,
            seed,
        )
        self.size = int(box.varies.sum())
        self.centre = box.from_unit(np.full((1, self.size), 0.5))[0]
        self.examples: list[Signal] = []
        if n_inputs == 0 or inputs is not None:
            count = len(inputs) if isinstance(inputs, list) else 1
            self.examples = model.signals(inputs, count)
        self.input_box = (
            None
            if input_bounds is None
            else ParameterBox.of(
                in_order(input_bounds, model.names.inputs, "input_bounds"), "input_bounds"
            )
        )
        if self.input_box is not None and self.input_box.low.size != n_inputs:
            raise InputError(
                f"input_bounds has {self.input_box.low.size} entries, but the model has "
                f"{n_inputs} inputs"
            )
        if n_inputs and self.input_box is None:
            if not self.examples:
                raise InputError(
                    f"the model has {n_inputs} inputs; pass inputs= with example signals, or "
                    "input_bounds= with one (low, high) for each"
                )
            values = np.concatenate([signal.at(self.times) for signal in self.examples])
            self.input_box = ParameterBox(values.min(axis=0), values.max(axis=0))

    def bounding(self, manifold: Manifold) -> Manifold:
        """It then warns outside the bounds, rather than outside the parameters that were drawn."""
        assert manifold.coverage is not None
        bounds = np.array([self.box.low, self.box.high])
        return replace(manifold, coverage=replace(manifold.coverage, bounds=bounds))

    def next_points(
        self,
        role: str,
        taken: np.ndarray,
        count: int,
        errors: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Each is the farthest from those `taken`. `errors` at some parameters draw them near."""
        rng = np.random.default_rng([self.seed, ROLES.index(role)])
        pool = rng.random((POOL if role == TRAINING else CHECK_POOL + 2 * len(taken), self.size))
        if role == TRAINING:  # The faces and corners are where errors are otherwise worst.
            pool = np.clip((1 + 2 * ON_FACES) * pool - ON_FACES, 0, 1)
            corners = itertools.product(
                (0.0, 1.0), repeat=self.size if self.size <= MOST_CORNERED else 0
            )
            pool = np.vstack([np.full(self.size, 0.5), *(c for c in corners if c), pool])
        weights = np.ones(len(pool))
        if errors is not None:
            nearness = 1 / (_distances(pool, self.box.to_unit(errors[0])) ** 2 + NEAR)
            weights = np.sqrt(nearness @ errors[1] / nearness.sum(axis=1))
        gaps = _distances(pool, self.box.to_unit(taken)).min(axis=1, initial=1e9)
        chosen = []
        for _ in range(count):
            chosen.append(pool[np.argmax(gaps * weights)])
            gaps = np.minimum(gaps, _distances(pool, chosen[-1][None])[:, 0])
        return self.box.from_unit(np.array(chosen).reshape(count, self.size))

    @property
    def repeats_examples(self) -> bool:
        """Whether each role keeps to its own examples, at new parameters, and draws no signal."""
        return len(self.examples) >= AMPLE_EXAMPLES and self.size > 0

    def signal(self, role: str, index: int) -> Signal:
        """Examples are shared out, since a test on a training signal would flatter the model."""
        if self.n_inputs == 0:
            return NO_SIGNAL
        held = len(self.examples) // HELD_OUT or int(len(self.examples) >= 3)
        own = {TEST: self.examples[:held], VALIDATION: self.examples[held : 2 * held]}.get(
            role, self.examples[2 * held :]
        )
        if own and (index < len(own) or self.repeats_examples):
            return own[index % len(own)]
        rng, index = np.random.default_rng([self.seed, ROLES.index(role), index]), index - len(own)
        if index % 3 == 0 and self.times.size > 1:
            return self._held(rng, index // 3)
        return self._drawn(rng, index)

    def any_signal(self, rng: np.random.Generator) -> Signal:
        """One of the kinds that training sees, without spending an example that is held out."""
        if self.n_inputs == 0:
            return NO_SIGNAL
        kind = int(rng.integers(2**20))
        return self.signal(TRAINING, kind) if kind % 2 else self._drawn(rng, kind // 2)

    def _held(self, rng: np.random.Generator, index: int) -> Signal:
        """From one corner of the range to the opposite one. Sines never stay long at an extreme."""
        assert self.input_box is not None
        corner = (index >> np.arange(self.n_inputs)) % 2 == 0
        is_early = self.times < self.times[0] + rng.uniform(*SWITCH) * np.ptp(self.times)
        values = np.where(is_early[:, None] == corner, self.input_box.high, self.input_box.low)
        return Signal(self.n_inputs, None, self.times, values)

    def _drawn(self, rng: np.random.Generator, index: int) -> Signal:
        """Sums of sines that use the whole range. Every other one is squared off into steps."""
        assert self.input_box is not None
        low, high = self.input_box.low, self.input_box.high
        if self.times.size == 1:
            return as_signal(rng.uniform(low, high), self.n_inputs)
        phase = 2 * np.pi * (self.times - self.times[0]) / np.ptp(self.times)
        cycles = np.exp(rng.uniform(np.log(SLOWEST), np.log(FASTEST), (3, 1, self.n_inputs)))
        wave = np.sin(cycles * phase[:, None] + rng.uniform(0, 2 * np.pi, cycles.shape)).sum(axis=0)
        wave = np.tanh(SQUARING * wave) if index % 2 else wave
        wave *= rng.choice(AMPLITUDES) / np.abs(wave).max(axis=0)
        return Signal(self.n_inputs, None, self.times, (low + high) / 2 + (high - low) / 2 * wave)


def _distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return cdist(a, b) if a.shape[1] else np.zeros((len(a), len(b)))
