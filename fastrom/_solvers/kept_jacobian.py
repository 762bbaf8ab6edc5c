"""On a linear basis, the products with df/dx are kept until convergence slows.

They come from an earlier point, which changes only how fast the iteration converges. A projection
then needs values alone, and if it minimises, one product with the current transposed Jacobian.

Source: the simplified Newton method; Hairer and Wanner, "Solving Ordinary Differential Equations
II", section IV.8.
"""

from dataclasses import replace

import numpy as np

from fastrom._support.batch import Batch, Operation
from fastrom._support.cycle import Choice
from fastrom._support.jit import bind, kernel
from fastrom._support.tiles import multiply_rows

from .projections.base import Binding, Evaluated, Inverses
from .projections.dense import Gauge
from .sampled_system import SampledSystem
from .state import EXTRAPOLATED, Trial

# Updates that shrink by less than the second renew the products, as do so many iterations.
FASTEST_RATE, SLOW_RATE, MOST_STALE_ITERATIONS = 1e-2, 0.1, 4


def applies(system: SampledSystem) -> bool:
    projection = system.projection
    if not system.decoder.is_affine or projection.constraints.shape[0]:
        return False
    if projection.steps_latent_state:
        return system.constants[2] is not None
    has_gradient = system.sample.can_transpose or not projection.minimises
    return has_gradient and system.start is not None


def bind_kept(
    system: SampledSystem,
    trial: Trial,
    batch: Batch,
    references: np.ndarray,
    gauge: Gauge,
    inverses: Inverses,
    velocities: np.ndarray,
) -> list[Operation]:
    """`velocities` is the jet in which the products are kept."""
    (tangents, mass_tangents, constant), sample = system.constants, system.sample
    x, f = np.zeros((1, *references.shape)), np.zeros_like(velocities[:1])
    mass_x, wanted = x if system.mass is None else np.zeros_like(f), np.zeros(len(x[0]), bool)
    evaluated = Evaluated(x[0], mass_x[0], f[0], tangents, mass_tangents, velocities[1:], wanted)
    decode: list[Operation] = [bind(multiply_rows, trial.point, tangents[:, 0], references, x[0])]
    if system.device != "cpu":
        decode = system.bind_decoder(trial.point, references, x[0], system.value_session)
    evaluate, pull_back = sample.bind_values(
        batch, x, f, system.scales, system.projection.minimises
    )
    binding = Binding(trial, evaluated, inverses, gauge, system.precision, constant, pull_back)
    states, jets = np.zeros((len(velocities), *references.shape)), list[Operation]()

    def renew() -> None:
        if not jets:  # An explicit scheme never gets here, and never pays for tangents.
            states[1:] = tangents
            jets.extend(
                sample.bind(replace(batch, active=wanted), states, velocities, system.scales)
            )
        states[0] = x[0]
        for operation in jets:
            operation()
        if batch.errors:
            batch.active[list(batch.errors)] = False

    return [
        *decode,
        Choice(bind(_choose, *trial[:4], inverses.made_for, wanted), [[], [renew]]),
        *evaluate,
        *system.bind_mass(x, mass_x),
        *system.projection.bind(binding),
    ]


@kernel
def _choose(
    requests: np.ndarray,
    answers: np.ndarray,
    iterations: np.ndarray,
    active: np.ndarray,
    made_for: np.ndarray,
    wanted: np.ndarray,
) -> bool:
    """Mark the members that need new products. Returns whether any do."""
    renews = False
    for b in range(active.size):
        request, iteration, kept = requests[b], iterations[b], made_for[b]
        kept.is_stale |= kept.last_size > 0 and answers[b].step_size > SLOW_RATE * kept.last_size
        kept.last_size = iteration.base_size if iteration.count else 0.0
        is_stale = (
            kept.is_stale
            or kept.alpha == 0
            or request.attempt != EXTRAPOLATED
            or iteration.count >= MOST_STALE_ITERATIONS
        )
        wanted[b] = active[b] and not request.given and is_stale
        renews |= wanted[b]
    return bool(renews)
