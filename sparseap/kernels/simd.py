"""A vector of 16 float32 lanes for numba kernels.

Each operation emits LLVM vector instructions, which LLVM fits to the processor at hand
(AVX-512, AVX2, NEON). A kernel written with them reads like scalar code, keeps its running values
in registers, and does not depend on the auto-vectoriser. Every lane rounds exactly as scalar
float32 arithmetic does. A float32 scalar stands for 16 copies of itself wherever a vector is taken.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 16

Vector = Any
"""Exists only inside compiled code."""

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INT32 = ir.IntType(32)


class _VectorType(types.Type):
    pass


_vector = _VectorType(f"float32x{WIDTH}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)  # type: ignore[no-untyped-call]


def _operation(result: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make `emit(builder, *operands)` callable from kernels as `emit(*operands)`."""

    def register(emit: Callable[..., Any]) -> Callable[..., Any]:
        type_callable(emit)(lambda context: lambda a, b=None, c=None, d=None: result)
        lower_builtin(emit, types.VarArg(types.Any))(_lowering(emit))
        return emit

    return register


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Hand `emit` each array as a pointer, each integer as an index and each float as a vector."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def operand(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Integer):
                return context.cast(builder, value, kind, types.intp)
            if isinstance(kind, types.Float):
                single = context.cast(builder, value, kind, types.float32)
                first = builder.insert_element(_FLOATS(None), single, _INT32(0))
                return _shuffle(builder, first, [0] * WIDTH)
            return value

        result = emit(builder, *map(operand, signature.args, values))
        return context.get_dummy_value() if result is None else result

    return lower


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, WIDTH)(lanes))


def _address(builder: Any, array: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(array, [at]), _FLOATS.as_pointer())


def _indexed(builder: Any, table: Any, index: Any, at: Any) -> list[Any]:
    """The addresses of table[index[at : at + WIDTH]].

    All are computed before any is written to, so that no index has to wait for a store.
    """
    places = [builder.add(at, at.type(lane)) for lane in range(WIDTH)]
    return [builder.gep(table, [builder.load(builder.gep(index, [place]))]) for place in places]


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    def infer(a: Any, b: Any) -> Any:
        return _vector if _vector in (a, b) else None

    type_callable(symbol)(lambda context: infer)
    lower = _lowering(lambda builder, a, b: getattr(builder, instruction)(a, b))
    for operands in (_vector, _vector), (_vector, types.Float), (types.Float, _vector):
        lower_builtin(symbol, *operands)(lower)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


@_operation(_vector)
def splat(builder: Any, value: Any) -> Any:
    """`value` in every lane."""
    return value


@_operation(_vector)
def load(builder: Any, array: Any, at: Any) -> Any:
    """array[at : at + WIDTH]"""
    return builder.load(_address(builder, array, at), align=4)


@_operation(types.none)
def store(builder: Any, array: Any, at: Any, vector: Any) -> None:
    """array[at : at + WIDTH] = vector"""
    builder.store(vector, _address(builder, array, at), align=4)


@_operation(_vector)
def gather(builder: Any, table: Any, index: Any, at: Any) -> Any:
    """table[index[at : at + WIDTH]]"""
    vector = _FLOATS(None)
    for lane, address in enumerate(_indexed(builder, table, index, at)):
        vector = builder.insert_element(vector, builder.load(address), _INT32(lane))
    return vector


@_operation(types.none)
def scatter(builder: Any, table: Any, index: Any, at: Any, vector: Any) -> None:
    """table[index[at : at + WIDTH]] = vector"""
    for lane, address in enumerate(_indexed(builder, table, index, at)):
        builder.store(builder.extract_element(vector, _INT32(lane)), address)


@_operation(types.none)
def accumulate(builder: Any, table: Any, index: Any, at: Any, vector: Any) -> None:
    """Truncate each lane to int64 and add it to table[index[at + lane]]."""
    integers = builder.fptosi(vector, ir.VectorType(ir.IntType(64), WIDTH))
    for lane, address in enumerate(_indexed(builder, table, index, at)):
        term = builder.extract_element(integers, _INT32(lane))
        builder.store(builder.add(builder.load(address), term), address)


@_operation(_vector)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_operation(_vector)
def minimum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_operation(_vector)
def where_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, `otherwise` in the rest."""
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@_operation(types.boolean)
def any_greater(builder: Any, a: Any, b: Any) -> Any:
    """Whether a > b in some lane."""
    mask = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


@_operation(_vector)
def evens(builder: Any, vector: Any) -> Any:
    """The even lanes, twice over."""
    return _shuffle(builder, vector, 2 * list(range(0, WIDTH, 2)))


@_operation(_vector)
def odds(builder: Any, vector: Any) -> Any:
    """The odd lanes, twice over."""
    return _shuffle(builder, vector, 2 * list(range(1, WIDTH, 2)))


@_operation(types.none)
def prefetch(builder: Any, array: Any, at: Any) -> None:
    """Start moving array[at] into the cache. `at` may lie beyond the array."""
    address = builder.bitcast(builder.gep(array, [at]), ir.IntType(8).as_pointer())
    signature = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
    function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=signature)
    builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])  # read, level 2, data
