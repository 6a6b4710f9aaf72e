"""How a vector of floats becomes a type in numba kernels. `simd.py` and `doubles.py` each have one.

Each operation emits LLVM vector instructions, which LLVM fits to the processor at hand
(AVX-512, AVX2, NEON). A kernel written with them reads like scalar code, keeps its running values
in registers, and does not depend on the auto-vectoriser. A float stands for copies of itself
wherever a vector is taken.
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
