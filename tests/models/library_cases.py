"""Calls of everything that the tracer rebuilds, as expressions in the state `x`.

`x` has 12 entries, and `VIEWS` gives the other names for it. An expression may also use the
constants of this module.
"""

import math  # noqa: F401

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy import fft, fftpack, integrate, interpolate, linalg, ndimage, signal, special  # noqa: F401

N = 12
VIEWS = {
    "y": "x[::-1]",
    "s": "x[0]",
    "v": "x[:3]",
    "a": "x.reshape(3, 4)",
    "b": "x.reshape(2, 3, 2)",
    "q": "x[:9].reshape(3, 3)",
    "m": "x > 0",
    "k": "(x > 0) * 2 + (x > 1) * 13 - 1",
    "z": "x + 1j * x[::-1]",
}

RNG = np.random.default_rng(0)
C = RNG.normal(size=N)
MASK = np.arange(N) % 3 > 0
DENSE = RNG.normal(size=(N, N)) + 8 * np.eye(N)
SMALL = DENSE[:3, :3].copy()
POSITIVE = DENSE @ DENSE.T
SPARSE = sp.csc_array(DENSE * (RNG.random((N, N)) < 0.3) + 8 * np.eye(N))
LU = spla.splu(SPARSE)
BANDS = RNG.uniform(-1, 1, (4, N)) + np.c_[[0, 6, 0, 0]]
ROWS = RNG.integers(0, N, N)

# The states with ties fall on these knots, halfway between them, and on their periodic images.
KNOTS = np.array([-2.0, -1.0, 0.0, 0.5, 1.0, 2.0])
VALUES = np.array([1.0, 3.0, -0.7, 2.0, -1.5, 1.0])
COLUMNS = RNG.normal(size=(2, 6, 3))
JUMPING = np.array([-2.0, -1.0, 0.0, 0.0, 1.0, 2.0])
GAPS = np.array([1.0, np.nan, 2.0, 3.0, np.inf, 0.0])
SURFACE = RNG.normal(size=(6, 6))
CUBIC = interpolate.CubicSpline(KNOTS, VALUES)
B_SPLINE = interpolate.make_interp_spline(KNOTS, VALUES)
FITPACK = interpolate.InterpolatedUnivariateSpline(KNOTS, VALUES)
TCK = interpolate.splrep(KNOTS, VALUES)
BIVARIATE = interpolate.RectBivariateSpline(KNOTS, KNOTS, SURFACE, ky=2)
REVERSED = np.vectorize(lambda w: w[::-1], signature="(m,n)->(m,n)")


def grid(values=SURFACE, axes=(KNOTS, KNOTS), **options):
    return interpolate.RegularGridInterpolator(axes, values, **{"bounds_error": False} | options)


def table(kind, knots=KNOTS, values=VALUES, **options):
    return interpolate.interp1d(knots, values, kind, **{"bounds_error": False} | options)


def written(write, target):
    """The target, after a call that writes into it."""
    write(target)
    return target


def each(template, choices):
    return [template.replace("#", str(choice)) for choice in choices]


def lines(text):
    return [line.strip() for line in text.strip().splitlines()]


UNARY = """
    absolute fabs sign sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos
    arctan sinh cosh tanh arcsinh arccosh arctanh floor ceil trunc rint negative positive conjugate
    square reciprocal deg2rad radians rad2deg degrees isnan isfinite isinf logical_not signbit
"""
BINARY = """
    add subtract multiply divide power float_power maximum minimum fmax fmin less less_equal greater
    greater_equal equal not_equal arctan2 hypot remainder fmod floor_divide copysign heaviside
    logaddexp logical_and logical_or logical_xor
"""
MATH_UNARY = """
    sqrt cbrt exp expm1 log log1p log2 log10 sin cos tan sinh cosh tanh fabs floor ceil trunc isnan
    isfinite isinf radians degrees asin acos atan asinh acosh atanh erf erfc gamma lgamma hypot
"""

# Each entry of these is held to its own size, also where the state is not finite.
UFUNCS = [
    *each("np.#(x)", UNARY.split()),
    *each("np.#(x, y)", BINARY.split()),
    *each("special.#(x)", ["erf", "erfc", "expit", "exprel", "logit", "ndtr"]),
    *each("special.#(x, y)", ["xlogy", "xlog1py"]),
    *each("x ** #", [0, 1, 2, 3, 4, 5, -1, 1.5]),
    *each(
        "np.sort(#)", ["a", "a, axis=0", "a[:2], None", "b, -2, kind='stable'", "a, stable=True"]
    ),
    *lines("""
        np.clip(x, -1, 0.5)
        np.nan_to_num(x)
        np.nan_to_num(x, nan=2, posinf=3, neginf=-4)
        written(lambda w: np.nan_to_num(w, copy=False), x)
        np.isclose(x, y)
        np.isclose(x, y, rtol=0.5, atol=0.1, equal_nan=True)
        np.where(x, y, 2)
        np.median(a, 1)
        np.fmax.reduce(a, 1, where=MASK[:4], initial=-9)
        np.fmin.reduce(a, 1, where=MASK[:4], initial=9)
    """),
]

# Each entry of these is held to its own size.
ENTRYWISE = [
    *each("math.#(s)", MATH_UNARY.split()),
    *each("math.#(s, x[1])", ["copysign", "fmod", "atan2", "pow", "hypot"]),
    *each("np.#(m, y > 1)", ["bitwise_and", "bitwise_or", "bitwise_xor", "add", "multiply"]),
    *each("np.round(#)", ["x", "x, 1", "x * 100, decimals=-2", "k", "k, -1", "z, 1"]),
    *lines("""
        np.invert(m)
        np._core.umath._ones_like(x)
        np.vectorize(math.tanh)(a), np.vectorize(lambda w, p: w * p[1], excluded=[1])(x, [2, 3])
        np.vectorize(lambda w: 3 * math.tanh(w), [int])(x), np.vectorize(abs, otypes="?")(x)
        np.vectorize(lambda w: (w if w > 0 else 0, w), otypes=[float, bool])(x)
        np.vectorize(lambda w, p: w[::-1] * p, signature="(n),()->(n)")(a, v)
        np.vectorize(lambda w: (w[0] if w[1] > 0 else w[2], w), signature="(n)->(),(n)")(a)
        REVERSED(b)
        np.reciprocal(k)
        k // 4, k % 4, k**2, k / 2, -k, abs(k)
        np.floor(np.log10(abs(x) * 1000 + (x == 0))), np.ceil(np.log2(abs(x) * 2**29 + (x == 0)))
        [f(np.rint(x) * 49 / 49) for f in (np.floor, np.ceil, np.trunc)]
        np.around(x, decimals=2)
        x.round(1)
        round(s), round(s, 1)
        [round(float(w) / 10, 1) for w in x]
        math.log(abs(s) + 2, 3)
        math.hypot(s, x[1], x[2])
        math.pow(round(s), 2), math.fmod(round(s), 2)
        10 ** math.floor(-math.tanh(s) ** 2 - 0.5), (round(math.tanh(s)) + 3) ** -1
        math.prod([s, x[1]], start=2)
        math.prod([x, y])
        max(s, x[1], 0.5), min(v), any(m), all(m)
        np.angle(z), np.angle(x), np.angle(z, deg=True)
        np.sinc(x), np.sinc([s, 0.3])
        np.isclose([s, 1.0], 1.0), np.isclose(z, 1 + 1j)
        np.nan_to_num(z), np.nan_to_num(k)
        np.isscalar(s), np.isscalar(x)
        np.clip(x, y, 1), np.clip(x, None, y), x.clip(min=0), np.clip(C, s, None), np.clip(k, 0, 3)
        np.clip(a=x, a_min=-1, a_max=1, out=np.zeros(N))
        np.add(x, y, np.zeros(N))
        np.add(x, y, out=np.ones(N), where=m)
        np.divide(x, y, out=np.zeros_like(x), where=y != 0)
        np.exp(C, out=x, where=MASK)
        np.add(m, m, dtype=int), np.add(m, m, dtype=float), np.add(x, y, dtype=complex)
        np.add(x, 0.0, dtype=int, casting="unsafe")
        np.less(x, y, dtype=bool)
        np.add(a, 1, order="F", subok=False).ravel("K")
        np.multiply.outer(v, a), np.subtract.outer(v, C)
        np.where(m, x, y), np.where(m, k, 0), np.where(MASK, z, 1), np.where(m, m, False)
        x[np.where(m)].sum(), x[np.nonzero(m)].sum(), x[np.flatnonzero(m)].sum()
        np.select([x < 0, x < 1], [x, 2 * y], default=s)
        np.select(condlist=[m], choicelist=[k])
        np.piecewise(x, [x < 1, x < 0], [np.sin, 2.0, lambda w: w**2])
        np.piecewise(x, np.array([x < 0, x >= 1]), [-1, 1])
        np.piecewise(x, m, [lambda w, p, out: p * w + out], 2, out=3)
        np.piecewise(x, [m], [np.ones_like, lambda w: np.full(w.shape, 2.0)])
        np.piecewise(x, [m | MASK], [lambda w: w.max(), 0])
        np.piecewise(x, [MASK], [lambda w: w[::-1], 0])
        np.piecewise(s, [s < 0, s > 1], [lambda w: -w, 2, 3])
        np.piecewise(k, [m], [lambda w: w / 2, 7])
        np.array(x, float, copy=True, order="F", subok=True, ndmin=3), np.array([m, m], dtype=int)
        np.array(object=[s, 1]), np.array(x, copy=None), np.array(x, complex)
        np.asarray(a, float, "F").ravel("K"), np.asarray(a=m, dtype=float, order="C", copy=True)
        np.asanyarray(a, dtype=complex, order="F").ravel("K"), np.asanyarray([s, 2])
        np.ascontiguousarray(a.T, dtype=float).ravel("K"), np.ascontiguousarray(s)
        np.asfortranarray(a, dtype=float).ravel("K")
        a.astype(float, order="F").ravel("K"), m.astype(int), x.astype(bool), k.astype(float)
        (1j * x).astype(bool), np.any(1j * x[:1])
        np.asarray(m[m], float).sum()
        np.full((2, 3), s), np.full((2, 3), v, order="F").ravel("K"), np.full(2, s > 0)
        np.full(2, s, dtype=bool), np.full(2, np.tanh(s) * 3, int)
        np.full_like(a, s), np.full_like(k, 2.5), np.full_like(k, s, dtype=float, shape=(2, 2))
        np.full_like(a, a, order="F").ravel("K")
        written(lambda w: np.copyto(w, y, where=m), np.ones(N))
        written(lambda w: np.copyto(dst=w, src=s, casting="unsafe"), np.ones(N))
        written(lambda w: np.putmask(w, m, C[:5]), a)
        written(lambda w: np.putmask(w, a > 0, x[:4]), np.ones((3, 4)))
        written(lambda w: w.sort(axis=0), a)
        written(lambda w: w.fill(s), np.ones(3))
        np.sort(m[:5]), np.sort(k[:5])
        np.count_nonzero(x), np.count_nonzero(a, axis=-1, keepdims=True), np.count_nonzero(s)
        np.any(x[:1]), np.all(x[:1]), np.any(a, axis=0), np.all(a, axis=-1, keepdims=True)
        np.any(x > 1, where=MASK), np.all(x, where=m), m.any(), m.all()
        np.max(a), np.amax(a, axis=-1), np.min(b, (0, -1), keepdims=True), np.amin(a=a, axis=0)
        np.max(x, initial=np.int64(1)), np.min(x, initial=np.array(-1.0)), np.max(C, initial=s)
        np.max(a, 1, where=a < 0, initial=-9), a.min(0, np.zeros(4)), m.max(), k.min()
        np.maximum.accumulate(a, axis=1), np.minimum.accumulate(x)
        np.prod(v), np.prod(a[:2], axis=0, initial=2), np.prod(v, where=v > 0), np.prod(k[:3])
        np.cumprod(a[:2], axis=0), np.cumprod(m)
        np.outer(a, v), np.outer(m, m), np.outer(v, v, out=np.zeros((3, 3))), np.outer([s, 1], v)
        np.kron(a, v), np.kron(s, v), np.kron(m[:2], b), np.kron(np.eye(2), [s, 1])
        z * 2, z * 1j, z / 2j, -z, +z, z + x, z - 1, abs(z), np.conjugate(z), z.conj(), x.conj()
        np.isnan(z), np.isfinite(z)
        x.item(3), v.tolist()
        special.lambertw(abs(x)).real, special.lambertw(abs(x), k=0, tol=1e-12).real
        special.lambertw(-0.3 / (1 + abs(x)), -1).real
        special.gammainc(3, abs(x[MASK | m])).sum()
    """),
]

# These only move entries, so they are exact.
MOVING = lines("""
    np.append(x, y), np.append(a, values=a, axis=0), np.append(np.arange(2), s), np.append(m, 2)
    np.array_split(x, 5), np.split(a, [1], axis=-1), np.hsplit(a, 2), np.vsplit(a, 3)
    np.dsplit(b, 2)
    np.atleast_1d(s), np.atleast_2d(x, m), np.atleast_3d(a)
    np.block([[a, a], [np.ones((1, 8))]])
    np.broadcast_arrays(a, m[:4]), np.broadcast_to(v, (2, 3)), np.broadcast_to(s, shape=2)
    np.column_stack([x, m]), np.dstack([a, a]), np.hstack([m, m]), np.vstack([x, C])
    np.hstack([m, m], dtype=float), np.stack([a, a], axis=-1), np.stack([x, y], out=np.ones((2, N)))
    np.concatenate([a, a], -1), np.concatenate([a, a], axis=None), np.concatenate([x[:0], v, z])
    np.concatenate([m, m], 0, dtype=int), np.concatenate([v, v], 0, np.zeros(6))
    np.compress(MASK, x), np.compress([True, False], a, axis=0), x.compress(MASK)
    np.copy(a, order="F").ravel("K"), np.ravel(a, order="F")
    np.delete(a, [0, -1], axis=1), np.delete(x, MASK)
    np.diag(v, k=-1), np.diag(a, 1), np.diagflat(v, 1), np.diagonal(b, 0, -1, 0)
    np.empty_like(a).shape, np.empty_like(a, shape=(2,), dtype=int).shape
    np.ones_like(k), np.ones_like(x, bool), np.zeros_like(m, dtype=float), np.zeros_like(z, shape=2)
    np.expand_dims(a, (0, -1)), np.squeeze(a[:1], axis=0)
    np.flip(b, (0, -1)), np.fliplr(a), np.flipud(a), np.rot90(b, k=-1, axes=(1, 2))
    np.insert(x, [0, 3], s), np.insert(a, 1, values=v, axis=1), np.insert(arr=C, obj=2, values=s)
    np.insert(np.arange(3), 1, 3 * np.tanh(s))
    np.iscomplexobj(z), np.isrealobj(x), np.real(z), np.imag(z), np.imag(k), np.real(val=m)
    np.matrix_transpose(b), np.transpose(b, axes=(1, 2, 0)), np.swapaxes(b, 0, -1)
    np.meshgrid(v, m[:2]), np.meshgrid(v, x, indexing="ij", sparse=True)
    np.moveaxis(b, 0, -1), np.rollaxis(b, 2, start=1)
    np.ndim(a), np.shape(b), np.size(a, axis=1)
    np.repeat(a, [1, 0, 2], axis=0), np.tile(v, (2, 2)), np.resize(v, (2, 4))
    np.reshape(a, (2, -1), order="F"), np.roll(a=a, shift=(1, -5), axis=(0, 1)), np.roll(a, 14)
    np.lib.stride_tricks.sliding_window_view(a, 2, axis=-1)
    np.lib.stride_tricks.as_strided(x, shape=(3, 2), strides=(16, 8))
    np.take(x, [14, -1], mode="wrap"), x.take([20], mode="clip"), np.take(a, 1, axis=1)
    np.take(x, [1, 2], out=np.zeros(2)), np.take_along_axis(a, np.array([[0], [3], [1]]), 1)
    np.tril(a, -1), np.triu(a > 0, k=1)
    written(lambda w: np.fill_diagonal(w, val=s, wrap=True), np.ones((5, 2)))
    written(lambda w: np.fill_diagonal(w, 2.5), k.reshape(3, 4))
    np.result_type(x, 1j) == complex, np.shares_memory(x, y), np.may_share_memory(x, C)
    np.fft.fftshift(a, axes=-1), np.fft.ifftshift(a)
    np.r_[s, v, 0:2], np.c_[x, y], np.r_[m, True], np.r_["0,2", v, v]
    np.pad(x, (0, 2)), np.pad(a, ((1, 0), (2, 1)), constant_values=((1, s), (2, 3)))
    np.pad(np.arange(3), 1, constant_values=3 * np.tanh(s)), np.pad(m, 1), np.pad(z, 1, "edge")
    [np.pad(v, (7, 2), mode=w) for w in ("edge", "wrap", "reflect", "symmetric")]
""") + each("np.#(a, axis=1)", ["unstack"] * hasattr(np, "unstack"))

# These add terms up, so each result is held to its largest entry.
SUMS = [
    *each("np.sum(#)", ["x", "a=a, axis=-1", "b, (0, 2), keepdims=1", "m", "z", "s", "x[:0]"]),
    *each("np.sum(a, 0, #)", ["initial=np.int8(2)", "where=a > 0", "out=np.zeros(4)", "bool"]),
    *each("np.mean(#)", ["a", "a, axis=-1", "m", "z", "b, (0, 2), keepdims=True", "x[m | MASK]"]),
    *each("np.mean(a, 0, #)", ["dtype=complex", "None, np.zeros(4)", "where=MASK[:3, None]"]),
    *each("np.var(#)", ["a", "z", "m", "a, axis=-1, ddof=1", "a, 0, None, None, 1", "x[m | MASK]"]),
    *each("np.var(a, 1, #)", ["keepdims=True", "where=MASK[:4]", "correction=1", "dtype=float"]),
    *each("np.var(a, 1, #)", ["mean=a[:, :1]", "out=np.zeros(3)"]),
    *each("np.std(#)", ["x", "z", "a, axis=0, dtype=float, ddof=1, keepdims=True, where=True"]),
    *each("np.average(#)", ["a", "a, axis=0, returned=True", "x, weights=y**2 + 1"]),
    *each("np.average(b, #)", ["1, [1, 2, 4], True, keepdims=True", "(2, 1), DENSE[:2, :3]"]),
    *each("np.median(#)", ["v", "a, axis=-1, keepdims=True", "b, (0, -1)", "a[:2], keepdims=True"]),
    *each("np.median(#)", ["k[:4]", "m[:4]", "a, 0, np.zeros(4), overwrite_input=True"]),
    *each("np.linalg.norm(x, #)", [None, 0, 1, 2, 3, 0.5, -1, "np.inf", "-np.inf"]),
    *each("np.linalg.norm(a, ord=#)", [None, "'fro'", 1, -1, "np.inf", "-np.inf"]),
    *each("np.linalg.norm(b, #)", ["2, np.int64(1)", "1, axis=(2, 0), keepdims=True", "3, (1,)"]),
    *each("np.linalg.norm(#)", ["z", "z, 1", "m", "b, keepdims=True", "[s, 1]"]),
    *each("np.trace(#)", ["a", "a, offset=1", "b, axis1=-1, axis2=0", "a > 0", "a, dtype=complex"]),
    *each("np.trapezoid(#)", ["x", "x, x=C", "a, dx=s, axis=0", "a, v, axis=-2", "C, x"]),
    *each("np.trapezoid(a, #)", ["a**2", "dx=C[:4], axis=0", "x=DENSE[:1, :4]"]),
    *each("integrate.cumulative_trapezoid(#)", ["a", "a, x=v, axis=0", "y=x, dx=s, initial=0"]),
    *each("np.diff(#)", ["x, n=0, prepend=1", "x, 3", "a, axis=0", "m", "k", "z", "v, 5"]),
    *each("np.diff(#)", ["a, prepend=s, append=a[:, :2]", "C, append=s", "a, 2, -2, 0, 1"]),
    *each("np.ediff1d(#)", ["a", "x, to_end=s, to_begin=[1, 2]", "x[:1], 3"]),
    *each("np.gradient(#)", ["x", "x[:2]", "a, 2.0", "a, np.cumsum(C[:3] ** 2), 0.5", "k", "z"]),
    *each("np.gradient(#)", ["b, axis=(-1, 1)", "a, axis=0, edge_order=2", "x, 1 + s**2"]),
    *each("np.pad(#, reflect_type='odd')", ["a, 1, 'reflect'", "x[:1], 2, 'reflect'"]),
    *each("np.pad(v, (8, 5), #, reflect_type='odd')", ["'reflect'", "'symmetric'"]),
    *each("np.linspace(#)", ["s, 2", "s, 2, num=1", "0, s, 4, endpoint=False, retstep=True"]),
    *each("np.linspace(#)", ["v, [1, 2, s], 4, axis=-1", "s, 1, 0", "s, 1, 3, dtype=complex"]),
    *each("np.bincount(#)", ["ROWS, x", "ROWS, weights=x, minlength=20", "MASK, m"]),
    *each("np.dot(#)", ["x, y", "s, a", "a, a.T", "b, b[0].T", "m, m", "z, z", "k, k", "x, DENSE"]),
    *each("np.dot(#)", ["DENSE, x, np.zeros(N)", "np.ones((0, N)), x", "[s, 1], [2, s]"]),
    *each("np.matmul(#)", ["x, y", "b, b[0].T", "DENSE, z", "m, m", "SMALL, b", "b, C[:2]"]),
    *each("np.inner(#)", ["x, y", "a, a", "s, a", "z, z"]),
    *each("np.vdot(#)", ["a, a", "z, z[::-1]", "m, m"]),
    *each("np.tensordot(#)", ["b, b[0]", "v, a, axes=0", "a, a.T, np.int64(1)", "a, a, (0, 0)"]),
    *each("np.tensordot(b, b, #)", ["([0, -1], [2, 0])"]),
    *each("np.cross(#)", ["v, q", "q, q.T, axis=0", "a, a.T, axisa=0, axisb=1, axisc=0"]),
    *each("np.einsum(#)", ["'ii', q", "'ii->i', q", "'ji', a", "'...j,kj', b, b[0]", "'i,', x, s"]),
    *each("np.einsum('i,i', #)", ["m, m", "m, m, dtype=int", "z, z", "k, x, optimize=True"]),
    *each("np.einsum('ij,ij->ij', a, #)", ["a[:1]", "a, out=np.zeros((3, 4))"]),
    *each("np.polyval(#)", ["C[:4], x", "v, C", "[s, 1], [s, 2]", "[], x", "a, x[:4]", "C[:3], z"]),
    *each("np.polynomial.polynomial.polyval(#)", ["x, v", "x[:4], a", "x[:4], a, tensor=False"]),
    *each("np.#(x, C[:4], mode='same')", ["convolve", "correlate"]),
    *[
        f"[np.{name}({pair}, w) for w in ('full', 'same', 'valid', 0, 2)]"
        for name in ("convolve", "correlate")
        for pair in ("x, v", "x[:4], y[:7]", "v, x[:6]", "x[:2], y[:6]", "z, z[:4]", "m, m[:3]")
    ],
    *[
        f"[signal.{call}, mode=w) for w in ('full', 'same', 'valid')]"
        for call in (
            "convolve(x, x[:4]",
            "convolve(x[:4], x, method='direct'",
            "convolve(in1=a, in2=SMALL[:2, :2]",
            "convolve(z, [1j, 2]",
            "convolve2d(a, SMALL[:2]",
            "convolve2d(a, DENSE[:4, :6]",
            "convolve2d(a, q[:2, :2], fillvalue=2",
            "convolve2d(a, SMALL[:, :2], boundary='wrap'",
            "convolve2d(a, DENSE[:4, :5], boundary='symm'",
        )
    ],
    *[
        f"[ndimage.{call}, mode=w, cval=2) for w in ('reflect', 'constant', 'mirror', 'wrap')]"
        for call in (
            "convolve(a, SMALL[:2], origin=(0, 1)",
            "correlate(input=a, weights=DENSE[:5, :4]",
            "convolve1d(a, C[:4], axis=0",
            "correlate1d(x, [1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 3e-3], origin=1",
            "correlate1d(x, [1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]",
            "laplace(b",
            "gaussian_filter(a, (0.5, 1), order=(0, 1), truncate=2",
            "gaussian_filter(b, 1, radius=1, axes=(0, -1)",
            "gaussian_filter1d(x, 0.6, order=2",
            "gaussian_laplace(a, 0.7, truncate=3",
            "uniform_filter(a, size=(2, 3)",
            "uniform_filter1d(x, 4, origin=-1",
            "sobel(a, axis=0",
            "prewitt(a",
        )
    ],
    *[
        f"[{module}.{name}(a, n=n, axis=-2, norm=w) for n in (None, 2, 7) for w in {norms}]"
        for module in ("np.fft", "fft")
        for name in ("fft", "ifft", "rfft", "irfft")
        for norms in [(None, "ortho", "forward")]
    ],
    *[
        f"{module}.{name}({arguments})"
        for module in ("np.fft", "fft")
        for name in ("fft2", "ifftn", "rfftn", "irfft2")
        for arguments in ("b", "b, s=(-1, 5), axes=(1, 0), norm='ortho'")
    ],
    *[
        f"[fft.{name}(x[:n], type=t, norm=w) for n in (2, 3, 4, 7) for t in (1, 2, 3, 4)"
        " for w in (None, 'ortho', 'forward')]"
        for name in ("dct", "idct", "dst", "idst")
    ],
    *each("[fft.#(x[:1], t) for t in (2, 3, 4)]", ["dct", "idct", "dst", "idst"]),
    *each("[fft.dct(x, t, 5, norm='ortho', orthogonalize=#) for t in (1, 2, 3)]", [False, True]),
    *each("fft.#(b, 3, s=(4, 2), axes=(1, 0), orthogonalize=True)", ["dctn", "idstn"]),
    *each("fftpack.#(a, n=5, axis=0)", ["fft", "ifft", "dct", "idct", "dst", "idst"]),
    *each("fftpack.#(a, shape=(2, 5))", ["fft2", "ifftn", "dctn", "idstn"]),
    *each("fftpack.#", ["diff(x=x, order=2, period=3)", "diff(x[:7], -1)", "diff(z)"]),
    *each("fftpack.#", ["hilbert(x)", "tilbert(x, 0.5)", "shift(x, 0.3)", "cs_diff(x, 1, 2)"]),
    *[
        f"[linalg.solve({matrix}, lower=w, assume_a='{structure}') for w in (False, True)]"
        for matrix in ("DENSE, x", "SMALL, a", "np.tanh(q) + SMALL, v")
        for structure in (
            "gen", "sym", "her", "pos", "diagonal", "tridiagonal", "banded", "upper triangular",
            "lower triangular",
        )
    ],
    *each("linalg.solve(DENSE, x, transposed=True, assume_a='#')", ["gen", "sym", "diagonal"]),
    *each("linalg.solve_triangular(DENSE, x, #)", ["1, True", "trans='C', unit_diagonal=True"]),
    *each("linalg.lu_solve(linalg.lu_factor(DENSE[::-1]), z, trans=#)", [0, 1, 2]),
    *each("LU.solve(x, trans='#')", "NTH"),
    *lines("""
        np.sum(np.tanh(x) * 3, dtype=int), np.sum(z, initial=1j), np.sum(C, initial=s)
        np.cumsum(a), np.cumsum(a, axis=-1, out=np.zeros((3, 4))), np.cumsum(m), np.cumsum(z)
        np.cumsum(np.tanh(x) * 3, dtype=int)
        np.ptp(a, axis=0, keepdims=True)
        a.mean(1, keepdims=True), a.std(ddof=1), a.trace(1)
        a.var(0), x.dot(y)
        math.fsum(x)
        written(lambda w: np.add.at(w, ROWS, x), np.ones(N))
        written(lambda w: np.subtract.at(w, ([0, 0, 2], [1, 1, -1]), s), a.copy())
        np.apply_along_axis(np.cumsum, 0, a), np.apply_along_axis(np.sum, -1, arr=b)
        np.apply_along_axis(lambda w, a: a * np.outer(w, w), 1, b, a=2)
        np.einsum("ij,ij->ij", a, a, order="F").ravel("K")
        np.convolve(x, 2), np.convolve(s, v)
        ndimage.correlate1d(x, [1e-20, -3e-20, 1e-20])
        ndimage.laplace(a, np.zeros((3, 4))), ndimage.laplace(a, output=float)
        written(lambda w: ndimage.sobel(a, output=w), np.zeros((3, 4)))
        np.fft.fft(z, out=np.zeros(N, complex)), np.fft.irfft(z), np.fft.fft(m), np.fft.fft(x[:1])
        fft.fftn(x=b, s=3, axes=1, workers=1), fft.fft2(b, axes=None), fft.fftn(b, (2, 2))
        z * z[::-1], np.square(z), z**3
        z / (z[::-1] + (z[::-1].real == 0))
        np.reciprocal(z + (x == 0))
        np.exp(np.tanh(x) + 1j * np.tanh(y))
        z @ z[::-1]
        np.linalg.solve(DENSE, x), np.linalg.solve(SMALL, b), np.linalg.solve(DENSE, z)
        np.linalg.solve(DENSE, np.multiply.outer(C, np.outer(x, [1, 2])))
        np.linalg.solve(np.tanh(q) + SMALL[::-1], a)
        np.linalg.solve(np.array([np.tanh(q) + SMALL, 1j * SMALL]), v)
        np.linalg.inv(np.tanh(q) + SMALL[::-1]), np.linalg.inv([[2 + np.tanh(s)]])
        np.linalg.det(q), np.linalg.det(b[:, :2]), np.linalg.det(q > 0)
        linalg.solve(a=DENSE, b=x, overwrite_b=True, check_finite=False), linalg.solve(2.0, s)
        linalg.solve(np.tanh(q) + SMALL + 1j * np.tri(3), v, assume_a="her")
        linalg.solve(DENSE, x, True, False, False, True, "pos")
        linalg.solve_triangular(a=DENSE, b=np.c_[x, y], lower=True)
        [linalg.cho_solve(linalg.cho_factor(POSITIVE, w), b=x) for w in (False, True)]
        linalg.solve_banded(l_and_u=(2, 1), ab=BANDS, b=x)
        linalg.solve_banded((0, 0), BANDS[1:2], np.c_[x, y], False, False, False)
        linalg.solveh_banded(BANDS[:2], x), linalg.solveh_banded(BANDS[1:], x, lower=True)
        linalg.solveh_banded(BANDS[1:], x, False, False, True)
        linalg.cho_solve_banded((linalg.cholesky_banded(BANDS[:2]), False), x)
        linalg.cho_solve_banded((linalg.cholesky_banded(BANDS[1:], lower=True), True), x)
        spla.spsolve(A=SPARSE, b=x, permc_spec="NATURAL"), spla.spsolve(SPARSE, x[:, None])
        spla.spsolve_triangular(sp.triu(SPARSE, format="csr"), x, lower=False)
        spla.spsolve_triangular(sp.tril(SPARSE, format="csr"), x, True, False, False, True)
        spla.spsolve_triangular(sp.tril(SPARSE, format="csr"), b=x, unit_diagonal=True)
        spla.factorized(SPARSE)(x), LU.solve(np.c_[x, y])
        SPARSE @ x, x @ SPARSE, SPARSE.T.dot(z), (SPARSE / 2 - SPARSE.T) @ np.c_[x, y]
        sp.csr_matrix(SPARSE) * x, (s * SPARSE + SPARSE).T @ C
        sp.diags([x, y[1:]], [0, -1], format="csr") @ C, sp.diags(z) @ C
        sp.diags_array([s, 2.0], offsets=[0, 2], shape=(3, N), dtype=float) @ C
        sp.diags(diagonals=x).tocsr(copy=True) @ C, sp.spdiags(a, [0, 1, -1], 4, 4) @ C[:4]
        sp.coo_array((x, (ROWS, ROWS[::-1])), shape=(N, N)) @ C, sp.issparse(sp.diags(x))
        sp.csr_matrix(sp.diags_array(x)) * C
    """),
]  # fmt: skip

# Curves and tables are held to their largest value.
CURVES = [
    *each("np.interp(x, KNOTS, #)", ["VALUES", "VALUES, left=5, right=s", "y[:6]", "GAPS"]),
    *each("np.interp(x, KNOTS, #)", ["VALUES + 1j * KNOTS", "MASK[:6]", "z[:6]"]),
    *each("np.interp(x, KNOTS[1:-1], VALUES[1:-1], period=#)", [2.5, -2.5, 4, 1.75]),
    *each("np.interp(x, #, VALUES)", ["JUMPING", "np.r_[-np.inf, KNOTS[1:-1], np.inf]"]),
    *each("np.interp(#)", ["x, [0.5], [2.0], 1, 3", "C, KNOTS, x[:6]", "s, xp=KNOTS, fp=VALUES"]),
    *each("np.interp(#, JUMPING, x[:6], left=1)", ["KNOTS", "0.3"]),
    *each("np.poly1d(C[:4])(#)", ["x", "val=s", "[s, 1]"]),
    *each(
        "np.polynomial.#(C[:4], domain=[0, 3])(x)",
        ["Polynomial", "Chebyshev", "Legendre", "Laguerre", "Hermite", "HermiteE"],
    ),
    *each("CUBIC(#)", ["x", "x=a", "s", "x, 1", "x, nu=3", "x, 4", "x, extrapolate=False"]),
    *each("CUBIC(#)", ["x, 1, 'periodic'"]),
    *each("B_SPLINE(#)", ["x", "x, nu=2", "x, 3, extrapolate=False", "x, 0, 'periodic'"]),
    *each("FITPACK(x, #)", ["nu=1", "3", "ext=1", "ext='const'", "1, 'zeros'", "1, 3"]),
    *each("interpolate.splev(x, TCK, #)", ["der=2", "ext=1", "ext=3", "3, 1", "2, 3"]),
    *each("interpolate.UnivariateSpline(KNOTS, VALUES, #)(x)", ["k=1, s=0", "s=2, ext=3", "k=5"]),
    *[
        f"table({kind!r}, {options})(x)"
        for kind in ("linear", "nearest", "nearest-up", "previous", "next", "zero", "cubic")
        for options in (
            "fill_value=(4, 5)",
            "fill_value='extrapolate'",
            "values=COLUMNS, axis=1, fill_value=np.arange(3.0)",
        )
    ],
    *each("table('linear', JUMPING, #)(x)", ["fill_value=0", "fill_value='extrapolate'"]),
    *each("table(#)(x)", ["'linear', KNOTS[::-1]", "'slinear'", "2", "'nearest', values=GAPS"]),
    *each("grid(#)((x, y))", ["", "fill_value=None", "fill_value=7"]),
    *each("grid(#)((x, y))", ["method='nearest'", "method='nearest', fill_value=None"]),
    *each("grid(#)((x, y))", ["axes=(KNOTS[::-1], KNOTS)", "SURFACE + 1j", "method='slinear'"]),
    *each("grid(#)((x, y))", ["np.where(SURFACE > 1.5, np.nan, SURFACE), method='nearest'"]),
    *each("grid()(#)", ["b", "x[:2]", "[s, 0.5]", "(a, 0.5)", "b, 'nearest'"]),
    *each("grid()(#)", ["xi=b, method='nearest'"]),
    *each("BIVARIATE.ev(#)", ["x, y", "a, s", "x, y, 1", "xi=x, yi=y, dx=2, dy=1"]),
    *each("BIVARIATE(#)", ["s, x[1]", "np.sort(v), KNOTS", "x, y, dx=1, dy=1, grid=False"]),
    *lines("""
        CUBIC.derivative()(x), CUBIC.antiderivative()(x), CUBIC.__call__(x)
        np.piecewise(x, [m], [CUBIC, special.j0]), np.apply_along_axis(FITPACK, 0, a)
        CUBIC(x[m]).sum(), FITPACK(x[m]).sum(), grid(fill_value=0)((x[m], y[m])).sum()
        interpolate.CubicSpline(KNOTS, VALUES, bc_type="periodic")(x)
        interpolate.CubicSpline(KNOTS, VALUES, extrapolate=False)(x)
        interpolate.CubicSpline(KNOTS, COLUMNS, axis=1)(a)
        interpolate.CubicSpline(KNOTS, VALUES + 1j * KNOTS)(x)
        interpolate.PchipInterpolator(KNOTS, VALUES)(x)
        interpolate.Akima1DInterpolator(KNOTS, VALUES)(x)
        interpolate.PPoly(SURFACE[:2, :5], KNOTS)(x)
        interpolate.PPoly(SURFACE[:2, :5], KNOTS[::-1])(x)
        interpolate.PPoly(SURFACE[:2, :5], KNOTS[::-1], "periodic")(x)
        interpolate.PPoly(SURFACE[:2, :5], JUMPING)(x)
        interpolate.BPoly(SURFACE[:3, :5], KNOTS)(x, nu=1, extrapolate=False)
        interpolate.BPoly(COLUMNS[:, :5], KNOTS)(x)
        interpolate.make_interp_spline(KNOTS, VALUES, bc_type="periodic")(x)
        interpolate.make_interp_spline(KNOTS, VALUES, 2, bc_type="periodic")(x, 1)
        interpolate.make_interp_spline(KNOTS, COLUMNS, axis=1)(a)
        interpolate.BSpline(np.arange(-4.0, 5), VALUES, 2, extrapolate=False)(x)
        interpolate.BSpline(np.arange(-4.0, 5), VALUES, 2)(x)
        interpolate.BSpline.basis_element(KNOTS[:5], extrapolate=False)(x)
        interpolate.LSQUnivariateSpline(KNOTS, VALUES, [0.2], k=2)(x)
        FITPACK.derivative()(x), FITPACK.antiderivative()(x)
        interpolate.splev(x=a, tck=B_SPLINE, der=1)
        interpolate.splev(x, interpolate.splrep(KNOTS, VALUES, per=True))
        interpolate.splev(x, interpolate.splprep([VALUES, KNOTS], u=KNOTS, s=0)[0])
        grid(VALUES, (KNOTS,))(x), grid(VALUES, (KNOTS,))((x,)), grid(VALUES, (KNOTS,))(x[:, None])
        grid(COLUMNS, ([-1, 1], KNOTS), fill_value=2)((a, s))
        grid(COLUMNS, ([-1, 1], KNOTS, [-3, 0, 3]))(a.T)
        grid(SURFACE[:1], ([0.5], KNOTS), fill_value=None)((x, y))
        interpolate.interpn((KNOTS, KNOTS), SURFACE, np.tanh(b))
        interpolate.interpn((KNOTS, KNOTS), SURFACE, b, "nearest", False, fill_value=s)
        interpolate.interpn((KNOTS, KNOTS), SURFACE, b, method="slinear", bounds_error=False)
    """),
]

# What is refused, and the words that the reason must hold.
REFUSED = {
    "np.mean(x, dtype=int)": "dtype='int64'",
    "np.std(x, dtype=int)": "dtype='int64'",
    "np.array(x, dtype=int)": "dtype=int64",
    "np.linspace(s, 2, dtype=int)": "dtype='int64'",
    "np.concatenate([x, x], 0, dtype=int, casting='unsafe')": "dtype='int64'",
    "np.einsum('i,i', x, x, dtype=int, casting='unsafe')": "dtype='int64'",
    "sp.diags(x, dtype=int) @ C": "dtype='int64'",
    "np.sort(v, order='name')": "order='name'",
    "np.matmul(q, q, axes=[(1, 0), (0, 1), (0, 1)])": "axes",
    "np.add(x, y, signature='dd->d')": "signature='dd->d'",
    "x[m].sum(where=False)": "where=False",
    "np.pad(x, 1, 'mean')": "mode='mean'",
    "np.linalg.norm(a, 2)": "ord=2",
    "np.linalg.norm(a, 'nuc')": "ord='nuc'",
    "np.interp(x, KNOTS, VALUES, period=s)": "period",
    "np.interp(C, x[:6], VALUES)": "xp",
    "np.compress(m, C)": "index",
    "np.roll(C, shift=s)": "index",
    "np.fill_diagonal(np.eye(3, dtype=int), s)": "array of int64",
    "np.maximum.at(x, ROWS, y)": "maximum.at",
    "np.add.at(x, ROWS, z)": "complex",
    "np.sort(z[:3])": "complex",
    "fft.fft(x, plan=1)": "plan=1",
    "ndimage.laplace(x, output=int)": "output='int64'",
    "ndimage.gaussian_filter(x, s)": "sigma",
    "ndimage.laplace(x, mode='constant', cval=s)": "cval",
    "integrate.cumulative_trapezoid(x, initial=1)": "initial=1",
    "special.lambertw(x, k=1).real": "k=1",
    "special.lambertw(x, tol=0.1).real": "tol=0.1",
    "special.lambertw(z).real": "this z",
    "special.jv(x, y)": "one argument",
    "linalg.solve_triangular(np.array([DENSE, DENSE]), x)": "stack of matrices",
    "CUBIC(x, -1)": "nu=-1",
    "interpolate.splev(C, (TCK[0], x[:10], 3))": "tck",
    "grid()(b, 'cubic')": "method='cubic'",
    "grid(method='slinear')(b, nu=(1, 0))": "nu",
    "sp.triu(sp.diags([x, x[1:]], [0, -1])) @ C": "triu",
}
