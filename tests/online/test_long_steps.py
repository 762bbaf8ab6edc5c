"""Reporting on another grid, local samples, and decoding into given arrays."""

import numpy as np
import pytest

import fastrom
from fastrom import relative_error, solve
from tests.helpers import SMALL_FLAME_TIME, fitted_order

MU = (3.4e12, 7100.0)


@pytest.mark.parametrize(("scheme", "order"), [("bdf2", 2), ("bdf3", 3), ("rk4", 4)])
def test_t_eval_keeps_the_order_of_the_scheme(scheme, order):
    model = fastrom.FunctionModel(lambda x, t, mu: x * np.cos(3 * t), lambda mu: [1.0])
    counts, wanted = np.array([20, 40, 80]), np.linspace(0, 1, 333)
    found = [solve(model, [], 1 / n, n, scheme, t_eval=wanted, tolerance=1e-13) for n in counts]
    errors = [np.abs(s.states[:, 0] - np.exp(np.sin(3 * wanted) / 3)).max() for s in found]
    assert fitted_order(1 / counts, errors) > order - 0.2
    with pytest.raises(fastrom.InputError, match="t_eval"):
        solve(model, [], 0.1, 5, scheme, t_eval=wanted)


@pytest.fixture(scope="module")
def local(flame, flame_factored):
    rom = fastrom.ReducedModel(flame[0], flame_factored)
    return fastrom.hyperreduce(rom, flame[1], n_cells=8, n_regions=5)


def test_local_samples_are_saved_and_work_in_every_solver(local, tmp_path):
    local.save(tmp_path / "rom")
    rom, time = fastrom.load(tmp_path / "rom"), SMALL_FLAME_TIME
    truth, found = solve(rom.model, MU, **time), solve(local, MU, **time)
    whole = solve(fastrom.ReducedModel(rom.model, rom.manifold), MU, **time)
    assert (rom.sampling.n_regions, rom.sampling.cells.size > 8) == (5, True)
    assert relative_error(found, truth) < 2 * relative_error(whole, truth)
    second = fastrom.solve_many(rom, [(4e12, 8e3), MU], **time)[1]
    np.testing.assert_array_equal(second.latent, found.latent)
    np.testing.assert_array_equal(second.states, found.states)
    stepper = fastrom.Stepper(rom, MU, time["scheme"])
    for step in range(time["n_steps"]):
        if step == 9:
            saved, stepper = stepper.save(), fastrom.Stepper(rom, MU, time["scheme"])
            stepper.restore(saved)
        stepper.step(time["dt"])
    assert relative_error(np.array([found.states[0], stepper.state]), found.states[[0, -1]]) < 2e-5


def test_decoding_into_an_array(local):
    solution = solve(local, MU, **SMALL_FLAME_TIME)
    out = np.empty(solution.states.shape, np.float32)
    assert solution.decode(out=out) is out
    assert relative_error(out, solution.states) < 3e-7
    assert solution.decode(3, dtype="float32").dtype == np.float32
    with pytest.raises(fastrom.InputError, match="out"):
        solution.decode(out=out[1:])
