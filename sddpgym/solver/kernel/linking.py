"""How the functions that only other kernel functions call are compiled.

numba optimises every function and generates its machine code, together with all that it calls. So a
function ten calls deep is compiled ten times. These are compiled once, as part of an entry point.
"""

from typing import Any

from numba import types
from numba.core import codegen, compiler, compiler_machinery, ir, typed_passes


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _FromTheFront(compiler_machinery.FunctionPass):
    """Takes every index as unsigned. None counts from the end, and testing for that costs 7%."""

    _name = "sddpgym_from_the_front"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for node, call in list(state.calltypes.items()):
            if isinstance(node, ir.SetItem) or getattr(node, "op", None) == "getitem":
                array, index, *value = call.args
                if isinstance(array, types.Array):
                    del state.calltypes[node]
                    state.calltypes[node] = call.replace(args=(array, _unsigned(index), *value))
        return True


def _unsigned(index: Any) -> Any:
    if isinstance(index, types.BaseTuple):
        return types.BaseTuple.from_types([_unsigned(each) for each in index])
    return types.uintp if isinstance(index, types.Integer) else index


def only_linked(*attributes: str) -> Any:
    """A `pipeline_class` for such a function, which also gets some of LLVM's `attributes`."""

    class Library(codegen.JITCodeLibrary):
        def add_ir_module(self, module: Any) -> None:
            for function in module.functions:
                if not (function.is_declaration or function.linkage):
                    for attribute in attributes:
                        function.attributes.add(attribute)
            super().add_ir_module(module)

        def _optimize_final_module(self) -> None:
            """Keeps the module for its callers, and leaves nothing to generate code for."""
            self._shared_module = self._final_module.clone()
            for function in self._shared_module.functions:
                if not function.is_declaration and function.linkage.name == "external":
                    function.linkage = "linkonce_odr"
            for function in self._final_module.functions:
                if not function.is_declaration:
                    function.linkage = "available_externally"

    class Compiler(compiler.CompilerBase):
        def define_pipelines(self) -> list[Any]:
            library = Library(self.state.targetctx.codegen(), "sddpgym")
            # A numba whose libraries are built otherwise keeps its own, and only takes longer.
            if {"_shared_module", "_final_module"} <= set(vars(library)):
                library.enable_object_caching()
                self.state.library = library
            passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
            passes.add_pass_after(_FromTheFront, typed_passes.NopythonRewrites)
            passes.finalize()
            return [passes]

    return Compiler
