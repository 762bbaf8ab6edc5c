"""On a linear basis, the Jacobian-vector products (df/dx) J are kept until convergence slows.

They come from an earlier point, which changes only how fast the iteration converges. A projection
then needs values alone, and if it minimises, one product with the current transposed Jacobian.

Source: the simplified Newton method; Hairer and Wanner, "Solving Ordinary Differential Equations
II", section IV.8.
"""

from dataclasses import replace

import numpy as np

from fastrom._support import jit
from fastrom._support.batch import Batch, Operation
from fastrom._support.dispatcher import Choice
from fastrom._support.tiles import multiply_rows

from .projections.base import Binding, Evaluated
from .projections.inverses import MADE_FOR, Inverses
from .projections.norms import Norms
from .sampled_system import SampledSystem
from .state import EXTRAPOLATED, Trial

FASTEST_RATE = 1e-2  # of convergence that may be assumed with an old Jacobian
# The products are renewed if an update shrinks by less than this, or after so many iterations.
SLOW_RATE = 0.1
MOST_STALE_ITERATIONS = 4


def applies(system: SampledSystem) -> bool:
    """Whether the projection can work with products from an earlier point."""
    projection = system.projection
    if not system.decoder.is_affine or projection.constraints.shape[0]:
        return False
    if projection.steps_latent_state:
        return system.linear_basis.precomputed is not None
    has_gradient = system.sample.can_transpose or not projection.minimises
    return has_gradient and system.start is not None


def blank_memory(system: SampledSystem, inverses: Inverses) -> dict[str, np.ndarray]:
    """What is kept between steps: the jet of f, (1 + p, member, row), and views of `inverses`."""
    count, p, _ = inverses.matrices.shape
    return {
        "velocities": np.zeros((1 + p, count, system.sample.rows.size)),
        "inverse": inverses.matrices,
        **{name: inverses.made_for[name] for name in MADE_FOR.names or ()},
    }


def bind(
    system: SampledSystem,
    trial: Trial,
    batch: Batch,
    *,
    references: np.ndarray,
    norms: Norms,
    inverses: Inverses,
    memory: dict[str, np.ndarray],
) -> list[Operation]:
    """The operations of one evaluation: decode, renew the products if needed, evaluate, project."""
    basis = system.linear_basis
    kept_jet = memory["velocities"]
    # These three are jets without derivatives.
    x = np.zeros((1, *references.shape))
    f = np.zeros_like(kept_jet[:1])
    mass_x = x if system.mass is None else np.zeros_like(f)
    is_fresh = np.zeros(len(references), dtype=bool)
    evaluated = Evaluated(
        x=x[0],
        mass_x=mass_x[0],
        f=f[0],
        tangents=basis.tangents,
        mass_tangents=basis.mass_tangents,
        jvps=kept_jet[1:],
        is_fresh=is_fresh,
    )

    decode: list[Operation]
    if system.device == "cpu":
        decode = [jit.bind(multiply_rows, trial.point, basis.tangents[:, 0], references, x[0])]
    else:
        decode = system.bind_decoder(trial.point, references, x[0], system.value_session)
    any_stale = jit.bind(_mark_stale, trial, inverses.made_for, is_fresh)
    renew = _bind_renewal(system, batch, evaluated, kept_jet)
    evaluate, pull_back = system.sample.bind_values(
        batch, x, f, system.scales, system.projection.minimises
    )
    binding = Binding(trial, evaluated, inverses, norms, basis.precomputed, pull_back)
    return [
        *decode,
        Choice(any_stale, [[], [renew]]),
        *evaluate,
        *system.bind_mass(x, mass_x),
        *system.projection.bind(binding),
    ]


def _bind_renewal(
    system: SampledSystem, batch: Batch, evaluated: Evaluated, kept_jet: np.ndarray
) -> Operation:
    """An operation that fills `kept_jet` anew for the members that are marked as fresh."""
    states = np.zeros((len(kept_jet), *evaluated.x.shape))
    operations: list[Operation] = []

    def renew() -> None:
        if not operations:  # An explicit scheme never gets here, and never pays for tangents.
            states[1:] = evaluated.tangents
            marked = replace(batch, active=evaluated.is_fresh)
            operations.extend(system.sample.bind(marked, states, kept_jet, system.scales))
        states[0] = evaluated.x
        for operation in operations:
            operation()
        if batch.errors:
            batch.active[list(batch.errors)] = False

    return renew


@jit.kernel
def _mark_stale(trial: Trial, made_for: np.ndarray, marks: np.ndarray) -> bool:
    """Mark the members that need new products. Returns whether any do."""
    any_marked = False
    for member in range(trial.active.size):
        request = trial.requests[member]
        iteration = trial.iterations[member]
        kept = made_for[member]
        if kept.last_size > 0 and trial.answers[member].update_size > SLOW_RATE * kept.last_size:
            kept.is_stale = True
        kept.last_size = iteration.base_update_size if iteration.count else 0.0
        is_stale = (
            kept.is_stale
            or kept.alpha == 0
            or request.attempt != EXTRAPOLATED
            or iteration.count >= MOST_STALE_ITERATIONS
        )
        marks[member] = trial.active[member] and not request.evaluate_only and is_stale
        if marks[member]:
            any_marked = True
    return any_marked
