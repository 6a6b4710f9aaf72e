"""Vectors of floats as types in numba kernels, and one of 16 float32 lanes for max-sum.

Each operation emits LLVM vector instructions, which LLVM fits to the processor at hand
(AVX-512, AVX2, NEON). A kernel written with them reads like scalar code, keeps its running values
in registers, and does not depend on the auto-vectoriser. A float stands for copies of itself
wherever a vector is taken. Every lane rounds as scalar arithmetic does.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 16
"""More than a register holds, so that the processor has work while one part waits for a result."""

INT32 = ir.IntType(32)

Emitter = Callable[..., Any]
_OPERATORS = {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul"}

Vector = Any
"""Exists only inside compiled code."""

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)


class Memory(NamedTuple):
    """An array, as an operation gets it."""

    data: Any
    element: Any


class VectorType(types.Type):
    def __init__(self, lane: Any) -> None:
        super().__init__(f"{lane}x{WIDTH}")
        self.lane = lane

    def operation(self, result: Any) -> Callable[[Emitter], Emitter]:
        """Make `emit(builder, *operands)` callable from kernels as `emit(*operands)`."""

        def register(emit: Emitter) -> Emitter:
            type_callable(emit)(lambda context: lambda a=None, b=None, c=None, d=None: result)
            lower_builtin(emit, types.VarArg(types.Any))(self._lowering(emit))
            return emit

        return register

    def define_operator(self, symbol: Callable[..., Any], instruction: str) -> None:
        type_callable(symbol)(lambda context: lambda a, b: self if self in (a, b) else None)
        lower = self._lowering(lambda builder, a, b: getattr(builder, instruction)(a, b))
        for operands in (self, self), (self, types.Float), (types.Float, self):
            lower_builtin(symbol, *operands)(lower)

    def _lowering(self, emit: Emitter) -> Callable[..., Any]:
        """Hand `emit` each array as `Memory`, each integer as int64 and each float as a vector."""

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def operand(kind: Any, value: Any) -> Any:
                if isinstance(kind, types.Array):
                    assert kind.layout == "C", "vectors need contiguous arrays"
                    data = context.make_array(kind)(context, builder, value).data
                    return Memory(data, context.get_data_type(kind.dtype))
                if isinstance(kind, types.Integer):
                    return context.cast(builder, value, kind, types.int64)
                if isinstance(kind, types.Float):
                    return repeat(builder, context.cast(builder, value, kind, self.lane))
                return value

            result = emit(builder, *map(operand, signature.args, values))
            if isinstance(result, tuple):
                return context.make_tuple(builder, signature.return_type, result)
            return context.get_dummy_value() if result is None else result

        return lower


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        lanes = ir.VectorType(manager.lookup(kind.lane).get_value_type(), WIDTH)
        super().__init__(manager, kind, lanes)  # type: ignore[no-untyped-call]


def vector_of(lane: Any) -> VectorType:
    """With +, - and *, which round in every lane as they do for a scalar."""
    kind = VectorType(lane)
    for symbol, instruction in _OPERATORS.items():
        kind.define_operator(symbol, instruction)
    return kind


def shuffle(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(INT32, len(lanes))(list(lanes)))


def repeat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, INT32(0))
    return shuffle(builder, first, first, [0] * WIDTH)


def call(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    """One of LLVM's intrinsics."""
    signature = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(builder.module.declare_intrinsic(name, fnty=signature), operands)


def address(builder: Any, array: Memory, at: Any, width: int = WIDTH) -> Any:
    """Of array[at : at + width]."""
    vector = ir.VectorType(array.element, width)
    return builder.bitcast(builder.gep(array.data, [at]), vector.as_pointer())


def fetch(builder: Any, array: Memory, at: Any, level: int) -> None:
    """Start moving array[at] into that level of the cache. `at` may lie beyond the array."""
    byte = builder.bitcast(builder.gep(array.data, [at]), ir.IntType(8).as_pointer())
    to_read, locality, as_data = INT32(0), INT32(4 - level), INT32(1)
    call(builder, "llvm.prefetch.p0", ir.VoidType(), byte, to_read, locality, as_data)


def in_any_lane(builder: Any, comparison: str, a: Any, b: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered(comparison, a, b), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


_vector = vector_of(types.float32)
_operation = _vector.operation


def _indexed(builder: Any, table: Memory, index: Memory, at: Any) -> list[Any]:
    """The addresses of table[index[at : at + WIDTH]].

    All are computed before any is written to, so that no index has to wait for a store.
    """
    places = [builder.add(at, at.type(lane)) for lane in range(WIDTH)]
    indices = [builder.load(builder.gep(index.data, [place])) for place in places]
    return [builder.gep(table.data, [each]) for each in indices]


@_operation(_vector)
def splat(builder: Any, value: Any) -> Any:
    """`value` in every lane."""
    return value


@_operation(_vector)
def load(builder: Any, array: Any, at: Any) -> Any:
    """array[at : at + WIDTH]"""
    return builder.load(address(builder, array, at), align=4)


@_operation(types.none)
def store(builder: Any, array: Any, at: Any, vector: Any) -> None:
    """array[at : at + WIDTH] = vector"""
    builder.store(vector, address(builder, array, at), align=4)


@_operation(_vector)
def gather(builder: Any, table: Any, index: Any, at: Any) -> Any:
    """table[index[at : at + WIDTH]]"""
    vector = _FLOATS(None)
    for lane, entry in enumerate(_indexed(builder, table, index, at)):
        vector = builder.insert_element(vector, builder.load(entry), INT32(lane))
    return vector


@_operation(types.none)
def scatter(builder: Any, table: Any, index: Any, at: Any, vector: Any) -> None:
    """table[index[at : at + WIDTH]] = vector"""
    for lane, entry in enumerate(_indexed(builder, table, index, at)):
        builder.store(builder.extract_element(vector, INT32(lane)), entry)


@_operation(types.none)
def accumulate(builder: Any, table: Any, index: Any, at: Any, vector: Any) -> None:
    """Truncate each lane to int64 and add it to table[index[at + lane]]."""
    integers = builder.fptosi(vector, ir.VectorType(ir.IntType(64), WIDTH))
    for lane, entry in enumerate(_indexed(builder, table, index, at)):
        term = builder.extract_element(integers, INT32(lane))
        builder.store(builder.add(builder.load(entry), term), entry)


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
    return in_any_lane(builder, ">", a, b)


@_operation(_vector)
def evens(builder: Any, vector: Any) -> Any:
    """The even lanes, twice over."""
    return shuffle(builder, vector, vector, 2 * list(range(0, WIDTH, 2)))


@_operation(_vector)
def odds(builder: Any, vector: Any) -> Any:
    """The odd lanes, twice over."""
    return shuffle(builder, vector, vector, 2 * list(range(1, WIDTH, 2)))


@_operation(types.none)
def prefetch(builder: Any, array: Any, at: Any) -> None:
    """Start moving array[at] into the cache. `at` may lie beyond the array."""
    fetch(builder, array, at, level=2)
