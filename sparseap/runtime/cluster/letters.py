"""How a call travels from the driver to the hosts: pickled, with each `Resident` sent only once."""

import io
import itertools
import pickle
import weakref
from collections.abc import Callable
from typing import Any

from sparseap.runtime.base import Runtime
from sparseap.runtime.per_block import Resident

_RUNTIME = "runtime"
"""Stands for the driver's runtime, whose place each host takes."""


class LetterWriter:
    def __init__(self) -> None:
        self._tokens = weakref.WeakKeyDictionary[Resident, int]()
        self._counter = itertools.count()
        self._sent: set[int] = set()

    def start_over(self) -> None:
        """There may be new hosts, which have nothing."""
        self._sent.clear()

    def write(self, call: Callable[[], Any]) -> bytes:
        stream = io.BytesIO()
        pickler = _Pickler(stream, pickle.HIGHEST_PROTOCOL)
        pickler.describe = self._describe
        pickler.dump(call)
        pickler.dump(set(self._tokens.values()))
        return stream.getvalue()

    def _describe(self, resident: Resident) -> tuple[int, type, dict[str, Any] | None]:
        if resident not in self._tokens:
            self._tokens[resident] = next(self._counter)
        token = self._tokens[resident]
        attributes = None if token in self._sent else vars(resident)
        self._sent.add(token)
        return token, type(resident), attributes


def read_letter(data: bytes, host: Runtime, residents: dict[int, Resident]) -> Callable[[], Any]:
    """The call. `residents` gains those that are new, and loses those that the driver let go."""
    unpickler = _Unpickler(io.BytesIO(data))
    unpickler.host = host
    unpickler.residents = residents
    call: Callable[[], Any] = unpickler.load()
    for token in residents.keys() - unpickler.load():
        del residents[token]
    return call


class _Pickler(pickle.Pickler):
    describe: Callable[[Resident], object]

    def persistent_id(self, value: object) -> object:
        if isinstance(value, Resident):
            return self.describe(value)
        return _RUNTIME if isinstance(value, Runtime) else None


class _Unpickler(pickle.Unpickler):
    host: Runtime
    residents: dict[int, Resident]

    def persistent_load(self, description: Any) -> object:
        if description == _RUNTIME:
            return self.host
        token, kind, attributes = description
        if token not in self.residents:
            self.residents[token] = kind.__new__(kind)
            vars(self.residents[token]).update(attributes)
        return self.residents[token]
