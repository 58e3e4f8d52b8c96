"""Numba types for eight numbers in one vector register, one for each of eight users.

Left to itself the compiler keeps the kernel's running sums in memory. With these types they stay in
registers. LLVM splits the vector on processors whose registers are narrower.

Lanes hold float32 or float64. An operation is done in the widest lanes among its operands, and a
plain number stands for itself in every lane. Arrays are contiguous, with the lanes as their last
axis, and bounds are not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from crb.pipeline.arrays import Floats

LANES = 8
_CACHE_LINE = 64
_BYTES_OF_SUMS = 256  # Eight registers of AVX2: enough to keep it busy, and few enough to fit.
_INT32 = ir.IntType(32)


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> Floats:
    """[*shape, LANES], in which no row straddles two cache lines."""
    size = math.prod(shape) * LANES
    memory: Floats = np.zeros(size + _CACHE_LINE, dtype)
    skip = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    return memory[skip : skip + size].reshape(*shape, LANES)


def in_lanes(array: Floats, dtype: type = np.float64) -> Floats:
    """A copy in each lane."""
    copies = aligned_zeros(array.shape, dtype)
    copies[:] = array[..., None]
    return copies


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        super().__init__(f"Lanes({dtype})")
        self.dtype = dtype


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, _vector(lanes.dtype))


register_model(_Lanes)(_LanesModel)


def _vector(dtype: Any) -> Any:
    return ir.VectorType(ir.FloatType() if dtype == types.float32 else ir.DoubleType(), LANES)


def _widest(*operands: Any) -> Any:
    """None if no operand has lanes."""
    lanes = [operand for operand in operands if isinstance(operand, _Lanes)]
    return max(lanes, key=lambda operand: operand.dtype.bitwidth, default=None)


def _convert(context: Any, builder: Any, value: Any, source: Any, dtype: Any) -> Any:
    vector = _vector(dtype)
    if not isinstance(source, _Lanes):
        number = context.cast(builder, value, source, dtype)
        first = builder.insert_element(vector(ir.Undefined), number, _INT32(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)(None))
    return (builder.fptrunc if dtype == types.float32 else builder.fpext)(value, vector)


def _lanewise(build: Callable[..., Any]) -> Callable[..., Any]:
    """Emits `build(builder, *operands)`, with the operands converted to one type."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        common = _widest(*signature.args).dtype
        operands = zip(arguments, signature.args, strict=True)
        return build(builder, *(_convert(context, builder, *each, common) for each in operands))

    return emit


class _VectorArray:
    """An array, as vectors that are counted from its start."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        # Loops over lanes are short. This keeps them rolled, which saves a quarter of the time.
        builder.function.attributes.add("optsize")
        array = context.make_array(kind)(context, builder, value)
        self.length = builder.extract_value(array.shape, 0)
        self.vector, self._builder = _vector(kind.dtype), builder
        self._data = builder.bitcast(array.data, self.vector.as_pointer())

    def load(self, row: Any) -> Any:
        return self._builder.load(self._address(row), align=4, typ=self.vector)

    def store(self, row: Any, value: Any) -> None:
        self._builder.store(value, self._address(row), align=4)

    def _address(self, row: Any) -> Any:
        return self._builder.gep(self._data, [row], inbounds=True)


def _load(typing: Any, array: Any, row: Any) -> Any:
    """Row `row` of an array, with all axes but the lanes taken as one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _VectorArray(context, builder, array, arguments[0]).load(arguments[1])

    return _Lanes(array.dtype)(array, types.intp), emit


def _store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """Rounds or widens the value to the array's type."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        converted = _convert(context, builder, arguments[2], value, array.dtype)
        _VectorArray(context, builder, array, arguments[0]).store(arguments[1], converted)

    return types.void(array, types.intp, value), emit


def _gather(typing: Any, table: Any, first: Any, column: Any) -> Any:
    """table[first : first + LANES, column]. The last row fills any spare lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        rows, columns = cgutils.unpack_tuple(builder, array.shape)
        last, lanes = builder.sub(rows, rows.type(1)), _vector(table.dtype)(ir.Undefined)
        for lane in range(LANES):
            row = builder.add(arguments[1], rows.type(lane))
            row = builder.select(builder.icmp_signed("<", row, last), row, last)
            start = builder.gep(array.data, [builder.mul(row, columns)])
            number = builder.load(builder.gep(start, [arguments[2]]))
            lanes = builder.insert_element(lanes, number, _INT32(lane))
        return lanes

    return _Lanes(table.dtype)(table, types.intp, types.intp), emit


def _multiply(typing: Any, matrix: Any, vector: Any, product: Any) -> Any:
    """product[i] = Σ_j vector[j] matrix[j, i], for several i at a time. All have one type."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        operands = zip(signature.args, arguments, strict=True)
        entries, weights, out = (_VectorArray(context, builder, *each) for each in operands)
        index, start = out.length.type, out.length.type(0)
        most = _BYTES_OF_SUMS * 8 // (LANES * matrix.dtype.bitwidth)
        for width in (most, 1):
            sums = [cgutils.alloca_once(builder, out.vector) for _ in range(width)]
            stop = builder.and_(out.length, index(-width))
            with cgutils.for_range_slice(builder, start, stop, index(width)) as (first, _):
                for total in sums:
                    builder.store(out.vector(None), total)
                with cgutils.for_range(builder, weights.length) as loop:
                    weight = weights.load(loop.index)
                    row = builder.add(builder.mul(loop.index, out.length), first)
                    for i, total in enumerate(sums):
                        entry = entries.load(builder.add(row, index(i)))
                        builder.store(_fmuladd(builder, weight, entry, builder.load(total)), total)
                for i, total in enumerate(sums):
                    out.store(builder.add(first, index(i)), builder.load(total))
            start = stop

    return types.void(matrix, vector, product), emit


def _llvm(operation: str) -> Callable[..., Any]:
    def build(builder: Any, *operands: Any) -> Any:
        vector = operands[0].type
        name = f"llvm.{operation}.v{LANES}{vector.element.intrinsic_name}"
        kind = ir.FunctionType(vector, [vector] * len(operands))
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)

    return build


_fmuladd = _llvm("fmuladd")


def _select_above(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


def _fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a × b + c."""
    return _widest(a, b, c)(a, b, c), _lanewise(_fmuladd)


def _if_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if a > b."""
    return _widest(a, b, then, otherwise)(a, b, then, otherwise), _lanewise(_select_above)


def _any_above(typing: Any, a: Any, b: Any) -> Any:
    def build(builder: Any, *operands: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *operands), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a, b), _lanewise(build)


def _conversion(dtype: Any) -> Any:
    def typed(typing: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _convert(context, builder, arguments[0], value, dtype)

        return _Lanes(dtype)(value), emit

    return intrinsic(typed)


def _binary(operation: Callable[..., Any], build: Callable[[Any, Any, Any], Any]) -> None:
    def typer(a, b):  # type: ignore[no-untyped-def]  # Numba reads the signature.
        return _widest(a, b)

    type_callable(operation)(lambda context: typer)
    for operands in (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes):
        lower_builtin(operation, *operands)(_lanewise(build))


load = intrinsic(_load)
store = intrinsic(_store)
gather = intrinsic(_gather)
multiply = intrinsic(_multiply)
fma = intrinsic(_fma)
if_above = intrinsic(_if_above)
any_above = intrinsic(_any_above)
single = _conversion(types.float32)
double = _conversion(types.float64)
_binary(operator.add, ir.IRBuilder.fadd)
_binary(operator.sub, ir.IRBuilder.fsub)
_binary(operator.mul, ir.IRBuilder.fmul)
_binary(operator.truediv, ir.IRBuilder.fdiv)
_binary(max, lambda builder, a, b: _select_above(builder, a, b, a, b))
_binary(min, lambda builder, a, b: _select_above(builder, b, a, a, b))
type_callable(abs)(lambda context: lambda a: a if isinstance(a, _Lanes) else None)
lower_builtin(abs, _Lanes)(_lanewise(_llvm("fabs")))
