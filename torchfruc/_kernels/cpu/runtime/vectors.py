"""A SIMD vector type for Numba, and its operators. `simd` has the functions on it.

A `Vector` is an LLVM vector, so arithmetic on it is portable: LLVM maps it to the registers that
the target has. Operators work lane by lane and without widening; a scalar on the right is converted
to the lanes' type. A scalar cannot stand on the left, and `+=` is the only augmented assignment.
A comparison gives a mask, which is a vector of booleans.

`pointer + n` and `pointer - n` step over n elements.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, bound_function, infer_getattr
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchfruc._kernels.cpu.runtime.target import LEVEL, REGISTER

I32 = ir.IntType(32)


class Vector(types.Type):
    """`count` lanes of one scalar type, held in registers."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(f"Vector({dtype} x {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba which LLVM type stands for a `Vector`."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.count))


class Emitter:
    """llvmlite's IR builder, `ir`, with the few idioms that primitives share."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context = context
        self.ir = builder

    def type(self, numba_type: Any) -> Any:
        """Return the LLVM type of a Numba type."""
        return self.context.get_value_type(numba_type)

    def load(self, pointer: Any, vector: Vector) -> Any:
        """Read a vector, at any alignment."""
        return self.ir.load(self.ir.bitcast(pointer, self.type(vector).as_pointer()), align=1)

    def call(self, name: str, result: Any, *args: Any) -> Any:
        """Call the LLVM intrinsic of this full name, which returns the LLVM type `result`."""
        signature = ir.FunctionType(result, [arg.type for arg in args])
        return self.ir.call(cgutils.get_or_insert_function(self.ir.module, signature, name), args)

    def by_registers(self, name: str, result: Any, *args: Any) -> Any:
        """Call an instruction on each register's worth of its arguments, and join the results."""
        count = args[0].type.count
        step = min(8 * REGISTER // args[0].type.element.width, count)
        piece = ir.VectorType(result.element, result.count * step // count)
        parts = [
            self.call(name, piece, *(self.shuffle(arg, arg, range(k, k + step)) for arg in args))
            for k in range(0, count, step)
        ]
        return self.joined(parts)

    def joined(self, parts: list[Any]) -> Any:
        """Concatenate vectors. Their number must be a power of two."""
        while len(parts) > 1:
            lanes = range(2 * parts[0].type.count)
            parts = [self.shuffle(parts[k], parts[k + 1], lanes) for k in range(0, len(parts), 2)]
        return parts[0]

    def generic(self, name: str, *args: Any, result: Any = None) -> Any:
        """Call an LLVM intrinsic that is overloaded on its first argument's vector type."""
        vector = args[0].type
        suffix = f"v{vector.count}{vector.element.intrinsic_name}"
        return self.call(f"llvm.{name}.{suffix}", result or vector, *args)

    def reduce(self, name: str, value: Any) -> Any:
        """Combine all lanes into a scalar by the named operation, such as "add"."""
        return self.generic(f"vector.reduce.{name}", value, result=value.type.element)

    def gather(self, pointer: Any, indices: Any, result: Any) -> Any:
        """Load each lane from its own index. LLVM splits this up where that is quicker."""
        count = result.count
        alignment = I32(self.context.get_abi_sizeof(result.element))
        offsets = self.ir.sext(indices, ir.VectorType(ir.IntType(64), count))
        pointers = self.ir.gep(pointer, [offsets], source_etype=result.element)
        # llvmlite does not know that a vector of offsets gives a vector of pointers.
        pointers.type = ir.VectorType(pointer.type, count)
        name = f"llvm.masked.gather.v{count}{result.element.intrinsic_name}.v{count}p0"
        all_lanes = ir.VectorType(ir.IntType(1), count)([1] * count)
        return self.call(name, result, pointers, alignment, all_lanes, result(ir.Undefined))

    def shuffle(self, low: Any, high: Any, lanes: Any) -> Any:
        """Select these constant `lanes` from the concatenation of two vectors."""
        lanes = list(lanes)
        return self.ir.shuffle_vector(low, high, ir.VectorType(I32, len(lanes))(lanes))

    def spread(self, value: Any, source: Any, vector: Vector) -> Any:
        """Broadcast `value`, of Numba type `source`, to a `vector`, unless it is one already."""
        if isinstance(source, Vector):
            return value
        scalar = self.context.cast(self.ir, value, source, vector.dtype)
        first = self.ir.insert_element(self.type(vector)(ir.Undefined), scalar, I32(0))
        return self.shuffle(first, first, [0] * vector.count)

    def pair_sums(self, value: Any) -> Any:
        """Add each two neighbouring unsigned lanes into one of twice the width."""
        bits = value.type.element.width
        wide = ir.VectorType(ir.IntType(2 * bits), value.type.count // 2)
        if LEVEL == "neon" and bits * value.type.count == 128:
            # With the addition that follows, this becomes one instruction, UADALP.
            name = f"llvm.aarch64.neon.uaddlp.v{wide.count}i{2 * bits}.v{value.type.count}i{bits}"
            return self.call(name, wide, value)
        pairs = self.ir.bitcast(value, wide)
        low = self.ir.and_(pairs, wide([(1 << bits) - 1] * wide.count))
        return self.ir.add(low, self.ir.lshr(pairs, wide([bits] * wide.count)))

    def distance(self, a: Any, b: Any) -> Any:
        """Return the absolute difference of unsigned lanes."""
        return self.ir.sub(self.generic("umax", a, b), self.generic("umin", a, b))


def primitive(define: Callable[..., Any]) -> Any:
    """Make a function that compiled code can call, and that emits LLVM IR in place of the call.

    `define` takes the arguments' Numba types. It returns the result's type, and a function
    `emit(e, *values)` that takes an `Emitter` and the arguments' LLVM values.
    """

    def typer(context: Any, *args: Any) -> Any:
        result, emit = define(*args)

        def codegen(context: Any, builder: Any, _: Any, values: Any) -> Any:
            arguments = cgutils.unpack_tuple(builder, values[0])  # Numba passes `*args` as one
            value = emit(Emitter(context, builder), *arguments)
            return context.get_dummy_value() if result is types.none else value

        return result(types.StarArgTuple.from_types(args)), codegen

    typer.__name__ = define.__name__
    return intrinsic(prefer_literal=True)(typer)


def method(kind: type, name: str) -> Callable[[Callable[..., Any]], None]:
    """Like `primitive`, but make the method `value.name(...)` for values of the type `kind`."""
    key = f"torchfruc.{kind.__name__}.{name}"

    def register(define: Callable[..., Any]) -> None:
        @bound_function(key)
        def resolve(template: Any, this: Any, args: Any, keywords: Any) -> Any:
            result, _ = define(this, *args)
            return result(*args)  # calling a Numba type makes a signature

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            _, emit = define(*signature.args)
            return emit(Emitter(context, builder), *values)

        infer_getattr(type(name, (AttributeTemplate,), {"key": kind, f"resolve_{name}": resolve}))
        lower_builtin(key, kind, types.VarArg(types.Any))(lower)

    return register


def lane_kind(dtype: Any) -> str:
    """Return "f", "s" or "u" for a float, a signed or an unsigned type, as LLVM spells them."""
    if isinstance(dtype, types.Float):
        return "f"
    return "s" if dtype.signed else "u"


# Operators

_COMPARISONS = {
    operator.lt: "<",
    operator.le: "<=",
    operator.gt: ">",
    operator.ge: ">=",
    operator.eq: "==",
    operator.ne: "!=",
}
_INSTRUCTIONS = {  # for float, signed and unsigned lanes
    operator.add: ("fadd", "add", "add"),
    operator.sub: ("fsub", "sub", "sub"),
    operator.mul: ("fmul", "mul", "mul"),
    operator.truediv: ("fdiv", "", ""),
    operator.lshift: ("", "shl", "shl"),
    operator.rshift: ("", "ashr", "lshr"),
}


def _compare(e: Emitter, symbol: str, kind: str, a: Any, b: Any) -> Any:
    method = {"f": e.ir.fcmp_ordered, "s": e.ir.icmp_signed, "u": e.ir.icmp_unsigned}[kind]
    return method(symbol, a, b)


def _apply(e: Emitter, function: Any, dtype: Any, a: Any, b: Any) -> Any:
    if function in (operator.and_, operator.or_):
        return getattr(e.ir, function.__name__)(a, b)
    kind = lane_kind(dtype)
    if function in _COMPARISONS:
        return _compare(e, _COMPARISONS[function], kind, a, b)
    if function in (min, max):
        return e.ir.select(_compare(e, "<" if function is min else ">", kind, a, b), a, b)
    return getattr(e.ir, _INSTRUCTIONS[function]["fsu".index(kind)])(a, b)


def _define_operator(name: Any, function: Any) -> None:
    """Make the operator `name` apply `function` to a vector and a vector or a scalar."""

    def typer(a: Any, b: Any) -> Any:
        if isinstance(a, Vector) and (a == b or isinstance(b, types.Number)):
            return Vector(types.boolean, a.count) if function in _COMPARISONS else a
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        e = Emitter(context, builder)
        a, b = signature.args
        return _apply(e, function, a.dtype, values[0], e.spread(values[1], b, a))

    type_callable(name)(lambda context: typer)
    lower_builtin(name, Vector, Vector)(lower)
    lower_builtin(name, Vector, types.Number)(lower)


for _function in (*_INSTRUCTIONS, *_COMPARISONS, operator.and_, operator.or_, min, max):
    _define_operator(_function, _function)
_define_operator(operator.iadd, operator.add)


def _define_unary(function: Any, emit: Callable[[Emitter, bool, Any], Any]) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        is_float = lane_kind(signature.return_type.dtype) == "f"
        return emit(Emitter(context, builder), is_float, values[0])

    type_callable(function)(lambda context: lambda x: x if isinstance(x, Vector) else None)
    lower_builtin(function, Vector)(lower)


def _absolute(e: Emitter, is_float: bool, value: Any) -> Any:
    return e.generic("fabs", value) if is_float else e.generic("abs", value, ir.IntType(1)(0))


_define_unary(abs, _absolute)
_define_unary(operator.neg, lambda e, is_float, x: e.ir.fneg(x) if is_float else e.ir.neg(x))


def _define_pointer_step(function: Any) -> None:
    """Define `pointer + count` or `pointer - count`."""

    def typer(pointer: Any, count: Any) -> Any:
        steps = isinstance(pointer, types.CPointer) and isinstance(count, types.Integer)
        return pointer if steps else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count = context.cast(builder, values[1], signature.args[1], types.intp)
        return builder.gep(values[0], [count if function is operator.add else builder.neg(count)])

    type_callable(function)(lambda context: typer)
    lower_builtin(function, types.CPointer, types.Integer)(lower)


_define_pointer_step(operator.add)
_define_pointer_step(operator.sub)
