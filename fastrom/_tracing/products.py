"""The rules for NumPy's products of arrays, each under the name of NumPy's function."""

import math
from collections import Counter
from typing import Any

import numpy as np

from .arguments import refuse_argument
from .functions import as_array, in_kind, pad
from .handlers import RefusalError
from .standins import KINDS, kind_of, kind_of_dtype, plain


def kron(a: Any, b: Any) -> Any:
    n = max(as_array(a).ndim, as_array(b).ndim)
    a = as_array(a, ndmin=n)
    b = as_array(b, ndmin=n)
    interleaved_axes = np.arange(2 * n).reshape(2, n).T.ravel()
    paired = np.multiply.outer(a, b).transpose(interleaved_axes)
    return paired.reshape([i * j for i, j in zip(a.shape, b.shape, strict=True)])


def outer(a: Any, b: Any) -> Any:
    return np.multiply.outer(np.ravel(as_array(a)), np.ravel(as_array(b)))


def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    """`np.tensordot`, as one matrix product."""
    pair = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    left, right = map(_axis_list, pair)
    count = len(left)
    a = np.moveaxis(as_array(a), left, range(-count, 0))
    b = np.moveaxis(as_array(b), right, range(count))
    inner = math.prod(b.shape[:count])
    product = a.reshape(-1, inner) @ b.reshape(inner, -1)
    return product.reshape(a.shape[: a.ndim - count] + b.shape[count:])[()]


def _axis_list(axes: Any) -> list[int]:
    return [int(axis) for axis in axes] if np.iterable(axes) else [axes]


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
    """`np.cross`. A vector of two entries has a third that is zero."""
    if axis is not None:
        axisa = axis
        axisb = axis
        axisc = axis
    a = np.moveaxis(as_array(a), axisa, -1)
    b = np.moveaxis(as_array(b), axisb, -1)
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    a = _in_three_dimensions(a)
    b = _in_three_dimensions(b)
    product = a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]
    return np.moveaxis(product, -1, axisc)


def _in_three_dimensions(vectors: Any) -> Any:
    """Vectors along the last axis, padded with zeros to three entries."""
    return pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(0, 3 - vectors.shape[-1])])


def einsum(subscripts: str, /, *operands: Any, dtype: Any = None, order: str = "K") -> Any:
    """`np.einsum`. It multiplies from the left, and sums over each label after its last use."""
    if not isinstance(subscripts, str):
        raise RefusalError(
            "np.einsum with lists of axes cannot be traced; use a string of subscripts"
        )
    kind = kind_of(operands) if dtype is None else kind_of_dtype(dtype)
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
        finished = [
            j for j, label in enumerate(labels) if label not in needed and product.shape[j] != 1
        ]
        if finished:
            product = product.sum(tuple(finished), keepdims=True)
    axes = [labels.index(label) for label in output]
    shape = [product.shape[axis] for axis in axes]
    result = np.moveaxis(product, axes, range(len(axes))).reshape(shape)
    return as_array(in_kind(result, kind), order=order)[()]


def _labelled(subscripts: str, arrays: list[Any]) -> tuple[list[str], str]:
    """A label for every axis of the operands and of the result, with digits for an ellipsis."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    n_unlabelled = [
        a.ndim - len(term.replace("...", "")) for term, a in zip(terms, arrays, strict=True)
    ]
    dots = "0123456789"[: max(n_unlabelled)]
    terms = [
        term.replace("...", dots[len(dots) - n :])
        for term, n in zip(terms, n_unlabelled, strict=True)
    ]
    if arrow:
        return terms, output.replace("...", dots)
    counts = Counter(inputs.replace("...", "").replace(",", ""))
    return terms, dots + "".join(sorted(label for label in counts if counts[label] == 1))


def _on_labels(array: Any, term: str, labels: list[str]) -> Any:
    """The array with an axis for each of the labels, in order. A repeated one takes a diagonal."""
    present = [label for label in labels if label in term]
    axes_in = [labels.index(label) for label in term]
    axes_out = [labels.index(label) for label in present]
    moved = np.einsum(plain(array), axes_in, axes_out)  # Without a sum, it only moves entries.
    sizes = dict(zip(present, moved.shape, strict=True))
    return as_array(moved.reshape([sizes.get(label, 1) for label in labels]))
