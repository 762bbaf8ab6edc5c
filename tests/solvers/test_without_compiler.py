"""The kernels are plain Python too, so that they can be debugged and their coverage measured."""

import json
import os
import subprocess
import sys

import numpy as np

from tests.helpers import ROOT

SCRIPT = """
import numpy as np, fastrom
model = fastrom.FunctionModel(lambda x, t, mu: -x * [1, 2], lambda mu: np.ones(2))
basis = fastrom.pod(fastrom.collect(model, [[]], 0.5, 4), 2)
systems = [model, *(fastrom.ReducedModel(model, basis, p) for p in ("lspg", "galerkin"))]
print([fastrom.solve(system, [], 0.5, 4).states[-1].tolist() for system in systems])
"""


def test_full_and_reduced_models_solve_with_numbas_compiler_off():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    shown = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=ROOT, env=environment)
    np.testing.assert_allclose(json.loads(shown), [[1.5**-4, 2.0**-4]] * 3, rtol=1e-7)
