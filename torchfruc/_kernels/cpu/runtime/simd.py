"""The functions on pointers and SIMD vectors that kernels may call. None checks bounds.

Numba has no SIMD type, and LLVM does not vectorise block matching well by itself, so kernels spell
their vectors out. For example, this adds one to 16 bytes of an array::

    row = address(array, y)
    store(row, load(row, 16) + 1)

A vector may have any number of lanes: LLVM splits it over as many registers as it needs. That
number must be a constant. Besides the operators in `vectors`, a vector has the methods `to`,
`bitcast`, `sum`, `min` and `any`, and a pointer has `bitcast`.

Each function below runs at compile time. It takes the *types* of its arguments, and returns the
result's type with a function that emits LLVM IR. That one takes an `Emitter`, `e`, and the
arguments' values. The IR is portable, except where it names an instruction that LLVM would miss.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchfruc._kernels.cpu.runtime.target import LEVEL
from torchfruc._kernels.cpu.runtime.target import REGISTER as REGISTER
from torchfruc._kernels.cpu.runtime.vectors import (
    I32,
    Emitter,
    Vector,
    lane_kind,
    method,
    primitive,
)

# For annotations: these exist only inside compiled code.
Pointer = Any
Lanes = Any

_I64 = ir.IntType(64)

# x86 instructions: PSADBW sums differences of bytes, and PMADD sums products of pairs of lanes.
_HAS_PSAD = LEVEL in ("avx512", "avx2")
_PSAD = {16: "sse2.psad.bw", 32: "avx2.psad.bw", 64: "avx512.psad.bw.512"}  # by bytes
_WORD_PAIRS = {"avx512": "llvm.x86.avx512.pmaddw.d.512", "avx2": "llvm.x86.avx2.pmadd.wd"}
BYTE_PAIRS = {"avx512": "llvm.x86.avx512.pmaddubs.w.512", "avx2": "llvm.x86.avx2.pmadd.ub.sw"}


# Memory


@primitive
def address(array: Any, *index: Any) -> Any:
    """Return a pointer to `array[index]`. Missing indices are 0."""

    def emit(e: Emitter, value: Any, *at: Any) -> Any:
        view = e.context.make_array(array)(e.context, e.ir, value)
        pointer = e.ir.bitcast(view.data, ir.IntType(8).as_pointer())
        strides = cgutils.unpack_tuple(e.ir, view.strides)
        for i, kind, stride in zip(at, index, strides, strict=False):
            step = e.ir.mul(e.context.cast(e.ir, i, kind, types.intp), stride)
            pointer = e.ir.gep(pointer, [step])
        return e.ir.bitcast(pointer, view.data.type)

    return types.CPointer(array.dtype), emit


@method(types.CPointer, "bitcast")
def _retype(pointer: Any, like: Any) -> Any:
    """Return the same address, typed by a NumPy scalar type or like another pointer."""
    result = types.CPointer(like.dtype)
    return result, lambda e, value, _: e.ir.bitcast(value, e.type(result))


@primitive
def load(pointer: Any, count: Any) -> Any:
    """Read `count` elements as a vector, at any alignment."""
    result = Vector(pointer.dtype, count.literal_value)
    return result, lambda e, at, _: e.load(at, result)


@primitive
def load_rows(pointer: Any, pitch: Any, rows: Any, count: Any) -> Any:
    """Read `count` elements from each of `rows` rows, a power of two, as one vector."""
    row = Vector(pointer.dtype, count.literal_value)
    height = rows.literal_value

    def emit(e: Emitter, at: Any, step: Any, *_: Any) -> Any:
        starts = (e.ir.gep(at, [e.ir.mul(step, step.type(y))]) for y in range(height))
        return e.joined([e.load(start, row) for start in starts])

    return Vector(pointer.dtype, height * row.count), emit


@primitive
def pick(pointer: Any, indices: Any) -> Any:
    """Gather: read `pointer[index]` for each lane of the int32 `indices`."""
    result = Vector(pointer.dtype, indices.count)
    return result, lambda e, at, steps: e.gather(at, steps, e.type(result))


@primitive
def permute(vector: Any, indices: Any) -> Any:
    """Return `vector[index]` for each lane of `indices`."""
    result = Vector(vector.dtype, indices.count)

    def emit(e: Emitter, values: Any, at: Any) -> Any:
        parts = [values.type(ir.Undefined)] * (indices.count // vector.count)
        for k in range(indices.count):  # LLVM makes one instruction of each part, if there is one
            part, lane = divmod(k, vector.count)
            value = e.ir.extract_element(values, e.ir.extract_element(at, I32(k)))
            parts[part] = e.ir.insert_element(parts[part], value, I32(lane))
        return e.joined(parts)

    return result, emit


@primitive
def store(pointer: Any, vector: Any) -> Any:
    """Write a vector, at any alignment."""
    if pointer.dtype != vector.dtype:
        raise TypeError(f"cannot store {vector} through {pointer}")

    def emit(e: Emitter, at: Any, value: Any) -> None:
        e.ir.store(value, e.ir.bitcast(at, value.type.as_pointer()), align=1)

    return types.none, emit


@primitive
def copy_row(target: Any, source: Any, width: Any) -> Any:
    """Copy exactly `width` elements between places that do not overlap."""
    size = source.dtype.bitwidth // 8
    return types.none, lambda e, to, start, count: cgutils.raw_memcpy(e.ir, to, start, count, size)


@primitive
def fetch_and_increment(counter: Any) -> Any:
    """Atomically add one to an int64 that threads share, and return what it was."""
    return types.int64, lambda e, at: e.ir.atomic_rmw("add", at, _I64(1), "monotonic")


@primitive
def prefetch(pointer: Any) -> Any:
    """Start to bring a line into the second-level cache. An invalid address does no harm."""
    hints = I32(0), I32(2), I32(1)  # for reading, second level, data
    return types.none, lambda e, at: e.call("llvm.prefetch.p0", ir.VoidType(), at, *hints)


@primitive
def rarely_called() -> Any:
    """Stop LLVM from inlining the routine that calls this into loops that it would slow down."""
    return types.none, lambda e: e.ir.function.attributes.add("noinline")


# Making and rearranging vectors


@primitive
def splat(scalar: Any, count: Any) -> Any:
    """Return a vector of `count` copies of a scalar, in the scalar's own type."""
    result = Vector(types.unliteral(scalar), count.literal_value)
    return result, lambda e, value, _: e.spread(value, scalar, result)


@primitive
def iota(dtype: Any, count: Any) -> Any:
    """Return the vector 0, 1, ..., `count` - 1, as `torch.arange` does."""
    result = Vector(dtype.dtype, count.literal_value)
    return result, lambda e, *_: e.type(result)(list(range(result.count)))


@method(Vector, "to")
def _convert(vector: Any, dtype: Any) -> Any:
    """Convert each lane to another type. Floats are truncated, and must fit."""
    result = Vector(dtype.dtype, vector.count)
    source = lane_kind(vector.dtype)
    target = lane_kind(result.dtype)
    if source == "f":
        name = "bitcast" if target == "f" else "fptosi"
    elif target == "f":
        name = f"{source}itofp"
    elif result.dtype.bitwidth > vector.dtype.bitwidth:
        name = "sext" if source == "s" else "zext"
    else:
        name = "trunc"
    return result, lambda e, value, _: getattr(e.ir, name)(value, e.type(result))


@method(Vector, "bitcast")
def _reinterpret(vector: Any, dtype: Any) -> Any:
    """View the same bits as lanes of another type, as `Tensor.view(dtype)` does."""
    result = Vector(dtype.dtype, vector.count * vector.dtype.bitwidth // dtype.dtype.bitwidth)
    return result, lambda e, value, _: e.ir.bitcast(value, e.type(result))


@primitive
def join(low: Any, high: Any) -> Any:
    """Concatenate two vectors of one type."""
    result = Vector(low.dtype, 2 * low.count)
    return result, lambda e, a, b: e.shuffle(a, b, range(result.count))


@primitive
def halves(vector: Any) -> Any:
    """Split a vector into its first and its second half."""
    half = Vector(vector.dtype, vector.count // 2)

    def emit(e: Emitter, value: Any) -> Any:
        parts = [e.shuffle(value, value, range(k, k + half.count)) for k in (0, half.count)]
        return cgutils.pack_array(e.ir, parts)

    return types.UniTuple(half, 2), emit


@primitive
def slide(low: Any, high: Any, start: Any) -> Any:
    """Return `join(low, high)[start : start + len(low)]`. `start` must be a constant."""
    first = start.literal_value
    return low, lambda e, a, b, _: e.shuffle(a, b, range(first, first + low.count))


# Arithmetic


@primitive
def where(mask: Any, yes: Any, no: Any) -> Any:
    """Choose lane by lane, as `torch.where` does. `no` may be a scalar."""
    return yes, lambda e, m, a, b: e.ir.select(m, a, e.spread(b, no, yes))


@primitive
def bitmask(mask: Any) -> Any:
    """Return the lanes of a comparison as the bits of an integer, with the first lane lowest."""
    bits = ir.IntType(mask.count)
    return types.int64, lambda e, value: e.ir.zext(e.ir.bitcast(value, bits), _I64)


@primitive
def count_bits(bits: Any) -> Any:
    """Return how many bits of an int64 are set."""
    return types.int64, lambda e, value: e.ir.ctpop(value)


@primitive
def lowest_bit(bits: Any) -> Any:
    """Return the position of the lowest set bit of an int64 that is not 0.

    To visit every set bit, clear that one with `bits &= bits - 1` and repeat.
    """
    return types.int64, lambda e, value: e.ir.cttz(value, ir.IntType(1)(1))


@primitive
def fma(a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c, fused where the processor can."""
    return a, lambda e, x, y, z: e.generic("fmuladd", x, e.spread(y, b, a), e.spread(z, c, a))


@primitive
def sqrt(vector: Any) -> Any:
    """Return the square root of each float lane."""
    return vector, lambda e, value: e.generic("sqrt", value)


@primitive
def mix_pairs(samples: Any, factors: Any) -> Any:
    """Multiply two int16 vectors, and add each two neighbouring products into an int32 lane."""
    result = Vector(types.int32, samples.count // 2)

    def emit(e: Emitter, a: Any, b: Any) -> Any:
        if LEVEL in _WORD_PAIRS and 2 * samples.count % REGISTER == 0:
            return e.by_registers(_WORD_PAIRS[LEVEL], e.type(result), a, b)
        wide = e.type(Vector(types.int32, samples.count))
        products = e.ir.mul(e.ir.sext(a, wide), e.ir.sext(b, wide))
        even, odd = (e.shuffle(products, products, range(k, samples.count, 2)) for k in (0, 1))
        return e.ir.add(even, odd)

    return result, emit


@primitive
def average(a: Any, b: Any) -> Any:
    """Return (a + b + 1) >> 1 for bytes, without overflow."""

    def emit(e: Emitter, x: Any, y: Any) -> Any:
        # LLVM usually turns the portable code into PAVGB, but not for the widest vectors.
        if LEVEL == "avx512" and a.count >= 64:
            return e.by_registers("llvm.x86.avx512.pavg.b.512", x.type, x, y)
        wide = e.type(Vector(types.uint16, a.count))
        one = wide([1] * a.count)
        both = e.ir.add(e.ir.add(e.ir.zext(x, wide), e.ir.zext(y, wide)), one)
        return e.ir.trunc(e.ir.lshr(both, one), x.type)

    return a, emit


@primitive
def distance(a: Any, b: Any) -> Any:
    """Return the absolute difference of unsigned lanes."""
    return a, lambda e, x, y: e.distance(x, y)


@primitive
def pair_sums(vector: Any) -> Any:
    """Add each two neighbouring lanes, which are not negative, into one of twice the width."""
    wide = types.Integer.from_bitwidth(2 * vector.dtype.bitwidth, signed=False)
    result = Vector(wide, vector.count // 2)

    def emit(e: Emitter, value: Any) -> Any:
        if LEVEL in BYTE_PAIRS and vector.dtype == types.uint8 and vector.count % REGISTER == 0:
            ones = value.type([1] * vector.count)
            return e.by_registers(BYTE_PAIRS[LEVEL], e.type(result), value, ones)
        return e.pair_sums(value)

    return result, emit


@primitive
def sad(a: Any, b: Any) -> Any:
    """Return partial sums of the absolute differences of bytes, in uint16 lanes.

    Which lane holds what depends on the processor. Up to 32 results may be added without overflow,
    and `by_eights` then finishes the sums.
    """
    result = Vector(types.uint16, a.count // 2)

    def emit(e: Emitter, x: Any, y: Any) -> Any:
        if not _HAS_PSAD:
            return e.pair_sums(e.distance(x, y))
        name = f"llvm.x86.{_PSAD[min(a.count, REGISTER)]}"
        sums = e.by_registers(name, ir.VectorType(_I64, a.count // 8), x, y)
        return e.ir.bitcast(sums, e.type(result))

    return result, emit


@primitive
def by_eights(sads: Any) -> Any:
    """Finish a `sad`: each eight bytes' sum is an even uint32 lane, and the odd lanes are 0."""
    result = Vector(types.uint32, sads.count // 2)

    def emit(e: Emitter, value: Any) -> Any:
        sums = value if _HAS_PSAD else e.pair_sums(e.pair_sums(value))
        return e.ir.bitcast(sums, e.type(result))

    return result, emit


@method(Vector, "min")
def _least(vector: Any) -> Any:
    """Return the smallest of lanes that are not negative."""
    return types.int64, lambda e, value: e.ir.zext(e.reduce("umin", value), _I64)


@method(Vector, "sum")
def _total(vector: Any) -> Any:
    """Return the sum of integer lanes, which must fit one lane."""
    widen = "sext" if vector.dtype.signed else "zext"
    return types.int64, lambda e, value: getattr(e.ir, widen)(e.reduce("add", value), _I64)


@method(Vector, "any")
def _any(mask: Any) -> Any:
    """Return whether a comparison holds in any lane."""
    return types.boolean, lambda e, value: e.reduce("or", value)
