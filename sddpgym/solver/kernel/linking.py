"""Compiling functions that are only ever linked into others.

numba optimises every function and generates its machine code, together with all that it calls. So a
function ten calls deep is compiled ten times. These are compiled once, as part of an entry point.
"""

from typing import Any

from numba.core import codegen, compiler


def only_linked(*attributes: str) -> Any:
    """A `pipeline_class` for such a function, which also gets some of LLVM's `attributes`.

    With a numba whose libraries are built otherwise, it changes nothing.
    """

    class Library(codegen.JITCodeLibrary):  # type: ignore[misc]
        def _optimize_final_module(self) -> None:
            """Keeps the module for its callers, and leaves nothing to generate code for."""
            self._shared_module = self._final_module.clone()
            for function in self._shared_module.functions:
                if not function.is_declaration and function.linkage.name == "external":
                    function.linkage = "linkonce_odr"
                    for attribute in attributes:
                        function.add_function_attribute(attribute)
            for function in self._final_module.functions:
                if not function.is_declaration:
                    function.linkage = "available_externally"

    class Compiler(compiler.Compiler):  # type: ignore[misc]
        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments)
            library = Library(self.state.targetctx.codegen(), "sddpgym")
            if {"_shared_module", "_final_module"} <= {*vars(library)}:
                library.enable_object_caching()
                self.state.library = library

    return Compiler
