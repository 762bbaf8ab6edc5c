"""Sparse matrices as a traced function sees them: constant, or built from traced values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import ufuncs
from .arguments import bound, require_floats
from .functions import as_array
from .handlers import RefusalError
from .standins import concrete, holds_trace, plain, wrap

Action = Callable[[Any], Any]
# The functions of scipy.sparse that build a matrix from its diagonals.
DIAGONAL = ("diags", "diags_array", "spdiags")


class Matrix:
    """The stand-in for a sparse matrix.

    It is known by its action, so that (mu[0] * A + B) @ x costs what mu[0] * (A @ x) + B @ x does.
    `act` gives A @ x, and `act_transposed` A.T @ x. `star_is_product` says that `*` is the matrix
    product, as for SciPy's `spmatrix`. `constant` is SciPy's own matrix, if nothing is traced.
    """

    __array_ufunc__ = None  # Arrays leave their operators with this class to it.

    def __init__(
        self,
        shape: tuple[int, int],
        act: Action,
        act_transposed: Action,
        star_is_product: bool,
        constant: Any = None,
    ) -> None:
        self.shape = shape
        self.act = act
        self.act_transposed = act_transposed
        self.star_is_product = star_is_product
        self.constant = constant

    @staticmethod
    def of(matrix: Any) -> "Matrix":
        """The stand-in for a constant matrix of SciPy's."""
        if isinstance(matrix, Matrix):
            return matrix

        def product(factor: Any, x: Any) -> Any:
            data = np.asarray(plain(x))
            if holds_trace(data):
                return wrap(ufuncs.sparse_product(sp.csr_matrix(factor), data))
            return wrap(factor @ data)

        return Matrix(
            matrix.shape,
            lambda x: product(matrix, x),
            lambda x: product(matrix.T, x),
            star_is_product=isinstance(matrix, sp.spmatrix),
            constant=matrix,
        )

    @staticmethod
    def of_entries(
        values: Any, rows: Any, columns: Any, shape: tuple[int, int], star_is_product: bool
    ) -> "Matrix":
        """The matrix with traced `values` at constant `rows` and `columns`, all (entry,)."""

        def product(targets: np.ndarray, sources: np.ndarray, size: int, x: Any) -> Any:
            n_entries = targets.size
            ones_at_targets = np.ones(n_entries), (targets, np.arange(n_entries))
            summation = sp.csr_matrix(ones_at_targets, shape=(size, n_entries))
            terms = (as_array(x)[sources].T * values).T
            return Matrix.of(summation).act(terms)

        return Matrix(
            shape,
            lambda x: product(rows, columns, shape[0], x),
            lambda x: product(columns, rows, shape[1], x),
            star_is_product,
        )

    def __deepcopy__(self, _: Any = None) -> "Matrix":
        return self if self.constant is None else Matrix.of(self.constant.copy())

    __copy__ = __deepcopy__

    @property
    def T(self) -> "Matrix":
        if self.constant is not None:
            return Matrix.of(self.constant.T)
        return Matrix(self.shape[::-1], self.act_transposed, self.act, self.star_is_product)

    def __matmul__(self, other: Any) -> Any:
        """The product with an array, or with another sparse matrix."""
        if not isinstance(other, Matrix):
            return self.act(other)
        if self.constant is not None and other.constant is not None:
            return Matrix.of(self.constant @ other.constant)
        shape = self.shape[0], other.shape[1]
        return Matrix(
            shape,
            lambda x: self.act(other.act(x)),
            lambda x: other.act_transposed(self.act_transposed(x)),
            self.star_is_product,
        )

    dot = __matmul__

    def __rmatmul__(self, other: Any) -> Any:
        return self.act_transposed(as_array(other).T).T

    def __mul__(self, other: Any) -> Any:
        """The multiple by a number, or else the product that SciPy's class means by `*`."""
        if not isinstance(other, Matrix) and np.ndim(other) == 0:
            if self.constant is not None and not holds_trace(other):
                return Matrix.of(self.constant * plain(other))
            return Matrix(
                self.shape,
                lambda x: other * self.act(x),
                lambda x: other * self.act_transposed(x),
                self.star_is_product,
            )
        return self @ other if self.star_is_product else self.multiply(other)

    def __rmul__(self, other: Any) -> Any:
        return self.__rmatmul__(other) if self.star_is_product and np.ndim(other) else self * other

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __neg__(self) -> Any:
        return self * -1.0

    def __add__(self, other: Any) -> Any:
        """The sum, which is sparse for another sparse matrix or for zero."""
        if not isinstance(other, Matrix):
            return self if np.ndim(other) == 0 and other == 0 else self.toarray() + other
        if self.constant is not None and other.constant is not None:
            return Matrix.of(self.constant + other.constant)
        return Matrix(
            self.shape,
            lambda x: self.act(x) + other.act(x),
            lambda x: self.act_transposed(x) + other.act_transposed(x),
            self.star_is_product,
        )

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __getitem__(self, index: Any) -> Any:
        return self.__getattr__("__getitem__")(index)

    def __setitem__(self, index: Any, value: Any) -> None:
        self.__getattr__("__setitem__")(index, value)

    def __getattr__(self, name: str) -> Any:
        """Any other attribute: SciPy's own for a constant matrix, and else mostly refused."""
        if name.startswith("__array"):
            raise AttributeError(name)
        if name in ("tocsr", "tocsc", "tocoo", "copy") and self.constant is None:
            return lambda copy=False: self
        if name in ("toarray", "todense") and self.constant is None and self.shape[1] == 1:
            return lambda: self.act(np.ones((1, 1)))  # as in assembling a vector
        if self.constant is None:
            raise RefusalError(
                f"a sparse matrix that depends on x, t or mu has no {name} in a trace; only "
                "multiply vectors by it"
            )
        attribute = getattr(self.constant, name)
        if not callable(attribute):
            return np.array(attribute) if isinstance(attribute, np.ndarray) else attribute

        def method(*arguments: Any, **options: Any) -> Any:
            if holds_trace([*arguments, *options.values()]):
                raise RefusalError(
                    f"a sparse matrix's {name} cannot take traced values; build the matrix with "
                    "scipy.sparse.diags, or scale the vector"
                )
            operands = [a.constant if isinstance(a, Matrix) else plain(a) for a in arguments]
            result = attribute(*operands, **options)
            return Matrix.of(result) if sp.issparse(result) else wrap(result)

        return method


def construct(function: Any, arguments: Any, options: dict[str, Any]) -> Any:
    """A call of scipy.sparse with traced entries. SciPy itself places their numbers."""
    name = function.__name__
    (first, *others), options = bound(function, arguments, options)
    is_class = isinstance(function, type)
    require_floats(name, options.pop("dtype", None))
    if not holds_trace([*others, *options.values()]):
        if is_class and isinstance(first, Matrix):
            star_is_product = issubclass(function, sp.spmatrix)
            return Matrix(first.shape, first.act, first.act_transposed, star_is_product)
        options = {key: concrete(value) for key, value in options.items()}

        def build(entries: Any) -> Any:
            return function(entries, *concrete(others), **options)

        if is_class and name.startswith(("coo", "csr", "csc", "bsr")) and _is_coordinates(first):
            return _from_coordinates(build, first[0], *first[1])
        if name in DIAGONAL:
            return _from_diagonals(build, first)
    raise RefusalError(
        f"{name} cannot take traced values; use scipy.sparse.diags, or (values, (rows, columns))"
    )


def _is_coordinates(argument: Any) -> bool:
    """Whether an argument is `(values, (rows, columns))`, with constant rows and columns."""
    is_pair = isinstance(argument, tuple) and len(argument) == 2
    return is_pair and isinstance(argument[1], tuple | list) and not holds_trace(argument[1])


def _from_coordinates(build: Action, values: Any, rows: Any, columns: Any) -> Matrix:
    """The matrix of traced values in coordinate form. `build` shows its shape and its class."""
    rows = np.asarray(concrete(rows))
    columns = np.asarray(concrete(columns))
    pattern = build((np.ones(rows.size), (rows, columns)))
    star_is_product = isinstance(pattern, sp.spmatrix)
    return Matrix.of_entries(as_array(values), rows, columns, pattern.shape, star_is_product)


def _from_diagonals(build: Action, diagonals: Any) -> Matrix:
    """The matrix of traced diagonals. `build` is given their entries' numbers, from 1, to place."""
    is_list = isinstance(diagonals, list | tuple)
    parts = [as_array(each) for each in diagonals] if is_list else [as_array(diagonals)]
    ends = np.cumsum([part.size for part in parts])
    numbers = [
        np.arange(end - part.size + 1.0, end + 1).reshape(part.shape)
        for part, end in zip(parts, ends, strict=True)
    ]
    placed = build(numbers if is_list else numbers[0]).tocoo()
    placed.eliminate_zeros()  # A format of blocks fills them up.
    values = np.concatenate([part.ravel() for part in parts])[placed.data.astype(int) - 1]
    star_is_product = isinstance(placed, sp.spmatrix)
    return Matrix.of_entries(1.0 * values, placed.row, placed.col, placed.shape, star_is_product)
