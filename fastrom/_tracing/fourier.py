"""The rules for Fourier, cosine and sine transforms: sparse butterflies, never dense matrices.

An array called `lines` has the transformed axis first.
"""

from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import ufuncs
from .arguments import Function
from .functions import as_array
from .handlers import RefusalError
from .standins import concrete, holds_trace, plain, wrap

ROUND_OFF = 1e-15  # of the parts of a root of unity that are exactly zero
TRANSFORMS = ("fft", "ifft", "rfft", "irfft", "dct", "idct", "dst", "idst")
INVERSE_TYPES = {2: 3, 3: 2}  # of cosine and sine transforms. The other two are their own.


def rule_of(function: Function, name: str, module: str) -> Function | None:
    """The rule for a function of `numpy.fft`, `scipy.fft` or `scipy.fftpack`, or None."""
    if module.endswith("_pseudo_diffs"):
        return partial(_periodic, function)
    base = name.rstrip("2n")
    is_fftpack = "fftpack" in module
    if base not in TRANSFORMS or (is_fftpack and "rfft" in base):  # That has a storage of its own.
        return None
    if name == base:
        return partial(_along_one_axis, base, is_fftpack)
    return partial(_along_axes, base, is_fftpack, axes=(-2, -1) if name.endswith("2") else None)


def _along_one_axis(
    base: str,
    is_fftpack: bool,
    x: Any,
    /,
    n: int | None = None,
    axis: int = -1,
    norm: str | None = None,
    type: int = 2,
    orthogonalize: bool | None = None,
) -> Any:
    """The transform `base`, one of `TRANSFORMS`, along one axis."""
    lines = np.moveaxis(as_array(x), axis, 0)
    if base.endswith("fft"):
        return np.moveaxis(_fourier(lines, base, n, norm or "backward"), 0, axis)
    settings = {"type": type, "norm": norm}
    if orthogonalize is not None:
        settings["orthogonalize"] = orthogonalize
    lines = _resized(lines, n or len(lines))
    return np.moveaxis(_cosine_or_sine(lines, base, settings, is_fftpack), 0, axis)


def _along_axes(
    base: str,
    is_fftpack: bool,
    x: Any,
    /,
    s: Any = None,
    shape: Any = None,
    axes: Any = None,
    norm: str | None = None,
    type: int = 2,
    orthogonalize: bool | None = None,
) -> Any:
    """The transform `base` along several axes in turn. `shape` is fftpack's name for `s`."""
    data = as_array(x)
    sizes = concrete(shape if s is None else s)
    if axes is None:
        n_axes = data.ndim if sizes is None else np.size(sizes)
        axes = range(-n_axes, 0)
    axes = np.atleast_1d(concrete(axes)).tolist()
    sizes = [None] * len(axes) if sizes is None else np.atleast_1d(sizes).tolist()
    sizes = [data.shape[axis] if n == -1 else n for axis, n in zip(axes, sizes, strict=True)]
    last = len(axes) - 1  # Only this axis has a real side.
    order = range(last + 1) if base == "irfft" else range(last, -1, -1)
    for i in order:
        data = _along_one_axis(
            base if i == last else base.replace("rfft", "fft"),
            is_fftpack,
            data,
            n=sizes[i],
            axis=axes[i],
            norm=norm,
            type=type,
            orthogonalize=orthogonalize,
        )
    return data


def _periodic(function: Function, x: Any, /, *arguments: Any, **options: Any) -> Any:
    """A periodic convolution, such as a spectral derivative, from its answer to an impulse."""
    if holds_trace([*arguments, *options.values()]):
        raise RefusalError(f"the settings of {function.__name__} depend on mu; scale its result")
    x = as_array(x)
    impulse = (np.arange(len(x)) == 0).astype(float)
    response = function(impulse, *arguments, **options)
    spectrum = _butterflies(x, sign=-1) * (np.fft.fft(response) / len(x))
    result = _butterflies(spectrum, sign=1)
    return result if np.iscomplexobj(x) else result.real


def _resized(lines: Any, n: int) -> Any:
    """The lines, cut or padded with zeros to the length n."""
    if n <= len(lines):
        return lines[:n]
    return np.concatenate([lines, np.zeros((n - len(lines), *lines.shape[1:]))])


def _fourier(lines: Any, base: str, size: int | None, norm: str) -> Any:
    """`fft`, `ifft`, `rfft` or `irfft`, each as a complex transform of length n."""
    is_inverse = base.startswith("i")
    default_size = 2 * len(lines) - 2 if base == "irfft" else len(lines)
    n = size or default_size
    if base == "irfft":  # The conjugate half, which is left out, doubles the real part.
        lines = _resized(lines, n // 2 + 1)
        lines = _scaled(lines, np.where(2 * np.arange(len(lines)) % n, 2.0, 1.0))
    lines = _butterflies(_resized(lines, n), sign=1 if is_inverse else -1)
    if norm == "ortho":
        scale = n**-0.5
    elif is_inverse == (norm == "backward"):
        scale = 1 / n
    else:
        scale = 1.0
    lines = lines * scale
    if base == "irfft":
        return lines.real
    return lines[: n // 2 + 1] if base == "rfft" else lines


def _scaled(lines: Any, factors: np.ndarray) -> Any:
    """The lines times one factor for each place along them."""
    return lines * factors.reshape(-1, *[1] * (lines.ndim - 1))


def _butterflies(lines: Any, sign: int) -> Any:
    """For each k, the sum over j of lines[j] exp(sign 2 pi i j k / n)."""
    data = np.asarray(plain(lines), complex)
    for stage in _stages(len(data), sign):
        data = ufuncs.sparse_product(stage, data)
    return wrap(data)


@lru_cache(8)
def _stages(n: int, sign: int) -> list[sp.csr_matrix]:
    """Stockham's factors. Each joins `radix` transforms of length `done` into one."""
    stages = []
    done = 1
    while done < n:
        radix = next(p for p in (4, *range(2, n + 1)) if n // done % p == 0)
        rest = n // (done * radix)
        k, j, part = np.indices((done * radix, rest, radix)).reshape(3, -1)
        roots = np.exp(sign * 2j * np.pi * (k * part % (done * radix)) / (done * radix))
        roots.real[abs(roots.real) < ROUND_OFF] = 0
        roots.imag[abs(roots.imag) < ROUND_OFF] = 0
        columns = (k % done * radix + part) * rest + j
        stages.append(sp.csr_matrix((roots, (k * rest + j, columns)), (n, n)))
        done *= radix
    return stages


def _cosine_or_sine(lines: Any, base: str, settings: dict[str, Any], is_fftpack: bool) -> Any:
    """`dct`, `dst` or an inverse of theirs, as a complex transform of length 2 m. Each is

        y[k] = after[k] * sum over j of before[j] x[j] cos or sin(pi (k + a) (j + b) / m)

    The transform's type gives a, b and m. The scales are measured on SciPy's own function.
    """
    import scipy.fft  # It is loaded already, since one of its functions was called.
    import scipy.fftpack

    if np.iscomplexobj(lines):
        raise RefusalError(f"{base} can be traced on real values only; transform each part")
    n = len(lines)
    is_sine = base.endswith("st")
    number = settings["type"]
    if base.startswith("i"):
        number = INVERSE_TYPES.get(number, number)
    whole = 1 if is_sine else 0
    a, b = {1: (whole, whole), 2: (whole, 0.5), 3: (0.5, whole), 4: (0.5, 0.5)}[number]
    m = n
    if number == 1:
        m = n + 1 if is_sine else n - 1

    # Only the first and last entries have scales of their own, so three columns show them all.
    index = np.arange(n)
    picked = np.array([0, n // 2, n - 1])[:, None]
    transform = getattr(scipy.fftpack if is_fftpack else scipy.fft, base)
    columns = transform((index == picked).astype(float), **settings)
    wave = np.sin if is_sine else np.cos
    before, after = _scales(columns, unscaled=wave(np.pi * (index + a) * (picked + b) / m))

    turned = _scaled(lines, before * np.exp(1j * np.pi * a * index / m))
    sums = _butterflies(_resized(turned, 2 * m), sign=1)[:n]
    result = _scaled(sums, after * np.exp(1j * np.pi * (index + a) * b / m))
    return result.imag if is_sine else result.real


def _scales(columns: np.ndarray, unscaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scales before and after a transform, both (n,), fitted by least squares.

    The arguments are (3, n): the first, middle and last columns of its matrix, with and without.
    """
    n = columns.shape[1]
    after = np.ones(n)
    after[[0, -1]] = columns[0, [0, -1]] / unscaled[0, [0, -1]]
    inner = slice(1, -1) if n > 2 else slice(0, 1)
    inner_wave = unscaled[0, inner]
    after[inner] = columns[0, inner] @ inner_wave / (inner_wave @ inner_wave)
    ratios = (columns * unscaled * after).sum(1) / ((unscaled * after) ** 2).sum(1)
    before = np.full(n, ratios[1])
    before[[0, -1]] = ratios[[0, 2]]
    return before, after
