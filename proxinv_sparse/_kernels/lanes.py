"""A few adjacent columns of one block row, held in SIMD registers.

Numba does not vectorise the short loop over a block's columns, so the sparse kernels use this type
instead. A kernel takes `lanes`, a tuple of consecutive column numbers: its length is part of its
type, which fixes the vector width at compile time. Complex lanes interleave real and imaginary parts.
"""

import math
import operator
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDEST = 16
# Real and complex. Four rows of wider complex lanes overflow the registers, which halves the speed.
_TILE_WIDTHS = WIDEST, 4
# Bytes that a stream is fetched ahead.
_AHEAD = 2048

# Untyped, because an intrinsic is called without the typing context that its definition takes first.
intrinsic: Any = extending.intrinsic


def intrinsic_for(plain: Callable[..., Any]) -> Callable[[Any], Any]:
    """An intrinsic that means what `plain` does. Under NUMBA_DISABLE_JIT, `plain` runs in its place."""
    return lambda definition: plain if getattr(config, "DISABLE_JIT", False) else intrinsic(definition)


@cache
def lane_groups(width: int, sizes: tuple[int, ...] = (WIDEST, 8, 4, 2, 1)) -> tuple[tuple[int, ...], ...]:
    """Split a block's columns into groups of these sizes, for each of which a kernel is compiled."""
    groups, start = [], 0
    for size in sizes:
        while start + size <= width:
            groups.append(tuple(range(start, start + size)))
            start += size
    return tuple(groups)


@cache
def product_groups(width: int) -> tuple[tuple[int, ...], ...]:
    """The 3 or 6 rigid motions of a body take one pass over its matrix."""
    return lane_groups(width, (width,)) if width in (3, 6) else lane_groups(width)


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.is_complex = isinstance(dtype, types.Complex)
        self.size = count * (2 if self.is_complex else 1)
        self.vector = ir.VectorType(ir.DoubleType(), self.size)
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


def shuffled(builder: Any, vector: Any, picks: Iterable[int], second: Any = None) -> Any:
    """The `picks` among the entries of one vector, followed by those of a second."""
    picks = list(picks)
    indices = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
    return builder.shuffle_vector(vector, vector if second is None else second, indices)


def _broadcast(context: Any, builder: Any, scalar: Any, scalar_type: Any, lanes: Lanes) -> Any:
    scalar = context.cast(builder, scalar, scalar_type, types.float64)
    first = builder.insert_element(ir.Constant(lanes.vector, None), scalar, ir.IntType(32)(0))
    return shuffled(builder, first, [0] * lanes.size)


def turned_by_i(builder: Any, value: Any, lanes: Lanes) -> Any:
    picks = [j - 1 if j % 2 else lanes.size + j + 1 for j in range(lanes.size)]
    return shuffled(builder, value, picks, builder.fneg(value))


def fused(builder: Any, name: str, lanes: Lanes, *operands: Any) -> Any:
    signature = ir.FunctionType(lanes.vector, [lanes.vector] * 3)
    name = f"llvm.{name}.v{lanes.size}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def address(context: Any, builder: Any, kind: Any, block: Any, row: Any, columns: Any, lanes: Lanes) -> Any:
    """Of block[row, columns]. The block is of the array type `kind`."""
    block = context.make_array(kind)(context, builder, block)
    width, first = builder.extract_value(block.shape, 1), builder.extract_value(columns, 0)
    pointer = builder.gep(builder.gep(block.data, [first]), [builder.mul(row, width)])
    return builder.bitcast(pointer, lanes.vector.as_pointer())


def _address(context: Any, builder: Any, signature: Any, args: Any, lanes: Lanes) -> Any:
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    return address(context, builder, signature.args[0], args[0], row, args[2], lanes)


def fused_add(
    context: Any, builder: Any, lanes: Lanes, total: Any, kind: Any, scalar: Any, vector: Any
) -> Any:
    """total + scalar * vector, for a scalar of the type `kind`."""
    if isinstance(kind, types.Complex):
        parts, kind = context.make_complex(builder, kind, scalar), kind.underlying_float
        terms = [(parts.real, vector), (parts.imag, turned_by_i(builder, vector, lanes))]
    else:
        terms = [(scalar, vector)]
    for factor, term in terms:
        total = fused(
            builder, "fmuladd", lanes, _broadcast(context, builder, factor, kind, lanes), term, total
        )
    return total


def fetch_ahead(builder: Any, pointer: Any, forward: bool = True) -> None:
    """Ask for what a stream that is at `pointer` will come to soon. Hardware does not look past a page."""
    byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
    ahead = builder.gep(builder.bitcast(pointer, byte), [word(_AHEAD if forward else -_AHEAD)])
    signature = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
    prefetch = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(prefetch, [ahead, word(0), word(3), word(1)])  # to read, to keep, and as data


@intrinsic_for(lambda values, at: None)
def prefetch(_: Any, values: Any, at: Any) -> Any:
    """`fetch_ahead` for a stream that is at values[at]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        fetch_ahead(
            builder, builder.gep(context.make_array(values)(context, builder, args[0]).data, [args[1]])
        )

    return types.void(values, types.intp), generate


def _is_block(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 2 and array.layout == "C"


class _ComplexLanes(np.ndarray):
    """Interpreted lanes are plain arrays, but for this: complex ones are multiplied part by part."""

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, _ComplexLanes):
            return super().__mul__(other)
        return (np.asarray(self).view(float) * np.asarray(other).view(float)).view(complex).view(type(self))


def as_lanes(values: np.ndarray) -> np.ndarray:
    return values.view(_ComplexLanes) if values.dtype.kind == "c" else values


def _plain_store(block: np.ndarray, row: Any, lanes: tuple[int, ...], value: np.ndarray) -> None:
    block[row, lanes[0] : lanes[-1] + 1] = value


def _plain_product_error(real: float, value: np.ndarray, product: np.ndarray) -> np.ndarray:
    errors = [
        float(Fraction(real) * Fraction(part) - Fraction(rounded)) if math.isfinite(rounded) else math.nan
        for part, rounded in zip(value.view(float).tolist(), product.view(float).tolist(), strict=True)
    ]
    return as_lanes(np.array(errors).view(value.dtype))


@intrinsic_for(lambda block, first: tuple(range(first, first + _TILE_WIDTHS[block.dtype.kind == "c"])))
def tile_lanes(_: Any, block: Any, first: Any) -> Any:
    """The columns from `first` on that a dense product works on at a time."""
    result = types.UniTuple(types.intp, _TILE_WIDTHS[isinstance(block.dtype, types.Complex)])

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        steps = (context.get_constant(types.intp, k) for k in range(len(result)))
        return context.make_tuple(builder, result, [builder.add(args[1], step) for step in steps])

    return result(block, types.intp), generate


@intrinsic_for(lambda block, lanes: as_lanes(np.zeros(len(lanes), block.dtype)))
def zeros(_: Any, block: Any, lanes: Any) -> Any:
    result = Lanes(block.dtype, len(lanes))
    return result(block, lanes), lambda *_: ir.Constant(result.vector, None)


@intrinsic_for(lambda block, row, lanes: as_lanes(block[row, lanes[0] : lanes[-1] + 1].copy()))
def load(_: Any, block: Any, row: Any, lanes: Any) -> Any:
    """block[row, lanes]"""
    result = Lanes(block.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _address(context, builder, signature, args, result)
        return builder.load(pointer, align=8)

    return (result(block, row, lanes), generate) if _is_block(block) else None


@intrinsic_for(_plain_store)
def store(_: Any, block: Any, row: Any, lanes: Any, value: Any) -> Any:
    """block[row, lanes] = value"""
    target = Lanes(block.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = _address(context, builder, signature, args, target)
        builder.store(args[3], pointer, align=8)

    return (types.void(block, row, lanes, value), generate) if _is_block(block) else None


@intrinsic_for(lambda total, scalar, value: total + scalar * value)
def add_scaled(_: Any, total: Any, scalar: Any, value: Any) -> Any:
    """total + scalar * value"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return fused_add(context, builder, total, args[0], scalar, args[1], args[2])

    return total(total, scalar, value), generate


@intrinsic_for(operator.mul)
def scaled(_: Any, real: Any, value: Any) -> Any:
    """real * value"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(_broadcast(context, builder, args[0], real, value), args[1])

    return value(real, value), generate


@intrinsic_for(_plain_product_error)
def product_error(_: Any, real: Any, value: Any, product: Any) -> Any:
    """What rounding took from product = real * value, exactly."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factors = _broadcast(context, builder, args[0], real, value)
        return fused(builder, "fma", value, factors, args[1], builder.fneg(args[2]))

    return value(real, value, product), generate


@intrinsic_for(lambda value: 1j * value if value.dtype.kind == "c" else value)
def times_i(_: Any, value: Any) -> Any:
    """i * value. Real lanes pass through, so that one kernel can be typed for both fields."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return turned_by_i(builder, args[0], value) if value.is_complex else args[0]

    return value(value), generate


def _define(function: Any, instruction: str) -> None:
    """Give `function` its part-by-part meaning."""

    @type_callable(function)
    def result_type(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, Lanes) and isinstance(right, Lanes) else None

    @lower_builtin(function, Lanes, Lanes)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
