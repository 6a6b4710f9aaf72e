"""Values of which each block has one.

The driver and the hosts use the same objects. On a cluster the driver's are empty, and stand for
those of the hosts. The kinds differ in what happens when a block comes to another host:

    View      is computed whenever it is used, so nothing changes
    Cached    is computed again there, on first use
    Mask     is small enough for everyone to have all of it
    State     is lost, for all blocks
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from sparseap.arrays import Array, Bool, Int32, Int64
from sparseap.errors import StateLostError

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Resident:
    """Travels to a host once, and stays there for as long as the driver refers to it."""

    def note_placement(self, blocks: Collection[int]) -> None:
        """The blocks have been placed anew, and this host now has these."""


class PerBlock(ABC, Generic[T_co]):
    @abstractmethod
    def __getitem__(self, block: int) -> T_co: ...

    def field(self, name: str) -> "View[Any]":
        """An attribute of each value. `name` may be dotted."""
        return View(operator.attrgetter(name), self)


class _BlockNumber(PerBlock[int]):
    def __getitem__(self, block: int) -> int:
        return block


BLOCK = _BlockNumber()


class View(PerBlock[T]):
    """A call of `function`. Of the arguments that are `PerBlock`, it gets the block's own."""

    def __init__(self, function: Callable[..., T], *args: Any) -> None:
        self._function = function
        self._args = args

    def __getitem__(self, block: int) -> T:
        args = list(self._args)
        for index, arg in enumerate(args):
            if isinstance(arg, PerBlock):
                args[index] = arg[block]
        return self._function(*args)


class Cached(PerBlock[T], Resident):
    """Its values go to disk if the host of the `runtime` has no room for them."""

    def __init__(self, runtime: Any, recipe: View[T]) -> None:
        self._runtime = runtime
        self._recipe = recipe
        self._values: dict[int, T] = {}

    def __getitem__(self, block: int) -> T:
        if block not in self._values:
            self._values[block] = self._runtime.pager.keep(self._recipe[block])
        return self._values[block]

    def forget(self, block: int) -> None:
        self._values.pop(block, None)

    def note_placement(self, blocks: Collection[int]) -> None:
        self._values = {block: value for block, value in self._values.items() if block in blocks}


class State(PerBlock[T], Resident):
    """What a stage has computed. To keep it for a later one, the driver provides an empty one."""

    def __init__(self, values: dict[int, T] | None = None) -> None:
        self._values = values or {}

    def __getitem__(self, block: int) -> T:
        if block not in self._values:
            raise StateLostError(f"the state of block {block} was lost")
        return self._values[block]

    def set(self, other: "State[T]") -> None:
        self._values = other._values

    def clear(self) -> None:
        self._values = {}

    def note_placement(self, blocks: Collection[int]) -> None:
        self.clear()


class Mask(PerBlock[Bool], Resident):
    """A bit for each point, in the graph's order. During a run, the driver holds no more."""

    def __init__(self, boundaries: Int64, packed: Sequence[Array]) -> None:
        """`packed` has what `pack` made of each block's marks."""
        self._boundaries = boundaries
        self.bits = np.zeros(-(-boundaries[-1] // 8), np.uint8)
        for start, share in zip(boundaries[:-1] // 8, packed, strict=True):
            self.bits[start : start + len(share)] |= share
        self.count = int(np.bitwise_count(self.bits).sum())

    @staticmethod
    def pack(marked: Bool, start: int) -> Array:
        return np.packbits(np.append(np.zeros(start % 8, bool), marked), bitorder="little")

    def __getitem__(self, block: int) -> Bool:
        start, stop = self._boundaries[block : block + 2]
        marked = np.unpackbits(self.bits[start // 8 : stop // 8 + 1], bitorder="little")
        return marked[start % 8 :][: stop - start].view(bool)

    def cleared(self) -> "Mask":
        return Mask(self._boundaries, [np.zeros(0, np.uint8)] * (len(self._boundaries) - 1))

    def at(self, positions: Int32) -> Bool:
        marked: Bool = self.bits.take(positions >> 3) >> (positions & 7).astype(np.uint8) & 1 > 0
        return marked

    def places(self, positions: PerBlock[Int32]) -> PerBlock[Int32]:
        """For marked `positions`, how many marked ones come before each."""
        counts = np.bitwise_count(self.bits)
        return View(_places, self.bits, np.cumsum(counts, dtype=np.int32) - counts, positions)


def _places(bits: Array, before_byte: Int32, positions: Int32) -> Int32:
    lower = bits.take(positions >> 3) & (1 << (positions & 7)) - 1
    places: Int32 = before_byte.take(positions >> 3) + np.bitwise_count(lower)
    return places
