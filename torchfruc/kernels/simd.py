"""Pointers and short vectors for Numba code.

A `Vector` is an LLVM vector, so arithmetic on it is portable: LLVM maps it to the registers that
the target has. Only the SADs name instructions. Nothing here checks bounds.

Vectors take the usual operators, lane by lane and without widening; a scalar operand is converted
to the lanes' type. `pointer + n` steps over n elements.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# For annotations: these exist only inside compiled code.
Pointer = Any
Lanes = Any

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
LEVEL = "avx512" if "+avx512bw" in _FEATURES else "avx2" if "+avx2" in _FEATURES else "portable"
REGISTER = {"avx512": 64, "avx2": 32, "portable": 16}[LEVEL]  # bytes

_I32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype} x {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.count))


class _Emitter:
    """An IR builder, with the few idioms that every primitive below needs."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.ir = context, builder

    def type(self, numba_type: Any) -> Any:
        return self.context.get_value_type(numba_type)

    def call(self, name: str, result: Any, *args: Any) -> Any:
        signature = ir.FunctionType(result, [arg.type for arg in args])
        return self.ir.call(cgutils.get_or_insert_function(self.ir.module, signature, name), args)

    def generic(self, name: str, *args: Any, result: Any = None) -> Any:
        """Call an LLVM intrinsic that is overloaded on its first argument's vector type."""
        vector = args[0].type
        suffix = f"v{vector.count}{vector.element.intrinsic_name}"
        return self.call(f"llvm.{name}.{suffix}", result or vector, *args)

    def shuffle(self, low: Any, high: Any, lanes: Any) -> Any:
        lanes = list(lanes)
        return self.ir.shuffle_vector(low, high, ir.VectorType(_I32, len(lanes))(lanes))

    def spread(self, value: Any, source: Any, vector: Vector) -> Any:
        """`value` as a `vector`: itself, or a scalar copied to every lane."""
        if isinstance(source, Vector):
            return value
        scalar = self.context.cast(self.ir, value, source, vector.dtype)
        first = self.ir.insert_element(self.type(vector)(ir.Undefined), scalar, _I32(0))
        return self.shuffle(first, first, [0] * vector.count)

    def pair_sums(self, value: Any) -> Any:
        bits = value.type.element.width
        wide = ir.VectorType(ir.IntType(2 * bits), value.type.count // 2)
        pairs = self.ir.bitcast(value, wide)
        low = self.ir.and_(pairs, wide([(1 << bits) - 1] * wide.count))
        return self.ir.add(low, self.ir.lshr(pairs, wide([bits] * wide.count)))

    def distance(self, a: Any, b: Any) -> Any:
        return self.ir.sub(self.generic("umax", a, b), self.generic("umin", a, b))


def _primitive(define: Callable[..., Any]) -> Any:
    """Make an intrinsic of a function from argument types to (result type, emit(e, *values))."""

    def typer(context: Any, *args: Any) -> Any:
        result, emit = define(*args)

        def codegen(context: Any, builder: Any, _: Any, values: Any) -> Any:
            value = emit(_Emitter(context, builder), *cgutils.unpack_tuple(builder, values[0]))
            return context.get_dummy_value() if result is types.none else value

        return result(types.StarArgTuple.from_types(args)), codegen

    typer.__name__ = define.__name__
    return intrinsic(prefer_literal=True)(typer)


def _kind(dtype: Any) -> str:
    return "f" if isinstance(dtype, types.Float) else "s" if dtype.signed else "u"


# Memory


@_primitive
def address(array: Any, *index: Any) -> Any:
    """A pointer to `array[index]`; missing indices are 0."""

    def emit(e: _Emitter, value: Any, *at: Any) -> Any:
        view = e.context.make_array(array)(e.context, e.ir, value)
        pointer = e.ir.bitcast(view.data, ir.IntType(8).as_pointer())
        for i, kind, stride in zip(
            at, index, cgutils.unpack_tuple(e.ir, view.strides), strict=False
        ):
            step = e.ir.mul(e.context.cast(e.ir, i, kind, types.intp), stride)
            pointer = e.ir.gep(pointer, [step])
        return e.ir.bitcast(pointer, view.data.type)

    return types.CPointer(array.dtype), emit


@_primitive
def retype(pointer: Any, like: Any) -> Any:
    """The same address, as a pointer to a NumPy scalar type or to what `like` points to."""
    result = types.CPointer(like.dtype)
    return result, lambda e, value, _: e.ir.bitcast(value, e.type(result))


@_primitive
def load(pointer: Any, count: Any) -> Any:
    """`count` elements, from any alignment."""
    result = Vector(pointer.dtype, count.literal_value)
    return result, lambda e, at, _: e.ir.load(
        e.ir.bitcast(at, e.type(result).as_pointer()), align=1
    )


@_primitive
def store(pointer: Any, vector: Any) -> Any:
    """Write a vector, at any alignment."""
    if pointer.dtype != vector.dtype:
        raise TypeError(f"cannot store {vector} through {pointer}")
    return types.none, lambda e, at, value: e.ir.store(
        value, e.ir.bitcast(at, value.type.as_pointer()), align=1
    )


@_primitive
def prefetch(pointer: Any) -> Any:
    """Start to bring a line into the second-level cache. Any address will do."""
    return types.none, lambda e, at: e.call(
        "llvm.prefetch.p0", ir.VoidType(), at, _I32(0), _I32(2), _I32(1)
    )


# Making and rearranging vectors


@_primitive
def splat(scalar: Any, count: Any) -> Any:
    """`count` copies of a scalar, in its own type."""
    result = Vector(types.unliteral(scalar), count.literal_value)
    return result, lambda e, value, _: e.spread(value, scalar, result)


@_primitive
def iota(dtype: Any, count: Any) -> Any:
    """0, 1, 2, ..."""
    result = Vector(dtype.dtype, count.literal_value)
    return result, lambda e, *_: e.type(result)(list(range(result.count)))


@_primitive
def convert(vector: Any, dtype: Any) -> Any:
    """Each lane's value in another type. Floats are truncated, and must fit."""
    result = Vector(dtype.dtype, vector.count)
    source, target = _kind(vector.dtype), _kind(result.dtype)
    if source == "f":
        name = "bitcast" if target == "f" else "fptosi"
    elif target == "f":
        name = f"{source}itofp"
    elif result.dtype.bitwidth > vector.dtype.bitwidth:
        name = "sext" if source == "s" else "zext"
    else:
        name = "trunc"
    return result, lambda e, value, _: getattr(e.ir, name)(value, e.type(result))


@_primitive
def reinterpret(vector: Any, dtype: Any) -> Any:
    """The same bits, as lanes of another type."""
    result = Vector(dtype.dtype, vector.count * vector.dtype.bitwidth // dtype.dtype.bitwidth)
    return result, lambda e, value, _: e.ir.bitcast(value, e.type(result))


@_primitive
def join(low: Any, high: Any) -> Any:
    """Two vectors end to end."""
    result = Vector(low.dtype, 2 * low.count)
    return result, lambda e, a, b: e.shuffle(a, b, range(result.count))


@_primitive
def slide(low: Any, high: Any, start: Any) -> Any:
    """One vector's worth of `join(low, high)`, from lane `start`."""
    first = start.literal_value
    return low, lambda e, a, b, _: e.shuffle(a, b, range(first, first + low.count))


@_primitive
def repeat(vector: Any, times: Any) -> Any:
    """Each lane `times` over."""
    result = Vector(vector.dtype, vector.count * times.literal_value)
    lanes = [lane // times.literal_value for lane in range(result.count)]
    return result, lambda e, value, _: e.shuffle(value, value, lanes)


# Arithmetic


@_primitive
def where(mask: Any, yes: Any, no: Any) -> Any:
    """Choose lane by lane; `no` may be a scalar."""
    return yes, lambda e, m, a, b: e.ir.select(m, a, e.spread(b, no, yes))


@_primitive
def bitmask(mask: Any) -> Any:
    """A comparison's lanes as the bits of an integer, the first lane lowest."""
    bits = ir.IntType(mask.count)
    return types.int64, lambda e, value: e.ir.zext(e.ir.bitcast(value, bits), ir.IntType(64))


@_primitive
def count_bits(bits: Any) -> Any:
    """How many bits of an int64 are set."""
    return types.int64, lambda e, value: e.ir.ctpop(value)


@_primitive
def lowest_bit(bits: Any) -> Any:
    """The position of the lowest set bit of an int64 that is not 0."""
    return types.int64, lambda e, value: e.ir.cttz(value, ir.IntType(1)(1))


@_primitive
def fma(a: Any, b: Any, c: Any) -> Any:
    """a * b + c, fused where the processor can."""
    return a, lambda e, x, y, z: e.generic("fmuladd", x, e.spread(y, b, a), e.spread(z, c, a))


@_primitive
def average(a: Any, b: Any) -> Any:
    """(a + b + 1) >> 1 for bytes, without overflow."""

    def emit(e: _Emitter, x: Any, y: Any) -> Any:
        wide = e.type(Vector(types.uint16, a.count))
        one = wide([1] * a.count)
        both = e.ir.add(e.ir.add(e.ir.zext(x, wide), e.ir.zext(y, wide)), one)
        return e.ir.trunc(e.ir.lshr(both, one), x.type)

    return a, emit


@_primitive
def distance(a: Any, b: Any) -> Any:
    """|a - b| for unsigned lanes."""
    return a, lambda e, x, y: e.distance(x, y)


@_primitive
def pair_sums(vector: Any) -> Any:
    """Sums of neighbouring non-negative lanes, in half as many lanes of twice the width."""
    wide = types.Integer.from_bitwidth(2 * vector.dtype.bitwidth, signed=False)
    return Vector(wide, vector.count // 2), lambda e, value: e.pair_sums(value)


@_primitive
def filter_pairs(row: Any, start: Any, taps: Any) -> Any:
    """row[i + start] * taps[2i] + row[i + start + 1] * taps[2i + 1]: bytes and int16 to int32."""
    count, first = taps.count // 2, start.literal_value
    result = Vector(types.int32, count)

    def emit(e: _Emitter, pixels: Any, _: Any, factors: Any) -> Any:
        zero = row.count  # a lane of the second operand, to widen each byte with
        lanes = [k for i in range(first, first + count) for k in (i, zero, i + 1, zero)]
        pairs = e.ir.bitcast(e.shuffle(pixels, pixels.type(None), lanes), factors.type)
        wide = e.type(Vector(types.int32, taps.count))
        products = e.ir.mul(e.ir.sext(pairs, wide), e.ir.sext(factors, wide))
        even, odd = (e.shuffle(products, products, range(k, taps.count, 2)) for k in (0, 1))
        return e.ir.add(even, odd)

    return result, emit


@_primitive
def sad(a: Any, b: Any) -> Any:
    """|a - b| for bytes, summed into uint16 lanes. Add up to 32, then use `by_eights`."""
    result = Vector(types.uint16, a.count // 2)

    def emit(e: _Emitter, x: Any, y: Any) -> Any:
        if LEVEL == "portable":
            return e.pair_sums(e.distance(x, y))
        name = {16: "sse2.psad.bw", 32: "avx2.psad.bw", 64: "avx512.psad.bw.512"}[a.count]
        sums = e.call(f"llvm.x86.{name}", ir.VectorType(ir.IntType(64), a.count // 8), x, y)
        return e.ir.bitcast(sums, e.type(result))

    return result, emit


@_primitive
def by_eights(sads: Any) -> Any:
    """What `sad` found in each eight bytes, in the even lanes of a uint32 vector."""
    result = Vector(types.uint32, sads.count // 2)

    def emit(e: _Emitter, value: Any) -> Any:
        sums = e.pair_sums(e.pair_sums(value)) if LEVEL == "portable" else value
        return e.ir.bitcast(sums, e.type(result))

    return result, emit


@_primitive
def quad_sad(a: Any, b: Any) -> Any:
    """AVX-512 only: in each eight bytes, four SADs of four bytes, against `b` from 0, 1, 2 and 3.

    The first two take the low half of `a`, and the others the high half.
    """
    result = Vector(types.uint16, 32)

    def emit(e: _Emitter, x: Any, y: Any) -> Any:
        args = e.ir.bitcast(x, y.type), y, _I32(0b11100100)
        return e.call("llvm.x86.avx512.dbpsadbw.512", e.type(result), *args)

    return result, emit


@_primitive
def least(vector: Any) -> Any:
    """The smallest of unsigned lanes."""
    return types.int64, lambda e, value: e.ir.zext(
        e.generic("vector.reduce.umin", value, result=value.type.element), ir.IntType(64)
    )


@_primitive
def total(vector: Any) -> Any:
    """The sum of non-negative integer lanes, which must fit one lane."""
    return types.int64, lambda e, value: e.ir.zext(
        e.generic("vector.reduce.add", value, result=value.type.element), ir.IntType(64)
    )


# Operators

_COMPARISONS = {operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.eq: "=="}
_INSTRUCTIONS = {  # for float, signed and unsigned lanes
    operator.add: ("fadd", "add", "add"),
    operator.sub: ("fsub", "sub", "sub"),
    operator.mul: ("fmul", "mul", "mul"),
    operator.truediv: ("fdiv", "", ""),
    operator.lshift: ("", "shl", "shl"),
    operator.rshift: ("", "ashr", "lshr"),
}


def _compare(e: _Emitter, symbol: str, kind: str, a: Any, b: Any) -> Any:
    method = {"f": e.ir.fcmp_ordered, "s": e.ir.icmp_signed, "u": e.ir.icmp_unsigned}[kind]
    return method(symbol, a, b)


def _apply(e: _Emitter, function: Any, dtype: Any, a: Any, b: Any) -> Any:
    if function in (operator.and_, operator.or_):
        return getattr(e.ir, function.__name__)(a, b)
    kind = _kind(dtype)
    if function in _COMPARISONS:
        return _compare(e, _COMPARISONS[function], kind, a, b)
    if function in (min, max):
        return e.ir.select(_compare(e, "<" if function is min else ">", kind, a, b), a, b)
    return getattr(e.ir, _INSTRUCTIONS[function]["fsu".index(kind)])(a, b)


def _define_operator(name: Any, function: Any) -> None:
    def typer(a: Any, b: Any) -> Any:
        if isinstance(a, Vector) and (a == b or isinstance(b, types.Number)):
            return Vector(types.boolean, a.count) if function in _COMPARISONS else a
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        e, (a, b) = _Emitter(context, builder), signature.args
        return _apply(e, function, a.dtype, values[0], e.spread(values[1], b, a))

    type_callable(name)(lambda context: typer)
    lower_builtin(name, Vector, Vector)(lower)
    lower_builtin(name, Vector, types.Number)(lower)


for _function in (*_INSTRUCTIONS, *_COMPARISONS, operator.and_, operator.or_, min, max):
    _define_operator(_function, _function)
_define_operator(operator.iadd, operator.add)


@type_callable(abs)
def _type_abs(context: Any) -> Any:
    return lambda vector: vector if isinstance(vector, Vector) else None


@lower_builtin(abs, Vector)
def _lower_abs(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    e = _Emitter(context, builder)
    if _kind(signature.return_type.dtype) == "f":
        return e.generic("fabs", values[0])
    return e.generic("abs", values[0], ir.IntType(1)(0))


@type_callable(operator.add)
def _type_step(context: Any) -> Any:
    def typer(pointer: Any, count: Any) -> Any:
        steps = isinstance(pointer, types.CPointer) and isinstance(count, types.Integer)
        return pointer if steps else None

    return typer


@lower_builtin(operator.add, types.CPointer, types.Integer)
def _lower_step(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.intp)])
