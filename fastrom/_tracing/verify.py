"""Comparing a program with the function that it was traced from."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastrom._models.differences import typical_sizes
from fastrom._programs.interpreter import evaluate
from fastrom._programs.program import Program
from fastrom._programs.reach import WIDEST_LOCAL, Reach

# Nothing says how long a solve will be, so the times span many scales.
TIMES = (0.0, 0.0137, 0.731, 2.3e-5, 11.3, 917.0)
STATE_MOVES = (1e-4, 0.02, 0.2, 0.1, 0.5, 0.05)
PARAMETER_MOVES = (0.0, 0.1, 0.3, 0.02, 0.6, 0.0)
FAR_RANGES = ((0, 4), (-3, 3), (0, 12))  # of moves, in each quantity's size
FEWEST_COMPARED = 2
# Constants that cancel are merged in the trace, so no probe of it shows their round-off.
HIDDEN_ROUND_OFF = 1e-8
SINGLE_ROUND_OFF = 1e-6  # a few operations in float32
# A probe that leaves the function's domain is drawn back towards the initial state.
RETREATS = (1.0, 1e-3, 1e-7)


class Probe(NamedTuple):
    x: np.ndarray
    t: float
    mu: np.ndarray
    u: np.ndarray


def probes(
    start: np.ndarray, quantities: np.ndarray, mu: np.ndarray, n_inputs: int
) -> Iterator[Iterator[Probe]]:
    """Near the initial state. The later ones leave it in both directions."""
    rng, sizes = np.random.default_rng(0), typical_sizes(start, quantities)
    sizes = np.where(start != 0, np.abs(start), sizes)
    for i, (t, move, change) in enumerate(zip(TIMES, STATE_MOVES, PARAMETER_MOVES, strict=True)):
        noise = rng.uniform(-1 if i > 2 else 0, 1, start.size)
        moved = mu + change * np.where(mu != 0, mu, 1) * rng.uniform(-1, 1, mu.size)
        u = rng.uniform(-1 if i > 2 else 0.2, 1, n_inputs)
        yield (Probe(start + share * move * sizes * noise, t, moved, u) for share in RETREATS)


def far_probes(
    start: np.ndarray, quantities: np.ndarray, mu: np.ndarray, n_inputs: int, program: Program
) -> Iterator[list[Probe]]:
    """Only where the trace is finite: elsewhere a loop of the user's might never end."""
    rng, sizes = np.random.default_rng(1), typical_sizes(start, quantities)
    for (low, high), t in zip(FAR_RANGES, (0.37, 2.9, 5.3), strict=True):
        x, u = start + sizes * rng.uniform(low, high, start.size), rng.uniform(low, high, n_inputs)
        if np.isfinite(
            evaluate(program, mu, x[: program.n_states], t, u[: program.n_inputs])
        ).all():
            yield [Probe(x, t, mu, u)]


def disagreement(
    program: Program,
    real: Callable[[Probe], np.ndarray],
    points: Iterable[Iterable[Probe]],
    precision: float,
    fewest: int = FEWEST_COMPARED,
) -> str:
    """Why the program cannot be trusted, or nothing."""
    compared, failure = 0, "it is not finite"
    for attempts in points:
        expected = None
        for probe in attempts:
            try:
                with np.errstate(all="ignore"):
                    expected = np.ravel(real(probe))
            except Exception as error:
                expected, failure = None, f"it raised {error!r:.120}"
            if expected is not None and np.isfinite(expected).mean() > 0.9:
                break
        if expected is None:
            continue
        x, u = probe.x[: program.n_states], probe.u[: program.n_inputs]
        found = evaluate(program, probe.mu, x, probe.t, u)
        if found.shape != expected.shape:
            return f"the trace gives {found.size} values, but the function {expected.size}"
        defined = np.isfinite(expected)
        with np.errstate(all="ignore"):
            gaps, slack = np.abs(found - expected), max(1e-10, 100 * precision)
            wrong = defined & ~(gaps <= max(slack, HIDDEN_ROUND_OFF) * np.abs(expected))
            if wrong.any():  # Allow for the round-off of terms that cancel.
                moved = (evaluate(program, probe.mu, y, probe.t, u) for y in _jittered(x, 1e-7))
                terms = sum(np.abs(each - found) for each in moved) / 1e-7
                beside = _nearby(np.where(defined, np.abs(expected), 0))
                wrong &= ~(gaps <= slack * terms + 1e3 * precision * beside)
            if wrong.any() and (np.add(*Reach.of(program)) > WIDEST_LOCAL).any():
                # A transform spreads the round-off of its largest term over all entries.
                largest = np.abs(expected[defined]).max()
                usual = np.quantile(np.nan_to_num(terms, posinf=0.0), 0.99)  # Jumps are no terms.
                wrong &= ~(gaps <= 30 * precision * max(largest, usual))
        if wrong.any():
            i = int(wrong.argmax())
            cause = "depend on hidden state or a cache; make it depend on its arguments alone"
            if (gaps[wrong] <= SINGLE_ROUND_OFF * np.abs(expected[defined]).max()).all():
                cause = f"round some values to float32; keep them in float64. It may also {cause}"
            return (
                f"at t = {probe.t:g} and mu = {probe.mu.tolist()}, entry {i} is "
                f"{expected[i]:.12g} but its trace gives {found[i]:.12g}. The function may {cause}"
            )
        compared += bool(defined.mean() > 0.5)
    return (
        ""
        if compared >= fewest
        else f"it cannot be checked near the initial state, where {failure}"
    )


def _jittered(x: np.ndarray, size: float) -> Iterator[np.ndarray]:
    return (x * (1 + size * np.sin(k * np.arange(x.size) + 1)) for k in (1.7, 2.9))


def _nearby(sizes: np.ndarray) -> np.ndarray:
    """The smaller of the two sides' sizes, for a row that vanishes where its neighbours do not."""
    return np.minimum(np.roll(sizes, 1), np.roll(sizes, -1))
