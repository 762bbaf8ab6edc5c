import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import fastrom
from fastrom._onnx.runtime import Session
from fastrom._support import internals, jit
from fastrom._support.tiles import multiply_rows
from tests.helpers import affine_decoder


def test_an_install_with_nowhere_to_cache_still_works(tmp_path):
    # Files in the place of the cache folders stop even the superuser from writing.
    shutil.copytree(
        Path(fastrom.__file__).parent,
        tmp_path / "fastrom",
        ignore=shutil.ignore_patterns("__pycache__", "_shipped"),
    )
    for package in tmp_path.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    blocked = str(tmp_path / "fastrom" / "__pycache__")
    script = (
        "import fastrom; model = fastrom.problems.Burgers1D(4); "
        "print(fastrom.__file__, model.velocity([1] * 4, 0, (1, 0)))"
    )
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), blocked)
    result = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert result.stdout == f"{tmp_path / 'fastrom' / '__init__.py'} [0.02 0.02 0.02 0.02]\n", (
        result.stderr
    )


def test_a_change_to_a_kernels_callee_renews_the_cache(tmp_path):
    package = tmp_path / "fastrom"
    shutil.copytree(
        Path(fastrom.__file__).parent,
        package,
        ignore=shutil.ignore_patterns("__pycache__", "_shipped"),
    )
    script = (
        "import numpy as np; from fastrom._solvers.projections import dense; system = "
        "np.array([[1., 1, 1], [1, 2, 3]]); dense.solve_augmented(system, 2, 3, np.zeros(2)); "
        "print(round(system[1, 2], 6), sum(dense.solve_augmented.stats.cache_hits.values()))"
    )

    def run():
        return subprocess.run(
            [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
        ).stdout

    assert [run(), run()] == ["2.0 0\n", "2.0 1\n"]
    callee = package / "_support" / "jit.py"
    callee.write_text(callee.read_text().replace("target[i] += factor", "target[i] += 0 * factor"))
    assert run() == "1.5 0\n"


def test_numba_still_turns_reference_counts_off():
    with pytest.raises(Exception, match="NRT"):
        numba.njit(**internals.LEAN)(lambda: np.zeros(3).sum())()


def test_numba_still_has_a_stamp_on_its_cache():
    assert multiply_rows._cache._cache_file._source_stamp == jit._source_digest("_support")


def test_onnxruntime_still_has_a_layer_below_its_wrappers():
    session = Session(affine_decoder(np.eye(2)))._session
    binding = session.io_binding()
    below = internals.unwrapped(session, binding)
    assert below[0] is not session and below[1] is not binding
    assert hasattr(below[0], "run_with_iobinding")
