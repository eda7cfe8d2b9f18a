"""`Lanes`: eight floats that Numba code handles as one, with + - * / and the calls below.

The auto-vectoriser gives up on a recursion over a handful of regimes, so the vectors are spelled
out. They are LLVM's portable ones, which it lowers to whatever the processor has: AVX-512, AVX2,
SSE or NEON. A plain number stands for eight copies of itself.

Lanes are float64, unless they come from a float32 array by `load_native` or `get_native`. A result
has the precision of the widest lanes that go into it.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 8

Lanes = Any  # For annotations: the type exists only inside compiled code.
# Callers omit an intrinsic's first parameter, which Numba's own annotations do not say.
intrinsic: Any = extending.intrinsic

_INT32 = ir.IntType(32)
_VECTORS = {32: ir.VectorType(ir.FloatType(), WIDTH), 64: ir.VectorType(ir.DoubleType(), WIDTH)}
# The bits of a float's fraction, and the bias of its exponent.
_LAYOUTS = {32: (23, 127), 64: (52, 1023)}
# After meeting these in turn, each lane has heard from all.
_PARTNERS = [[index ^ distance for index in range(WIDTH)] for distance in (4, 2, 1)]


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTORS[numba_type.dtype.bitwidth])


def _widest(*kinds: Any) -> _LanesType:
    dtypes = {kind.dtype for kind in kinds if isinstance(kind, _LanesType)}
    return _LanesType(types.float32 if dtypes == {types.float32} else types.float64)


def _bits(value: Any) -> int:
    return 32 if value.type == _VECTORS[32] else 64


def _all(value: float, vector: Any) -> Any:
    return ir.Constant(vector, [value] * WIDTH)


def _converted(builder: Any, value: Any, bits: int) -> Any:
    if _bits(value) == bits:
        return value
    return (builder.fpext if bits == 64 else builder.fptrunc)(value, _VECTORS[bits])


def _shuffle(builder: Any, left: Any, right: Any, picks: Any) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(_INT32, WIDTH), [*picks]))


def emit_spread(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INT32(0)), empty, [0] * WIDTH)


def emit_multiply_add(builder: Any, *vectors: Any) -> Any:
    name = f"llvm.fmuladd.v{WIDTH}f{_bits(vectors[0])}"
    return _call(builder, name, vectors[0].type, *vectors)


def _larger(builder: Any, value: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", other, value), other, value)


def _smaller(builder: Any, value: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", other, value), other, value)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, arguments)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's code generator for `emit(builder, *vectors)`, which are all of one precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        dtype = _widest(*signature.args).dtype
        vectors = [
            _converted(builder, value, dtype.bitwidth)
            if isinstance(kind, _LanesType)
            else emit_spread(builder, context.cast(builder, value, kind, dtype))
            for value, kind in zip(arguments, signature.args, strict=True)
        ]
        return emit(builder, *vectors)

    return generate


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """What an intrinsic returns, if its result is lanes."""
    return _widest(*kinds)(*kinds), _lowering(emit)


def _define_operator(symbol: Any, emit: Callable[..., Any]) -> None:
    def result(left: Any, right: Any) -> Any:
        ours = isinstance(left, _LanesType) or isinstance(right, _LanesType)
        return _widest(left, right) if ours else None

    type_callable(symbol)(lambda context: result)
    for pair in (_LanesType, _LanesType), (_LanesType, types.Float), (types.Float, _LanesType):
        lower_builtin(symbol, *pair)(_lowering(emit))


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.sub, ir.IRBuilder.fsub)
_define_operator(operator.mul, ir.IRBuilder.fmul)
_define_operator(operator.truediv, ir.IRBuilder.fdiv)


@intrinsic
def spread(_: Any, value: Any) -> Any:
    return _lanewise(lambda builder, value: value, value)


@intrinsic
def spread_like(_: Any, model: Any, value: Any) -> Any:
    """In the precision of the array `model`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_spread(builder, arguments[1])

    return _LanesType(model.dtype)(model, model.dtype), generate


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    return _lanewise(emit_multiply_add, left, right, addend)


@intrinsic
def nearest_integer(_: Any, value: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        return _call(builder, f"llvm.rint.v{WIDTH}f{_bits(value)}", value.type, value)

    return _lanewise(emit, value)


@intrinsic
def at_least(_: Any, value: Any, floor: Any) -> Any:
    """The larger of the two. A NaN in `value` stays."""
    return _lanewise(_larger, value, floor)


@intrinsic
def at_most(_: Any, value: Any, ceiling: Any) -> Any:
    return _lanewise(_smaller, value, ceiling)


@intrinsic
def if_above(_: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", value, limit), then, otherwise)

    return _lanewise(emit, value, limit, then, otherwise)


@intrinsic
def zero_below(_: Any, value: Any, limit: Any) -> Any:
    def emit(builder: Any, value: Any, limit: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", value, limit), _all(0.0, value.type), value)

    return _lanewise(emit, value, limit)


@intrinsic
def power_of_two(_: Any, exponent: Any) -> Any:
    """2 ** exponent for whole exponents of normal floats, and exactly 0 for -1023 in float64."""

    def emit(builder: Any, exponent: Any) -> Any:
        (fraction, bias), floats = _LAYOUTS[_bits(exponent)], exponent.type
        integers = ir.VectorType(ir.IntType(_bits(exponent)), WIDTH)
        # Adding 2 ** fraction leaves a whole number in the lowest bits, to be shifted into place.
        biased = builder.bitcast(
            builder.fadd(exponent, _all(2.0**fraction + bias, floats)), integers
        )
        return builder.bitcast(builder.shl(biased, _all(fraction, integers)), floats)

    return _lanewise(emit, exponent)


@intrinsic
def exponent_of(_: Any, value: Any) -> Any:
    """floor(log2(value)) for positive values: `power_of_two` in reverse."""

    def emit(builder: Any, value: Any) -> Any:
        (fraction, bias), floats = _LAYOUTS[_bits(value)], value.type
        integers = ir.VectorType(ir.IntType(_bits(value)), WIDTH)
        biased = builder.lshr(builder.bitcast(value, integers), _all(fraction, integers))
        bits = builder.or_(biased, builder.bitcast(_all(2.0**fraction, floats), integers))
        return builder.fsub(builder.bitcast(bits, floats), _all(2.0**fraction + bias, floats))

    return _lanewise(emit, value)


@intrinsic
def shift_up(_: Any, value: Any, first: Any) -> Any:
    """Move each lane to the next, and put `first` in the lane that is freed."""

    def emit(builder: Any, value: Any, first: Any) -> Any:
        return _shuffle(builder, value, first, [WIDTH, *range(WIDTH - 1)])

    return _lanewise(emit, value, first)


@intrinsic
def shift_down(_: Any, value: Any, last: Any) -> Any:
    """Move each lane to the one before, and put `last` in the lane that is freed."""

    def emit(builder: Any, value: Any, last: Any) -> Any:
        return _shuffle(builder, value, last, range(1, WIDTH + 1))

    return _lanewise(emit, value, last)


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return value.dtype(value, types.intp), generate


def _reduction(join: Callable[..., Any]) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        for partners in _PARTNERS:
            value = join(builder, value, _shuffle(builder, value, value, partners))
        return builder.extract_element(value, _INT32(0))

    def reduce(_: Any, value: Any) -> Any:
        return value.dtype(value), _lowering(emit)

    return intrinsic(reduce)


lane_sum, lane_max = _reduction(ir.IRBuilder.fadd), _reduction(_larger)


@intrinsic
def top_two(_: Any, best: Any, second: Any) -> Any:
    """The largest two values of all, in every lane, given the largest two of each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        best, second = arguments
        for partners in _PARTNERS:
            rival, next_rival = (_shuffle(builder, it, it, partners) for it in (best, second))
            second = _larger(builder, second, next_rival)
            second = _larger(builder, second, _smaller(builder, best, rival))
            best = _larger(builder, best, rival)
        return context.make_tuple(builder, signature.return_type, [best, second])

    return types.UniTuple(best, 2)(best, best), generate


def is_table(array: Any) -> bool:
    return array.ndim == 2 and array.layout == "C" and array.dtype in types.real_domain


def _locate(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    """The address of array[row, column], its vector type, and the entries left in the row."""
    view, vector = context.make_array(kind)(context, builder, array), _VECTORS[kind.dtype.bitwidth]
    address = cgutils.get_item_pointer(context, builder, kind, view, [row, column])
    room = builder.trunc(builder.sub(builder.extract_value(view.shape, 1), column), _INT32)
    return builder.bitcast(address, vector.as_pointer()), vector, room


def _inside(builder: Any, room: Any) -> Any:
    places = ir.Constant(ir.VectorType(_INT32, WIDTH), [*range(WIDTH)])
    return builder.icmp_signed("<", places, emit_spread(builder, room))


def _reader(guarded: bool, native: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, vector, room = _locate(context, builder, signature.args[0], *arguments)
        if guarded:
            name = f"llvm.masked.load.v{WIDTH}f{signature.args[0].dtype.bitwidth}.p0"
            mask = _INT32(4), _inside(builder, room), _all(0.0, vector)
            value = _call(builder, name, vector, address, *mask)
        else:
            value = builder.load(address, align=4)
        return _converted(builder, value, signature.return_type.dtype.bitwidth)

    def read(_: Any, array: Any, row: Any, column: Any) -> Any:
        result = _LanesType(array.dtype if native else types.float64)
        return (result(array, types.intp, types.intp), generate) if is_table(array) else None

    return intrinsic(read)


def _writer(guarded: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits, (*place, value) = signature.args[0].dtype.bitwidth, arguments
        address, _, room = _locate(context, builder, signature.args[0], *place)
        value = _converted(builder, value, bits)
        if not guarded:
            builder.store(value, address, 4)
            return context.get_dummy_value()
        # Without AVX-512, a masked store takes many times as long as a whole one.
        with builder.if_else(builder.icmp_signed(">=", room, _INT32(WIDTH))) as (whole, part):
            with whole:
                builder.store(value, address, 4)
            with part:
                name, mask = f"llvm.masked.store.v{WIDTH}f{bits}.p0", _inside(builder, room)
                _call(builder, name, ir.VoidType(), value, address, _INT32(4), mask)
        return context.get_dummy_value()

    def write(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
        signature = types.void(array, types.intp, types.intp, value)
        return (signature, generate) if is_table(array) else None

    return intrinsic(write)


# load(array, row, column) is array[row, column : column + WIDTH] of a contiguous float array, and
# store(array, row, column, value) the reverse. Lanes past the row's end are 0, or are dropped.
load, load_native = _reader(guarded=True, native=False), _reader(guarded=True, native=True)
store = _writer(guarded=True)
# The same without that guard, and faster: for tables whose rows are whole groups of lanes.
get, get_native = _reader(guarded=False, native=False), _reader(guarded=False, native=True)
put = _writer(guarded=False)
