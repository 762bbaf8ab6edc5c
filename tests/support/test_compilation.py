import os
import shutil
import subprocess
import sys
from pathlib import Path

import fastrom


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
