"""A vector of float64 lanes for numba kernels, with an exponential and a logarithm of its own.

An operation on an array is told where to `stop`, and masks the lanes from there on. So a loop has
no scalar remainder, and a number rounds alike in whichever lane it falls. Nothing is fused,
reordered or left to libm, so it also rounds alike on every processor.
"""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sparseap.kernels.simd import (
    INT32,
    address,
    call,
    fetch,
    in_any_lane,
    repeat,
    shuffle,
    vector_of,
)
from sparseap.kernels.simd import WIDTH as WIDTH

Doubles = Any
"""Exists only inside compiled code."""

_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INDICES = ir.VectorType(INT32, WIDTH)

_LINE = 8
"""The lanes in a line of the cache."""
_AHEAD = 256
"""So many elements ahead, an array is fetched into the cache."""

_MANTISSA_BITS = 52
_BIAS = 1023
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS
"""Adding this rounds a number to an integer, and leaves that in the lowest bits."""
_LN2 = 0.6931471805599453
_HALVED_FROM = -0.881373587019543
"""log(sqrt(2) - 1)"""
_PADE = [1, 1 / 2, 5 / 44, 1 / 66, 1 / 792, 1 / 15840, 1 / 665280]
"""With p this polynomial, p(x) / p(-x) is exp(x) to the last bit for |x| < log(2) / 2."""
_ATANH = [
    2.0,
    0.6666666666658793,
    0.40000000051934326,
    0.28571417182321185,
    0.22223368134796534,
    0.18123751373220393,
    0.16818580884421588,
]
"""2 atanh(x) / x, in x squared, for |x| up to 3 - 2 sqrt(2).

It passes through 7 Chebyshev nodes, stretched to put the first at 0, so small terms have no bias.
"""


_doubles = vector_of(types.float64)
_operation = _doubles.operation


def _floats(value: float) -> Any:
    return _FLOATS([float(value)] * WIDTH)


def _integers(value: int) -> Any:
    return _INTEGERS([value] * WIDTH)


@_operation(types.none)
def always_inline(builder: Any) -> None:
    """Have the kernel that says so become part of its callers, whose vectors stay in registers."""
    builder.function.attributes.add("alwaysinline")


# Memory


def _mask(builder: Any, at: Any, stop: Any) -> Any:
    left = repeat(builder, builder.sub(stop, at))
    return builder.icmp_signed("<", _INTEGERS(list(range(WIDTH))), left)


def _prefetch(builder: Any, array: Any, at: Any) -> None:
    """Left to the processor, masked loads wait for memory. The address may lie beyond the array."""
    for line in range(0, WIDTH, _LINE):
        fetch(builder, array, builder.add(at, at.type(_AHEAD + line)), level=1)


@_operation(_doubles)
def splat(builder: Any, value: Any) -> Any:
    """`value` in every lane."""
    return value


@_operation(_doubles)
def load(builder: Any, array: Any, at: Any, stop: Any, padding: Any = None) -> Any:
    """array[at : at + WIDTH], with `padding`, or else 0, from `stop` on."""
    _prefetch(builder, array, at)
    operands = address(builder, array, at), INT32(8), _mask(builder, at, stop)
    padding = _floats(0) if padding is None else padding
    return call(builder, f"llvm.masked.load.v{WIDTH}f64.p0", _FLOATS, *operands, padding)


@_operation(types.none)
def store(builder: Any, array: Any, at: Any, stop: Any, vector: Any) -> None:
    """array[at : at + WIDTH] = vector, up to `stop`."""
    _prefetch(builder, array, at)
    operands = address(builder, array, at), INT32(8), _mask(builder, at, stop)
    call(builder, f"llvm.masked.store.v{WIDTH}f64.p0", ir.VoidType(), vector, *operands)


@_operation(types.UniTuple(types.uint32, WIDTH))
def load_indices(builder: Any, array: Any, at: Any, stop: Any) -> Any:
    """array[at : at + WIDTH] of an int32 array, with 0 from `stop` on.

    They are read one by one, which is quicker than taking a vector apart. Only the last of a loop
    are copied first, to pad them.
    """
    _prefetch(builder, array, at)
    start = address(builder, array, at)
    padded = cgutils.alloca_once(builder, _INDICES)
    is_last = builder.icmp_signed("<", builder.sub(stop, at), at.type(WIDTH))
    with builder.if_then(is_last, likely=False):
        operands = start, INT32(4), _mask(builder, at, stop), _INDICES(None)
        vector = call(builder, f"llvm.masked.load.v{WIDTH}i32.p0", _INDICES, *operands)
        builder.store(vector, padded)
    first = builder.bitcast(builder.select(is_last, padded, start), INT32.as_pointer())
    return tuple(builder.load(builder.gep(first, [INT32(lane)])) for lane in range(WIDTH))


def _table_rows(builder: Any, table: Any, indices: Any, width: int) -> list[Any]:
    """The address of each indexed row, in a table with `width` numbers to a row."""
    addresses = []
    for lane in range(WIDTH):
        index = builder.zext(builder.extract_value(indices, lane), _INTEGERS.element)
        addresses.append(address(builder, table, builder.mul(index, index.type(width)), width))
    return addresses


def _read_rows(builder: Any, table: Any, indices: Any, width: int) -> Any:
    """Those rows, end to end in one vector."""
    parts = [builder.load(row, align=8) for row in _table_rows(builder, table, indices, width)]
    while len(parts) > 1:
        lanes = range(2 * parts[0].type.count)
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [shuffle(builder, a, b, lanes) for a, b in pairs]
    return parts[0]


@_operation(_doubles)
def gather(builder: Any, table: Any, indices: Any) -> Any:
    """table[indices]"""
    return _read_rows(builder, table, indices, 1)


@_operation(types.UniTuple(_doubles, 2))
def gather_pairs(builder: Any, table: Any, indices: Any) -> Any:
    """table[indices, 0] and table[indices, 1], of a float64 table with two columns."""
    pairs = _read_rows(builder, table, indices, 2)
    return tuple(shuffle(builder, pairs, pairs, range(side, 2 * WIDTH, 2)) for side in (0, 1))


@_operation(types.none)
def add_pairs(builder: Any, table: Any, indices: Any, left: Any, right: Any) -> None:
    """Add whole numbers below 2^31 to the two columns of an int64 table. Indices may repeat."""
    sides = [builder.sext(builder.fptosi(side, _INDICES), _INTEGERS) for side in (left, right)]
    for lane, row in enumerate(_table_rows(builder, table, indices, 2)):
        pair = shuffle(builder, sides[0], sides[1], [lane, WIDTH + lane])
        builder.store(builder.add(builder.load(row, align=8), pair), row, align=8)


# Lane by lane


@_operation(_doubles)
def where_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, `otherwise` in the rest."""
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@_operation(_doubles)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    return where_less(builder, b, a, a, b)


@_operation(_doubles)
def minimum(builder: Any, a: Any, b: Any) -> Any:
    return where_less(builder, a, b, a, b)


@_operation(_doubles)
def magnitude(builder: Any, vector: Any) -> Any:
    return call(builder, f"llvm.fabs.v{WIDTH}f64", _FLOATS, vector)


@_operation(_doubles)
def truncate(builder: Any, vector: Any) -> Any:
    """The whole part of numbers below 2^31."""
    return builder.sitofp(builder.fptosi(vector, _INDICES), _FLOATS)


# Across the lanes


@_operation(types.boolean)
def any_less(builder: Any, a: Any, b: Any) -> Any:
    """Whether a < b in some lane."""
    return in_any_lane(builder, "<", a, b)


@_operation(types.boolean)
def any_at_most(builder: Any, a: Any, b: Any) -> Any:
    """Whether a <= b in some lane."""
    return in_any_lane(builder, "<=", a, b)


def _halves(builder: Any, vector: Any) -> list[Any]:
    half = vector.type.count // 2
    return [shuffle(builder, vector, vector, range(at, at + half)) for at in (0, half)]


@_operation(types.float64)
def sum_lanes(builder: Any, vector: Any) -> Any:
    """Always in the same order."""
    while vector.type.count > 1:
        vector = builder.fadd(*_halves(builder, vector))
    return builder.extract_element(vector, INT32(0))


@_operation(types.UniTuple(types.float64, 2))
def top_two(builder: Any, first: Any, second: Any) -> Any:
    """The two highest numbers of all, from the two highest of each lane."""
    while first.type.count > 1:
        halves = _halves(builder, first)
        first = maximum(builder, *halves)
        second = maximum(builder, *_halves(builder, second))
        second = maximum(builder, second, minimum(builder, *halves))
    return tuple(builder.extract_element(vector, INT32(0)) for vector in (first, second))


# Exponentials and logarithms. Each errs by a few roundings of its argument and of its result.


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    """By Estrin's scheme, in which few operations wait for each other."""
    terms = [_floats(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        unpaired = terms[-1:] if len(terms) % 2 else []
        terms = [builder.fadd(low, builder.fmul(high, x)) for low, high in pairs] + unpaired
        x = builder.fmul(x, x)
    return terms[0]


def _power_of_two(builder: Any, exponent: Any) -> Any:
    """Only the lowest 12 bits of `exponent` count."""
    biased = builder.add(exponent, _integers(_BIAS))
    return builder.bitcast(builder.shl(biased, _integers(_MANTISSA_BITS)), _FLOATS)


def _exp_terms(builder: Any, x: Any) -> tuple[Any, Any, Any]:
    """exp(x) is power * (even + odd) / (even - odd). That takes half the steps of a series."""
    binary = builder.fmul(x, _floats(1 / _LN2))
    rounded = builder.fadd(binary, _floats(_ROUNDER))
    power = _power_of_two(builder, builder.bitcast(rounded, _INTEGERS))
    exponent = builder.fsub(rounded, _floats(_ROUNDER))
    left = builder.fmul(builder.fsub(binary, exponent), _floats(_LN2))
    square = builder.fmul(left, left)
    even = _polynomial(builder, square, _PADE[::2])
    odd = builder.fmul(left, _polynomial(builder, square, _PADE[1::2]))
    return power, even, odd


def _exp_fraction(builder: Any, x: Any) -> tuple[Any, Any]:
    power, even, odd = _exp_terms(builder, x)
    return builder.fmul(power, builder.fadd(even, odd)), builder.fsub(even, odd)


@_operation(_doubles)
def exp(builder: Any, x: Any) -> Any:
    """For |x| up to 700."""
    return builder.fdiv(*_exp_fraction(builder, x))


@_operation(_doubles)
def expm1(builder: Any, x: Any) -> Any:
    """exp(x) - 1, for |x| up to 700."""
    power, even, odd = _exp_terms(builder, x)
    more = builder.fdiv(builder.fadd(odd, odd), builder.fsub(even, odd))
    return builder.fadd(builder.fsub(power, _floats(1)), builder.fmul(power, more))


def _log1p_fraction(builder: Any, numerator: Any, denominator: Any) -> Any:
    """log(1 + numerator / denominator), where that sum lies between the roots of 1/2 and 2."""
    x = builder.fdiv(numerator, builder.fadd(numerator, builder.fadd(denominator, denominator)))
    return builder.fmul(x, _polynomial(builder, builder.fmul(x, x), _ATANH))


def _log_of_sum(builder: Any, x: Any, offset: int) -> Any:
    """Of `x` plus an `offset` of 0 or 1. The sum is 2^k (1 + f), with f near 0.

    The sum itself only chooses k. As f is made from `x`, even a tiny one keeps all its bits.
    """
    raised = builder.fmul(builder.fadd(x, _floats(offset)), _floats(math.sqrt(2)))
    biased = builder.lshr(builder.bitcast(raised, _INTEGERS), _integers(_MANTISSA_BITS))
    inverse = _power_of_two(builder, builder.sub(_integers(_BIAS), biased))
    shift = builder.fsub(inverse, _floats(1)) if offset else _floats(-1)
    f = builder.fadd(builder.fmul(x, inverse), shift)
    rounded = builder.or_(biased, builder.bitcast(_floats(_ROUNDER), _INTEGERS))
    k = builder.fsub(builder.bitcast(rounded, _FLOATS), _floats(_ROUNDER + _BIAS))
    return builder.fadd(builder.fmul(k, _floats(_LN2)), _log1p_fraction(builder, f, _floats(1)))


@_operation(_doubles)
def log(builder: Any, x: Any) -> Any:
    """For x from 1e-300 to 1e300."""
    return _log_of_sum(builder, x, 0)


@_operation(_doubles)
def log1p(builder: Any, x: Any) -> Any:
    """log(1 + x), for x from 0 to 1e300."""
    return _log_of_sum(builder, x, 1)


@_operation(_doubles)
def log1p_exp(builder: Any, x: Any) -> Any:
    """log(1 + exp(x)), for x from -700 to 0. The two share one division."""
    numerator, denominator = _exp_fraction(builder, x)
    # Above the root of 2, the sum is halved: 1 + n / d = 2 (1 + (n - d) / 2d).
    halved = builder.fcmp_ordered(">", x, _floats(_HALVED_FROM))
    numerator = builder.select(halved, builder.fsub(numerator, denominator), numerator)
    denominator = builder.select(halved, builder.fadd(denominator, denominator), denominator)
    near = _log1p_fraction(builder, numerator, denominator)
    return builder.select(halved, builder.fadd(near, _floats(_LN2)), near)
