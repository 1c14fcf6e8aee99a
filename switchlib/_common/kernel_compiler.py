"""numba's compiler, less the work that these kernels have no use for.

numba optimises each function three times, to find reference counts that cancel, turns it into
machine code, and does all that again in every caller. Most of these kernels are only ever called by
another, and count no references. So each is optimised once, inside the kernel that Python calls.

That takes some of numba's private names. A version that has not been tried compiles as usual.
"""

from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags
from numba.core.typed_passes import NopythonRewrites
from numba.core.untyped_passes import InlineClosureLikes

from switchlib._common import collector_paused

#: These serve comprehensions and arithmetic on whole arrays.
_ALLOCATING_PASSES = InlineClosureLikes, NopythonRewrites


class _LeanCompiler(Compiler):
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        unused = () if self.state.flags.nrt else _ALLOCATING_PASSES
        pipeline.passes = [each for each in pipeline.passes if each[0] not in unused]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        kind = _SubroutineCode if state.flags.no_cpython_wrapper else _EntryPointCode
        state.library = kind(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        state.flags = _QuickFlags(state.flags)
        with collector_paused():
            return super().compile_extra(function)


#: For numba's option ``pipeline_class``.
COMPILER = _LeanCompiler if (0, 62) <= numba.version_info.short <= (0, 68) else Compiler


class _QuickFlags(Flags):
    """Every operator is looked up by these, and numba's own class lists them anew each time."""

    def __hash__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _QuickFlags) and self._values == other._values


class _EntryPointCode(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self.codegen._module_pass_manager()  # noqa: SLF001
        passes.run(self._final_module, builder)


class _SubroutineCode(_EntryPointCode):
    def _optimize_final_module(self) -> None:
        """Keep a copy for callers to link, and leave nothing to make machine code from."""
        self._finalized = True
        self._get_module_for_linking()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
