"""Machine code, against the interpreter: the two must give the same bits."""

import pickle
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import fastrom
from fastrom._models.program_sample import ProgramSample
from fastrom._models.sample import Part
from fastrom._programs import native
from fastrom._programs.loops import loops_of
from fastrom._programs.opcodes import LINEAR, OPERANDS, WHERE
from fastrom._programs.operations import BY_NUMBER
from fastrom._programs.program import Program
from fastrom._support import dispatcher
from fastrom._support.batch import Batch
from fastrom._support.jit import bind, unsigned
from fastrom._support.tiles import multiply_rows
from simulators import euler, flame, limited
from tests.helpers import FLAME_MU, SMALL_FLAME_TIME, Heat

pytestmark = pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")


def evaluated(sample, batch, states, transposed):
    out = np.zeros((*states.shape[:2], sample.rows.size))
    if not transposed:
        batch.run(sample.bind(batch, states, out, None))
        return out
    operations, pull_back = sample.bind_values(batch, states, out, None, True)
    products = np.zeros_like(states[0])
    batch.run([*operations, pull_back(np.ones_like(out[0]), products)])
    return np.hstack([out[0], products])


def require_same_bits(program, cells, batch, x, directions):
    """`directions` of None pulls back instead."""
    moves = np.random.default_rng(0).normal(size=(directions or 0, *x.shape))
    states, code = np.concatenate([x[None], moves]), native.Native(program, cells)
    parts = np.arange(program.outputs.size), Part(np.arange(program.n_states)), program
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "SHARE", 0)
        found, expected = (
            evaluated(ProgramSample(*parts, each), batch, states, directions is None)
            for each in (code, None)
        )
    assert [bool(s[native.ADDRESS]) and not s[native.RUNS] for s in code._switches.values()] == [1]
    np.testing.assert_array_equal(found, expected)


def ring_program(rng, ops, n):
    """Each operation on every cell of a ring, reading earlier rows at some shift."""
    counts, operands, weights, rows = [], [], [], [4 + np.arange(n)]
    for op in ops:
        count = rng.choice([1, 2, 3, 30]) if op == LINEAR else OPERANDS[op]
        picked = [
            np.roll(rows[rng.integers(len(rows))], rng.choice([0, 0, 1, -2])) for _ in range(count)
        ]
        if count > 1 and rng.random() < 0.3:  # 1, t, mu or the input
            picked[-1] = np.full(n, rng.integers(4))
        counts += [count] * n
        operands.append(np.ravel(picked, order="F"))
        weights.append(np.resize(rng.normal(size=count * rng.choice([1, n])), count * n))
        rows.append(rows[-1] + n)
    arrays = unsigned(np.r_[0, np.cumsum(counts)]), unsigned(np.concatenate(operands))
    outputs = unsigned(np.r_[rows[-1], rng.choice(rows[-1][-1], 2 * n)])
    tables, ops = np.array([3.0, -1, 0, 1, 2, 5, 4]), np.repeat(np.uint8(ops), n)
    return Program(1, 1, n, 0, ops, *arrays, np.concatenate(weights), tables, outputs).validated()


def two_members(n_inputs, mus):
    return Batch(
        np.array(mus), np.array([0.0, 0.7]), np.full((2, n_inputs), 0.4), np.ones(2, bool), {}
    )


@pytest.mark.parametrize("op", BY_NUMBER)
def test_every_operation_also_where_it_is_undefined(op):
    values = np.array([0.0, -0.0, 0.3, -0.7, 1.0, 2.5, -3.0, np.inf, np.nan])
    a, b = (each.ravel() for each in np.meshgrid(values, values))
    n, count = a.size, OPERANDS[op]
    operands = unsigned(2 + np.arange(2 * n).reshape(n, 2)[:, :count].ravel())
    arrays = np.full(n, op, np.uint8), unsigned(count * np.arange(n + 1)), operands
    ends = (
        np.zeros(operands.size),
        np.array([3.0, -1, 0, 1, 2, 5, 4]),
        unsigned(2 + 2 * n + np.arange(n)),
    )
    program, x = Program(0, 0, 2 * n, 0, *arrays, *ends).validated(), np.c_[a, b].reshape(1, -1)
    require_same_bits(program, np.arange(2 * n) // 2, Batch.of(np.empty(0), 0.0), x, 1)


@given(st.integers(0, 10**6), st.sampled_from([None, 0, 2, 5, 7]), st.sampled_from([2, 3, 9, 40]))
def test_random_programs(seed, directions, n):
    rng = np.random.default_rng(seed)
    ops = rng.choice([LINEAR, LINEAR, WHERE, 4, 4, 7, 9, 13, 16, 24, 32], 9)
    cells = rng.integers(0, 3, n) if seed % 4 == 0 else np.arange(n)  # Any numbers will do.
    x, batch = rng.normal(size=(2, n)), two_members(1, [[0.5], [-1.2]])
    require_same_bits(ring_program(rng, ops, n), cells, batch, x, directions)


def traced(simulator, channels, mu):
    def velocity(x, t, mu):
        return np.ravel(simulator.velocity(x.reshape(start.shape), t, mu))

    start = simulator.initial_state(mu)
    return fastrom.trace(
        fastrom.FunctionModel(velocity, lambda _: start.ravel(), n_channels=channels), mu
    )


@pytest.mark.parametrize(
    ("simulator", "channels", "mu"),
    [(euler.Riemann(7), 4, (1.5, 1.2)), (limited.LimitedSod(30), 3, (1.0, 1.1))],
)
def test_simulators(simulator, channels, mu, rng):
    model = traced(simulator, channels, mu)
    x = model.initial_state(mu) * rng.uniform(0.99, 1.01, (2, model.n_dofs))
    require_same_bits(model._program, model._native.cells, two_members(0, [mu, mu]), x, 1)


def test_the_code_does_not_grow_with_the_mesh():
    def written(n):
        model = traced(euler.Riemann(n), 4, (1.5, 1.2))
        return sum(loop.sources.size for loop in loops_of(model._program, model._native.cells))

    assert written(40) == written(10)


def test_a_recurrence_stays_in_the_interpreter(monkeypatch):
    def velocity(x, t, mu):
        rates = [x[0]]
        for value in x[1:]:
            rates.append(np.sin(rates[-1]) - value)
        return np.array(rates)

    monkeypatch.setattr(native, "SHARE", 0)
    model = fastrom.FunctionModel(velocity, lambda mu: np.ones(400))
    traced = fastrom.trace(model, [])
    found, expected = (fastrom.solve(each, [], 0.1, 3, "rk4") for each in (traced, model))
    np.testing.assert_allclose(found.states, expected.states, atol=1e-14)
    assert not traced._native._code


@pytest.fixture(scope="module")
def sampled_flame():
    model = traced(flame.Flame(16, 8), 4, FLAME_MU)
    snapshots = fastrom.collect(model, [(3e12, 6500), (4e12, 7500)], **SMALL_FLAME_TIME)
    whole = fastrom.ReducedModel(model, fastrom.pod(snapshots, 12, scale_channels=True), "galerkin")
    return fastrom.hyperreduce(whole, snapshots, n_cells=24)


@pytest.mark.parametrize("projection", ["galerkin", "lspg"])
def test_only_repeated_solves_compile_and_nothing_else_changes(
    sampled_flame, projection, monkeypatch
):
    def fresh():
        whole = fastrom.ReducedModel(sampled_flame.model, sampled_flame.manifold, projection)
        return whole.with_sampling(sampled_flame.sampling)

    rom, mus = fresh(), np.linspace((3e12, 6500), (4e12, 7500), 400)
    monkeypatch.setattr(dispatcher.Dispatcher, "total_iterations", 0)
    first, code = (
        fastrom.solve(rom, FLAME_MU, **SMALL_FLAME_TIME),
        rom.projected.sampled_system.sample.native,
    )
    assert not code._code and rom.idle_loops[0][1]._dispatcher._packed is None
    for mu in mus:
        fastrom.solve(rom, mu, **SMALL_FLAME_TIME)
    ((_, loop),) = rom.idle_loops
    assert code._code and loop._dispatcher._packed is not None
    for each in rom, pickle.loads(pickle.dumps(rom)):
        again = fastrom.solve(each, FLAME_MU, **SMALL_FLAME_TIME)
        np.testing.assert_array_equal(again.latent, first.latent)
        np.testing.assert_array_equal(again.stats.log, first.stats.log)


def test_a_kept_loop_forgets_a_failure_and_its_parameters(burgers, sampled_flame):
    with pytest.warns(fastrom.FastromWarning, match="in 1 of 5"):
        mus = [FLAME_MU] * 2 + [(1e300, -1e7)] + [FLAME_MU] * 2
        found = fastrom.solve_many(sampled_flame, mus, **SMALL_FLAME_TIME, batch_size=5)
    later = fastrom.solve_many(sampled_flame, [FLAME_MU] * 5, **SMALL_FLAME_TIME, batch_size=5)
    assert [each.success for each in found] == [True, True, False, True, True]
    for each in *later, found[3], found[4]:
        np.testing.assert_array_equal(each.latent, found[0].latent)
    model, snapshots = burgers  # Its source term depends on mu.
    roms = [fastrom.ReducedModel(model, fastrom.pod(snapshots, 9)) for _ in range(2)]
    fastrom.solve(roms[0], (5.4, 0.028), 0.25, 20)
    np.testing.assert_array_equal(
        *(fastrom.solve(rom, (4.3, 0.016), 0.25, 20).latent for rom in roms)
    )


def test_a_jacobian_with_a_constant_part_has_few_colours():
    heat = Heat()
    model = fastrom.FunctionModel(lambda x, t, mu: heat.laplacian @ x - mu[0] * x**3, heat.start)
    traced, x = fastrom.trace(model, [2.0]), heat.start(0)
    expected = heat.laplacian - sp.diags(6 * x**2)
    np.testing.assert_allclose(traced.jacobian(x, 0, [2.0]).toarray(), expected.toarray())
    assert traced._colouring.colours.max() == 0


@given(st.integers(1, 9), st.integers(0, 12), st.integers(1, 70), st.booleans())
def test_tiled_products(count, depth, width, adds):
    rng = np.random.default_rng(0)
    weights, matrix, start = (
        rng.normal(size=s) for s in ((count, depth), (depth, width), (count, width))
    )
    out = np.full((count + 1, width), np.nan)
    bind(multiply_rows, weights, matrix, start[: count * adds], out[:count])()
    np.testing.assert_allclose(out[:count], adds * start + weights @ matrix, atol=1e-13)
    assert np.isnan(out[count]).all()


def test_a_dispatcher_keeps_machine_code_that_the_cache_has_lost(monkeypatch):
    made, table_walker = [], dispatcher._table_walker.__wrapped__

    def uncached():
        function, code = table_walker()
        made.append(weakref.ref(code))
        return function, code

    monkeypatch.setattr(dispatcher, "_table_walker", uncached)
    monkeypatch.setattr(dispatcher, "ITERATIONS_BEFORE_COMPILING", 0)
    model, time = fastrom.problems.Burgers1D(32), {"dt": 0.05, "n_steps": 200}
    rom = fastrom.ReducedModel(model, fastrom.pod(fastrom.collect(model, [(4.5, 0.02)], **time), 6))
    made.clear()
    fastrom.solve(rom, (4.5, 0.02), **time)
    assert made and all(each() is not None for each in made)
