"""The decoder that is a function of position."""

import numpy as np
import pytest

import fastrom
from fastrom import FunctionModel, ReducedModel, solve
from fastrom._manifolds.positions import positions_of
from fastrom._models.sample import Part
from fastrom._offline.fitting.clock import keeping_time
from fastrom._onnx.runtime import Session
from fastrom._support.layout import Layout
from fastrom_training import train
from tests.files.exported import Instance, library_of
from tests.helpers import central_differences, worst

pytestmark = pytest.mark.filterwarnings("ignore::fastrom.ExtrapolationWarning")
N, TIME, MU = 300, {"dt": 0.002, "n_steps": 300, "scheme": "bdf2"}, [1.07]
X = (np.arange(N) + 0.5) / N
MUS = np.array([(a, b) for a in (1.0, 1.5, 2.0) for b in (0.0, 1.0)])


def front():
    """Viscous Burgers, whose front is three cells wide and moves at mu / 2."""

    def velocity(u, t, mu):
        wide = np.concatenate([u[:1], u, u[-1:]])
        return -0.5 * N * mu[0] * np.diff(wide**2)[:-1] + 0.1 * N * np.diff(wide, 2)

    return FunctionModel(
        velocity,
        lambda mu: 0.5 - 0.5 * np.tanh(150 * (X - 0.3)),
        outputs=lambda u, t, mu: [u.mean()],
    )


@pytest.fixture(scope="module")
def learnt():
    model = fastrom.trace(front(), MU)
    snapshots = fastrom.collect(model, np.linspace(0.8, 1.2, 4)[:, None], **TIME, every=4)
    return model, snapshots, train(snapshots, 2, "coordinate", steps=1500, progress=False)


def waves(points, count, **options):
    """Smooth runs with `count` values at each of `points`."""
    times, phases = np.linspace(0, 1, 4), points.sum(axis=1, keepdims=True) + np.arange(count)
    runs = [[a * np.sin(phases + b + t).ravel() for t in times] for a, b in MUS]
    return fastrom.read_snapshots(
        list(np.array(runs)), times=[times] * 6, parameters=MUS, **options
    )


def on_grid(grid, count):
    points = np.indices(grid).reshape(len(grid), -1).T / grid
    return waves(points, count, grid=grid, n_channels=count)


def on_mesh():
    import pyvista

    mesh = pyvista.Disc(r_res=4, c_res=12).triangulate().clean()
    return waves(np.array(mesh.points), 2, mesh=mesh, n_channels=2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: on_grid((40,), 3),
        lambda: on_grid((9, 14), 2),
        lambda: on_grid((4, 5, 6), 1),
        on_mesh,
    ],
)
def test_any_grid_or_mesh_exports_with_an_exact_jacobian_and_saves(make, rng, tmp_path):
    snapshots = make()
    manifold = train(snapshots, 3, "coordinate", steps=5, dtype="float64", progress=False)
    z, rows = rng.uniform(-1, 1, 3), np.array([17, 2, 3])
    expected = central_differences(manifold.decode, z, 1e-6)
    np.testing.assert_allclose(manifold.jacobian(z), expected, atol=1e-7)
    np.testing.assert_allclose(manifold.offsets(z[None], Part(rows))[0], manifold.decode(z)[rows])
    assert len(manifold.decoder.on_part(Part(rows)).points) <= 3
    guess = fastrom.interpolate(manifold, snapshots)
    guess.save(tmp_path / "guess")
    np.testing.assert_array_equal(
        solve(fastrom.load(tmp_path / "guess"), MUS[2]).states, solve(guess, MUS[2]).states
    )


def test_a_flattened_grid_and_its_periodic_axis_are_found():
    y, x = np.meshgrid(np.linspace(0, 1, 20), np.arange(32) / 32, indexing="ij")
    states = np.array(
        [((1 + 3 * y) * np.sin(2 * np.pi * (x - t))).ravel() for t in (0.1, 0.3, 0.7)]
    )
    found = positions_of(Layout(640), states)
    assert found.periodic == (False, True)
    assert [np.unique(axis).size for axis in found.points.T] == [20, 32]
    with pytest.raises(fastrom.InputError, match="order of their positions"):
        positions_of(Layout(640), states[:, np.random.default_rng(0).permutation(640)])


def test_what_it_cannot_learn_is_refused():
    snapshots = on_grid((40,), 1)
    with pytest.raises(fastrom.InputError, match="pass dim=3"):
        train(snapshots, 5, "coordinate")
    snapshots.parameters = None
    with pytest.raises(fastrom.InputError, match="times= and parameters="):
        train(snapshots, 3, "coordinate")


def test_it_follows_a_front_that_interpolated_modes_smear(learnt):
    model, snapshots, manifold = learnt
    truth = solve(model, MU, **TIME)
    errors = [
        fastrom.relative_error(solve(fastrom.interpolate(each, snapshots), MU, **TIME), truth)
        for each in (manifold, fastrom.pod(snapshots, 60))
    ]
    assert errors[0] < min(1.5e-3, errors[1] / 5)
    state = manifold.decode(manifold.latents_of(snapshots)[70])
    assert fastrom.relative_error([manifold.decode(manifold.encode(state))], [state]) < 1e-3
    assert solve(fastrom.interpolate(manifold, snapshots), MU).error_estimate is None


def test_galerkin_runs_ahead_by_the_truncation_error_of_the_snapshots(learnt):
    # BDF2's steps follow x' - dt^2 x''' / 3 = f. On a travelling front x' . x''' = -|x''|^2, so
    # projecting f on the tangent x' gives a clock that gains dt^2 |x''|^2 / (3 |x'|^2).
    model, _, manifold = learnt
    x = solve(model, MU, **TIME).states
    expected = np.sum(np.diff(x, 2, axis=0) ** 2) / np.sum(np.diff(x, axis=0) ** 2) / 3
    clock = solve(ReducedModel(model, manifold, "galerkin"), MU, **TIME).latent[:, 0]
    gain = (clock[-1] - clock[0]) / 2 - 1  # The trained span runs from -1 to 1.
    assert gain == pytest.approx(expected, rel=0.2)


# Galerkin's 6.5 % is that gain of 1.4 %, which puts the front one and a half cells ahead. Longer
# training and shorter steps leave it, but snapshots from RK4 bring it down to 0.4 %. LSPG
# minimises the residual of the very scheme that made the snapshots, and so has no such bias.
@pytest.mark.parametrize(("projection", "bound"), [("lspg", 2e-2), ("galerkin", 8e-2)])
def test_it_is_projected_on_whole_and_on_a_sample(learnt, projection, bound, tmp_path):
    model, snapshots, manifold = learnt
    whole, truth = ReducedModel(model, manifold, projection), solve(model, MU, **TIME)
    rom = fastrom.hyperreduce(whole, snapshots, n_cells=60)
    assert len(rom.projected.sampled_system.decoder.points) < 130
    found = solve(rom, MU, **TIME)
    assert max(worst(solve(whole, MU, **TIME), truth), worst(found, truth)) < bound
    np.testing.assert_allclose(found.latent[:, 1], 0.35, atol=1e-12)
    derivatives = solve(whole, MU, **TIME, sensitivities=True).sensitivity()[..., 0]
    ahead, behind = (solve(whole, [MU[0] + h], **TIME).states for h in (1e-3, -1e-3))
    assert fastrom.relative_error(derivatives, (ahead - behind) / 2e-3) < 0.05
    rom.save(tmp_path / "rom")
    np.testing.assert_array_equal(
        solve(fastrom.load(tmp_path / "rom"), MU, **TIME).states, found.states
    )
    library = library_of(rom, tmp_path / "c", dt=0.002, scheme="bdf2", probes=[100, 130])
    np.testing.assert_allclose(
        Instance(library, MU).run([0.002] * 300, 2), found.states[1:, [100, 130]], atol=1e-3
    )


def test_its_fitted_rule_saves_and_differentiates(learnt, tmp_path):
    model, _, manifold = learnt
    keeping_time(model, manifold, model.programs["outputs"]).save(tmp_path / "rom")
    rom, truth = fastrom.load(tmp_path / "rom"), solve(model, MU, **TIME, sensitivities=True)
    found = solve(rom, MU, 0.002, 300, sensitivities=True)
    assert worst(found, truth) < 3e-3
    assert fastrom.relative_error(found.sensitivity()[..., 0], truth.sensitivity()[..., 0]) < 4e-2


def test_reduce_turns_to_it_where_no_small_basis_will_do_and_the_result_exports(tmp_path):
    x = (np.arange(600) + 0.5) / 600

    def step(u, t, mu):
        for _ in range(8):
            u[1:] -= 0.4 * mu[0] * np.diff(u**2)

    model = fastrom.StepModel(
        step,
        lambda mu: 0.5 - 0.5 * np.tanh(400 * (x - 0.1)),
        0.01,
        outputs=lambda u, t, mu: [u[:300].mean()],
    )
    options = {"n_steps": 100, "tolerance": 2e-2, "time_budget": 150, "max_runs": 10}
    rom = fastrom.reduce(model, [(0.9, 1.1)], **options, progress=False)
    assert rom.manifold.architecture == "coordinate" and rom.report.met
    found = solve(rom, [1.03])
    assert worst(found, solve(model, [1.03], n_steps=100)) < 2e-2
    library = library_of(rom, tmp_path / "c", probes=[100, 230])
    probes = Instance(library, [1.03]).run([0.01] * 100, 2)
    np.testing.assert_allclose(probes, found.states[1:, [100, 230]], atol=1e-4)
    outputs = Instance(library, [1.03]).run([0.01] * 100, 1, what="outputs")
    np.testing.assert_allclose(outputs, found.outputs[1:], atol=1e-5)


def test_a_parameter_with_few_values_is_not_bent_between_them():
    manifold = train(on_grid((40,), 1), 3, "coordinate", steps=50, dtype="float64", progress=False)
    line = np.c_[np.zeros(5), np.linspace(-1, 1, 5), np.zeros(5)]
    codes = Session(manifold.decoder.head)(line)
    assert np.ptp(codes, axis=0).max() > 1e-2
    np.testing.assert_allclose(np.diff(codes, 3, axis=0), 0, atol=1e-12)
