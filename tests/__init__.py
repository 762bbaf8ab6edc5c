import os
from pathlib import Path

# Parallel workers get a core each. They do not share compiled kernels, since Numba's cache can
# mix up two signatures that are saved at the same moment.
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    os.environ["NUMBA_CACHE_DIR"] = str(Path(__file__).parents[1] / ".pytest_cache" / worker)
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
