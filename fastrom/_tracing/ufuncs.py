"""The rules for NumPy's ufuncs, their reductions and matrix products, on real values.

They take and give plain arrays whose traced entries are boxed, so they must never use NumPy's own
arithmetic on them. Truth values are 0.0 and 1.0.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.array_utils import normalize_axis_tuple

from fastrom._programs.opcodes import CODES, CONSTANT, DIV
from fastrom._programs.operations import OPERATIONS

from .handlers import RefusalError
from .tape import active_tape, boxed, is_traced

SHORT_AXIS = 8  # A reduction over no more entries, such as a cell's channels, is not a global one.
Rule = Callable[..., np.ndarray]
# The ufuncs that are operations of a program, with their opcodes.
DIRECT = {each.ufunc: each.number for each in OPERATIONS.values() if each.ufunc}
# These give truth values.
TESTS = {
    "less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "isnan", "isfinite",
    "isinf", "signbit",
}  # fmt: skip


def _apply(opcode: int, *operands: Any) -> np.ndarray:
    return active_tape().apply(opcode, *operands)


add = partial(_apply, CODES["ADD"])
subtract = partial(_apply, CODES["SUB"])
multiply = partial(_apply, CODES["MUL"])
divide = partial(_apply, CODES["DIV"])
maximum = partial(_apply, CODES["MAX"])
minimum = partial(_apply, CODES["MIN"])
less = partial(_apply, CODES["LESS"])
at_most = partial(_apply, CODES["AT_MOST"])
equal = partial(_apply, CODES["EQUAL"])
absolute = partial(_apply, CODES["ABS"])
sign = partial(_apply, CODES["SIGN"])
rint = partial(_apply, CODES["RINT"])
exp = partial(_apply, CODES["EXP"])
log = partial(_apply, CODES["LOG"])
log1p = partial(_apply, CODES["LOG1P"])


def joined(real: Any, imaginary: Any) -> np.ndarray:
    """A complex array from its parts, made without arithmetic, which would spoil the boxes."""
    result = np.empty(np.broadcast_shapes(np.shape(real), np.shape(imaginary)), complex)
    result.real = real
    result.imag = imaginary
    return result


def where(condition: Any, a: Any, b: Any) -> np.ndarray:
    """`np.where`, also on complex values. Only a traced condition makes nodes."""
    if np.iscomplexobj(a) or np.iscomplexobj(b):
        real = where(condition, np.real(a), np.real(b))
        imaginary = where(condition, np.imag(a), np.imag(b))
        return joined(real, imaginary)
    if is_traced(np.asarray(condition)):
        return active_tape().where(condition, a, b)
    return np.where(condition, a, b)


def _negative(a: Any) -> np.ndarray:
    return multiply(a, -1.0)


def _power(a: Any, b: Any) -> np.ndarray:
    """a ** b. The commonest constant exponents become products or a square root."""
    exponent = float(b) if np.ndim(b) == 0 and not is_traced(np.asarray(b)) else None
    if exponent == 1:
        return np.array(a)
    if exponent in (2, 3, 4):
        return multiply(_power(a, exponent // 2), _power(a, (exponent + 1) // 2))
    if exponent == 0.5:
        return _apply(CODES["SQRT"], a)
    return _apply(CODES["POW"], a, b)


def _is_true(a: Any) -> np.ndarray:
    return subtract(1.0, equal(a, 0.0))


def _unmerged(a: Any) -> np.ndarray:
    """The same values, which lowering cannot merge into the sums and products that use them."""
    return maximum(a, a)


def _with_exact_division(a: Any) -> np.ndarray:
    """The same values, with each quotient by a constant made to stay a division.

    Lowering turns x / c into x * (1 / c), whose last bit may lie across a whole number.
    """
    numbers = active_tape().numbers(a)
    nodes = active_tape().nodes
    is_quotient = np.asarray(nodes.ops[numbers] == DIV)
    if not is_quotient.any():
        return a
    is_quotient[is_quotient] = nodes.ops[nodes.second[numbers[is_quotient]]] == CONSTANT
    quotients = numbers[is_quotient]
    result = boxed(numbers)
    divisors = _unmerged(boxed(nodes.second[quotients]))
    result[is_quotient] = divide(boxed(nodes.first[quotients]), divisors)
    return result


def _floor(a: Any) -> np.ndarray:
    return _apply(CODES["FLOOR"], _with_exact_division(a))


def _truncated(a: Any) -> np.ndarray:
    return multiply(sign(a), _floor(absolute(_with_exact_division(a))))


def round_in_decimal(a: np.ndarray, digits: int) -> np.ndarray:
    """Python's `round`. Where a * 10**digits rounds to a half, its exact value decides."""
    a = _with_exact_division(a)
    scale = 10.0**digits
    product = _unmerged(multiply(a, scale))
    # Veltkamp's splitting gives two halves of `a`, whose products with the scale are exact.
    spread = _unmerged(multiply(a, 2.0**27 + 1))
    upper = _unmerged(subtract(spread, _unmerged(subtract(spread, a))))
    lower = _unmerged(subtract(a, upper))
    error = add(_unmerged(subtract(multiply(upper, scale), product)), multiply(lower, scale))
    is_half = equal(subtract(product, _floor(product)), 0.5)
    nudged = add(product, where(is_half, multiply(sign(error), 0.5), 0.0))
    return divide(rint(nudged), _unmerged(scale))


def _fmod(a: Any, b: Any) -> np.ndarray:
    """C's remainder, which has the sign of a, from Python's."""
    a_sign = where(less(a, 0.0), -1.0, 1.0)
    return multiply(a_sign, _apply(CODES["MOD"], multiply(a_sign, a), absolute(b)))


def _floor_divide(a: Any, b: Any) -> np.ndarray:
    """a // b, from the remainder as in NumPy: floor(a / b) could be off by one."""
    rest = _fmod(a, b)
    towards_zero = rint(divide(subtract(a, rest), b))
    is_negative = less(multiply(rest, sign(b)), 0.0)
    return where(equal(b, 0.0), divide(a, b), subtract(towards_zero, is_negative))


def _sign_bit(a: Any, depth: int = 4) -> np.ndarray:
    """The sign bit, as -1 or 1.

    Sums lose the sign of a zero, so a product's comes from its factors, down to `depth` levels.
    """
    numbers = active_tape().numbers(a)
    nodes = active_tape().nodes
    ops = nodes.ops[numbers]
    first = nodes.first[numbers]
    second = nodes.second[numbers]
    of_constants = np.where(first < 0, -1.0, 1.0)  # `first` is the upper half of their bits.
    signs = np.where(ops == CONSTANT, of_constants, _apply(CODES["COPYSIGN"], 1.0, a))
    if depth == 0:
        return signs
    is_product = np.isin(ops, (CODES["MUL"], CODES["DIV"]))
    if is_product.any():
        first_signs = _sign_bit(boxed(first[is_product]), depth - 1)
        second_signs = _sign_bit(boxed(second[is_product]), depth - 1)
        signs[is_product] = multiply(first_signs, second_signs)
    return signs


def _skipping_nan(choose: Rule, a: Any, b: Any) -> np.ndarray:
    """`choose(a, b)`, or the other operand where one is NaN."""
    return where(equal(a, a), where(equal(b, b), choose(a, b), a), b)


def _exprel(a: Any) -> np.ndarray:
    """(exp(a) - 1) / a, by its series near zero."""
    series = add(1.0, multiply(a, add(0.5, divide(a, 6.0))))
    quotient = divide(_apply(CODES["EXPM1"], a), minimum(a, 1e300))  # It is inf at inf.
    return where(less(absolute(a), 1e-5), series, quotient)


def _logaddexp(a: Any, b: Any) -> np.ndarray:
    gap = where(equal(a, b), 0.0, absolute(subtract(a, b)))  # Two infinities have no difference.
    return add(maximum(a, b), log1p(exp(_negative(gap))))


def _xlog1py(a: Any, b: Any) -> np.ndarray:
    """a * log1p(b), which is zero for a = 0 even where the logarithm is not finite."""
    is_infinite = add(at_most(b, -1.0), equal(b, math.inf))
    return where(multiply(equal(a, 0.0), is_infinite), 0.0, multiply(a, log1p(b)))


def _logit(a: Any) -> np.ndarray:
    """log(a / (1 - a)), in a form that keeps its digits around the root at one half."""
    rest = subtract(1.0, a)
    around_half = log1p(divide(subtract(multiply(a, 2.0), 1.0), rest))
    return where(less(a, 0.3), log(divide(a, rest)), around_half)


# By the ufunc's name.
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
    "ceil": lambda a: _negative(_floor(_negative(_with_exact_division(a)))),
    "rint": lambda a: rint(_with_exact_division(a)),
    "trunc": _truncated,
    "floor_divide": _floor_divide,
    "fmod": _fmod,
    "heaviside": lambda a, b: where(equal(a, 0.0), b, maximum(sign(a), 0.0)),
    "fmax": partial(_skipping_nan, maximum),
    "fmin": partial(_skipping_nan, minimum),
    "clip": lambda a, low, high: minimum(maximum(a, low), high),
    "greater": lambda a, b: less(b, a),
    "greater_equal": lambda a, b: at_most(b, a),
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
    """The rule for a ufunc on real values. One that has none is refused."""
    if name not in RULES:
        raise RefusalError(
            f"the ufunc {name} cannot be traced; write it with elementary functions, or as "
            "np.interp on a table"
        )
    return RULES[name]


def reduce(name: str, a: np.ndarray, axis: Any = 0, keepdims: bool = False) -> np.ndarray:
    """`ufunc.reduce`. A sum is one linear node, and any other reduction a tree of pairs."""
    axes = axes_of(axis, a.ndim)
    shape = [n for i, n in enumerate(a.shape) if i not in axes]
    rows = np.moveaxis(a, axes, range(-len(axes), 0)).reshape(math.prod(shape), -1)
    if rows.shape[1] > SHORT_AXIS:
        active_tape().n_long_reductions += 1
    if name == "add":
        indptr = rows.shape[1] * np.arange(len(rows) + 1)
        sums = active_tape().linear(indptr, np.arange(rows.size), np.ones(rows.size), rows.ravel())
        rows = sums[:, None]
    elif name not in NEUTRAL:
        raise RefusalError(f"{name}.reduce cannot be traced; write it as a loop")
    elif name.startswith("logical_") and rows.shape[1] == 1:
        rows = _is_true(rows)
    while rows.shape[1] > 1:
        half = rows.shape[1] // 2
        pairs = RULES[name](rows[:, :half], rows[:, half : 2 * half])
        rows = np.hstack([pairs, rows[:, 2 * half :]])
    if keepdims:
        shape = [1 if i in axes else n for i, n in enumerate(a.shape)]
    return rows.reshape(shape)


def axes_of(axis: Any, ndim: int) -> tuple[int, ...]:
    """NumPy's argument `axis` as a tuple of axes that are not negative. None means all."""
    return tuple(range(ndim)) if axis is None else normalize_axis_tuple(axis, ndim)


def accumulate(name: str, a: np.ndarray, axis: int = 0) -> np.ndarray:
    """`ufunc.accumulate`, by pairs, so that the number of array operations is logarithmic."""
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
    return active_tape().linear(
        indptr, np.argsort(places, kind="stable"), np.ones(places.size), values
    )


def at(name: str, target: np.ndarray, index: Any, values: Any) -> None:
    """`ufunc.at` for add or subtract. The values at a repeated index are summed first."""
    places = np.arange(target.size).reshape(target.shape)[index]
    touched, owners = np.unique(np.ravel(places), return_inverse=True)
    sums = scatter_sum(owners, np.broadcast_to(values, np.shape(places)).ravel(), touched.size)
    entries = np.unravel_index(touched, target.shape)
    target[entries] = RULES[name](target[entries], sums)


def sparse_product(matrix: Any, values: np.ndarray) -> np.ndarray:
    """A constant CSR matrix times a traced vector or matrix."""
    if values.shape[:1] != matrix.shape[1:]:
        raise ValueError(f"matmul: shapes {matrix.shape} and {values.shape} do not match")
    if np.iscomplexobj(values) or matrix.dtype.kind == "c":
        both = sp.block_array(
            [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr"
        )
        both.eliminate_zeros()
        stacked = sparse_product(both, np.concatenate([values.real, values.imag]))
        return joined(*np.split(stacked, 2))
    # The matrix is repeated along a diagonal, once for each column of the values.
    columns = values.reshape(len(values), -1).T
    count, size = columns.shape
    row_starts = matrix.indptr[:-1] + matrix.nnz * np.arange(count)[:, None]
    indptr = np.append(row_starts, count * matrix.nnz)
    indices = (matrix.indices + size * np.arange(count)[:, None]).ravel()
    result = active_tape().linear(indptr, indices, np.tile(matrix.data, count), columns.ravel())
    return result.reshape(count, -1).T.reshape(matrix.shape[0], *values.shape[1:])


def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b. With one constant matrix, it is linear nodes that leave out that matrix's zeros."""
    if a.ndim == 1:
        return np.take(matmul(a[None], b), 0, axis=-1 if b.ndim == 1 else -2)
    if b.ndim == 1:
        return matmul(a, b[:, None])[..., 0]
    if a.shape[-1] != b.shape[-2]:
        raise ValueError(f"matmul: shapes {a.shape} and {b.shape} do not match")
    if a.ndim == 2 and not is_traced(a):
        matrix = sp.csr_matrix(a, dtype=np.result_type(a, float))
        return np.moveaxis(sparse_product(matrix, np.moveaxis(b, -2, 0)), 0, -2)
    if b.ndim == 2 and not is_traced(b):
        return matmul(b.T, a.swapaxes(-1, -2)).swapaxes(-1, -2)
    return reduce("add", multiply(a[..., :, :, None], b[..., None, :, :]), -2)


RULES["matmul"] = matmul
