"""NumPy's products of arrays on stand-ins."""

import math
from collections import Counter
from typing import Any

import numpy as np

from .arguments import refuse_argument
from .functions import as_array, in_kind, pad
from .handlers import RefusalError
from .standins import KINDS, kind_of, plain


def kron(a: Any, b: Any) -> Any:
    n = max(as_array(a).ndim, as_array(b).ndim)
    a = as_array(a, ndmin=n)
    b = as_array(b, ndmin=n)
    paired = np.multiply.outer(a, b).transpose(np.arange(2 * n).reshape(2, n).T.ravel())
    return paired.reshape([i * j for i, j in zip(a.shape, b.shape, strict=True)])


def outer(a: Any, b: Any) -> Any:
    return np.multiply.outer(np.ravel(as_array(a)), np.ravel(as_array(b)))


def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    pair = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    left, right = ([int(i) for i in each] if np.iterable(each) else [each] for each in pair)
    count = len(left)
    a = np.moveaxis(as_array(a), left, range(-count, 0))
    b = np.moveaxis(as_array(b), right, range(count))
    inner = math.prod(b.shape[:count])
    product = a.reshape(-1, inner) @ b.reshape(inner, -1)
    return product.reshape(a.shape[: a.ndim - count] + b.shape[count:])[()]


def dot(a: Any, b: Any) -> Any:
    a = as_array(a)
    b = as_array(b)
    if a.ndim == 0 or b.ndim == 0:
        return a * b
    return tensordot(a, b, (-1, -2 if b.ndim > 1 else -1))


def inner(a: Any, b: Any) -> Any:
    a = as_array(a)
    b = as_array(b)
    return a * b if a.ndim == 0 or b.ndim == 0 else tensordot(a, b, (-1, -1))


def vdot(a: Any, b: Any) -> Any:
    a = np.ravel(as_array(a))
    return dot(np.conjugate(a) if kind_of(a) == "c" else a, np.ravel(as_array(b)))


def cross(
    a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: int | None = None
) -> Any:
    if axis is not None:
        axisa = axisb = axisc = axis
    a = np.moveaxis(as_array(a), axisa, -1)
    b = np.moveaxis(as_array(b), axisb, -1)
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    a, b = (pad(v, [(0, 0)] * (v.ndim - 1) + [(0, 3 - v.shape[-1])]) for v in (a, b))
    product = a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]
    return np.moveaxis(product, -1, axisc)


def einsum(subscripts: str, /, *operands: Any, dtype: Any = None, order: str = "K") -> Any:
    if not isinstance(subscripts, str):
        raise RefusalError(
            "np.einsum with lists of axes cannot be traced; use a string of subscripts"
        )
    kind = kind_of(operands if dtype is None else np.zeros(0, dtype))
    if KINDS.index(kind) < KINDS.index(kind_of(operands)):
        refuse_argument("np.einsum", "dtype", np.dtype(dtype).name)
    arrays = [as_array(each) for each in operands]
    terms, output = _labelled(subscripts, arrays)
    labels = list(dict.fromkeys("".join(terms)))
    product = _on_labels(arrays[0], terms[0], labels)
    for i, term in enumerate(terms):
        if i > 0:
            product = as_array(product * _on_labels(arrays[i], term, labels))
        needed = output + "".join(terms[i + 1 :])
        done = [j for j, k in enumerate(labels) if k not in needed and product.shape[j] != 1]
        if done:
            product = product.sum(tuple(done), keepdims=True)
    axes = [labels.index(k) for k in output]
    result = np.moveaxis(product, axes, range(len(axes))).reshape([product.shape[j] for j in axes])
    return as_array(in_kind(result, kind), order=order)[()]


def _labelled(subscripts: str, arrays: list[Any]) -> tuple[list[str], str]:
    """A label for every axis of the operands and of the result, with digits for an ellipsis."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    spare = [a.ndim - len(term.replace("...", "")) for term, a in zip(terms, arrays, strict=True)]
    dots = "0123456789"[: max(spare)]
    terms = [
        term.replace("...", dots[len(dots) - n :]) for term, n in zip(terms, spare, strict=True)
    ]
    if arrow:
        return terms, output.replace("...", dots)
    counts = Counter(inputs.replace("...", "").replace(",", ""))
    return terms, dots + "".join(sorted(k for k in counts if counts[k] == 1))


def _on_labels(array: Any, term: str, labels: list[str]) -> Any:
    """With one axis for each of the labels, in their order. A repeated label takes a diagonal."""
    own = [label for label in labels if label in term]
    moved = np.einsum(plain(array), [labels.index(k) for k in term], [labels.index(k) for k in own])
    return as_array(moved.reshape([moved.shape[own.index(k)] if k in own else 1 for k in labels]))
