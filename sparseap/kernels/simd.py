"""A vector of 16 float32 lanes, for max-sum. Every lane rounds as scalar arithmetic does."""

from typing import Any

from llvmlite import ir
from numba import types

from sparseap.kernels.vectors import INT32, Memory, address, fetch, in_any_lane, shuffle, vector_of
from sparseap.kernels.vectors import WIDTH as WIDTH

Vector = Any
"""Exists only inside compiled code."""

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)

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
