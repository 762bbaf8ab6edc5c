"""Interpolation over mu, against a formula."""

import numpy as np
import pytest

import fastrom

POINTS, TIMES = np.linspace(0, 1, 80), np.linspace(0, 1, 21)
MUS = np.array([(a, b) for a in np.linspace(1, 2, 6) for b in np.linspace(1e6, 3e6, 5)])


def exact(mu, times=TIMES):
    return 1e-6 * mu[1] * np.sin(3 * POINTS + mu[0] * times[:, None])


def fitted(mus):
    snapshots = fastrom.read_snapshots(
        [exact(mu) for mu in mus], n_dofs=80, times=TIMES, parameters=mus
    )
    return fastrom.interpolate(fastrom.pod(snapshots, 2), snapshots)


def test_it_predicts_states_and_initial_states_within_its_stated_error(tmp_path):
    fitted(MUS).save(tmp_path / "guess")
    guess, mu, between = fastrom.load(tmp_path / "guess"), (1.33, 1.7e6), np.array([0, 0.33, 0.97])
    error = fastrom.relative_error(fastrom.solve(guess, mu), exact(mu))
    assert error < guess.error < 1e-2
    assert error < 3e-4
    found = fastrom.solve(guess, mu, times=between).states
    np.testing.assert_allclose(found, exact(mu, between), atol=1e-3)
    (same,) = fastrom.solve_many(guess, [mu], probes=[7])
    np.testing.assert_allclose(same.probes[:, 0], exact(mu)[:, 7], atol=1e-3)


def test_it_warns_outside_its_data_and_in_holes():
    with pytest.warns(fastrom.ExtrapolationWarning, match="mu.0."):
        fastrom.solve(fitted(MUS), (2.2, 2e6))
    with pytest.warns(fastrom.ExtrapolationWarning, match="far from all"):
        fastrom.solve(fitted(MUS[(MUS[:, 0] < 1.3) | (MUS[:, 1] < 1.2e6)]), (2, 3e6))
    with pytest.raises(fastrom.InputError, match="reach outside"):
        fastrom.solve(fitted(MUS), (1.5, 2e6), 0.1, 20)
    with pytest.raises(fastrom.InputError, match="three or more"):
        fitted(MUS[:2])
