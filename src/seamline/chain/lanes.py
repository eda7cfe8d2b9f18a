"""`Lanes`: eight float64 values that Numba code handles as one, with + - * / and the calls below.

The auto-vectoriser gives up on a recursion over a handful of regimes, so the vectors are spelled
out. They are LLVM's portable ones, which it lowers to whatever the processor has: AVX-512, AVX2,
SSE or NEON. A plain number stands for eight copies of itself.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 8

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_FLOATS, _INTEGERS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(_INT64, WIDTH)
_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023

Lanes = Any  # For annotations: the type exists only inside compiled code.
# Callers omit an intrinsic's first parameter, which Numba's own annotations do not say.
intrinsic: Any = extending.intrinsic


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _all(value: float, vector: Any = _FLOATS) -> Any:
    return ir.Constant(vector, [value] * WIDTH)


def _shuffle(builder: Any, left: Any, right: Any, picks: Any) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(_INT32, WIDTH), [*picks]))


def _spread(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INT32(0)), empty, [0] * WIDTH)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, arguments)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's code generator for `emit(builder, *vectors)`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = [
            value
            if kind == _LANES
            else _spread(builder, context.cast(builder, value, kind, types.float64))
            for value, kind in zip(arguments, signature.args, strict=True)
        ]
        return emit(builder, *vectors)

    return generate


def _define_operator(symbol: Any, emit: Callable[..., Any]) -> None:
    type_callable(symbol)(
        lambda context: lambda left, right: _LANES if _LANES in (left, right) else None
    )
    for pair in (_LanesType, _LanesType), (_LanesType, types.Float), (types.Float, _LanesType):
        lower_builtin(symbol, *pair)(_lowering(emit))


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.sub, ir.IRBuilder.fsub)
_define_operator(operator.mul, ir.IRBuilder.fmul)
_define_operator(operator.truediv, ir.IRBuilder.fdiv)


@intrinsic
def spread(_: Any, value: Any) -> Any:
    return _LANES(value), _lowering(lambda builder, value: value)


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    def emit(builder: Any, *vectors: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.v{WIDTH}f64", _FLOATS, *vectors)

    return _LANES(left, right, addend), _lowering(emit)


@intrinsic
def nearest_integer(_: Any, value: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        return _call(builder, f"llvm.rint.v{WIDTH}f64", _FLOATS, value)

    return _LANES(value), _lowering(emit)


@intrinsic
def at_least(_: Any, value: Any, floor: Any) -> Any:
    """The larger of the two. A NaN in `value` stays."""

    def emit(builder: Any, value: Any, floor: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", floor, value), floor, value)

    return _LANES(value, floor), _lowering(emit)


@intrinsic
def zero_below(_: Any, value: Any, limit: Any) -> Any:
    def emit(builder: Any, value: Any, limit: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", value, limit), _all(0.0), value)

    return _LANES(value, limit), _lowering(emit)


@intrinsic
def power_of_two(_: Any, exponent: Any) -> Any:
    """2 ** exponent for whole exponents from -1022 to 1023, and exactly 0 for -1023."""

    def emit(builder: Any, exponent: Any) -> Any:
        # Adding 2 ** 52 leaves a whole number in the lowest bits, ready to be shifted into place.
        biased = builder.fadd(exponent, _all(2.0**_FRACTION_BITS + _EXPONENT_BIAS))
        bits = builder.shl(builder.bitcast(biased, _INTEGERS), _all(_FRACTION_BITS, _INTEGERS))
        return builder.bitcast(bits, _FLOATS)

    return _LANES(exponent), _lowering(emit)


@intrinsic
def exponent_of(_: Any, value: Any) -> Any:
    """floor(log2(value)) for positive values: `power_of_two` in reverse."""

    def emit(builder: Any, value: Any) -> Any:
        biased = builder.lshr(builder.bitcast(value, _INTEGERS), _all(_FRACTION_BITS, _INTEGERS))
        bits = builder.or_(biased, builder.bitcast(_all(2.0**_FRACTION_BITS), _INTEGERS))
        offset = _all(2.0**_FRACTION_BITS + _EXPONENT_BIAS)
        return builder.fsub(builder.bitcast(bits, _FLOATS), offset)

    return _LANES(value), _lowering(emit)


@intrinsic
def shift_up(_: Any, value: Any, first: Any) -> Any:
    """Move each lane to the next, and put `first` in the lane that is freed."""

    def emit(builder: Any, value: Any, first: Any) -> Any:
        return _shuffle(builder, value, first, [WIDTH, *range(WIDTH - 1)])

    return _LANES(value, first), _lowering(emit)


@intrinsic
def shift_down(_: Any, value: Any, last: Any) -> Any:
    """Move each lane to the one before, and put `last` in the lane that is freed."""

    def emit(builder: Any, value: Any, last: Any) -> Any:
        return _shuffle(builder, value, last, range(1, WIDTH + 1))

    return _LANES(value, last), _lowering(emit)


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float64(value, types.intp), generate


@intrinsic
def lane_sum(_: Any, value: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        distance = WIDTH
        while distance := distance // 2:
            partners = [index ^ distance for index in range(WIDTH)]
            value = builder.fadd(value, _shuffle(builder, value, value, partners))
        return builder.extract_element(value, _INT32(0))

    return types.float64(value), _lowering(emit)


def _locate(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    """The address of array[row, column], its vector type, and which lanes lie inside the row."""
    view = context.make_array(kind)(context, builder, array)
    address = cgutils.get_item_pointer(context, builder, kind, view, [row, column])
    vector = ir.VectorType(context.get_data_type(kind.dtype), WIDTH)
    room = _spread(builder, builder.sub(builder.extract_value(view.shape, 1), column))
    inside = builder.icmp_signed("<", ir.Constant(_INTEGERS, [*range(WIDTH)]), room)
    return builder.bitcast(address, vector.as_pointer()), vector, inside


def _is_table(array: Any) -> bool:
    return array.ndim == 2 and array.layout == "C" and array.dtype in types.real_domain


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row, column : column + WIDTH] of a contiguous float array; 0 past the row's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, vector, inside = _locate(context, builder, array, *arguments)
        name = f"llvm.masked.load.v{WIDTH}f{array.dtype.bitwidth}.p0"
        value = _call(builder, name, vector, address, _INT32(4), inside, _all(0.0, vector))
        return value if vector == _FLOATS else builder.fpext(value, _FLOATS)

    return (_LANES(array, types.intp, types.intp), generate) if _is_table(array) else None


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """The reverse of `load`. Lanes past the row's end are dropped."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *place, value = arguments
        address, vector, inside = _locate(context, builder, array, *place)
        value = value if vector == _FLOATS else builder.fptrunc(value, vector)
        name = f"llvm.masked.store.v{WIDTH}f{array.dtype.bitwidth}.p0"
        _call(builder, name, ir.VoidType(), value, address, _INT32(4), inside)
        return context.get_dummy_value()

    signature = types.void(array, types.intp, types.intp, value)
    return (signature, generate) if _is_table(array) else None
