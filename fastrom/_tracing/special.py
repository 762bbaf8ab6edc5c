"""The functions of `scipy.special` in one traced argument, as their approximations."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.special

from . import ufuncs
from .approximation import Approximation, Tail, approximation
from .arguments import refuse_argument
from .functions import as_array, where_
from .handlers import RefusalError
from .standins import holds_trace, kind_of, plain, wrap
from .tables import entry, horner, piece_of


def of_ufunc(function: np.ufunc, *operands: np.ndarray) -> np.ndarray:
    """A function of one traced operand. The others are numbers, such as an order."""
    traced = [position for position, each in enumerate(operands) if holds_trace(each)]
    others = tuple(each.item() for each in operands if not holds_trace(each) and each.size == 1)
    if len(traced) != 1 or len(others) != len(operands) - 1 or function.nout != 1:
        raise RefusalError(
            f"{function.__name__} can be traced in one argument, with single numbers as the "
            "others; write it with elementary functions, or as a table"
        )
    x = wrap(np.broadcast_arrays(*operands)[traced[0]])
    parts = [plain(_evaluate(each, x)) for each in _approximations(function, traced[0], others)]
    return np.asarray(parts[0]) if len(parts) == 1 else ufuncs.joined(*parts)


def lambertw(z: Any, k: Any = 0, tol: float = 1e-8) -> Any:
    """`scipy.special.lambertw` on its two real branches. It is NaN where it is not real."""
    if kind_of(z) == "c":
        refuse_argument("lambertw", "z", z, "give it real values")
    if holds_trace(k) or np.ndim(k) != 0 or k not in (0, -1):
        refuse_argument("lambertw", "k", k, "use a real branch, 0 or -1")
    if tol > 1e-5:  # The last of Halley's steps triples the digits, so less makes no difference.
        refuse_argument("lambertw", "tol", tol)
    (fit,) = _approximations(_real_lambertw, 0, (int(k),))
    return _evaluate(fit, as_array(z))


def _real_lambertw(x: np.ndarray, k: int) -> np.ndarray:
    w = scipy.special.lambertw(x, k)
    return np.where(w.imag == 0, w.real, np.nan)


@lru_cache(32)
def _approximations(function: Any, position: int, others: tuple[float, ...]) -> list[Approximation]:
    """The approximations of a function's real part and, if it has one, its imaginary part.

    The argument at `position` varies, and `others` are the rest.
    """

    def whole(x: np.ndarray) -> np.ndarray:
        return function(*others[:position], x, *others[position:])

    parts = [approximation(lambda x: whole(x).real)]
    if np.iscomplexobj(whole(np.zeros(0))):
        parts.append(approximation(lambda x: whole(x).imag))
    return parts


def _evaluate(fit: Approximation, x: Any) -> Any:
    """An approximation's values at the stand-in x."""
    # The pieces cover two of six intervals of x. Those get a tail too, which is not used.
    far_below, below, above, far_above = fit.tails
    edges = np.array([far_below.start, below.start, 0, above.start, far_above.start])
    interval = piece_of(x, edges)
    unused = Tail(1.0, 0.0)
    in_tail = entry(np.array([1.0, 0.0, 1.0, 1.0, 0.0, 1.0]), interval)
    starts, factors, powers, logarithms = np.transpose(
        [far_below, unused, below, above, unused, far_above]
    )

    # The side that is not chosen gets a harmless argument, lest its derivative overflow.
    inside = where_(in_tail, 1.0, x)
    piece = piece_of(inside, fit.edges)
    offset = (inside - entry(fit.middles, piece)) / entry(fit.half_widths, piece)
    on_pieces = horner(fit.coefficients, piece, [offset])

    ratio = where_(in_tail, x / entry(starts, interval), 1.0)
    on_tails = entry(factors, interval) * ratio ** entry(powers, interval)
    if logarithms.any():
        on_tails = on_tails + scipy.special.xlogy(entry(logarithms, interval), ratio)

    values = where_(in_tail, on_tails, on_pieces)
    is_right_at_zero = above.start == 0 or (above.power > 0 and fit.at_zero == 0)
    return values if is_right_at_zero else where_(x == 0, fit.at_zero, values)
