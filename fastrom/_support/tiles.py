"""Small dense products whose sums stay in vector registers, which Numba's own loops do not keep.

The result is cut into tiles of `VECTORS_PER_TILE` vectors: 4 rows of 2 vectors, or 1 row of 8. One
pass over the matrix accumulates a whole tile. That pass is an intrinsic, written in LLVM's IR.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from .jit import kernel, with_fallback

LANES = 4  # numbers in a vector
VECTORS_PER_TILE = 8  # Eight independent sums hide the latency of one.
ROWS_PER_TILE = 4


def _emit_tile(builder: Any, arrays: list[Any], rows: list[Any], columns: list[Any]) -> None:
    """Emit out = start + weights @ matrix, for `rows` and for a vector at each of `columns`."""
    from llvmlite import ir
    from numba.core import cgutils

    weights, matrix, start, out = arrays
    zero = ir.IntType(64)(0)
    vector = ir.VectorType(ir.DoubleType(), LANES)
    first_lane_everywhere = ir.VectorType(ir.IntType(32), LANES)(None)
    multiply_add = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{LANES}f64"
    )

    def pointer(array: Any, row: Any, column: Any, kind: Any = vector) -> Any:
        width = builder.extract_value(array.shape, 1)
        offset = builder.add(builder.mul(row, width), column)
        return builder.bitcast(builder.gep(array.data, [offset]), kind.as_pointer())

    sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in columns] for _ in rows]
    tile = [
        (row, column, total)
        for row, row_sums in zip(rows, sums, strict=True)
        for column, total in zip(columns, row_sums, strict=True)
    ]
    with builder.if_then(builder.icmp_signed(">", start.nitems, zero)):
        for row, column, total in tile:
            builder.store(builder.load(pointer(start, row, column), align=8), total)

    with cgutils.for_range(builder, builder.extract_value(matrix.shape, 0)) as loop:
        k = loop.index
        entries = [builder.load(pointer(matrix, k, column), align=8) for column in columns]
        for row, row_sums in zip(rows, sums, strict=True):
            weight = builder.load(pointer(weights, row, k, ir.DoubleType()))
            weight = builder.insert_element(vector(None), weight, zero)
            weight = builder.shuffle_vector(weight, weight, first_lane_everywhere)
            for entry, total in zip(entries, row_sums, strict=True):
                updated = builder.call(multiply_add, [weight, entry, builder.load(total)])
                builder.store(updated, total)

    for row, column, total in tile:
        builder.store(builder.load(total), pointer(out, row, column), align=8)


def _tile(n_rows: int) -> Callable[..., None]:
    """An intrinsic for the tile of `n_rows` rows that starts at a given row and column."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from llvmlite import ir

        integer = ir.IntType(64)
        arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:4], arguments[:4], strict=True)
        ]
        first_row, first_column = arguments[4:]
        # A vector that would pass the end of a row moves back, and overlaps the one before.
        width = builder.extract_value(arrays[-1].shape, 1)
        last_column = builder.sub(width, integer(LANES))
        columns = []
        for j in range(VECTORS_PER_TILE // n_rows):
            column = builder.add(first_column, integer(LANES * j))
            fits = builder.icmp_signed("<", column, last_column)
            columns.append(builder.select(fits, column, last_column))
        rows = [builder.add(first_row, integer(i)) for i in range(n_rows)]
        _emit_tile(builder, arrays, rows, columns)
        return context.get_dummy_value()

    def tile(_: Any, weights: Any, matrix: Any, start: Any, out: Any, row: Any, column: Any) -> Any:
        if all(array.layout == "C" for array in (weights, matrix, start, out)):
            return types.void(weights, matrix, start, out, types.int64, types.int64), generate
        return None

    return intrinsic(tile)


_tile_of_one_row = _tile(1)
_tile_of_several_rows = _tile(ROWS_PER_TILE)


def _in_tiles(weights: np.ndarray, matrix: np.ndarray, start: np.ndarray, out: np.ndarray) -> bool:
    """Cover `out` with tiles of several rows, and the rows that are left with tiles of one."""
    n_rows, width = out.shape
    n_grouped = n_rows - n_rows % ROWS_PER_TILE
    for column in range(0, width, LANES * VECTORS_PER_TILE // ROWS_PER_TILE):
        for row in range(0, n_grouped, ROWS_PER_TILE):
            _tile_of_several_rows(weights, matrix, start, out, row, column)
    for column in range(0, width, LANES * VECTORS_PER_TILE):
        for row in range(n_grouped, n_rows):
            _tile_of_one_row(weights, matrix, start, out, row, column)
    return True


# It returns whether it has done the product.
_try_tiles = with_fallback("tiled products", _in_tiles, lambda weights, matrix, start, out: False)


@kernel
def multiply_rows(
    weights: np.ndarray, matrix: np.ndarray, start: np.ndarray, out: np.ndarray
) -> None:
    """out = start + weights @ matrix, where `start` may be empty, but is not `out`.

    `weights` is (member, k), `matrix` is (k, column), and `start` and `out` are (member, column).
    Each sum runs in the same order wherever it is, so a member's result does not depend on the
    rest of the batch.
    """
    n_members, width = out.shape
    if width >= LANES and _try_tiles(weights, matrix, start, out):
        return
    for member in range(n_members):
        for i in range(width):
            total = start[member, i] if start.size else 0.0
            for k in range(len(matrix)):
                total += weights[member, k] * matrix[k, i]
            out[member, i] = total
