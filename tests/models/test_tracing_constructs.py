"""Branches, loops, transforms, solves, tables and objects, against plain execution."""

import contextlib
import copy
import functools
import logging
import math

import numba
import numpy as np
import pytest
import scipy.fft
import scipy.fftpack
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import skfem
from scipy import interpolate, linalg, special
from skfem.helpers import dot, grad

import fastrom
from tests.helpers import central_differences

from . import random_programs

N = 30
X = np.linspace(0.2, 0.4, N)
DENSE = np.random.default_rng(0).normal(size=(N, N)) + 3 * np.eye(N)
POSITIVE, BANDS = DENSE @ DENSE.T, np.array([-1 - X, 4 + X, -X])
LU, FACTORIZED = spla.splu(sp.csc_matrix(DENSE)), spla.factorized(sp.csc_matrix(DENSE))
KNOTS = np.linspace(-9, 9, 7), np.linspace(-3, 4, 5) ** 3, np.array([-20, 0.1, 20])
VALUES = np.random.default_rng(1).normal(size=(7, 5, 3))
TABLE = interpolate.RegularGridInterpolator(KNOTS, VALUES)
SPLINE = interpolate.RectBivariateSpline(*KNOTS[:2], VALUES[..., 0])
BOUNDED = interpolate.interp1d([0, 50], [1, 2])
BASIS = skfem.Basis(skfem.MeshTri.init_tensor(np.arange(5.0), np.arange(6.0)), skfem.ElementTriP1())
FORM = skfem.LinearForm(lambda v, w: np.exp(w.u) * dot(grad(w.u), grad(v)))


def limited(x):
    derivatives, previous = [], 0.0
    for i in range(N):
        left, right = x[i] - x[i - 1], x[(i + 1) % N] - x[i]
        if left * right <= 0:
            derivatives.append(previous)
        elif abs(left) < abs(right) and not left > 2:
            derivatives.append(left)
        else:
            derivatives.append(previous := right)
    return np.array(derivatives)


@np.vectorize
def cubic_root(value):
    root = 1.0
    for _ in range(100):
        change = (root**3 + root - value) / (3 * root**2 + 1)
        root -= change
        if abs(change) < 1e-13:
            return root
    raise RuntimeError("no convergence")


def converged(x):
    root = np.ones(N)
    while np.linalg.norm(misfit := root**3 + root - x) > 1e-12:
        root -= misfit / (3 * root**2 + 1)
    return root


def sub_stepped(x):
    while x.max() > 1:
        x = x / 2
    return x


def checked(x):
    if not np.isfinite(x).all() or any(value > 1e6 for value in x):
        raise ValueError("it blew up")
    if x.max() > 2:
        print("hot", x.max())
        logging.warning("hot")
    return x**2


class Field(np.ndarray):
    def __array_finalize__(self, source):
        self.dx = getattr(source, "dx", 0.1)


class Cell:
    __slots__ = ("flux", "log")
    weights = X.view(Field)

    def __init__(self):
        self.flux, self.log = np.zeros(N), logging.getLogger("cell")

    def fill(self, x):
        if x[3] > 1:
            self.flux = x * self.weights / (x * self.weights).dx
        return sum(getattr(self, name) for name in self.__slots__[:1]) + x


CELL = Cell()


@numba.njit
def in_numba(x):
    spill = np.maximum(x - 2.5, 0.0)
    spill[1:] += spill[:-1]
    return spill + ((x[0] > 1) + (x[1] > 1))


def stored_in_masks(x):
    mask, count = x > 2, (x > 2).astype(int)
    mask[:5], count[:5] = np.maximum(x[:5] - 1, 0), 1.7 * x[:5]
    return x * mask + count + (mask @ (x > 3)) + np.diff(x > 1, prepend=False)


def capped(x):
    try:
        return math.exp(x)
    except TypeError:
        return np.exp(np.minimum(x, 2))


def grid(function):
    return lambda x: function(x.reshape(5, 6)).ravel()


CONSTRUCTS = {
    **{f.__name__: f for f in (limited, converged, sub_stepped, checked, stored_in_masks, capped)},
    "vectorize": lambda x: np.r_[cubic_root(x[:3]), x[3:]],
    "stairs": np.vectorize(lambda v: math.cos(v) + ((v > 1) + (v > 2))),
    "numba": in_numba,
    "objects": lambda x: copy.deepcopy(CELL).fill(x),
    "signs": lambda x: np.copysign(x, -0.0 * x) + special.xlogy(x - X, 1 + x**2),
    "fft": lambda x: (
        np.fft.ifft(1j * X * np.fft.fft(x**2, norm="ortho")).imag + abs(scipy.fft.fft(x + 1j))
    ),
    "rfft2": grid(lambda a: np.fft.irfft2(np.fft.rfft2(a) ** 2 / 30, s=a.shape)),
    "padded": lambda x: scipy.fft.irfft(scipy.fft.rfft(x, 37), N) + scipy.fftpack.diff(x),
    **{
        f"{name} {kind} {norm}": grid(
            functools.partial(getattr(scipy.fft, name), type=kind, norm=norm)
        )
        for name in ("dctn", "idct", "dst", "idstn")
        for kind in (1, 2, 3, 4)
        for norm in (None, "ortho")
    },
    "dense": lambda x: (
        linalg.solve(DENSE, x) + np.linalg.solve(DENSE.T, x) + linalg.solve_triangular(DENSE, x, 1)
    ),
    "factors": lambda x: (
        linalg.lu_solve(linalg.lu_factor(DENSE), x)
        + linalg.cho_solve(linalg.cho_factor(POSITIVE), x)
    ),
    "bands": lambda x: linalg.solve_banded((1, 1), BANDS, x) + linalg.solveh_banded(BANDS[:2], x),
    "sparse": lambda x: LU.solve(x, "T") + FACTORIZED(x) + spla.spsolve(sp.csr_matrix(DENSE), x**2),
    "special": lambda x: (
        special.j1(x) + special.erfcx(x) + special.gammaln(abs(x) + 0.1) + special.kv(2, x**2 + 1)
    ),
    "tables": lambda x: TABLE((x, x[::-1], X * x)) + SPLINE.ev(x, 3 * x[::-1]),
    "forms": lambda x: FORM.assemble(BASIS, u=BASIS.interpolate(x)),
}


def traced(function):
    return fastrom.trace(fastrom.FunctionModel(lambda x, t, mu: function(x), lambda mu: X), [])


@pytest.mark.parametrize("name", CONSTRUCTS)
def test_values_and_slopes_far_from_the_start(name, rng):
    function, model = CONSTRUCTS[name], traced(CONSTRUCTS[name])
    for x in X, rng.uniform(-3, 4, N), rng.uniform(0, 6, N):
        np.testing.assert_allclose(model.velocity(x, 0, []), function(x.copy()), 1e-10, 1e-10)
    derivatives = central_differences(function, x, 1e-6)
    np.testing.assert_allclose(
        model.jacobian(x, 0, []).toarray(), derivatives, atol=1e-6 * abs(derivatives).max()
    )


@pytest.mark.parametrize("function", [converged, checked])
def test_a_test_over_the_whole_mesh_does_not_tie_its_cells_together(function):
    assert traced(function).jacobian(X, 0, []).nnz == N


def test_a_loop_that_does_not_converge_is_reported():
    for function in converged, CONSTRUCTS["vectorize"]:
        model = fastrom.FunctionModel(lambda x, t, mu, f=function: f(x), lambda mu: mu[0] * X)
        with pytest.raises(fastrom.SolveError):
            fastrom.solve(fastrom.trace(model, [1]), [1e40], 0.1, 1, "forward_euler")


def test_python_counts_its_truth_values_and_numpy_does_not():
    def velocity(x, t, mu):
        return x * ((t > 1) + (t % 10 > 2)) + ((mu[0] > 5) + (mu[0] > 6))

    model = fastrom.trace(fastrom.FunctionModel(velocity, lambda mu: X), [1])
    np.testing.assert_allclose(model.velocity(X, 3.0, [7]), 2 * X + 1)


def swallows(x):
    try:
        return np.sort(x)
    except Exception:
        return x


def falls_back(x):
    with contextlib.suppress(ValueError):
        return x * math.sqrt(9 - x[0])
    return x


def leaves_the_table(x):
    try:
        return BOUNDED(x)
    except ValueError:
        return x


def catches_its_own(x):
    try:
        return checked(x)
    except ValueError:
        return x


class Peak:
    highest = 0.0

    def __call__(self, x):
        self.highest = np.maximum(self.highest, x)
        return x + (self.highest > 100)


def stores_a_choice(x):
    name = "sin" if x[0] > 50 else "cos"
    return x if name == "sin" else -x


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (swallows, "sort cannot be traced"),
        (falls_back, "math.sqrt raises for some values"),
        (leaves_the_table, "bounds_error raises for some values"),
        (catches_its_own, "raises for some states"),
        (Peak(), "hidden state in 'highest'"),
        (stores_a_choice, "chooses 'sin' or 'cos'"),
    ],
)
def test_what_one_run_cannot_show_is_refused(function, message):
    with pytest.raises(fastrom.InputError, match=rf"test_tracing_constructs.py:\d+ .*{message}"):
        traced(function)


def test_diagnostics_are_written_by_real_calls_only(tmp_path):
    def function(x):
        with open(tmp_path / "log", "a") as file:
            file.write(f"{x.max():.3f}\n")
            np.savetxt(file, x[:1])
        return -x

    traced(function)
    assert np.isfinite(np.loadtxt(tmp_path / "log")).all()


def test_random_programs(tmp_path):
    outcomes = [random_programs.check(seed, tmp_path) for seed in range(60)]
    assert outcomes.count("traced") >= 57, outcomes
