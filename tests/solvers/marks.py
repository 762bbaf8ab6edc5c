import numba
import pytest

# Branch coverage of the kernels is measured on this folder with NUMBA_DISABLE_JIT=1.
needs_compiler = pytest.mark.skipif(
    bool(numba.config.DISABLE_JIT), reason="too slow without Numba's compiler"
)
