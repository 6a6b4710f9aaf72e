"""How kernels are compiled and kept on disk. This is the one place that sets numba's options.

In a kernel, an index never counts from the end, unless it is a constant.
numba would test the sign of every index, which doubles the time of a short loop over edges. With
`NUMBA_BOUNDSCHECK=1`, a negative one raises an IndexError.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import shutil
import sys
import uuid
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core import event, ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NopythonRewrites
from numba.extending import is_jitted

from sparseap.progress import announce, logger

_PREFIX = f"kernels.{sys.implementation.cache_tag}."
_CHECKSUM_BYTES = hashlib.sha256().digest_size

Function = TypeVar("Function", bound=Callable[..., Any])

_kernels: weakref.WeakSet[Any] = weakref.WeakSet()


class KernelCompiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.add_pass_after(_UnsignedIndices, NopythonRewrites)
        pipeline.finalize()
        return [pipeline]


@register_pass(mutates_CFG=False, analysis_only=False)
class _UnsignedIndices(FunctionPass):
    """numba casts each index to the type in its operation's signature, so only that changes."""

    _name = "sparseap_unsigned_indices"

    def __init__(self) -> None:
        """That of the base class is abstract."""

    def run_pass(self, state: Any) -> bool:
        for operation, signature in list(state.calltypes.items()):
            if _is_indexing(operation) and isinstance(signature.args[0], types.Array):
                array, index, *value = signature.args
                arguments = array, _unsigned(index), *value
                del state.calltypes[operation]  # The table refuses to overwrite.
                state.calltypes[operation] = signature.replace(args=arguments)
        return True


def _is_indexing(operation: Any) -> bool:
    """A constant index makes another kind of operation."""
    return isinstance(operation, ir.SetItem) or getattr(operation, "op", None) == "getitem"


def _unsigned(index: Any) -> Any:
    if isinstance(index, types.Tuple | types.UniTuple):
        return types.BaseTuple.from_types([_unsigned(each) for each in index.types])
    return types.uintp if isinstance(index, types.Integer) else index


# Compiled kernels on disk.
#
# numba's own cache goes by a function's file alone, so it misses a change to a callee in another.
# It also writes its index ahead of the code, so that after a failed write the index names old code,
# and it lets every error through. Here one version of all the sources has one folder, in which each
# compiled signature is a single file with a checksum.
#
# This rests on parts of numba that are not public. Where one is missing, kernels are compiled anew.


class KernelCache:
    """What a numba dispatcher asks for the machine code of one function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        """Raises if there is no writable folder, or no source to go by."""
        from numba.core.caching import CompileResultCacheImpl

        self._numba: Any = CompileResultCacheImpl(function)
        self._name = f"{function.__module__}.{function.__name__}"
        self._sources = Path(inspect.getfile(function)).parent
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


_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "pipeline_class": KernelCompiler,
}


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and keep the machine code on disk where possible.

    Kernels are serial and release the GIL, so the scheduler has the threads. `fastmath` stays off:
    results must not depend on how the compiler orders a sum. An index that is not a constant must
    not be negative.

    It can neither make nor return an array, and so need not count references. Counting them takes
    most of the time of a short function that is given many arrays.

    A change to any module in the function's folder has it compiled again, so all that a kernel
    calls or reads belongs in this folder.
    """
    return _compiled(function, _OPTIONS)


def allocating(function: Function) -> Function:
    """A kernel that makes arrays. numba takes a quarter of a second to compile each way of making
    one, so a small default run needs none of these.
    """
    return _compiled(function, _OPTIONS | {"_nrt": True})


def subkernel(function: Function) -> Function:
    """A kernel that only kernels call. A way in from Python would double its time to compile."""
    return _compiled(function, _OPTIONS | {"no_cpython_wrapper": True})


def inlined(function: Function) -> Function:
    """A subkernel whose text takes the place of each call. So it can return a view."""
    return _compiled(function, _OPTIONS | {"inline": "always"})


def lacks_code(kernel: Any) -> bool:
    """Whether it has yet to be compiled, and will then be kept on disk."""
    folder = kernel.stats.cache_path
    name = f"{kernel.__module__}.{kernel.__name__}.*"
    return bool(folder and not kernel.signatures and not any(Path(folder).glob(name)))


def _compiled(function: Function, options: dict[str, Any]) -> Function:
    compiled = numba.njit(function, **options)
    if is_jitted(compiled):
        _kernels.add(compiled)
        _keep_on_disk(compiled)
        _widen_integers(compiled)
    return cast(Function, compiled)


def _keep_on_disk(dispatcher: Any) -> None:
    with contextlib.suppress(Exception):  # No folder is writable, or numba has changed.
        dispatcher._cache = KernelCache(dispatcher.py_func)


def _widen_integers(dispatcher: Any) -> None:
    """Have other kernels pass integers as int64, or each width and constant would compile anew.

    This only saves time in compiling, so a numba without the method does without it.
    """
    resolve = getattr(dispatcher, "get_call_template", None)
    if resolve is None:
        return

    def widened(kind: Any) -> Any:
        plain = types.unliteral(kind)
        return types.int64 if plain in types.signed_domain else plain

    dispatcher.get_call_template = lambda args, named: resolve(tuple(map(widened, args)), named)


class _Announcer(event.Listener):
    """numba calls this when it compiles anyone's code, and not when it loads from its cache."""

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if dispatcher not in _kernels:  # A helper is compiled into a kernel, and kept with it.
            return
        if dispatcher.stats.cache_path:
            announce("Compiling kernels. They are kept, so later runs start at once.")
        else:
            announce("Compiling kernels. To keep them, set NUMBA_CACHE_DIR to a writable folder.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
