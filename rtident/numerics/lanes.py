"""Eight float64 lanes as one value inside numba kernels.

LLVM does not vectorise loops as short as a delay line, so these intrinsics emit vector code directly. It
maps them to whatever the processor has: one AVX-512 register, two AVX2 or four NEON ones.

Only numba's extension interface, `numba.extending`, and llvmlite's IR builder are used.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from rtident.base.block import Floats
from rtident.numerics.jit import inlined

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _LanesType()


def aligned_zeros(rows: int, columns: int) -> Floats:
    """Zeros that begin at a cache line: a vector that straddles two takes twice as long to store."""
    room = np.zeros(rows * columns + WIDTH)
    skip = -room.ctypes.data // room.itemsize % WIDTH
    return room[skip : skip + rows * columns].reshape(rows, columns)


def _typed_intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    compiled: Callable[..., Any] = intrinsic(definition)
    return compiled


def _constant(value: float) -> Any:
    return ir.Constant(_VECTOR, [value] * WIDTH)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), order))


def _call_llvm(builder: Any, name: str, *vectors: Any) -> Any:
    name, module = f"llvm.{name}.v{WIDTH}f64", builder.module
    try:
        function = module.get_global(name)
    except KeyError:
        function = ir.Function(module, ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors)), name)
    return builder.call(function, vectors)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call_llvm(builder, "fmuladd", a, b, c)


def _pointer(builder: Any, address: Any, index: Any) -> Any:
    first = builder.inttoptr(address, ir.DoubleType().as_pointer())
    return builder.bitcast(builder.gep(first, [index]), _VECTOR.as_pointer())


@_typed_intrinsic
def _load(_: Any, address: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(builder, *arguments), align=8, typ=_VECTOR)

    return _LANES(types.uintp, types.intp), emit


@_typed_intrinsic
def _store(_: Any, address: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(builder, *arguments[:2]), align=8)

    return types.none(types.uintp, types.intp, _LANES), emit


@inlined
def load(array: Floats, row: int, column: int) -> Any:
    """array[row, column : column + WIDTH] of a C-ordered float64 array, unchecked."""
    return _load(array.ctypes.data, row * array.shape[1] + column)


@inlined
def store(array: Floats, row: int, column: int, value: Any) -> None:
    _store(array.ctypes.data, row * array.shape[1] + column, value)


@inlined
def load_at(array: Floats, index: int) -> Any:
    """Like `load`, by the index into the flattened array: a row length known at compile time is faster."""
    return _load(array.ctypes.data, index)


@inlined
def store_at(array: Floats, index: int, value: Any) -> None:
    _store(array.ctypes.data, index, value)


@_typed_intrinsic
def broadcast(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_constant(0.0), arguments[0], ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * WIDTH)

    return _LANES(types.float64), emit


@_typed_intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda context, builder, signature, arguments: builder.fadd(*arguments)


@_typed_intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda context, builder, signature, arguments: builder.fmul(*arguments)


@_typed_intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _multiply_add(builder, *arguments)

    return _LANES(_LANES, _LANES, _LANES), emit


@_typed_intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, always in the same order."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        for distance in (4, 2, 1):
            vector = builder.fadd(vector, _shuffle(builder, vector, [i ^ distance for i in range(WIDTH)]))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(_LANES), emit


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Estrin's scheme: the next sample waits for the result, so depth matters more than work."""
    terms = [_constant(value) for value in coefficients]
    while len(terms) > 1:
        pairs = [terms[i : i + 2] for i in range(0, len(terms), 2)]
        terms = [_multiply_add(builder, p[1], x, p[0]) if len(p) == 2 else p[0] for p in pairs]
        x = builder.fmul(x, x)
    return terms[0]


_LN2_HIGH = 0.693145751953125  # few enough bits that k times it is exact
_LN2_LOW = 1.42860682030941723212e-6
_ROUNDER = 1.5 * 2**52 + 1023  # adding it leaves round(x) plus the exponent bias in the low bits


@_typed_intrinsic
def exp(_: Any, value: Any) -> Any:
    """e^x as 2^k e^r with |r| <= ln(2) / 2, to a few ulp. x is clipped to +-700."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x = arguments[0]
        for comparison, bound in ((">", _constant(700.0)), ("<", _constant(-700.0))):
            x = builder.select(builder.fcmp_ordered(comparison, x, bound), bound, x)
        rounded = _multiply_add(builder, x, _constant(1 / math.log(2)), _constant(_ROUNDER))
        k = builder.fsub(rounded, _constant(_ROUNDER))
        r = _multiply_add(builder, k, _constant(-_LN2_HIGH), x)
        r = _multiply_add(builder, k, _constant(-_LN2_LOW), r)
        series = _polynomial(builder, r, [1 / math.factorial(n) for n in range(13)])
        power = builder.shl(builder.bitcast(rounded, _BITS), ir.Constant(_BITS, [52] * WIDTH))
        return builder.fmul(series, builder.bitcast(power, _VECTOR))

    return _LANES(_LANES), emit


@_typed_intrinsic
def _half_angle(_: Any, value: Any) -> Any:
    """Half of pi x, after whole turns are taken off."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        turns = builder.fmul(arguments[0], _constant(0.5))
        return builder.fmul(builder.fsub(turns, _call_llvm(builder, "rint", turns)), _constant(math.pi))

    return _LANES(_LANES), emit


def _series(odd: int) -> Callable[..., Any]:
    """Make an intrinsic that takes x squared, and gives cos(x), or with `odd` sin(x) / x."""
    coefficients = [(-1) ** n / math.factorial(2 * n + odd) for n in range(11)]

    def series(_: Any, square: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _polynomial(builder, arguments[0], coefficients)

        return _LANES(_LANES), emit

    return _typed_intrinsic(series)


_cos, _sinc = _series(0), _series(1)


@inlined
def sin_cos_pi(value: Any) -> tuple[Any, Any]:
    """sin(pi x) and cos(pi x) within 1e-15, from the series for the half angle."""
    half = _half_angle(value)
    square = multiply(half, half)
    cos, sin = _cos(square), multiply(_sinc(square), half)
    minus_sin = multiply(broadcast(-1.0), sin)
    return multiply(add(sin, sin), cos), multiply(add(cos, minus_sin), add(cos, sin))
