"""NumPy's ufuncs on plain arrays that hold traced entries."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastrom._programs.opcodes import CODES, CONSTANT, DIV
from fastrom._programs.operations import OPERATIONS

from .handlers import RefusalError
from .tape import boxed, is_traced, tape

SHORT_AXIS = 8  # as of the channels of a cell
Rule = Callable[..., np.ndarray]
DIRECT = {each.ufunc: each.number for each in OPERATIONS.values() if each.ufunc}
TESTS = {
    "less",
    "less_equal",
    "greater",
    "greater_equal",
    "equal",
    "not_equal",
    "isnan",
    "isfinite",
    "isinf",
    "signbit",
}
LOGICAL = {
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}


def _apply(code: int, *operands: Any) -> np.ndarray:
    return tape().apply(code, *operands)


add, subtract, multiply, divide, maximum, minimum, less, equal = (
    partial(_apply, code)
    for code in (
        CODES["ADD"],
        CODES["SUB"],
        CODES["MUL"],
        CODES["DIV"],
        CODES["MAX"],
        CODES["MIN"],
        CODES["LESS"],
        CODES["EQUAL"],
    )
)
absolute, exp, log, log1p = (
    partial(_apply, CODES[name]) for name in ("ABS", "EXP", "LOG", "LOG1P")
)


def joined(real: Any, imaginary: Any) -> np.ndarray:
    """Without arithmetic, which would spoil the traced entries."""
    result = np.empty(np.broadcast_shapes(np.shape(real), np.shape(imaginary)), complex)
    result.real, result.imag = real, imaginary
    return result


def where(condition: Any, a: Any, b: Any) -> np.ndarray:
    if np.iscomplexobj(a) or np.iscomplexobj(b):
        return joined(
            where(condition, np.real(a), np.real(b)), where(condition, np.imag(a), np.imag(b))
        )
    if is_traced(np.asarray(condition)):
        return tape().where(condition, a, b)
    return np.where(condition, a, b)


def _negative(a: Any) -> np.ndarray:
    return multiply(a, -1.0)


def _power(a: Any, b: Any) -> np.ndarray:
    exponent = float(b) if np.ndim(b) == 0 and not is_traced(np.asarray(b)) else None
    if exponent in (1, 2, 3, 4):
        return (
            np.array(a)
            if exponent == 1
            else multiply(_power(a, exponent // 2), _power(a, (exponent + 1) // 2))
        )
    return _apply(CODES["SQRT"], a) if exponent == 0.5 else _apply(CODES["POW"], a, b)


def _is_true(a: Any) -> np.ndarray:
    return subtract(1.0, equal(a, 0.0))


def _kept(a: Any) -> np.ndarray:
    """The same values, which lowering cannot merge into the sums and products that use them."""
    return maximum(a, a)


def _as_divided(a: Any) -> np.ndarray:
    """Lowering turns x / c into x * (1 / c), whose last bit may lie across a whole number."""
    numbers = tape().numbers(a)
    nodes = tape().nodes
    is_quotient = np.asarray(nodes.ops[numbers] == DIV)
    if not is_quotient.any():
        return a
    is_quotient[is_quotient] = nodes.ops[nodes.second[numbers[is_quotient]]] == CONSTANT
    quotients = numbers[is_quotient]
    result = boxed(numbers)
    divisors = _kept(boxed(nodes.second[quotients]))
    result[is_quotient] = divide(boxed(nodes.first[quotients]), divisors)
    return result


def _floor(a: Any) -> np.ndarray:
    return _apply(CODES["FLOOR"], _as_divided(a))


def _truncated(a: Any) -> np.ndarray:
    return multiply(_apply(CODES["SIGN"], a), _floor(absolute(_as_divided(a))))


def round_in_decimal(a: np.ndarray, digits: int) -> np.ndarray:
    """Python's `round`. Where a * 10**digits rounds to a half, its exact value decides."""
    a = _as_divided(a)
    scale = 10.0**digits
    product = _kept(multiply(a, scale))
    # Veltkamp's splitting gives two halves of `a`, whose products with the scale are exact.
    spread = _kept(multiply(a, 2.0**27 + 1))
    upper = _kept(subtract(spread, _kept(subtract(spread, a))))
    lower = _kept(subtract(a, upper))
    error = add(_kept(subtract(multiply(upper, scale), product)), multiply(lower, scale))
    is_half = equal(subtract(product, _floor(product)), 0.5)
    nudged = add(product, where(is_half, multiply(_apply(CODES["SIGN"], error), 0.5), 0.0))
    return divide(_apply(CODES["RINT"], nudged), _kept(scale))


def _fmod(a: Any, b: Any) -> np.ndarray:
    sign = where(less(a, 0.0), -1.0, 1.0)
    return multiply(sign, _apply(CODES["MOD"], multiply(sign, a), absolute(b)))


def _floor_divide(a: Any, b: Any) -> np.ndarray:
    rest = _fmod(a, b)
    towards_zero = _apply(CODES["RINT"], divide(subtract(a, rest), b))
    is_negative = less(multiply(rest, _apply(CODES["SIGN"], b)), 0.0)
    return where(equal(b, 0.0), divide(a, b), subtract(towards_zero, is_negative))


def _sign_bit(a: Any, depth: int = 4) -> np.ndarray:
    """As -1 or 1. Sums lose the sign of a zero, so a product's comes from its factors."""
    numbers, nodes = tape().numbers(a), tape().nodes
    ops, first, second = nodes.ops[numbers], nodes.first[numbers], nodes.second[numbers]
    signs = np.where(
        ops == CONSTANT, np.where(first < 0, -1.0, 1.0), _apply(CODES["COPYSIGN"], 1.0, a)
    )
    if depth and (is_product := np.isin(ops, (CODES["MUL"], CODES["DIV"]))).any():
        signs[is_product] = multiply(
            *(_sign_bit(boxed(each[is_product]), depth - 1) for each in (first, second))
        )
    return signs


def _skipping_nan(choose: Rule, a: Any, b: Any) -> np.ndarray:
    return where(equal(a, a), where(equal(b, b), choose(a, b), a), b)


def _exprel(a: Any) -> np.ndarray:
    series = add(1.0, multiply(a, add(0.5, divide(a, 6.0))))
    quotient = divide(_apply(CODES["EXPM1"], a), minimum(a, 1e300))  # It is inf at inf.
    return where(less(absolute(a), 1e-5), series, quotient)


def _logaddexp(a: Any, b: Any) -> np.ndarray:
    gap = where(equal(a, b), 0.0, absolute(subtract(a, b)))  # Two infinities have no difference.
    return add(maximum(a, b), log1p(exp(_negative(gap))))


def _xlog1py(a: Any, b: Any) -> np.ndarray:
    is_infinite = add(_apply(CODES["AT_MOST"], b, -1.0), equal(b, math.inf))
    return where(multiply(equal(a, 0.0), is_infinite), 0.0, multiply(a, log1p(b)))


def _logit(a: Any) -> np.ndarray:
    rest = subtract(1.0, a)
    around_half = log1p(divide(subtract(multiply(a, 2.0), 1.0), rest))
    return where(less(a, 0.3), log(divide(a, rest)), around_half)


RULES: dict[str, Rule] = {name: partial(_apply, code) for name, code in DIRECT.items()} | {
    "fabs": absolute,
    "negative": _negative,
    "positive": np.array,
    "conjugate": np.array,
    "power": _power,
    "float_power": _power,
    "_ones_like": lambda a: np.ones(np.shape(a)),  # x**0, in older releases of NumPy
    "square": lambda a: multiply(a, a),
    "reciprocal": lambda a: divide(1.0, a),
    "exp2": lambda a: _apply(CODES["POW"], 2.0, a),
    "logaddexp": _logaddexp,
    "expit": lambda a: divide(1.0, add(1.0, exp(_negative(a)))),
    "exprel": _exprel,
    "xlog1py": _xlog1py,
    "logit": _logit,
    "ndtr": lambda a: multiply(0.5, _apply(CODES["ERFC"], multiply(a, -math.sqrt(0.5)))),
    "signbit": lambda a: less(_sign_bit(a), 0.0),
    "copysign": lambda a, b: _apply(CODES["COPYSIGN"], a, _sign_bit(b)),
    "deg2rad": lambda a: multiply(a, math.pi / 180),
    "radians": lambda a: multiply(a, math.pi / 180),
    "rad2deg": lambda a: multiply(a, 180 / math.pi),
    "degrees": lambda a: multiply(a, 180 / math.pi),
    "floor": _floor,
    "ceil": lambda a: _negative(_floor(_negative(_as_divided(a)))),
    "rint": lambda a: _apply(CODES["RINT"], _as_divided(a)),
    "trunc": _truncated,
    "floor_divide": _floor_divide,
    "fmod": _fmod,
    "heaviside": lambda a, b: where(equal(a, 0.0), b, maximum(_apply(CODES["SIGN"], a), 0.0)),
    "fmax": partial(_skipping_nan, maximum),
    "fmin": partial(_skipping_nan, minimum),
    "clip": lambda a, low, high: minimum(maximum(a, low), high),
    "greater": lambda a, b: less(b, a),
    "greater_equal": lambda a, b: _apply(CODES["AT_MOST"], b, a),
    "not_equal": lambda a, b: subtract(1.0, equal(a, b)),
    "isnan": lambda a: subtract(1.0, equal(a, a)),
    "isfinite": lambda a: less(absolute(a), math.inf),
    "isinf": lambda a: equal(absolute(a), math.inf),
    "logical_not": lambda a: equal(a, 0.0),
    "logical_and": lambda a, b: minimum(_is_true(a), _is_true(b)),
    "logical_or": lambda a, b: maximum(_is_true(a), _is_true(b)),
    "logical_xor": lambda a, b: subtract(1.0, equal(equal(a, 0.0), equal(b, 0.0))),
}


# For each ufunc that can reduce, the value that changes no result.
NEUTRAL = {
    "add": 0.0,
    "multiply": 1.0,
    "maximum": -math.inf,
    "minimum": math.inf,
    "fmax": math.nan,
    "fmin": math.nan,
    "logical_and": 1.0,
    "logical_or": 0.0,
}


def rule_of(name: str) -> Rule:
    if name not in RULES:
        raise RefusalError(
            f"the ufunc {name} cannot be traced; write it with elementary functions, or as "
            "np.interp on a table"
        )
    return RULES[name]


def reduce(name: str, a: np.ndarray, axis: Any = 0, keepdims: bool = False) -> np.ndarray:
    axes = (
        tuple(range(a.ndim))
        if axis is None
        else np.lib.array_utils.normalize_axis_tuple(axis, a.ndim)
    )
    kept = [n for i, n in enumerate(a.shape) if i not in axes]
    rows = np.moveaxis(a, axes, range(-len(axes), 0)).reshape(math.prod(kept), -1)
    tape().reductions += rows.shape[1] > SHORT_AXIS
    if name == "add":
        indptr = rows.shape[1] * np.arange(len(rows) + 1)
        rows = tape().linear(indptr, np.arange(rows.size), np.ones(rows.size), rows.ravel())[
            :, None
        ]
    elif name not in NEUTRAL:
        raise RefusalError(f"{name}.reduce cannot be traced; write it as a loop")
    elif name.startswith("logical_") and rows.shape[1] == 1:
        rows = _is_true(rows)
    while rows.shape[1] > 1:
        half = rows.shape[1] // 2
        rows = np.hstack(
            [RULES[name](rows[:, :half], rows[:, half : 2 * half]), rows[:, 2 * half :]]
        )
    return rows.reshape(
        [1 if i in axes else n for i, n in enumerate(a.shape)] if keepdims else kept
    )


def accumulate(name: str, a: np.ndarray, axis: int = 0) -> np.ndarray:
    """By pairs, so that the number of array operations is logarithmic."""
    if name not in ("add", "multiply", "maximum", "minimum"):
        raise RefusalError(f"{name}.accumulate cannot be traced; write it as a loop")
    result = np.moveaxis(a, axis, 0).copy()
    if len(result) > 1:
        result[1::2] = accumulate(name, RULES[name](result[:-1:2], result[1::2]))
        result[2::2] = RULES[name](result[1:-1:2], result[2::2])
    return np.moveaxis(result, 0, axis)


def scatter_sum(places: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The sum of the values at each place. There are at least `size` places."""
    indptr = np.r_[0, np.cumsum(np.bincount(places, minlength=size))]
    return tape().linear(indptr, np.argsort(places, kind="stable"), np.ones(places.size), values)


def at(name: str, target: np.ndarray, index: Any, values: Any) -> None:
    places = np.arange(target.size).reshape(target.shape)[index]
    touched, owners = np.unique(np.ravel(places), return_inverse=True)
    sums = scatter_sum(owners, np.broadcast_to(values, np.shape(places)).ravel(), touched.size)
    spots = np.unravel_index(touched, target.shape)
    target[spots] = RULES[name](target[spots], sums)


def sparse_product(matrix: Any, values: np.ndarray) -> np.ndarray:
    """A constant CSR matrix times a traced vector or matrix."""
    if values.shape[:1] != matrix.shape[1:]:
        raise ValueError(f"matmul: shapes {matrix.shape} and {values.shape} do not match")
    if np.iscomplexobj(values) or matrix.dtype.kind == "c":
        both = sp.block_array(
            [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr"
        )
        both.eliminate_zeros()
        return joined(
            *np.split(sparse_product(both, np.concatenate([values.real, values.imag])), 2)
        )
    columns = values.reshape(len(values), -1).T
    count, size = columns.shape
    indptr = np.append(
        (matrix.indptr[:-1] + matrix.nnz * np.arange(count)[:, None]), count * matrix.nnz
    )
    indices = (matrix.indices + size * np.arange(count)[:, None]).ravel()
    result = tape().linear(indptr, indices, np.tile(matrix.data, count), columns.ravel())
    return result.reshape(count, -1).T.reshape(matrix.shape[0], *values.shape[1:])


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.ndim == 1:
        return np.take(matmul(a[None], b), 0, axis=-1 if b.ndim == 1 else -2)
    if b.ndim == 1:
        return matmul(a, b[:, None])[..., 0]
    if a.shape[-1] != b.shape[-2]:
        raise ValueError(f"matmul: shapes {a.shape} and {b.shape} do not match")
    if a.ndim == 2 and not is_traced(a):
        return np.moveaxis(
            sparse_product(sp.csr_matrix(a, dtype=np.result_type(a, float)), np.moveaxis(b, -2, 0)),
            0,
            -2,
        )
    if b.ndim == 2 and not is_traced(b):
        return matmul(b.T, a.swapaxes(-1, -2)).swapaxes(-1, -2)
    return reduce("add", multiply(a[..., :, :, None], b[..., None, :, :]), -2)


RULES["matmul"] = matmul
