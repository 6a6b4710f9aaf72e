"""Compiled kernels on disk.

numba's own cache goes by a function's file alone, so it misses a change to a callee in another.
It also writes its index ahead of the code, so that after a failed write the index names old code,
and it lets every error through. Here one version of all the sources has one folder, in which
each compiled signature is a single file with a checksum.

This rests on parts of numba that are not public. Where one is missing, kernels are compiled anew.
"""

import functools
import hashlib
import inspect
import os
import pickle
import shutil
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from sparseap.progress import announce, logger

_KERNELS = Path(__file__).parent
_PREFIX = f"kernels.{sys.implementation.cache_tag}."
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache:
    """What a numba dispatcher asks for the machine code of one function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        """Raises if there is no writable folder, or no source to go by."""
        from numba.core.caching import CompileResultCacheImpl

        self._numba: Any = CompileResultCacheImpl(function)
        self._name = f"{function.__module__}.{function.__name__}"
        folder = Path(inspect.getfile(function)).parent
        self._sources = _KERNELS if folder.is_relative_to(_KERNELS) else folder
        self._version = _version_at_import(self._sources)
        self.cache_path = Path(self._numba.locator.get_cache_path(), _PREFIX + self._version)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """None has numba compile the function, and so replace a damaged file."""
        try:
            from numba.core.runtime.nrt import rtsys

            # Machine code needs only this, and not all that numba loads in order to compile.
            rtsys.initialize(context)
            content = self._file(signature, context.codegen()).read_bytes()
            data = content[_CHECKSUM_BYTES:]
            if content[:_CHECKSUM_BYTES] != _checksum(data):
                return None
            return self._numba.rebuild(context, pickle.loads(data))
        except Exception as error:
            logger.debug("%s is not in the cache: %s", self._name, error)
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            # Once the sources have been edited, there is no telling which of them were imported.
            if self._numba.check_cachable(compiled) and _version(self._sources) == self._version:
                self._save(self._file(signature, compiled.codegen), compiled)
        except Exception as error:
            why = getattr(error, "strerror", None) or error
            announce(f"Cannot keep the compiled kernels in {self.cache_path.parent}: {why}")

    def _save(self, file: Path, compiled: Any) -> None:
        from numba.core.serialize import dumps

        if not self.cache_path.exists():
            self._remove_other_versions()
            self.cache_path.mkdir(parents=True, exist_ok=True)
        data = dumps(self._numba.reduce(compiled))
        draft = file.with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            draft.write_bytes(_checksum(data) + data)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)

    def _file(self, signature: Any, codegen: Any) -> Path:
        """One for each set of argument types and each kind of processor, with checks or without."""
        checks = os.environ.get("NUMBA_BOUNDSCHECK")
        key = _checksum(f"{signature} {codegen.magic_tuple()} {checks}".encode())
        return self.cache_path / f"{self._name}.{key.hex()[:16]}.kernel"

    def _remove_other_versions(self) -> None:
        """The folder around them serves this one installation of the kernels."""
        around = self.cache_path.parent
        for folder in set(around.glob(f"{_PREFIX}*")) - {self.cache_path}:
            shutil.rmtree(folder, ignore_errors=True)


def _version(sources: Path) -> str:
    """A hash of all that machine code depends on: numba, and every module in the folder."""
    files = sorted(sources.rglob("[!.]*.py"))
    if not files:
        raise FileNotFoundError(f"{sources} holds no sources")
    digest = hashlib.sha256(numba.__version__.encode())
    for file in files:
        digest.update(_checksum(file.relative_to(sources).as_posix().encode()))
        digest.update(_checksum(file.read_bytes()))
    return digest.hexdigest()[:16]


_version_at_import = functools.cache(_version)


def _checksum(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()
