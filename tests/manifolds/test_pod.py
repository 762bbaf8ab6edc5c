import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastrom
from fastrom._manifolds import snapshots as snapshots_module
from fastrom.problems import Burgers1D
from fastrom.problems._benchmarks import BURGERS_1D

# dim: POD and optimal projection errors at the two test points, computed independently.
TABLE = {
    3: ((1.336e-1, 1.245e-1), (1.323e-1, 1.218e-1)),
    5: ((9.535e-2, 8.768e-2), (9.472e-2, 8.661e-2)),
    20: ((2.547e-2, 2.340e-2), (2.542e-2, 2.318e-2)),
    50: ((3.680e-3, 3.549e-3), (3.633e-3, 3.362e-3)),
}


def test_burgers_projection_errors_match_the_table():
    model = Burgers1D()
    snapshots = fastrom.collect(model, BURGERS_1D.training_points(), **BURGERS_1D.time)
    truths = fastrom.solve_many(model, BURGERS_1D.test_points, **BURGERS_1D.time)
    for dim, (projected, optimal) in TABLE.items():
        manifold = fastrom.pod(snapshots, dim)
        for measure in fastrom.pod_projection_error, fastrom.manifold_projection_error:
            assert [measure(manifold, t) for t in truths] == pytest.approx(projected, rel=5e-4)
        found = [fastrom.optimal_projection_error(truth, dim) for truth in truths]
        assert found == pytest.approx(optimal, rel=5e-4)


@pytest.mark.parametrize("method", ["exact", "randomized"])
@given(rows=st.integers(6, 60), n=st.integers(5, 60), seed=st.integers(0, 2**32))
def test_chunked_pod_matches_the_svd(method, rows, n, seed):
    rng = np.random.default_rng(seed)
    data = (rng.normal(size=(rows, 60)) * 0.5 ** np.arange(60)) @ rng.normal(size=(60, n))
    runs = [data, data[:3] + 1]
    _, values, modes = np.linalg.svd(np.vstack([run - run[0] for run in runs]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(snapshots_module, "CHUNK_BYTES", 8 * n * 4)
        manifold = fastrom.pod(fastrom.read_snapshots(runs, snapshots_in="rows"), 3, method=method)
    basis = manifold.jacobian(np.zeros(3))
    np.testing.assert_allclose(manifold.training["singular_values"], values[:3], rtol=1e-8)
    np.testing.assert_allclose(basis @ basis.T, modes[:3].T @ modes[:3], atol=1e-7)


def test_dim_above_the_rank_is_refused(rng):
    snapshots = fastrom.read_snapshots(rng.random((20, 2)) @ rng.random((2, 9)), n_dofs=9)
    with pytest.raises(fastrom.FastromError, match=r"dim=3 is above the rank .* which is 2"):
        fastrom.pod(snapshots, 3)


def test_scaling_lets_a_tiny_channel_count(rng):
    channels = [rng.normal(size=(30, 2)) @ rng.normal(size=(2, 8)) * s for s in (1e5, 1e-4)]
    data = np.dstack([*channels, np.full((30, 8), 7.0)])
    manifold = fastrom.pod(
        fastrom.read_snapshots(data, grid=8, n_channels=3), 4, scale_channels=True
    )
    centred = (data - data[0]).reshape(30, -1)
    rebuilt = manifold.decode(manifold.encode(centred))
    assert np.abs((rebuilt - centred).reshape(30, 8, 3) / [1e5, 1e-4, 1]).max() < 1e-10


def test_relative_error_refuses_solutions_that_do_not_correspond():
    first, longer, slower = (
        fastrom.solve(Burgers1D(8), (4.5, 0.02), *time) for time in ((0.1, 4), (0.1, 5), (0.2, 4))
    )
    with pytest.raises(fastrom.FastromError, match=r"shape \(5, 8\) but truth has \(6, 8\)"):
        fastrom.relative_error(first, longer)
    with pytest.raises(fastrom.FastromError, match="times differ"):
        fastrom.relative_error(first, slower)
