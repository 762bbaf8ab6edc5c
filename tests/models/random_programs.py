"""Random velocities as source files, compared with their traces near the start and far from it.

python -m tests.models.random_programs 5000
"""

import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

import fastrom
from tests.helpers import central_differences

N = 10
HEAD = """import math
import numpy as np
import scipy.fft, scipy.linalg, scipy.special
X = np.linspace(0, 1, 10)
M = 3 * np.eye(10) + np.eye(10, k=1) - np.eye(10, k=-2)

def velocity(x, t, mu):
    a, b, m, k = x.copy(), mu[0] * X + x[::-1], x > 2.1, (x > -1.3).astype(int)
"""
# Each letter in braces becomes an expression: Real, Mask, Integer, Scalar, Truth value, Constant.
GRAMMAR = {
    "R": """a | b | x | {R} + {R} | {R} * {R} | {R} - {I} | {R} * {M} | {R} * {S} | np.sin({R})
        | np.where({M}, {R}, {R}) | np.maximum({R}, {C}) | np.roll({R}, 3) | np.cumsum({R}) / 9
        | np.copysign({R}, -0.0 * {R}) | scipy.special.xlogy({M}, 1 + {R} ** 2) | {I} / 2
        | np.fft.irfft(np.fft.rfft({R}) * (1 + 1j * X[:6])) | scipy.fft.dct({R}, norm='ortho')
        | scipy.linalg.solve(M, {R}) | scipy.special.j0({R}) | np.gradient({R})
        | np.array([v if v > {C} else {S} for v in {R}])""",
    "M": """m | {R} > {C} | {R} <= {R} + 0.3719 | {M} + {M} | {M} * {M} | ~{M} | {M} ^ {M}
        | np.maximum({M}, {M}) | np.diff({M}, prepend=False) | np.pad({M}, 1)[2:] | {M} @ (M > 0)
        | np.where({M}, {M}, {M}) | np.convolve({M}, [True, True], 'same') | {M} + {T}
        | np.zeros_like({M}) + {M} | np.concatenate([{M}[:4], {M}[4:]]) | {I} == 1""",
    "I": """k | {M}.astype(int) | {I} + {M} | {I} // 2 | np.cumsum({M}) | np.diff({M}, prepend=0)
        | np.add({M}, {M}, dtype=int) | 2 * {M} - 1""",
    "S": """t | mu[0] | {R}[3] | {R}.mean() | {M}.sum() | 1.0 * ({T} + {T}) | 1.0 * ({M} @ {M})
        | math.tanh({S}) | max({S}, {C}) | 1.0 * np.dot({M}, {I})""",
    "T": """t > 1.1 | {S} > {C} | float({S}) < {C} | {M}.any() | {M}[2] | abs(t - 2) < 1.3""",
}
STATEMENTS = [
    "a = {R}",
    "b = np.tanh({R})",
    "m = {M} + False",
    "k = {I} + 0",
    "m[2:5] = np.floor({R}[:3] + 0.137)",
    "k[:4] = {R}[:4] + 0.137",
    "a = a + 0; a[1:] += a[:-1]",
    "a = a + 0; a[{M}] = {C}",
    "if {T}:\n    a = {R}\nelse:\n    b = b + 0\n    b[2] = {S}",
    "b = b + 0\nfor i in range(1, 10):\n    if a[i] > {C}:\n        continue\n    b[i] += "
    "0.5 * a[i - 1]",
    "for i in range(10):\n    if a[i] > {C}:\n        b = b * 0.5 + i\n        break",
    "c, r = 1 + np.tanh({R}) ** 2, np.ones(10)\nwhile np.abs(r * r - c).max() > 1e-13:\n    "
    "r = (r + c / r) / 2\nb = r",
    "assert np.isfinite({R}).all()",
]


def expand(template, depth, rng):
    pieces = template.replace("}", "{").split("{")
    for place in range(1, len(pieces), 2):
        if pieces[place] == "C":
            pieces[place] = f"({rng.uniform(-3, 4):.4f})"
        else:
            rules = GRAMMAR[pieces[place]].split("|")
            rule = rng.choice(rules[: None if depth else 1]).strip()
            pieces[place] = f"({expand(rule, max(depth - 1, 0), rng)})"
    return "".join(pieces)


def source(rng):
    lines = "\n".join(
        expand(each, 2, rng) for each in [*rng.choice(STATEMENTS, 4), "return a + b + m + k + {R}"]
    )
    return HEAD + "".join(f"    {line}\n" for line in lines.splitlines())


def check(seed, folder):
    """Returns "traced" or the refusal, and raises if the trace is wrong."""
    rng, path = np.random.default_rng(seed), Path(folder, f"program_{seed}.py")
    path.write_text(source(rng))
    names = {"__name__": "program"}
    exec(compile(path.read_text(), str(path), "exec"), names)
    velocity = names["velocity"]
    model = fastrom.FunctionModel(velocity, lambda mu: np.linspace(0.1, 0.3, N))
    try:
        traced = fastrom.trace(model, [1.0])
    except fastrom.InputError as refusal:
        return str(refusal).partition("): ")[2][:60] or str(refusal)[-60:]
    for t, size in (0.3, 0.3), (1.7, 2), (4.0, 5):
        x, mu = size * rng.normal(size=N), rng.uniform(0.5, 2, 1)
        np.testing.assert_allclose(
            traced.velocity(x, t, mu), velocity(x.copy(), t, mu), 1e-9, 1e-9, err_msg=str(path)
        )
        coarse, fine = (
            central_differences(partial(model.velocity, t=t, mu=mu), x, h) for h in (1e-5, 1e-6)
        )
        is_smooth = np.isclose(coarse, fine, 1e-5, 1e-5)
        np.testing.assert_allclose(
            traced.jacobian(x, t, mu).toarray()[is_smooth],
            fine[is_smooth],
            1e-4,
            1e-4,
            err_msg=str(path),
        )
    return "traced"


if __name__ == "__main__":
    kept = tempfile.mkdtemp()
    print(Counter(check(seed, kept) for seed in range(1000, 1000 + int(sys.argv[1]))))
