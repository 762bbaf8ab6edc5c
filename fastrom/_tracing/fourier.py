"""Fourier, cosine and sine transforms as sparse butterflies, never as dense matrices."""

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


def rule_of(function: Function, name: str, module: str) -> Function | None:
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
    lines = np.moveaxis(as_array(x), axis, 0)
    if base.endswith("fft"):
        return np.moveaxis(_fourier(lines, base, n, norm or "backward"), 0, axis)
    settings = {"type": type, "norm": norm}
    if orthogonalize is not None:
        settings["orthogonalize"] = orthogonalize
    return np.moveaxis(_real(_resized(lines, n or len(lines)), base, settings, is_fftpack), 0, axis)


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
    """`shape` is fftpack's name for `s`."""
    data = as_array(x)
    sizes = concrete(shape if s is None else s)
    if axes is None:
        axes = range(-(data.ndim if sizes is None else np.size(sizes)), 0)
    axes = np.atleast_1d(concrete(axes)).tolist()
    sizes = [None] * len(axes) if sizes is None else np.atleast_1d(sizes).tolist()
    sizes = [data.shape[axis] if n == -1 else n for axis, n in zip(axes, sizes, strict=True)]
    last = len(axes) - 1  # Only this axis has a real side.
    for place in range(last + 1) if base == "irfft" else range(last, -1, -1):
        kind = base if place == last else base.replace("rfft", "fft")
        data = _along_one_axis(
            kind, is_fftpack, data, sizes[place], axes[place], norm, type, orthogonalize
        )
    return data


def _periodic(function: Function, x: Any, /, *arguments: Any, **options: Any) -> Any:
    """A periodic convolution, such as a spectral derivative, from its answer to an impulse."""
    if holds_trace([*arguments, *options.values()]):
        raise RefusalError(f"the settings of {function.__name__} depend on mu; scale its result")
    x = as_array(x)
    answer = function(1.0 * (np.arange(len(x)) == 0), *arguments, **options)
    result = _butterflies(_butterflies(x, -1) * (np.fft.fft(answer) / len(x)), 1)
    return result if np.iscomplexobj(x) else result.real


def _resized(lines: Any, n: int) -> Any:
    return (
        lines[:n]
        if n <= len(lines)
        else np.concatenate([lines, np.zeros((n - len(lines), *lines.shape[1:]))])
    )


def _fourier(lines: Any, kind: str, size: int | None, norm: str) -> Any:
    n, is_inverse = size or (2 * len(lines) - 2 if kind == "irfft" else len(lines)), kind[0] == "i"
    if kind == "irfft":  # The mirror half doubles the real part of the rest.
        lines = _resized(lines, n // 2 + 1)
        lines = _scaled(lines, np.where(2 * np.arange(len(lines)) % n, 2.0, 1.0))
    lines = _butterflies(_resized(lines, n), 1 if is_inverse else -1)
    lines = lines * (
        n**-0.5 if norm == "ortho" else 1 / n if is_inverse == (norm == "backward") else 1.0
    )
    return lines.real if kind == "irfft" else lines[: n // 2 + 1] if kind == "rfft" else lines


def _scaled(lines: Any, factors: np.ndarray) -> Any:
    return lines * factors.reshape(-1, *[1] * (lines.ndim - 1))


def _butterflies(lines: Any, sign: int) -> Any:
    data = np.asarray(plain(lines), complex)
    for stage in _stages(len(data), sign):
        data = ufuncs.sparse_product(stage, data)
    return wrap(data)


@lru_cache(8)
def _stages(n: int, sign: int) -> list[sp.csr_matrix]:
    """Stockham's factors. Each joins `radix` transforms of length `done` into one."""
    stages, done = [], 1
    while done < n:
        radix = next(p for p in (4, *range(2, n + 1)) if n // done % p == 0)
        rest = n // (done * radix)
        k, j, part = np.indices((done * radix, rest, radix)).reshape(3, -1)
        roots = np.exp(sign * 2j * np.pi * (k * part % (done * radix)) / (done * radix))
        roots.real[abs(roots.real) < ROUND_OFF] = roots.imag[abs(roots.imag) < ROUND_OFF] = 0
        columns = (k % done * radix + part) * rest + j
        stages.append(sp.csr_matrix((roots, (k * rest + j, columns)), (n, n)))
        done *= radix
    return stages


def _real(lines: Any, kind: str, settings: dict[str, Any], is_fftpack: bool) -> Any:
    """Each is the sum over j of x[j] cos or sin(pi (k + a)(j + b) / m), scaled on both sides."""
    import scipy.fft  # It is loaded already, since one of its functions was called.
    import scipy.fftpack

    if np.iscomplexobj(lines):
        raise RefusalError(f"{kind} can be traced on real values only; transform each part")
    n, is_sine, number = len(lines), kind.endswith("st"), settings["type"]
    number = {2: 3, 3: 2}.get(number, number) if kind[0] == "i" else number
    a, b = {1: (is_sine, is_sine), 2: (is_sine, 0.5), 3: (0.5, is_sine), 4: (0.5, 0.5)}[number]
    m, place = n + (2 * is_sine - 1) * (number == 1), np.arange(n)
    real = partial(getattr(scipy.fftpack if is_fftpack else scipy.fft, kind), **settings)
    # Only the first and last entries have scales of their own, so three columns show them all.
    picked = np.array([0, n // 2, n - 1])
    found = real(1.0 * (place == picked[:, None]))
    plainly = (np.sin if is_sine else np.cos)(np.pi * (place + a) * (picked[:, None] + b) / m)
    after = np.ones(n)
    after[[0, -1]] = found[0, [0, -1]] / plainly[0, [0, -1]]
    inner = slice(1, -1) if n > 2 else slice(0, 1)
    after[inner] = found[0, inner] @ plainly[0, inner] / (plainly[0, inner] @ plainly[0, inner])
    ratios = (found * plainly * after).sum(1) / ((plainly * after) ** 2).sum(1)
    before = np.full(n, ratios[1])
    before[[0, -1]] = ratios[[0, 2]]
    turned = _scaled(lines, before * np.exp(1j * np.pi * a * place / m))
    sums = _butterflies(_resized(turned, 2 * m), 1)[:n]
    result = _scaled(sums, after * np.exp(1j * np.pi * (place + a) * b / m))
    return result.imag if is_sine else result.real
