"""numba's compiler, but an index never counts from the end, unless it is a constant.

numba would test the sign of every index, which doubles the time of a short loop over edges. With
`NUMBA_BOUNDSCHECK=1`, a negative one raises an IndexError.
"""

from typing import Any

from numba import types
from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NopythonRewrites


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
