"""A node's rows of a block in SIMD registers, and their products with a matrix of small dense blocks.

A tile is lanes that hold `high` rows one after another, padded to a power of two. The matrix has flat values,
in single or double precision, and stores each block by columns. Sums are in double precision.
"""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy import ndarray

from .lanes import Lanes, address, fetch_ahead, fused, intrinsic_for, shuffled, turned_by_i
from .rows import Columns

# Up to this many reals in a row of a tile, a sum would wait on its additions, so each column has its own.
_LATENCY_BOUND = 4
_CACHE_LINE = 64


def padded(rows: int) -> int:
    """A block's column is read at this length, so the values must go on for as many past their end."""
    return 1 << (rows - 1).bit_length()


def _at(node: int, high: Columns, lanes: Columns) -> tuple[slice, slice]:
    return slice(int(node) * len(high), (int(node) + 1) * len(high)), slice(lanes[0], lanes[-1] + 1)


def _row_address(
    context: Any, builder: Any, kind: Any, block: Any, node: Any, side: int, a: int, lanes: Any
) -> Any:
    row = builder.add(builder.mul(node, node.type(side)), node.type(a))
    return address(context, builder, kind, block, row, lanes, Lanes(kind.dtype, lanes.type.count))


@intrinsic_for(lambda block, high, lanes: np.zeros((len(high), len(lanes)), block.dtype))
def zero_tile(_: Any, block: Any, high: Any, lanes: Any) -> Any:
    tile = Lanes(block.dtype, padded(len(high)) * len(lanes))
    return tile(block, high, lanes), lambda *_: ir.Constant(tile.vector, None)


@intrinsic_for(lambda block, node, high, lanes: block[_at(node, high, lanes)].copy())
def load_tile(_: Any, block: Any, node: Any, high: Any, lanes: Any) -> Any:
    tile, row = Lanes(block.dtype, padded(len(high)) * len(lanes)), Lanes(block.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [
            builder.load(
                _row_address(context, builder, block, args[0], args[1], len(high), a, args[3]), align=8
            )
            for a in range(len(high))
        ]
        parts += [ir.Constant(row.vector, None)] * (padded(len(high)) - len(high))
        while len(parts) > 1:
            both = range(2 * parts[0].type.count)
            parts = [
                shuffled(builder, one, both, other)
                for one, other in zip(parts[::2], parts[1::2], strict=True)
            ]
        return parts[0]

    return tile(block, types.intp, high, lanes), generate


def _plain_store(block: ndarray, node: int, high: Columns, lanes: Columns, tile: ndarray) -> None:
    block[_at(node, high, lanes)] = tile


@intrinsic_for(_plain_store)
def store_tile(_: Any, block: Any, node: Any, high: Any, lanes: Any, tile: Any) -> Any:
    size = Lanes(block.dtype, len(lanes)).size

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for a in range(len(high)):
            pointer = _row_address(context, builder, block, args[0], args[1], len(high), a, args[3])
            builder.store(shuffled(builder, args[4], range(a * size, (a + 1) * size)), pointer, align=8)

    return types.void(block, types.intp, high, lanes, tile), generate


@intrinsic_for(lambda like, high, deep: np.empty(len(high) * len(deep), like.dtype))
def local_block(_: Any, like: Any, high: Any, deep: Any) -> Any:
    """Flat room for one block. It overlaps no array, so the compiler may keep it in registers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(like.dtype), len(high) * len(deep))

    return types.CPointer(like.dtype)(like, high, deep), generate


def _plain_product(
    tile: ndarray,
    begin: int,
    end: int,
    columns: ndarray,
    values: ndarray,
    X: ndarray,
    high: Columns,
    deep: Columns,
    lanes: Columns,
) -> ndarray:
    size = len(high) * len(deep)
    for k in range(begin, end):
        tile = (
            tile
            + values[k * size : (k + 1) * size].reshape(len(deep), -1).T @ X[_at(columns[k], deep, lanes)]
        )
    return tile


def _adding_blocks(forward: bool) -> Any:
    def add_blocks(
        _: Any,
        tile: Any,
        begin: Any,
        end: Any,
        columns: Any,
        values: Any,
        X: Any,
        high: Any,
        deep: Any,
        lanes: Any,
    ) -> Any:
        signature = tile(tile, types.intp, types.intp, columns, values, X, high, deep, lanes)
        return signature, partial(_add_blocks, forward)

    return intrinsic_for(_plain_product)(add_blocks)


def _add_blocks(forward: bool, context: Any, builder: Any, signature: Any, args: Any) -> Any:
    tile, _, _, columns, values, X, high, deep, lanes = signature.args
    size, rows, parts = Lanes(X.dtype, len(lanes)).size, padded(len(high)), 1 + tile.is_complex
    chains = len(deep) if size <= _LATENCY_BOUND else 1

    builder.function.attributes.add("optsize")  # rows are too short to repay an unrolled loop
    indices = context.make_array(columns)(context, builder, args[3]).data
    entries = context.make_array(values)(context, builder, args[4]).data
    real = context.get_value_type(getattr(values.dtype, "underlying_float", values.dtype))
    zeros = [ir.Constant(tile.vector, None)] * (chains - 1)
    totals = [cgutils.alloca_once_value(builder, one) for one in (args[0], *zeros)]
    fetch_ahead(builder, builder.gep(indices, [args[1]]), forward)
    with cgutils.for_range_slice(builder, args[1], args[2], args[1].type(1)) as (k, _):
        k = k if forward else builder.sub(builder.add(args[1], args[2]), builder.add(k, k.type(1)))
        node = context.cast(builder, builder.load(builder.gep(indices, [k])), columns.dtype, types.intp)
        block = builder.gep(entries, [builder.mul(k, k.type(len(high) * len(deep)))])
        for line in range(0, len(high) * len(deep), 8 * _CACHE_LINE // values.dtype.bitwidth):
            fetch_ahead(builder, builder.gep(block, [k.type(line)]), forward)
        for c in range(len(deep)):
            pointer = builder.gep(block, [k.type(c * len(high))])
            column = builder.load(
                builder.bitcast(pointer, ir.VectorType(real, rows * parts).as_pointer()), align=4
            )
            if real != ir.DoubleType():
                column = builder.fpext(column, ir.VectorType(ir.DoubleType(), rows * parts))
            x = builder.load(_row_address(context, builder, X, args[5], node, len(deep), c, args[8]), align=8)
            x, total = shuffled(builder, x, [*range(size)] * rows), builder.load(totals[c % chains])
            for part in range(parts):
                factors = shuffled(builder, column, [at // size * parts + part for at in range(tile.size)])
                total = fused(
                    builder, "fmuladd", tile, factors, turned_by_i(builder, x, tile) if part else x, total
                )
            builder.store(total, totals[c % chains])
    total, *others = map(builder.load, totals)
    for other in others:
        total = builder.fadd(total, other)
    return total


#: A tile plus the blocks from `begin` to `end`, each times its node of X: in their order, or in reverse.
add_blocks, add_blocks_backward = _adding_blocks(True), _adding_blocks(False)
