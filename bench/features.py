"""Tracing, derivatives, decoding, reading and exported steps, each beside its yardstick.

    python -m bench.features

It needs Linux, for the memory figures, and a C compiler.
"""

import subprocess
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import fastrom
from examples.simulators.disc import NonlinearDisc
from examples.simulators.flame import Flame
from fastrom.problems._benchmarks import FLAME

from . import problems
from .global_terms import Spectral
from .make_models import load_or_make
from .reporting import alternate, in_a_new_process, run_parts

MU, TIME = FLAME.test_points[0], FLAME.time


def ratio(first: Any, second: Any, rounds: int = 5) -> float:
    first(), second()
    return float(np.median(np.divide(*alternate(first, second, rounds=rounds))))


def traced_flame() -> dict[str, Any]:
    """The NumPy flame on the shipped manifold and sample, beside the hand-written kernel."""
    ours = fastrom.pretrained("flame-factored", device="cpu")
    traced = fastrom.ReducedModel(fastrom.trace(problems.numpy_flame(), MU), ours.manifold, "lspg")
    traced = traced.with_sampling(ours.sampling).with_calibration(ours.calibration)
    solves = [
        partial(fastrom.solve, m, MU, **TIME) for m in (traced, ours, traced.model, ours.model)
    ]
    return {
        "errors": [fastrom.relative_error(solve(), solves[3]()) for solve in solves[:2]],
        "reduced time over the kernel's": ratio(*solves[:2]),
        "full time over the kernel's": ratio(*solves[2:]),
        "the kernel's speed-up at the full model's steps": ratio(solves[3], solves[1]),
    }


def _traced(kind: str, n: int) -> tuple[fastrom.FunctionModel, Any]:
    if kind == "flame":
        return problems.wrapped(Flame(500, n), 4), MU
    simulator = Spectral(n) if kind == "vortices" else NonlinearDisc(n)
    return fastrom.FunctionModel(simulator.velocity, simulator.initial_state), (0.004, 1.0, 0.8)


def _trace(case: tuple[str, int]) -> float:
    fastrom.trace(*_traced(case[0], 16))  # loads the kernels
    model, began = _traced(*case), time.perf_counter()
    fastrom.trace(*model)
    return time.perf_counter() - began


def large_traces() -> dict[str, Any]:
    """At the usual size and at ten times as many unknowns. The smallest shows the fixed memory."""
    sizes = {
        "flame": (16, 50, 500),
        "vortices": (16, 128, 400),
        "scikit-fem": (16, 12_000, 120_000),
    }
    return {
        f"{kind} {n}": in_a_new_process(_trace, (kind, n)) for kind in sizes for n in sizes[kind]
    }


def derivatives() -> dict[str, Any]:
    rom, mu = fastrom.pretrained("flame-factored", device="cpu"), np.array(MU)
    solve, errors = partial(fastrom.solve, rom, mu, **TIME), []
    found = solve(sensitivities=True).sensitivity()
    for k, step in enumerate(1e-3 * np.diag(mu)):
        above, below = (fastrom.solve(rom.model, mu + s, **TIME).states for s in (step, -step))
        errors.append(fastrom.relative_error(found[..., k], (above - below) / (2 * step[k])))
    return {
        "errors against central differences of the full model": errors,
        "time over a plain solve's": ratio(partial(solve, sensitivities=True), solve),
    }


def decoding() -> dict[str, Any]:
    solution = fastrom.solve(fastrom.pretrained("flame-factored", device="cpu"), MU, **TIME)
    out, left, right = (np.ones(s, np.float32) for s in ((601, 8192), (601, 40), (40, 8192)))
    product = partial(np.matmul, left, right, out=out)
    return {"time over one matrix product's": ratio(partial(solution.decode, out=out), product)}


def reading() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        file, values = Path(name, "large.csv"), np.random.default_rng(0).random((800, 4000))
        np.savetxt(file, values, delimiter=",")
        read = partial(fastrom.read_snapshots, file, n_dofs=4000)
        found = {
            "MB": file.stat().st_size / 1e6,
            "time over loadtxt's": ratio(read, partial(np.loadtxt, file, delimiter=","), 3),
        }
        tracemalloc.start()
        read()
        found["peak memory over the array's"] = tracemalloc.get_traced_memory()[1] / values.nbytes
        tracemalloc.stop()
        for count in 200, 2000:
            Path(name, str(count)).mkdir()
            for step in range(count):
                np.save(Path(name, str(count), f"u_{step}.npy"), values[step % 800])
        series = [
            partial(fastrom.read_snapshots, Path(name, n), n_dofs=4000) for n in ("2000", "200")
        ]
        return found | {"time for 2,000 files over that for 200": ratio(*series, 3)}


def exported_steps() -> dict[str, Any]:
    """Microseconds. In Python, a solve's time is shared out over its steps."""
    results = {}
    for name, flags in [
        (n, f) for n in ("flame-factored", "flame-pod") for f in ("-O2", "-O3 -march=native")
    ]:
        rom = load_or_make(name)
        solve, rounds = partial(fastrom.solve, rom, MU, **TIME), []
        with tempfile.TemporaryDirectory() as folder:
            fastrom.export_c(rom, folder, TIME["dt"], TIME["scheme"])
            sources = [Path(__file__).with_name("time_steps.c"), *Path(folder).glob("*.c")]
            program = Path(folder, "time_steps")
            subprocess.run(
                ["cc", *flags.split(), "-I", folder, *sources, "-lm", "-o", program], check=True
            )
            solve()
            for _ in range(5):
                printed = subprocess.check_output([program, *map(str, (*MU, TIME["dt"]))])
                rounds.append((np.array(printed.split(), float), alternate(solve, rounds=1)[0, 0]))
        steps = np.concatenate([each for each, _ in rounds])
        inside = 1e6 * np.array([seconds for _, seconds in rounds]) / TIME["n_steps"]
        results[f"{name}, {flags}"] = {
            "median": np.median(steps),
            "99.9th percentile": np.percentile(steps, 99.9),
            "mean": steps.mean(),
            "mean in fastrom.solve": np.median(inside),
            "mean over that": np.median([each.mean() for each, _ in rounds] / inside),
        }
    return results


if __name__ == "__main__":
    with threadpool_limits(1):
        parts = [traced_flame, large_traces, derivatives, decoding, reading, exported_steps]
        run_parts("features", __doc__, parts)
