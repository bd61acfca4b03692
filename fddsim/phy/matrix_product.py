"""A product of small single-precision matrices for kernels, written for vector registers.

This is the only module that knows about the processor. The compiler does not keep a block of sums
in registers unaided, and BLAS spends longer on its call than on matrices of this size. So the
product is given to LLVM directly, in portable vector types as wide as the processor's registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from fddsim.phy.vectors import Real

_CACHE_LINE = 64
_ROWS = 8  # Sums in registers at once: enough to hide a multiply-add's latency on two ports.


def matrix_product(left: Real, right: Real, out: Real) -> None:
    """Set `out` [m, n] to `left` [m, k] times `right` [k, n]. All are float32.

    Each row of `right` and of `out` must be contiguous. They may be slices of wider arrays.
    """
    np.matmul(left, right, out=out)


def prefetch(values: Real) -> None:
    """Have the processor fetch contiguous `values` into its cache while other work goes on."""


def _lower_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    start, word = builder.bitcast(array.data, ir.IntType(8).as_pointer()), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [start.type, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    size = builder.mul(array.nitems, array.itemsize)
    with cgutils.for_range_slice(builder, size.type(0), size, size.type(_CACHE_LINE)) as (at, _):
        builder.call(function, [builder.gep(start, [at]), word(0), word(2), word(1)])
    return context.get_dummy_value()


def _typer(context: Any) -> Any:
    def result(left: Any, right: Any, out: Any) -> Any:
        fits = all(one.ndim == 2 and one.dtype == types.float32 for one in (left, right, out))
        return types.none if fits else None

    return result


def _lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the loops: for each block of `_ROWS` rows and one vector of columns, sum over k."""
    lanes = 16 if "+avx512f" in context.codegen().magic_tuple()[2] else 8
    index, word = ir.IntType(64), ir.IntType(32)
    vector = ir.VectorType(ir.FloatType(), lanes)
    left, right, out = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args, arguments, strict=True)
    )
    rows, depth = cgutils.unpack_tuple(builder, left.shape)
    columns = builder.extract_value(out.shape, 1)

    def place(array: Any, row: Any, column: Any, kind: Any) -> Any:
        down, across = cgutils.unpack_tuple(builder, array.strides)
        offset = builder.add(builder.mul(row, down), builder.mul(column, across))
        start = builder.bitcast(array.data, ir.IntType(8).as_pointer())
        return builder.bitcast(builder.gep(start, [offset]), kind.as_pointer())

    def spread(value: Any) -> Any:
        first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, word(0))
        return builder.shuffle_vector(first, first, ir.VectorType(word, lanes)(None))

    def call(name: str, result: Any, *values: Any) -> Any:
        kind = ir.FunctionType(result, [value.type for value in values])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    sums = [cgutils.alloca_once(builder, vector) for _ in range(_ROWS)]
    last_row = builder.sub(rows, index(1))
    with cgutils.for_range_slice(builder, index(0), rows, index(_ROWS)) as (top, _):
        # Rows past the end repeat the last one, and columns past the end are masked.
        block = [builder.add(top, index(i)) for i in range(_ROWS)]
        block = [builder.select(builder.icmp_signed("<", i, rows), i, last_row) for i in block]
        with cgutils.for_range_slice(builder, index(0), columns, index(lanes)) as (column, _):
            remaining = spread(builder.trunc(builder.sub(columns, column), word))
            mask = builder.icmp_signed("<", ir.VectorType(word, lanes)([*range(lanes)]), remaining)
            for total in sums:
                builder.store(vector(None), total)
            with cgutils.for_range(builder, depth) as loop:
                source = place(right, loop.index, column, vector)
                load = f"llvm.masked.load.v{lanes}f32.p0"
                entries = call(load, vector, source, word(4), mask, vector(None))
                for row, total in zip(block, sums, strict=True):
                    factor = spread(builder.load(place(left, row, loop.index, ir.FloatType())))
                    terms = factor, entries, builder.load(total)
                    builder.store(call(f"llvm.fmuladd.v{lanes}f32", vector, *terms), total)
            for row, total in zip(block, sums, strict=True):
                stored = builder.load(total), place(out, row, column, vector), word(4), mask
                call(f"llvm.masked.store.v{lanes}f32.p0", ir.VoidType(), *stored)
    return context.get_dummy_value()


type_callable(matrix_product)(_typer)
lower_builtin(matrix_product, types.Array, types.Array, types.Array)(_lower)
type_callable(prefetch)(lambda context: lambda values: types.none)
lower_builtin(prefetch, types.Array)(_lower_prefetch)
