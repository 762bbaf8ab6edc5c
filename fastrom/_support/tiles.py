"""Small dense products whose sums stay in vector registers, which Numba's own loops do not keep."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from .jit import kernel, with_fallback

LANES, SUMS, MEMBERS = 4, 8, 4  # Eight sums hide the latency of one.


def _tile(members: int) -> Callable[..., None]:
    """For `members` rows from `first`, the columns from `column`. The last ones may overlap."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from llvmlite import ir
        from numba.core import cgutils

        weights, matrix, start, out = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:4], arguments, strict=False)
        )
        (first, column), whole = arguments[4:], ir.IntType(64)
        vector, depth = (
            ir.VectorType(ir.DoubleType(), LANES),
            builder.extract_value(matrix.shape, 0),
        )
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{LANES}f64"
        )
        last = builder.sub(builder.extract_value(out.shape, 1), whole(LANES))
        wanted = [builder.add(column, whole(LANES * j)) for j in range(SUMS // members)]
        columns = [builder.select(builder.icmp_signed("<", c, last), c, last) for c in wanted]
        rows = [builder.add(first, whole(i)) for i in range(members)]

        def place(array: Any, row: Any, at: Any, kind: Any = vector) -> Any:
            offset = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), at)
            return builder.bitcast(builder.gep(array.data, [offset]), kind.as_pointer())

        sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in columns] for _ in rows]
        with builder.if_then(builder.icmp_signed(">", start.nitems, whole(0))):
            for row, own in zip(rows, sums, strict=True):
                for at, total in zip(columns, own, strict=True):
                    builder.store(builder.load(place(start, row, at), align=8), total)
        with cgutils.for_range(builder, depth) as loop:
            entries = [builder.load(place(matrix, loop.index, at), align=8) for at in columns]
            for row, own in zip(rows, sums, strict=True):
                weight = builder.load(place(weights, row, loop.index, ir.DoubleType()))
                one = builder.insert_element(vector(None), weight, whole(0))
                every = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))
                for entry, total in zip(entries, own, strict=True):
                    builder.store(builder.call(fused, [every, entry, builder.load(total)]), total)
        for row, own in zip(rows, sums, strict=True):
            for at, total in zip(columns, own, strict=True):
                builder.store(builder.load(total), place(out, row, at), align=8)
        return context.get_dummy_value()

    def tile(
        _: Any, weights: Any, matrix: Any, start: Any, out: Any, first: Any, column: Any
    ) -> Any:
        if all(each.layout == "C" for each in (weights, matrix, start, out)):
            return types.void(weights, matrix, start, out, types.int64, types.int64), generate
        return None

    return intrinsic(tile)


_one, _several = _tile(1), _tile(MEMBERS)


def _in_tiles(weights: np.ndarray, matrix: np.ndarray, start: np.ndarray, out: np.ndarray) -> bool:
    count, width = out.shape
    together = count - count % MEMBERS
    for column in range(0, width, LANES * SUMS // MEMBERS):
        for b in range(0, together, MEMBERS):
            _several(weights, matrix, start, out, b, column)
    for column in range(0, width, LANES * SUMS):
        for b in range(together, count):
            _one(weights, matrix, start, out, b, column)
    return True


# It returns whether it has done the product.
_try_tiles = with_fallback("tiled products", _in_tiles, lambda weights, matrix, start, out: False)


@kernel
def multiply_rows(
    weights: np.ndarray, matrix: np.ndarray, start: np.ndarray, out: np.ndarray
) -> None:
    """out = start + weights @ matrix, where `start` may be empty, but is not `out`.

    Each sum runs in the same order whatever its place, so a member's result is its own.
    """
    count, width = out.shape
    if width >= LANES and _try_tiles(weights, matrix, start, out):
        return
    for b in range(count):
        for i in range(width):
            total = start[b, i] if start.size else 0.0
            for k in range(len(matrix)):
                total += weights[b, k] * matrix[k, i]
            out[b, i] = total
