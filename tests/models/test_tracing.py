"""Traced code against NumPy, finite differences and outside values."""

import functools
import math
import threading
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.linalg
import scipy.ndimage as ndi
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import empty_like, zeros

import fastrom
from fastrom import FunctionModel
from simulators import euler, flame, shallow_water
from tests.helpers import FLAME_MU, Heat, central_differences

N = 12
RNG = np.random.default_rng(0)
DENSE, POINTS, PLACES = RNG.normal(size=(N, N)), np.linspace(0, 1, N), RNG.integers(0, N, 30)
SPARSE = sp.random(N, N, 0.3, format="csr", random_state=1)
CURVE = scipy.interpolate.interp1d([0, 0.9, 1.2], [1, 3, 2], fill_value="extrapolate")
TABLE = [0.6, 0.8, 0.9, 1.2, 1.4], [1, 3, 2, 2.5, 1]
SPLINES = [
    scipy.interpolate.CubicSpline(*TABLE),
    scipy.interpolate.CubicSpline(*TABLE, bc_type="periodic"),
    scipy.interpolate.PchipInterpolator(*TABLE),
    scipy.interpolate.make_interp_spline(*TABLE, k=2),
    scipy.interpolate.interp1d(*TABLE, "cubic", bounds_error=False, fill_value=(4, 5)),
    scipy.interpolate.interp1d(*TABLE, bounds_error=False, fill_value=2),
]


def in_place(x, t, mu):
    f = zeros(N)
    inner = f[1:-1]
    inner += x[2:] - x[:-2]
    np.multiply(f, x, out=f)
    f[0] = float(x[1]) * mu[0]
    f[[2, 5]] -= x[[0, 0]]
    g = POINTS.copy()
    g[3:] = x[:-3]
    g *= 2
    return f + g


def masks(x, t, mu):
    f, hot = empty_like(x), (x > 1) & ~(x > 1.4)
    f[hot] = np.log(x[hot] - 1) * POINTS[hot]
    f[~hot] = 3.0
    f[x < 0.8] += x[x < 0.8] ** 2
    grid = f.reshape(3, 4)
    grid[:, x[:4] > 1] *= mu[0]
    return f + x[hot].sum() + hot * 2.0


def places(x, t, mu):
    f, hot = np.zeros(N), np.where(x > 1)[0]
    f[hot] = x[hot] ** 2 * POINTS[hot]
    f[np.flatnonzero(x < 0.8)] -= mu[0]
    grid, cold = f.reshape(3, 4), np.nonzero(x.reshape(3, 4) < 1.2)
    grid[cold] += np.sin(x.reshape(3, 4)[cold])
    return f


def small_systems(x, t, mu):
    blocks = np.outer(x[:3], x[3:]).reshape(3, 3, 3) / 9 + 2 * np.eye(3)[::-1]
    blocks[:, 0, 0] = 0  # so that the rows must be exchanged
    found = (
        np.linalg.solve(blocks, x[:9].reshape(3, 3, 1)).ravel() + np.linalg.inv(blocks[0]).ravel()
    )
    return np.r_[found, np.linalg.det(blocks) + np.linalg.solve(blocks[1], x[9:])]


def scattered(x, t, mu):
    f = np.zeros_like(x)
    np.add.at(f, PLACES, x[PLACES[::-1]] ** 2)
    return f + np.bincount(PLACES, np.sin(x[PLACES]), N)


def loops(x, t, mu):
    f = []
    for i, value in enumerate(x):
        left = x[i - 1] if i else mu[1]
        f.append(max(left, 1.0) * math.exp(-value) - min(value, left) ** 3 + abs(value - 1) / 2)
    return f


def branches(x, t, mu):
    assert mu[0] > -50
    if t < 0.5 and mu[0] > 1:
        return -x
    for edge in 0.6, 0.8:
        if t < edge:
            return edge * x**2
    return x * (2 if mu[1] else 3) * max(t, mu[0])


@numba.njit
def _flux(a, b):
    return 0.5 * max(a, 1.0) ** 2 + math.sqrt(b)


@numba.njit
def compiled(x, t, mu):
    f = np.empty(x.size)
    for i in numba.prange(x.size):
        f[i] = _flux(x[i - 1], x[i]) * mu[0]
    return f


class Rates(NamedTuple):
    values: np.ndarray

    def total(self):
        return np.zeros(N) + self.values


@dataclass(frozen=True, slots=True)
class Base:
    rates: Rates

    def __call__(self, x, t, mu):
        f = self.rates.total()
        f[1:] = x[:-1] ** 2
        return f


class Derived(Base):
    def __init__(self):
        super().__init__(Rates(POINTS))
        object.__setattr__(self, "work", np.zeros(N + 2))
        object.__setattr__(self, "inner", self.work[1:-1])

    @property
    def gain(self):
        return 2 * POINTS

    def __call__(self, x, t, mu):
        from numpy import ones

        self.inner[:] = x
        f = ones(N)
        f[:] = self.work[2:] * self.gain
        return f + super().__call__(x, t, mu)


def grid(function):
    return lambda x, t, mu: function(x.reshape(3, 4)).ravel()


STEPS = {
    "in place": in_place,
    "masks": masks,
    "places": places,
    "small systems": small_systems,
    "splines": lambda x, t, mu: sum(curve(x) for curve in SPLINES) + x * SPLINES[2](t / 3),
    "sorting": grid(
        lambda a: np.sort(a) * np.median(a, 0) + np.median([a, a**2, 2 - a, a[::-1] / 2], axis=0)
    ),
    "pieces": lambda x, t, mu: (
        np.piecewise(x, [x < 1.2, x < 0.8], [np.sin, 2.0, lambda v: v**3])
        + np.vectorize(math.cos)(x)
        + scipy.special.exprel(x - x[0])
        + scipy.special.xlogy(POINTS, POINTS * x)
    ),
    "along axes": grid(
        lambda a: (
            np.apply_along_axis(np.cumsum, 0, a)
            + np.kron(a[:, :2], a[0, 2:])
            + scipy.integrate.cumulative_trapezoid(a, POINTS[:3] ** 2, axis=0, initial=0)
        )
    ),
    "scatter": scattered,
    "loops": loops,
    "branches": branches,
    "numba": compiled,
    "classes": Derived(),
    "partial": functools.partial(lambda k, x, t, mu: x**k + 2.0**x + x ** mu[0], 1.7),
    "moves": grid(
        lambda a: (
            np.roll(a.T[::-1], 1, 0) * np.vstack(np.split(a.ravel(), 4)) + np.stack([a[0]] * 3, 1)
        )
    ),
    "pads": grid(
        lambda a: sum(np.pad(a, 1, m)[2:, :-2] for m in ("edge", "wrap", "constant", "reflect"))
    ),
    "odd pad": lambda x, t, mu: (
        np.pad(x, 1, "reflect", reflect_type="odd")[2:]
        * np.pad(x, 1, constant_values=(mu[0], t))[:-2]
    ),
    "diff": lambda x, t, mu: (
        np.diff(x, prepend=mu[0]) * np.gradient(x, POINTS**2 + POINTS) + np.r_[np.diff(x, 2), 0, t]
    ),
    "gradient": grid(lambda a: np.hypot(*np.gradient(a, 0.5, 2.0, edge_order=2))),
    "ufuncs": lambda x, t, mu: (
        np.tanh(x) * np.arctan2(x, mu[0])
        + np.log1p(x) / np.cosh(t * x)
        + scipy.special.erf(x)
        + np.cbrt(x)
        + np.arcsin(x / 2) * np.tan(x / 2)
    ),
    "more ufuncs": lambda x, t, mu: (
        np.expm1(x)
        + np.log10(x)
        + np.arcsinh(x)
        + np.arccos(x / 3) * np.arctanh(x / 3)
        + np.sinh(x) * np.arccosh(1 + x)
        + np.arctan(x)
        + scipy.special.erfc(x)
        + np.logaddexp(x, 1)
        + x % 0.3
        + np.floor(3 * x) * np.cos(x)
    ),
    "limits": lambda x, t, mu: (
        np.where(x > 1, np.sqrt(x - 1), x)
        + np.clip(x, 0.8, mu[1])
        + np.maximum(x, x[::-1]) * np.sign(x - 1)
        + x.clip(max=1.1)
    ),
    "tables": lambda x, t, mu: (
        np.interp(x, [0.6, 1, 1.3], [2, 0, 5])
        + CURVE(x)
        + np.interp(t, [0, 1], mu)
        + np.interp(POINTS, POINTS**2, x)
    ),
    "reductions": lambda x, t, mu: (
        x * x.mean()
        - x.max()
        + np.sum(x**2) / np.linalg.norm(x)
        + x.cumsum()
        + x.std()
        + np.prod(x[:3])
        + np.trapezoid(x, POINTS)
    ),
    "axes": grid(lambda a: a - a.mean(axis=0) * a.min(1, keepdims=True) + np.cumsum(a, axis=1)),
    "dense": lambda x, t, mu: (
        DENSE @ x
        + x.dot(DENSE) * np.dot(x, x) / 9
        + np.linalg.solve(DENSE, x)
        + np.outer(x, mu)[:, 1]
    ),
    "sparse": lambda x, t, mu: (
        (mu[0] * SPARSE - SPARSE.T) @ x
        + SPARSE * x**2
        + x @ SPARSE
        + (SPARSE @ sp.diags(x)).dot(x)
        + sp.diags([1.0, mu[1]], [0, 1], (N, N)) @ x
    ),
    "einsum": grid(
        lambda a: (
            np.einsum("ij,kj,k->ij", a, a, POINTS[:3])
            + np.einsum("...j,jk", a, DENSE[:4, :4])
            + a @ a.T @ a / 9
        )
    ),
    "convolve": lambda x, t, mu: (
        np.convolve(x, [1, -2, 3, 4], "same")
        + np.convolve(x, mu)[1:]
        + ndi.convolve1d(x, [1, 2, 5], mode="wrap")
        + ndi.gaussian_filter(x, 0.7)
    ),
    "filters": grid(
        lambda a: (
            ndi.laplace(a)
            + ndi.convolve(a, DENSE[:3, :2], mode="constant", cval=2)
            + ndi.uniform_filter(a, 3, mode="wrap")
            + ndi.sobel(a, 1)
        )
    ),
}


def compare(velocity, rng):
    model = FunctionModel(velocity, lambda mu: 1 + mu[0] * POINTS / 9)
    traced = fastrom.trace(model, [1.5, 1.2])
    for t in 0.1, 0.7, 3.0:
        x, mu = rng.uniform(0.5, 1.5, N), rng.uniform(0.5, 2, 2)
        expected = model.velocity(x, t, mu)
        np.testing.assert_allclose(traced.velocity(x, t, mu), expected, rtol=1e-11, atol=1e-12)
        derivatives = central_differences(functools.partial(model.velocity, t=t, mu=mu), x, 1e-7)
        np.testing.assert_allclose(
            traced.jacobian(x, t, mu).toarray(), derivatives, rtol=2e-5, atol=2e-6
        )
        np.testing.assert_allclose(traced.initial_state(mu), model.initial_state(mu), rtol=1e-15)
    fastrom.check_model(traced, mu, x=x, t=t)  # sampled rows against full ones


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", STEPS)
def test_code_as_people_write_it(name, rng):
    compare(STEPS[name], rng)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=30)
@given(
    names=st.lists(st.sampled_from(sorted(STEPS)), min_size=2, max_size=4),
    seed=st.integers(0, 2**32),
)
def test_random_programs(names, seed):
    steps = [STEPS[name] for name in names]

    def velocity(x, t, mu):
        for step in steps:
            x = 0.3 * x[::-1] + 0.7 + 0.3 * np.sin(np.asarray(step(x, t, mu)) / 5)
        return x

    compare(velocity, np.random.default_rng(seed))


LU, GENERATOR, MEMORY, CACHE = (
    spla.splu(sp.csc_matrix(DENSE)),
    np.random.default_rng(1),
    np.zeros(N),
    {},
)


def remembers(x, t, mu):
    change = x - MEMORY
    MEMORY[:] = x
    return change


def counts(x, t, mu, calls=[0]):  # noqa: B006
    calls[0] += 1
    return x if calls[0] < 1000 else -x


def caches(x, t, mu):
    return CACHE.setdefault("rate", mu[0]) * x


def endless(x, t, mu):
    for _ in range(10**9):
        x[0] = x[0] + x[1]


@pytest.mark.parametrize(
    ("velocity", "message"),
    [
        (lambda x, t, mu: scipy.linalg.expm(np.diag(x))[0], "expm cannot be traced"),
        (lambda x, t, mu: np.sort(x), "sort cannot be traced"),
        (lambda x, t, mu: x * x.argmax(), "argmax cannot be traced"),
        (lambda x, t, mu: x * POINTS[int(t)], "index or an integer"),
        (lambda x, t, mu: np.resize(x[x > 1], N), "varying number"),
        (lambda x, t, mu: x * len(np.where(x > 1)[0]), "varying number"),
        (lambda x, t, mu: x[np.flatnonzero(x > 1) - 1].sum() * x, "varying number"),
        (lambda x, t, mu: np.linalg.solve(DENSE + np.diag(x), x), "8 columns here, not 12"),
        (lambda x, t, mu: np.sin(1j * x).imag, "sin cannot be traced on complex"),
        (lambda x, t, mu: x + 1e-20 * np.random.rand(N), "random numbers"),  # noqa: NPY002
        (lambda x, t, mu: x + GENERATOR.normal(), "random numbers"),
        (remembers, "hidden state in 'MEMORY'"),
        (counts, "hidden state in 'calls'"),
        (caches, "hidden state or a cache"),
        (endless, "limit of [0-9,]+ scalar operations"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_its_line(velocity, message, monkeypatch):
    monkeypatch.setattr("fastrom._tracing.tape.MOST_STEPS", 10**5)
    with pytest.raises(fastrom.InputError, match=rf"test_tracing.py:\d+ .*{message}"):
        fastrom.trace(FunctionModel(velocity, lambda mu: np.ones(N)), [1.0])
    assert not MEMORY.any()


def test_other_threads_see_nothing_of_a_trace():
    seen, meet = [], threading.Barrier(2)

    def velocity(x, t, mu):
        if not first:
            first.append(1)
            meet.wait(20)
            meet.wait(20)
        return zeros(N) - x

    def watch():
        meet.wait(20)
        seen.extend([type(zeros(1)), type(np.zeros(1)), type(POINTS), type(math.exp(0))])
        first.append(1)
        meet.wait(20)

    first = []
    (watcher := threading.Thread(target=watch)).start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fastrom._tracing.record._Explorer._refuse_hidden_state", lambda *_: None)
        fastrom.trace(FunctionModel(velocity, lambda mu: np.ones(N)), [])
    watcher.join()
    assert seen == [np.ndarray] * 3 + [float]


def test_adapters_mass_matrices_and_an_opaque_initial_state():
    def fun(t, y, k):
        a, b = y
        return [b, -k * math.sin(a)]

    model = FunctionModel.from_ivp(fun, [1, 0], mass=[[1, 0.2], [0, 2]])
    solutions = [
        fastrom.solve(m, [3], 0.05, 20, "bdf2") for m in (fastrom.trace(model, [2]), model)
    ]
    assert fastrom.relative_error(*solutions) < 1e-9
    fixed = FunctionModel(
        lambda x, t, mu: -x, lambda mu: np.sort(np.random.default_rng(0).random(N))
    )
    assert fastrom.trace(fixed, [1]).source is None
    with pytest.warns(fastrom.FastromWarning, match="cannot trace initial_state.*called as it is"):
        traced = fastrom.trace(
            FunctionModel(lambda x, t, mu: -x, lambda mu: np.sort(mu[0] * POINTS)), [1]
        )
    np.testing.assert_allclose(traced.initial_state([2]), np.sort(2 * POINTS))


@pytest.mark.parametrize("sizes", [(12, 9), (7, 6, 5)])
def test_the_numpy_flame_is_the_built_in_one(sizes):
    simulator = flame.Flame(*sizes)
    traced = fastrom.trace(FunctionModel(simulator.velocity, simulator.initial_state), FLAME_MU)
    pair = [
        fastrom.solve(m, FLAME_MU, 2e-4, 30, "bdf2")
        for m in (traced, fastrom.problems.ReactingFlow(*sizes))
    ]
    assert fastrom.relative_error(*pair, per_channel=True).max() < 1e-8


RIEMANN = euler.Riemann(20), (1.5, 1.2062381758049308)
PARTS = {
    "": lambda q: q,
    "_rho": lambda q: q[..., 0],
    "_h": lambda q: q[..., 0],
    "_p": euler.pressure,
}


@pytest.mark.parametrize(
    ("name", "simulator", "mu", "time", "parts"),
    [
        ("sod_rk4", euler.ShockTube(100), (1, 1), (1e-3, 100, "rk4"), [""]),
        ("sod_bdf1", euler.ShockTube(100), (1, 1), (1e-3, 100, "backward_euler"), [""]),
        (
            "lax_ssprk3",
            euler.ShockTube(100, 5, 0.698, (0.5, 0.571)),
            (0.445, 3.528),
            (1e-4, 100, "ssprk3"),
            [""],
        ),
        ("riemann_ssprk3", *RIEMANN, (0.01, 60, "ssprk3"), ["_rho", "_p"]),
        ("riemann_cn", *RIEMANN, (0.02, 30, "trapezoidal"), ["_rho", "_p"]),
        ("swe_rk4", shallow_water.ShallowWater(), (9.8, 3, 1 / 8), (0.01, 200, "rk4"), ["_h"]),
        ("sedov3d_ssprk3", euler.Sedov(), (0.851072,), (1e-4, 250, "ssprk3"), [""]),
    ],
)
def test_traced_simulators_match_pressio_demoapps(reference, name, simulator, mu, time, parts):
    model = fastrom.trace(
        FunctionModel(simulator.velocity, simulator.initial_state), 1.1 * np.array(mu)
    )
    final = fastrom.solve(model, mu, *time).states[-1].reshape(*simulator.grid, -1)
    for part in parts:
        expected = np.loadtxt(reference / "demoapps" / f"{name}{part}.txt")
        limit = 1e-12 if "rk" in time[2] else 1e-6
        assert np.abs(PARTS[part](final).ravel() - expected).max() <= limit * np.abs(expected).max()


def test_a_large_global_term_gives_the_jacobians_action():
    heat = Heat(3000)
    model = FunctionModel(lambda x, t, mu: heat.velocity(x, t, mu) * x.mean(), heat.start)
    x, v = 1 + heat.points, np.cos(heat.points)
    found = fastrom.trace(model, [1e-7]).jacobian(x, 0, [1e-7]) @ v
    expected = (
        model.velocity(x + 1e-5 * v, 0, [1e-7]) - model.velocity(x - 1e-5 * v, 0, [1e-7])
    ) / 2e-5
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_an_object_that_cannot_be_copied_may_lie_beside_the_velocity():
    class Frozen(dict):
        def __setitem__(self, key, value):
            raise TypeError("frozen")

    class Simulator:
        def __init__(self):
            self.notes, self.rate = Frozen(a=np.ones(2)), 2.0

        def velocity(self, x, t, mu):
            return -self.rate * x

    traced = fastrom.trace(fastrom.FunctionModel(Simulator().velocity, lambda mu: [1.0]), [])
    assert traced.velocity([3.0], 0.0, []) == -6
