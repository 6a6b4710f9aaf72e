"""The inner loop of a distance, in vector instructions.

A compiler may not vectorise a sum of floats by itself, as that changes the order of the terms.
Here the order is spelled out, so every processor gives the same bits.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sparseap.arrays import Floats

LANES = 16

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


def _signature(typing_context: Any, x: Any, y: Any, square: Any) -> Any:
    return (types.float64(x, y, square), _emit) if x.layout == y.layout == "C" else None


lane_gap = cast(Callable[[Floats, Floats, bool], float], intrinsic(_signature))
"""The sum of the squared or absolute differences, over whole runs of `LANES` features."""


def _emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    x, y = (context.make_array(signature.args[n])(context, builder, values[n]) for n in (0, 1))
    sums = cgutils.alloca_once_value(builder, _DOUBLES([0] * LANES))
    with cgutils.for_range(builder, builder.udiv(x.nitems, x.nitems.type(LANES))) as loop:
        difference = builder.fsub(*(_load(builder, each.data, loop.index) for each in (x, y)))
        is_negative = builder.fcmp_ordered("<", difference, _DOUBLES([0] * LANES))
        size = builder.select(is_negative, builder.fneg(difference), difference)
        terms = builder.select(values[2], builder.fmul(difference, difference), size)
        builder.store(builder.fadd(builder.load(sums), terms), sums)
    parts = [builder.extract_element(builder.load(sums), ir.IntType(32)(n)) for n in range(LANES)]
    while half := len(parts) // 2:
        parts = [builder.fadd(a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
    return parts[0]


def _load(builder: Any, data: Any, run: Any) -> Any:
    """As doubles."""
    kind = ir.VectorType(data.type.pointee, LANES)
    loaded = builder.load(builder.gep(builder.bitcast(data, kind.as_pointer()), [run]), align=4)
    return loaded if kind == _DOUBLES else builder.fpext(loaded, _DOUBLES)
