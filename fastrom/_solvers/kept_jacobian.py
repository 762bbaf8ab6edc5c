"""Both projections on a linear basis V, with the reduced Jacobian kept until convergence slows.

    Galerkin:  step = -(alpha I - beta P A V)^-1 (alpha z - beta P f + known)
    LSPG:      step = -(B^T W B)^-1 V^T (alpha M - beta df/dx)^T W r
    with P = (V^T W M V)^-1 V^T W and B = (alpha M - beta A) V

A is an earlier df/dx, which changes only how fast the iteration converges. Galerkin then needs
values alone, and LSPG one product with the current transposed Jacobian.

Source: the simplified Newton method; Hairer and Wanner, "Solving Ordinary Differential Equations
II", section IV.8.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fastrom._models.function_sample import FunctionSample
from fastrom._models.sample import Batch, Operation
from fastrom._support import jit
from fastrom._support.jit import (
    add_combination,
    add_scaled,
    dot,
    fill,
    inlined,
    kernel,
    multiply_dense,
    multiply_sparse,
    set_scaled,
)

from .online import Online
from .projections.dense import (
    Gauge,
    Metric,
    apply_metric,
    norm,
    relative_change,
    relative_size,
    smallest_pivot,
    solve_augmented,
)
from .projections.lspg import WELL_POSED
from .state import EXTRAPOLATED, FINE, NON_FINITE, RANK_DEFICIENT, Trial
from .time_loop import implied_velocity

FASTEST_RATE, SLOW_RATE, MOST_STALE_ITERATIONS = 1e-2, 0.1, 4
# The head of a member's memory. The inverse, and then A V or P A V, follow it.
USABLE, ALPHA, BETA, HEAD = range(4)
DONE, NEEDS_JACOBIAN, ILL_POSED = range(3)


class Basis(NamedTuple):
    """Each has one row for each mode."""

    modes: np.ndarray  # on the whole part
    on_rows: np.ndarray
    mass_modes: np.ndarray
    tests: np.ndarray  # P, for Galerkin


class Work(NamedTuple):
    rows: np.ndarray  # (2 + p, row)
    system: np.ndarray
    factor: np.ndarray
    small: np.ndarray  # (2, p)
    wanted: np.ndarray  # the members whose Jacobian is to be renewed
    renewed: np.ndarray


def applies(online: Online) -> bool:
    projection = online.projection
    if not online.is_affine or projection.constraints.shape[0]:
        return False
    if projection.steps_latent_state:
        return _basis(online) is not None
    return (
        projection.minimises
        and not isinstance(online.sample, FunctionSample)
        and online.start is not None
    )


def memory_size(online: Online) -> int:
    p = online.initial_latent.size
    return HEAD + p * (p + (p if online.projection.steps_latent_state else online.sample.rows.size))


def _basis(online: Online) -> Basis | None:
    """None if Galerkin's small mass matrix is singular. It is computed once for each sample."""
    if "kept_basis" not in vars(online):
        assert online.decoder.basis is not None
        modes = np.ascontiguousarray(online.decoder.basis.T, dtype=float)
        on_rows = np.ascontiguousarray(modes[:, : online.sample.rows.size])
        mass_modes = (
            on_rows if online.mass is None else np.ascontiguousarray((online.mass @ modes.T).T)
        )
        basis: Basis | None = Basis(modes, on_rows, mass_modes, on_rows)
        if online.projection.steps_latent_state:
            weighted = (online.projection.metric.matrix() @ on_rows.T).T
            system = np.hstack([weighted @ mass_modes.T, np.eye(len(modes))])
            solved = solve_augmented(system, len(modes), 2 * len(modes), np.zeros(len(modes)))
            basis = (
                Basis(modes, on_rows, mass_modes, system[:, len(modes) :] @ weighted)
                if solved
                else None
            )
        vars(online)["kept_basis"] = basis
    return vars(online)["kept_basis"]


def bind(
    online: Online,
    trial: Trial,
    batch: Batch,
    references: np.ndarray,
    gauge: Gauge,
    memory: np.ndarray,
    exact: Callable[[], list[Operation]],
) -> Operation:
    """`exact` binds the projection's own iteration, which takes over if this one is ill-posed."""
    basis, sample, metric = _basis(online), online.sample, online.projection.metric
    if basis is None:
        return _in_turn(exact())
    (count, p), n_rows = trial.point.shape, sample.rows.size
    x, f = np.zeros((1, count, sample.part.width)), np.zeros((1, count, n_rows))
    work = Work._make(
        [
            *map(np.zeros, ((2 + p, n_rows), (p, 2 * p), (p, p), (2, p))),
            *np.zeros((2, count), dtype=bool),
        ]
    )
    first = [
        online.value_session.bind(trial.point, x[0]),
        jit.bind(add_scaled, 1.0, references.reshape(-1), x.reshape(-1)),
    ]
    shared = trial, x[0], f[0], basis, metric, gauge, memory, work, online.precision
    if online.projection.steps_latent_state:
        first += sample.bind(batch, x, f, online.scales)
        project = jit.bind(_galerkin, *shared)
    else:
        left, products = np.zeros_like(f[0]), np.zeros_like(x[0])
        pair = sample.bind_transposed(batch, x, f, left, products)
        assert pair is not None
        first += [
            pair[0],
            jit.bind(_residuals, trial, x[0], f[0], *_mass(online), metric, work.rows[0], left),
            pair[1],
        ]
        project = jit.bind(_lspg, *shared, left, products)
    renew = _Renewal(online, batch, x[0], basis, memory, work)
    fallback: list[Operation] = []

    def evaluate() -> None:
        if not fallback:
            for operation in first:
                operation()
            status = project()
            if status == NEEDS_JACOBIAN:
                renew()
                status = project()
            if status == DONE:
                return
            fallback.append(_in_turn(exact()))
        fallback[0]()

    return evaluate


def _in_turn(operations: list[Operation]) -> Operation:
    return lambda: [operation() for operation in operations]


def _mass(online: Online) -> tuple[np.ndarray, ...]:
    return jit.csr_arrays(sp.csr_matrix((0, 0)) if online.mass is None else online.mass)


class _Renewal:
    """An explicit scheme never calls it, and so never pays for tangents."""

    def __init__(
        self,
        online: Online,
        batch: Batch,
        x: np.ndarray,
        basis: Basis,
        memory: np.ndarray,
        work: Work,
    ) -> None:
        self.online, self.batch, self.x, self.basis, self.memory, self.work = (
            online,
            batch,
            x,
            basis,
            memory,
            work,
        )
        self.operations: list[Operation] = []

    def __call__(self) -> None:
        online, wanted, p = self.online, self.work.wanted, len(self.basis.modes)
        if not self.operations:
            self.jets = online.new_jets(len(self.x))
            self.jets.states[1:] = self.basis.modes[:, None]
            self.operations = online.sample.bind(
                replace(self.batch, active=wanted),
                self.jets.states,
                self.jets.velocities,
                online.scales,
            )
        self.jets.states[0] = self.x
        for operation in self.operations:
            operation()
        self.batch.active[list(self.batch.errors)] = False
        for b in np.flatnonzero(wanted):
            products = self.jets.velocities[1:, b]
            kept = (
                self.basis.tests @ products.T if online.projection.steps_latent_state else products
            )
            self.memory[b, HEAD + p * p :], self.memory[b, :HEAD] = kept.ravel(), (1.0, 0.0, 0.0)
        self.work.renewed[:] = wanted


@inlined
def _must_wait(trial: Trial, memory: np.ndarray, work: Work) -> bool:
    """Whether some member needs a Jacobian before it can go on."""
    waiting = False
    for b in range(trial.active.size):
        m = trial.members[b]
        stale = (
            memory[b, USABLE] == 0
            or m.attempt != EXTRAPOLATED
            or m.iterations >= MOST_STALE_ITERATIONS
        )
        work.wanted[b] = (
            trial.active[b] and not m.given and m.beta != 0 and stale and not work.renewed[b]
        )
        waiting |= work.wanted[b]
    if not waiting:
        for b in range(trial.active.size):
            work.renewed[b] = False
    return waiting


@inlined
def _is_current(m: Any, own: np.ndarray) -> bool:
    return own[ALPHA] == m.alpha and abs(own[BETA] - m.beta) <= 1e-3 * abs(m.beta)


@kernel
def _invert(m: Any, own: np.ndarray, work: Work) -> bool:
    """Keep the inverse of the matrix in the left half of `work.system`."""
    p = len(work.system)
    for i in range(p):
        fill(0.0, work.system[i, p:])
        work.system[i, p + i] = 1.0
    if not solve_augmented(work.system, p, 2 * p, work.small[0]):
        own[USABLE] = 0.0
        return False
    for i in range(p):
        set_scaled(1.0, work.system[i, p:], own[HEAD + i * p : HEAD + (i + 1) * p])
    own[ALPHA], own[BETA] = m.alpha, m.beta
    return True


@inlined
def _take_step(
    m: Any,
    own: np.ndarray,
    gradient: np.ndarray,
    step: np.ndarray,
    x: np.ndarray,
    basis: Basis,
    gauge: Gauge,
    change: np.ndarray,
) -> None:
    """Leaves the change of the sampled rows in `change`."""
    p = gradient.size
    for i in range(p):
        step[i] = -dot(own[HEAD + i * p : HEAD + (i + 1) * p], gradient)
    fill(0.0, change)
    add_combination(step, basis.on_rows, change)
    m.size, m.overall = min(relative_change(gauge.states, change, x), 1.0), math.inf
    if m.iterations > 0 and m.size > SLOW_RATE * m.base_size:
        own[USABLE] = 0.0


@kernel
def _galerkin(
    trial: Trial,
    x: np.ndarray,
    f: np.ndarray,
    basis: Basis,
    metric: Metric,
    gauge: Gauge,
    memory: np.ndarray,
    work: Work,
    precision: float,
) -> int:
    if _must_wait(trial, memory, work):
        return NEEDS_JACOBIAN
    p, row, residual = len(basis.modes), work.rows[0], work.small[1]
    for b in range(trial.active.size):
        if not trial.active[b]:
            continue
        m, own, step, z, rate = (
            trial.members[b],
            memory[b],
            trial.step[b],
            trial.state[b],
            trial.velocity[b],
        )
        set_scaled(1.0, trial.point[b], z)
        multiply_dense(basis.tests, f[b], rate)
        set_scaled(-1.0, f[b], row)
        add_combination(rate, basis.mass_modes, row)
        size, left_over = norm(metric, x[b]), norm(metric, row)
        m.verdict = FINE if math.isfinite(size + left_over) else NON_FINITE
        if m.verdict != FINE:
            continue
        m.scale = max(m.scale, size)
        m.residual = left_over / m.scale if m.scale > 0 else 0.0
        if m.given:
            continue
        if not _is_current(m, own):
            for i in range(p):
                set_scaled(-m.beta, own[HEAD + (p + i) * p :], work.system[i, :p])
                work.system[i, i] += m.alpha
            if not _invert(m, own, work):
                m.verdict = RANK_DEFICIENT
                continue
        for i in range(p):
            residual[i] = m.alpha * z[i] - m.beta * rate[i] + trial.known[b, i]
        m.merit = m.step_merit = 0.5 * dot(residual, residual)
        m.slope, m.step_slope = 0.0, -2.0 * m.merit
        m.noise = precision * math.sqrt(2.0 * m.merit * dot(z, z))
        _take_step(m, own, residual, step, x[b], basis, gauge, row)
        # The residual's measure is not worth a product: its ratio to the step's will do.
        m.defect = m.size * math.sqrt(2.0 * m.merit / dot(step, step)) if m.size > 0 else 0.0
        add_scaled(1.0, step, z)
        implied_velocity(m.alpha, m.beta, z, trial.known[b], rate)
    return DONE


@kernel
def _residuals(
    trial: Trial,
    x: np.ndarray,
    f: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    masses: np.ndarray,
    metric: Metric,
    row: np.ndarray,
    left: np.ndarray,
) -> None:
    """Fill `left` with W r."""
    for b in range(trial.active.size):
        if not trial.active[b]:
            continue
        m, state, known, velocity = trial.members[b], trial.state[b], trial.known[b], f[b]
        if indptr.size > 1:
            multiply_sparse(indptr, indices, masses, x[b], state)
        else:
            set_scaled(1.0, x[b], state)
        alpha, beta = m.alpha, m.beta
        for i in range(row.size):
            row[i] = alpha * state[i] - beta * velocity[i] + known[i]
        apply_metric(metric, row, left[b])
        m.merit = m.step_merit = 0.5 * dot(row, left[b])


@kernel
def _lspg(
    trial: Trial,
    x: np.ndarray,
    f: np.ndarray,
    basis: Basis,
    metric: Metric,
    gauge: Gauge,
    memory: np.ndarray,
    work: Work,
    precision: float,
    left: np.ndarray,
    products: np.ndarray,
) -> int:
    if _must_wait(trial, memory, work):
        return NEEDS_JACOBIAN
    p, n_rows = basis.on_rows.shape
    change, gradient, columns = work.rows[0], work.small[1], work.rows[2:]
    for b in range(trial.active.size):
        if not trial.active[b]:
            continue
        m, own, step, state, velocity = (
            trial.members[b],
            memory[b],
            trial.step[b],
            trial.state[b],
            trial.velocity[b],
        )
        set_scaled(1.0, f[b], velocity)
        m.verdict, m.residual = FINE if math.isfinite(m.merit) else NON_FINITE, 0.0
        if m.verdict != FINE:
            continue
        m.scale = max(m.scale, norm(metric, state))
        if m.given:
            continue
        kept = own[HEAD + p * p :]
        if not _is_current(m, own):
            for i in range(p):
                set_scaled(m.alpha, basis.mass_modes[i], columns[i])
                add_scaled(-m.beta, kept[i * n_rows :], columns[i])
                apply_metric(metric, columns[i], change)
                for j in range(i + 1):
                    work.system[i, j] = work.system[j, i] = dot(change, columns[j])
            if smallest_pivot(work.system[:, :p], work.factor) < WELL_POSED or not _invert(
                m, own, work
            ):
                return ILL_POSED
        for i in range(p):
            gradient[i] = m.alpha * dot(basis.mass_modes[i], left[b]) - m.beta * dot(
                basis.modes[i], products[b]
            )
        m.slope = dot(gradient, trial.direction[b])
        _take_step(m, own, gradient, step, x[b], basis, gauge, change)
        m.step_slope = dot(gradient, step)
        m.residual = relative_size(math.sqrt(max(2.0 * m.merit + m.step_slope, 0.0)), m.scale)
        m.noise = precision * m.scale * math.sqrt(2.0 * m.merit)
        m.defect = (
            m.size * math.sqrt(abs(m.step_slope)) / norm(metric, change) if m.size > 0 else 0.0
        )
        add_combination(step, basis.mass_modes, state)
        for i in range(p):
            add_scaled(step[i], kept[i * n_rows :], velocity)
    return DONE
