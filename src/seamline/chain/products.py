"""Products with the switch matrix, in the precision of `log_lik`: float32 is twice as fast.

The factors must be 0 or normal numbers, and none negative. Each sum then starts from a number just
above the subnormal ones, which some processors take a hundred times as long over.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from llvmlite import ir
from numba import types
from numba.core import cgutils

from seamline.chain.lanes import (
    WIDTH,
    emit_multiply_add,
    emit_spread,
    get,
    intrinsic,
    is_table,
    put,
)
from seamline.chain.wide import whole_groups
from seamline.jit import kernel

#: Rows whose outer products are summed at once, as one product of matrices.
BLOCK = 32

_LEAST = {32: 2.0**-120, 64: 2.0**-1000}
# A matrix is taken in strips of so many groups of lanes, each with so many running sums.
# That fills the sixteen registers of AVX2, and no addition waits for the one before.
_STRIPS = {32: [(6, 2), (2, 4), (1, 4)], 64: [(3, 2), (1, 4)]}
_MOST_SUMS = 4


def _product(of_row: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, index, out_row = signature.args[0], arguments[1], arguments[4]
        weights, matrix, out = (
            context.make_array(kind)(context, builder, arguments[at]) for at in (0, 2, 3)
        )
        (terms, columns), bits = cgutils.unpack_tuple(builder, matrix.shape), kind.dtype.bitwidth
        whole = index.type

        def address(table: Any, row: Any, column: Any) -> Any:
            return cgutils.get_item_pointer(context, builder, kind, table, [row, column])

        def strip(column: Any, groups: int, count: int) -> None:
            vector = ir.VectorType(context.get_data_type(kind.dtype), WIDTH)
            least = ir.Constant(vector, [_LEAST[bits]] * WIDTH)
            firsts = [builder.add(column, whole(group * WIDTH)) for group in range(groups)]
            sums = [
                [cgutils.alloca_once_value(builder, least) for _ in range(count)] for _ in firsts
            ]

            def lanes(table: Any, row: Any, first: Any) -> Any:
                return builder.bitcast(address(table, row, first), vector.as_pointer())

            with cgutils.for_range_slice(builder, whole(0), terms, whole(count)) as (earliest, _):
                for offset in range(count):
                    term = builder.add(earliest, whole(offset))
                    weight = address(weights, *((index, term) if of_row else (term, index)))
                    left = emit_spread(builder, builder.load(weight))
                    for first, totals in zip(firsts, sums, strict=True):
                        right = builder.load(lanes(matrix, term, first), align=4)
                        total = emit_multiply_add(
                            builder, left, right, builder.load(totals[offset])
                        )
                        builder.store(total, totals[offset])
            for first, totals in zip(firsts, sums, strict=True):
                parts = [builder.load(total) for total in totals]
                while len(parts) > 1:
                    parts = [*parts[2:], builder.fadd(*parts[:2])]
                builder.store(parts[0], lanes(out, out_row, first), 4)

        done = whole(0)
        for groups, count in _STRIPS[bits]:
            step = whole(groups * WIDTH)
            stop = builder.sub(columns, builder.urem(builder.sub(columns, done), step))
            with cgutils.for_range_slice(builder, done, stop, step) as (column, _):
                strip(column, groups, count)
            done = stop
        return context.get_dummy_value()

    def product(_: Any, weights: Any, index: Any, matrix: Any, out: Any, out_row: Any) -> Any:
        fits = is_table(matrix) and weights == matrix == out
        signature = types.void(weights, types.intp, matrix, out, types.intp)
        return (signature, generate) if fits else None

    return intrinsic(product)


# row_times(weights, index, matrix, out, row) sets out[row] to weights[index] @ matrix, and
# column_times to weights[:, index] @ matrix. All three are `padded`.
row_times, column_times = _product(of_row=True), _product(of_row=False)


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """`np.empty`, placed where no group of lanes straddles a cache line."""
    memory = np.empty(math.prod(shape) + 16, dtype)
    skipped = -memory.__array_interface__["data"][0] % 64 // memory.itemsize
    return memory[skipped : skipped + math.prod(shape)].reshape(shape)


def padded(matrix: Float[np.ndarray, "rows columns"], dtype: Any) -> Float[np.ndarray, "_ _"]:
    """With zeros added to suit the products."""
    rows, columns = matrix.shape
    table = aligned((rows + -rows % _MOST_SUMS, whole_groups(columns)), dtype)
    table.fill(0)
    table[:rows, :columns] = matrix
    return table


def narrow(matrix: Float[np.ndarray, "rows columns"]) -> bool | None:
    """An argument for the kernels: True if a row of `matrix` is one group of lanes, or else None.

    Being of two types, it has a kernel compiled apart for each. Once that has checked the width,
    the compiler knows it and leaves out the loops over groups, which would take half of the time.
    """
    return matrix.shape[1] <= WIDTH or None


@kernel
def add_outer_products(
    left: Float[np.ndarray, "block sources"],
    right: Float[np.ndarray, "block targets"],
    rows: int,
    scratch: Float[np.ndarray, "1 targets"],
    totals: Float[np.ndarray, "source targets"],
) -> None:
    """totals += left[:rows].T @ right[:rows]. The other rows of `right` become 0."""
    for row in range(rows, BLOCK):
        for column in range(right.shape[1]):
            right[row, column] = 0.0
    for source in range(len(totals)):
        column_times(left, source, right, scratch, 0)
        for first in range(0, totals.shape[1], WIDTH):
            put(totals, source, first, get(totals, source, first) + get(scratch, 0, first))
