"""Comparing a program with the function that it was traced from."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastrom._models.differences import typical_sizes
from fastrom._programs.interpreter import evaluate
from fastrom._programs.program import Program
from fastrom._programs.reach import WIDEST_LOCAL, Reach

# The next three have an entry for each near probe. The moves are relative.
# Nothing says how long a solve will be, so the times span many scales.
TIMES = (0.0, 0.0137, 0.731, 2.3e-5, 11.3, 917.0)
STATE_MOVES = (1e-4, 0.02, 0.2, 0.1, 0.5, 0.05)
PARAMETER_MOVES = (0.0, 0.1, 0.3, 0.02, 0.6, 0.0)
FAR_RANGES = ((0, 4), (-3, 3), (0, 12))  # of moves, in each quantity's size
FAR_TIMES = (0.37, 2.9, 5.3)
FEWEST_COMPARED = 2  # probes at which most of the function's values are finite
# Constants that cancel are merged in the trace, so no probe of it shows their round-off.
HIDDEN_ROUND_OFF = 1e-8
SINGLE_ROUND_OFF = 1e-6  # a few operations in float32
# A probe that leaves the function's domain is drawn back towards the initial state.
RETREATS = (1.0, 1e-3, 1e-7)
JITTER = 1e-7  # the relative change of x that shows the size of a row's terms


class Probe(NamedTuple):
    """The arguments at which a program and its function are compared."""

    x: np.ndarray
    t: float
    mu: np.ndarray
    u: np.ndarray


def probes(
    start: np.ndarray, quantities: np.ndarray, mu: np.ndarray, n_inputs: int
) -> Iterator[Iterator[Probe]]:
    """Points near the initial state, each as a series of attempts that retreat towards it.

    The first three only raise the state. The later ones leave it in both directions.
    """
    rng = np.random.default_rng(0)
    sizes = np.where(start != 0, np.abs(start), typical_sizes(start, quantities))
    for i, (t, move, mu_move) in enumerate(zip(TIMES, STATE_MOVES, PARAMETER_MOVES, strict=True)):
        is_two_sided = i > 2
        noise = rng.uniform(-1 if is_two_sided else 0, 1, start.size)
        moved_mu = mu + mu_move * np.where(mu != 0, mu, 1) * rng.uniform(-1, 1, mu.size)
        u = rng.uniform(-1 if is_two_sided else 0.2, 1, n_inputs)
        yield (Probe(start + share * move * sizes * noise, t, moved_mu, u) for share in RETREATS)


def far_probes(
    start: np.ndarray, quantities: np.ndarray, mu: np.ndarray, n_inputs: int, program: Program
) -> Iterator[list[Probe]]:
    """Points far from the initial state, each with a single attempt.

    Only those count at which the trace is finite: elsewhere a loop of the user's might never end.
    """
    rng = np.random.default_rng(1)
    sizes = typical_sizes(start, quantities)
    for (low, high), t in zip(FAR_RANGES, FAR_TIMES, strict=True):
        x = start + sizes * rng.uniform(low, high, start.size)
        u = rng.uniform(low, high, n_inputs)
        probe = Probe(x, t, mu, u)
        if np.isfinite(_evaluate_at(program, probe)).all():
            yield [probe]


def disagreement(
    program: Program,
    real: Callable[[Probe], np.ndarray],
    points: Iterable[Iterable[Probe]],
    precision: float,
    fewest: int = FEWEST_COMPARED,
) -> str:
    """Why the program cannot be trusted to compute `real`, or an empty string.

    Each point is a series of attempts, which ends at the first where `real` is nearly all finite.
    At least `fewest` points must be comparable. `precision` is the relative round-off of `real`.
    """
    n_compared = 0
    failure = "it is not finite"
    for attempts in points:
        expected = None
        for probe in attempts:
            try:
                with np.errstate(all="ignore"):
                    expected = np.ravel(real(probe))
            except Exception as error:
                expected = None
                failure = f"it raised {error!r:.120}"
            if expected is not None and np.isfinite(expected).mean() > 0.9:
                break
        if expected is None:
            continue
        if reason := _disagreement_at(program, probe, expected, precision):
            return reason
        if np.isfinite(expected).mean() > 0.5:
            n_compared += 1
    if n_compared < fewest:
        return f"it cannot be checked near the initial state, where {failure}"
    return ""


def _disagreement_at(program: Program, probe: Probe, expected: np.ndarray, precision: float) -> str:
    """How the program differs from the expected values at one probe, or an empty string."""
    traced = _evaluate_at(program, probe)
    if traced.shape != expected.shape:
        return f"the trace gives {traced.size} values, but the function {expected.size}"
    with np.errstate(all="ignore"):
        is_wrong = _beyond_round_off(program, probe, traced, expected, precision)
        if not is_wrong.any():
            return ""
        gaps = np.abs(traced - expected)[is_wrong]
    cause = "depend on hidden state or a cache; make it depend on its arguments alone"
    if (gaps <= SINGLE_ROUND_OFF * np.abs(expected[np.isfinite(expected)]).max()).all():
        cause = f"round some values to float32; keep them in float64. It may also {cause}"
    i = int(is_wrong.argmax())
    return (
        f"at t = {probe.t:g} and mu = {probe.mu.tolist()}, entry {i} is "
        f"{expected[i]:.12g} but its trace gives {traced[i]:.12g}. The function may {cause}"
    )


def _beyond_round_off(
    program: Program, probe: Probe, traced: np.ndarray, expected: np.ndarray, precision: float
) -> np.ndarray:
    """(row,): whether the expected value is finite, and no round-off explains the gap to it."""
    is_defined = np.isfinite(expected)
    gaps = np.abs(traced - expected)
    slack = max(1e-10, 100 * precision)
    is_wrong = is_defined & ~(gaps <= max(slack, HIDDEN_ROUND_OFF) * np.abs(expected))
    if not is_wrong.any():
        return is_wrong

    # Allow for the round-off of terms that cancel.
    term_sizes = _term_sizes(program, probe, traced)
    neighbours = _smaller_neighbour(np.where(is_defined, np.abs(expected), 0))
    is_wrong &= ~(gaps <= slack * term_sizes + 1e3 * precision * neighbours)

    if is_wrong.any() and (np.add(*Reach.of(program)) > WIDEST_LOCAL).any():
        # A transform spreads the round-off of its largest term over all entries.
        largest = np.abs(expected[is_defined]).max()
        usual = np.quantile(np.nan_to_num(term_sizes, posinf=0.0), 0.99)  # Jumps are no terms.
        is_wrong &= ~(gaps <= 30 * precision * max(largest, usual))
    return is_wrong


def _evaluate_at(program: Program, probe: Probe) -> np.ndarray:
    """The program's outputs. One that reads no state or no inputs is given none."""
    x = probe.x[: program.n_states]
    u = probe.u[: program.n_inputs]
    return evaluate(program, probe.mu, x, probe.t, u)


def _term_sizes(program: Program, probe: Probe, traced: np.ndarray) -> np.ndarray:
    """(row,): about how large a row's terms are, from how it answers to two jitters of x."""
    changes = np.zeros(traced.shape)
    for frequency in 1.7, 2.9:
        x = probe.x * (1 + JITTER * np.sin(frequency * np.arange(probe.x.size) + 1))
        changes += np.abs(_evaluate_at(program, probe._replace(x=x)) - traced)
    return changes / JITTER


def _smaller_neighbour(sizes: np.ndarray) -> np.ndarray:
    """The smaller of the two sides' sizes, for a row that vanishes where its neighbours do not."""
    return np.minimum(np.roll(sizes, 1), np.roll(sizes, -1))
