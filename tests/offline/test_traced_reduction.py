import io
import json
import multiprocessing
import zipfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import fastrom
from fastrom import FunctionModel, ReducedModel
from tests.helpers import HEAT_MUS, HEAT_TIME, Heat

HEAT = Heat(200)
KERNEL = np.exp(-30 * (HEAT.points[:, None] - HEAT.points) ** 2) / 200


def reduced(extra, **options):
    model = FunctionModel(
        lambda x, t, mu: HEAT.velocity(x, t, mu) + extra(x),
        lambda mu: HEAT.start(mu) * (1 + mu[0]),
        **options,
    )
    snapshots = fastrom.collect(fastrom.trace(model, [0.1]), HEAT_MUS, **HEAT_TIME)
    return model, fastrom.hyperreduce(
        ReducedModel(model, fastrom.pod(snapshots, 9), "galerkin"), snapshots, n_cells=30
    )


@pytest.fixture(scope="module")
def pair():
    return reduced(
        lambda x: np.interp(x, [0, 1], [0, 0.1]) * (x > -5),
        outputs=lambda x, t, mu: [x[50] ** 2, x.mean()],
        mass=np.diag(1 + HEAT.points),
    )


def error_of(model, rom):
    return fastrom.relative_error(*(fastrom.solve(m, [0.13], **HEAT_TIME) for m in (rom, model)))


@pytest.mark.parametrize(
    "term", [lambda x: -x * x.mean(), lambda x: np.sin(KERNEL @ x) + KERNEL @ x]
)
def test_a_linear_global_term_is_folded_into_the_basis(term):
    model, rom = reduced(term)
    assert rom.projected.sampled_system.sample.part.stencil.size <= 3 * 30
    assert error_of(model, rom) < 2e-3


def test_a_maximum_over_the_mesh_says_what_it_costs():
    with pytest.warns(fastrom.FastromWarning, match="read 200 of the 200 unknowns"):
        model, rom = reduced(lambda x: -x * np.max(x))
    assert error_of(model, rom) < 2e-3


def test_a_saved_model_solves_without_the_users_code(pair, tmp_path):
    model, rom = pair
    rom.save(tmp_path / "rom")
    loaded, expected = fastrom.load(tmp_path / "rom"), fastrom.solve(rom, [0.13], **HEAT_TIME)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        (remote,) = fastrom.solve_many(loaded, [0.13], **HEAT_TIME, executor=pool)
    np.testing.assert_array_equal(remote.states, expected.states)
    np.testing.assert_array_equal(remote.outputs, expected.outputs)
    assert error_of(model, loaded.model) < 1e-9
    stepper = fastrom.Stepper(fastrom.load(tmp_path / "rom", model), [0.13])
    for _ in range(25):
        stepper.step(0.02)
    np.testing.assert_allclose(stepper.state, expected.states[-1], atol=1e-9)
    with pytest.raises(fastrom.InputError, match="does not match the traced model"):
        fastrom.load(tmp_path / "rom", HEAT.model())


@pytest.mark.filterwarnings("ignore")
def test_a_damaged_program_is_refused_or_harmless(pair, tmp_path):
    pair[1].save(path := tmp_path / "rom")
    with zipfile.ZipFile(path) as archive:
        original = {name: archive.read(name) for name in archive.namelist()}
    rng, refused = np.random.default_rng(0), 0
    names = [name for name in original if "/" in name] + ["header.json"] * 3
    for name in rng.choice(names, 200):
        if name == "header.json":
            header = json.loads(original[name])
            sizes = header["traced"]["programs"][
                rng.choice(["velocity", "initial_state", "outputs"])
            ]
            sizes[rng.integers(4)] = [0, 1, 7, -1, 199, 2**40, 1.5, None][rng.integers(8)]
            data = json.dumps(header).encode()
        else:
            array = np.load(io.BytesIO(original[name]))
            if array.size and rng.random() < 0.8:
                array[rng.integers(array.size)] = np.array(
                    rng.choice([0, 1, 15, 40, 255, 10**4, 2**31, 2**32 - 1])
                ).astype(array.dtype)
            else:
                array = [array[:-1], array.astype("i8"), array[None]][rng.integers(3)]
            np.save(buffer := io.BytesIO(), array)
            data = buffer.getvalue()
        with zipfile.ZipFile(path, "w") as archive:
            for entry, content in (original | {name: data}).items():
                archive.writestr(entry, content)
        try:
            rom = fastrom.load(path)
            assert np.isfinite(fastrom.solve(rom, [0.13], 0.02, 2, max_iterations=5).outputs).all()
        except fastrom.FastromError:
            refused += 1
    assert 80 < refused < 200
