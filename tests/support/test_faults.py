"""Full disks, kills, pipes and read-only memory."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import fastrom
from tests.helpers import HEAT_TIME, Heat


def test_a_full_disk_is_an_error_and_keeps_the_earlier_file(tmp_path):
    child = """
import resource, signal, numpy as np, fastrom
fastrom.read_snapshots(np.ones((2, 9)), n_dofs=9).save("s.h5")
large = fastrom.read_snapshots(np.ones((3000, 200)), n_dofs=200)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (300_000,) * 2)
try:
    large.save("s.h5")
except fastrom.FastromError as error:
    print(error)
"""
    assert "cannot write s.h5" in subprocess.check_output(
        [sys.executable, "-c", child], cwd=tmp_path, text=True
    )
    assert os.listdir(tmp_path) == ["s.h5"]
    assert fastrom.read_snapshots(tmp_path / "s.h5").n_dofs == 9


def test_a_save_removes_only_what_killed_saves_left_long_ago(burgers, tmp_path):
    for name in ".s.h5.0123abcd.tmp", ".s.h5.4567abcd.tmp", ".other.0123abcd.tmp":
        (tmp_path / name).touch()
        if "0123" in name:
            os.utime(tmp_path / name, (0, 0))
    burgers[1].save(tmp_path / "s.h5")
    assert sorted(os.listdir(tmp_path)) == [".other.0123abcd.tmp", ".s.h5.4567abcd.tmp", "s.h5"]


def test_a_pipe_is_not_replaced(burgers, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(fastrom.FastromError, match="is a pipe"):
        burgers[1].save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


def test_models_solve_from_read_only_memory(fitted, tmp_path):
    fitted.save(tmp_path / "rom")
    for model, mu, time in (
        (fastrom.trace(Heat().model(), [0.1]), [0.1], HEAT_TIME),
        (fastrom.load(tmp_path / "rom"), (1, 1.5), {}),
    ):
        buffers = []
        data = pickle.dumps(model, 5, buffer_callback=buffers.append)
        shared = pickle.loads(data, buffers=[each.raw().tobytes() for each in buffers])
        np.testing.assert_array_equal(
            *(fastrom.solve(each, mu, **time).states for each in (shared, model))
        )


def test_a_batch_too_large_for_memory_is_refused_at_once():
    model = fastrom.FunctionModel(lambda x, t, mu: pytest.fail("solved"), lambda mu: np.ones(10**5))
    with pytest.raises(fastrom.InputError, match="memory"):
        fastrom.solve_many(model, np.ones((10**4, 1)), 0.1, 1000, "forward_euler")
