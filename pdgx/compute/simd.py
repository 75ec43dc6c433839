"""A vector of 16 floats for Numba kernels, lowered straight to LLVM vector instructions.

LLVM splits the vector over whatever registers the processor has, so the kernels are portable. Vectors support
+ - * / with each other and with scalars. Offsets count elements from the start of a C-contiguous array and are
not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 16

_INLINE: dict[str, Any] = {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inlined: Any = numba.extending.register_jitable(error_model="numpy", **_INLINE)
"""The decorator of kernels' inner parts. These allocate nothing, so threads need not contend for reference counts.

Unlike `njit`, it compiles a part once for all the constants that it is called with.
"""

intrinsic: Any = numba.extending.intrinsic
"""Typed as anything, since an intrinsic is called without its first parameter."""

_FUSED = ("contract",)
_INT = ir.IntType(32)


def padded(rows: Any, dtype: Any = np.float64) -> np.ndarray:
    """A C-contiguous array of `rows` whose last axis is filled with zeros up to a multiple of WIDTH."""
    rows = np.asarray(rows, dtype)
    if rows.shape[-1] % WIDTH == 0:
        return rows if rows.flags.c_contiguous and rows.flags.writeable else np.array(rows, order="C")
    out = np.zeros((*rows.shape[:-1], rows.shape[-1] + -rows.shape[-1] % WIDTH), dtype)
    out[..., : rows.shape[-1]] = rows
    return out


def aligned(shape: int | tuple[int, ...], dtype: Any, make: Callable[..., np.ndarray] = np.zeros) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    count = math.prod(shape) if isinstance(shape, tuple) else shape
    spare = make(count + WIDTH, dtype)
    return spare[-spare.ctypes.data % 64 // spare.itemsize :][:count].reshape(shape)


class Vector(types.Type):
    """The Numba type of WIDTH floats held in registers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _llvm(vector))


def _llvm(vector: Vector, width: int = WIDTH) -> Any:
    return ir.VectorType(ir.FloatType() if vector.dtype == types.float32 else ir.DoubleType(), width)


def _vector_like(like: Any) -> Vector:
    return Vector(getattr(like.dtype, "underlying_float", like.dtype))


def _constant(kind: Any, value: float) -> Any:
    return ir.Constant(kind, [value] * kind.count)


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(order)), list(order)))


def _call(builder: Any, name: str, value: Any) -> Any:
    bits = 32 if value.type.element == ir.FloatType() else 64
    signature = ir.FunctionType(value.type, [value.type])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f{bits}")
    return builder.call(function, [value])


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    """A scalar or a vector of either precision, as a vector of type `target`."""
    if source == target:
        return value
    if isinstance(source, Vector):
        return (builder.fptrunc if target.dtype == types.float32 else builder.fpext)(value, _llvm(target))
    blank = ir.Constant(_llvm(target), None)
    first = builder.insert_element(blank, context.cast(builder, value, source, target.dtype), _INT(0))
    return _shuffle(builder, first, blank, [0] * WIDTH)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = _constant(x.type, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = builder.fadd(builder.fmul(total, x, flags=_FUSED), _constant(x.type, coefficient), flags=_FUSED)
    return total


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """WIDTH reals from `array`."""
    vector = _vector_like(array)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _llvm(vector)), align=4)

    return vector(array, offset), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector, or WIDTH copies of a scalar, into a real array."""
    vector = _vector_like(array)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        converted = _convert(context, builder, arguments[2], value, vector)
        builder.store(converted, _address(context, builder, signature, arguments, _llvm(vector)), align=4)

    return types.void(array, offset, value), emit


@intrinsic
def load_complex(_: Any, array: Any, offset: Any) -> Any:
    """The real and the imaginary parts of WIDTH complex numbers."""
    vector = _vector_like(array)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = builder.load(_address(context, builder, signature, arguments, _llvm(vector, 2 * WIDTH)), align=4)
        parts = [_shuffle(builder, both, both, range(part, 2 * WIDTH, 2)) for part in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector, 2)(array, offset), emit


def _interleaved(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """The address and the complex numbers, for the arguments (array, offset, real, imaginary)."""
    vector = _vector_like(signature.args[0])
    parts = [_convert(context, builder, arguments[i], signature.args[i], vector) for i in (2, 3)]
    both = _shuffle(builder, parts[0], parts[1], [i // 2 + WIDTH * (i % 2) for i in range(2 * WIDTH)])
    return _address(context, builder, signature, arguments, _llvm(vector, 2 * WIDTH)), both


@intrinsic
def store_complex(_: Any, array: Any, offset: Any, real: Any, imaginary: Any) -> Any:
    """Write WIDTH complex numbers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, both = _interleaved(context, builder, signature, arguments)
        builder.store(both, address, align=4)

    return types.void(array, offset, real, imaginary), emit


@intrinsic
def add_complex(_: Any, array: Any, offset: Any, real: Any, imaginary: Any) -> Any:
    """Add to WIDTH complex numbers in place."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, both = _interleaved(context, builder, signature, arguments)
        builder.store(builder.fadd(builder.load(address, align=4), both), address, align=4)

    return types.void(array, offset, real, imaginary), emit


@intrinsic
def cast(_: Any, value: Any, like: Any) -> Any:
    """A scalar or vector as a vector with the precision of the array or vector `like`."""
    vector = _vector_like(like)
    return vector(value, like), lambda context, builder, _, values: _convert(context, builder, values[0], value, vector)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    """The square root of each element."""
    return x(x), lambda _, builder, __, arguments: _call(builder, "sqrt", arguments[0])


@intrinsic
def total(_: Any, x: Any) -> Any:
    """The sum of the elements."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        value = arguments[0]
        while (half := value.type.count // 2) >= 1:
            low, high = (_shuffle(builder, value, value, range(first, first + half)) for first in (0, half))
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INT(0))

    return x.dtype(x), emit


@intrinsic
def exp(_: Any, x: Any) -> Any:
    """exp(x) to rounding error, for x below overflow. Results too small to matter become zero, not denormal."""
    single = x.dtype == types.float32
    floor, degree, bits, mantissa, bias = (-45.0, 7, 32, 23, 127) if single else (-300.0, 13, 64, 52, 1023)

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        value = arguments[0]
        kind, integers = value.type, ir.VectorType(ir.IntType(bits), WIDTH)
        power = _call(builder, "rint", builder.fmul(value, _constant(kind, 1 / math.log(2))))
        rest = builder.fsub(value, builder.fmul(power, _constant(kind, math.log(2)), flags=_FUSED), flags=_FUSED)
        series = _polynomial(builder, rest, [1 / math.factorial(n) for n in range(degree + 1)])
        # Adding 2**mantissa leaves the biased exponent in the low bits, without a float-to-integer conversion.
        exponent = builder.bitcast(builder.fadd(power, _constant(kind, 2.0**mantissa + bias)), integers)
        scale = builder.bitcast(builder.shl(exponent, _constant(integers, mantissa)), kind)
        negligible = builder.fcmp_ordered("<", value, _constant(kind, floor))
        return builder.select(negligible, _constant(kind, 0.0), builder.fmul(series, scale))

    return x(x), emit


def _half_turn(vector: Vector, odd: int) -> list[float]:
    """The series in x² of cos(π·x), or of sin(π·x) / x, exact to rounding for |x| up to one half."""
    terms = range(7 if vector.dtype == types.float32 else 11)
    return [(-1) ** n * math.pi ** (2 * n + odd) / math.factorial(2 * n + odd) for n in terms]


def _phasor(context: Any, builder: Any, cycles: Any, source: Vector, target: Vector) -> list[Any]:
    x = _convert(context, builder, builder.fsub(cycles, _call(builder, "rint", cycles)), source, target)
    half_cosine, ratio = (_polynomial(builder, builder.fmul(x, x), _half_turn(target, odd)) for odd in (0, 1))
    half_sine = builder.fmul(x, ratio)
    twice = builder.fadd(half_sine, half_sine)
    cosine = builder.fsub(_constant(x.type, 1.0), builder.fmul(twice, half_sine, flags=_FUSED), flags=_FUSED)
    return [cosine, builder.fmul(twice, half_cosine)]


@intrinsic
def phasor(_: Any, cycles: Any, like: Any) -> Any:
    """cos and sin of 2π·cycles in the precision of `like`; whole cycles are removed before precision is lost."""
    vector = _vector_like(like)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = _phasor(context, builder, arguments[0], cycles, vector)
        return context.make_tuple(builder, signature.return_type, both)

    return types.UniTuple(vector, 2)(cycles, like), emit


@intrinsic
def spinor(_: Any, square: Any) -> Any:
    """cos(π·c) and sin(π·c) / c for a turn by c cycles, from c². Up to half a cycle, a short series gives both."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, kind = arguments[0], arguments[0].type
        beyond = builder.bitcast(builder.fcmp_ordered(">", value, _constant(kind, 0.25)), ir.IntType(WIDTH))
        with builder.if_else(builder.icmp_unsigned("!=", beyond, beyond.type(0)), likely=False) as (far, near):
            with far:
                cycles = _call(builder, "sqrt", builder.fadd(value, _constant(kind, 1e-24)))
                cosine, sine = _phasor(context, builder, builder.fmul(cycles, _constant(kind, 0.5)), square, square)
                general, far_block = (cosine, builder.fdiv(sine, cycles)), builder.block
            with near:
                series, near_block = [_polynomial(builder, value, _half_turn(square, p)) for p in (0, 1)], builder.block
        results = [builder.phi(kind), builder.phi(kind)]
        for result, first, second in zip(results, general, series, strict=True):
            result.add_incoming(first, far_block)
            result.add_incoming(second, near_block)
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(square, 2)(square), emit


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    """Lower operators in place. As overloads, each pair of types would be compiled as a function of its own."""

    def result(left: Any, right: Any) -> Vector | None:
        return next((each for each in (left, right) if isinstance(each, Vector)), None)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        values = [_convert(context, builder, *pair, signature.return_type) for pair in pairs]
        return getattr(builder, instruction)(*values, flags=_FUSED)

    for each in operators:
        type_callable(each)(lambda _: result)
        for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(each, *pair)(emit)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
