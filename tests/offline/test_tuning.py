from dataclasses import replace

import numpy as np
import pytest

import fastrom
from fastrom import ReducedModel, hyperreduce
from fastrom._offline.tuning import Target
from fastrom._offline.validation import Stepping
from fastrom._solvers.problem import Accuracy
from tests.helpers import (
    FLAME_MU,
    HEAT_MUS,
    HEAT_TIME,
    SMALL_FLAME_TIME,
    Heat,
    worst,
)


@pytest.mark.filterwarnings("ignore::fastrom.FastromWarning")
@pytest.mark.parametrize(
    ("projection", "scheme"), [("lspg", "bdf3"), ("lspg", "trapezoidal"), ("galerkin", "rk4")]
)
@pytest.mark.parametrize("n_regions", [1, 3])
def test_the_gradient_by_the_weights_matches_differences(projection, scheme, n_regions, rng):
    model = fastrom.trace(Heat(10).model(), HEAT_MUS[0])
    snapshots = fastrom.collect(model, HEAT_MUS, dt=0.01, n_steps=20)
    rom = ReducedModel(model, fastrom.pod(snapshots, 2), projection)
    sampling = hyperreduce(rom, snapshots, n_cells=6, n_regions=n_regions).sampling
    stepping = Stepping(scheme, 0.015, None, Accuracy(1e-13))
    rom = rom.with_sampling(sampling)
    target = Target(rom, snapshots, 1, stepping, rom.manifold.on(None))
    solved = target.solve(rom)
    assert (np.ptp(solved.stages.log["region"]) > 0) == (n_regions > 1)
    derivatives, misfit = target.linearised(solved)

    def loss(logs):
        moved = replace(sampling, weights=sampling.weights * np.exp(logs))
        misfit = target.solve(rom.with_sampling(moved)).misfit
        shared = target.solve(ReducedModel.of(rom.rule.with_sample_weights(moved.weights))).misfit
        np.testing.assert_array_equal(shared, misfit)
        return np.sum(misfit**2)

    move = 1e-4 * rng.normal(size=sampling.weights.shape)
    assert 2 * misfit @ derivatives @ move.ravel() == pytest.approx(
        (loss(move) - loss(-move)) / 2, rel=1e-7, abs=0
    )


def test_tuning_takes_out_the_bias_of_long_steps(flame, flame_factored, tmp_path):
    model, snapshots = flame
    rom, truth = (
        ReducedModel(model, flame_factored),
        fastrom.solve(model, FLAME_MU, **SMALL_FLAME_TIME),
    )
    steps = {"times": truth.times[np.r_[0:100:3, 100]], "scheme": "bdf2"}
    plain, tuned = (hyperreduce(rom, snapshots, n_cells=8, **steps, tune=t) for t in (False, True))
    tuned.save(tmp_path / "tuned.fastrom")
    before, after = (
        fastrom.solve(each, FLAME_MU, **steps, t_eval=truth.times)
        for each in (plain, fastrom.load(tmp_path / "tuned.fastrom"))
    )
    error = fastrom.relative_error(after, truth)
    assert error < 0.5 * fastrom.relative_error(before, truth)
    assert after.error_estimate == pytest.approx(worst(after, truth), rel=0.5)
    np.testing.assert_array_equal(tuned.sampling.cells, plain.sampling.cells)


@pytest.mark.parametrize("projection", ["lspg", "galerkin"])
def test_tuning_takes_inputs_and_several_regions(projection):
    heat = Heat(20)
    model = fastrom.FunctionModel(
        lambda x, t, mu, u: heat.velocity(x, t, mu) + u[0] * heat.points**2, heat.start, n_inputs=1
    )
    snapshots = fastrom.collect(model, HEAT_MUS, **HEAT_TIME, inputs=[np.cos, np.sin, np.exp])
    rom = ReducedModel(model, fastrom.pod(snapshots, 3), projection)
    plain, tuned = (
        hyperreduce(rom, snapshots, n_cells=5, n_regions=2, tune=t).sampling for t in (False, True)
    )
    assert tuned.error < 0.93 * plain.error


def test_what_cannot_be_tuned_says_why():
    model = Heat().model()
    snapshots = fastrom.collect(model, HEAT_MUS, **HEAT_TIME)
    with pytest.raises(fastrom.InputError, match="not 'gappy'"):
        hyperreduce(
            ReducedModel(model, fastrom.pod(snapshots, 3)), snapshots, method="gappy", tune=True
        )
    steady = fastrom.collect(model, HEAT_MUS, steady=True)
    with pytest.raises(fastrom.InputError, match="snapshots are steady"):
        hyperreduce(ReducedModel(model, fastrom.pod(steady, 2)), steady, tune=True)
