"""Every use of Numba's private API.

These functions only save compile time. If a new Numba breaks one, `compiler` does without it.
"""

import pickle
from typing import Any

import numba


def lean_pipeline() -> Any:
    """Return a `pipeline_class` for helpers, which stops short of machine code.

    Numba would optimise and assemble each helper on its own, and then again inside every caller.
    Leaving that out takes about a quarter off the first call of `quality`.
    """
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import CompilerBase, DefaultPassBuilder
    from numba.core.compiler_machinery import register_pass
    from numba.core.typed_passes import NativeLowering

    class Unfinished(JITCodeLibrary):
        """Holds a helper's LLVM IR for its callers to link, without optimising it."""

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    @register_pass(mutates_CFG=True, analysis_only=False)
    class LowerOnly(NativeLowering):
        """Numba's pass from typed code to LLVM IR, with an `Unfinished` library as its output."""

        _name = "torchfruc_lower_only"

        def run_pass(self, state: Any) -> bool:
            state.library = Unfinished(state.targetctx.codegen(), state.func_id.func_qualname)
            super().run_pass(state)
            # Callers find the code by its entry point, which must be a built-in, and unique.
            state.cr = state.cr._replace(cfunc=object().__sizeof__)
            state.targetctx.insert_user_function(state.cr.cfunc, state.cr.fndesc, [state.library])
            return True

    class Lean(CompilerBase):
        """Numba's usual passes, with `LowerOnly` in place of its lowering."""

        def define_pipelines(self) -> list[Any]:
            self.state.flags.no_compile = True
            manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
            manager.passes = [
                (LowerOnly if step is NativeLowering else step, text)
                for step, text in manager.passes
            ]
            manager.finalize()
            return [manager]

    return Lean


def ignore_constants(dispatcher: Any) -> None:
    """Keep Numba from compiling a copy for each constant passed. LLVM folds constants anyway."""
    template = dispatcher.get_call_template
    unliteral = numba.types.unliteral
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)


def dump(dispatcher: Any, signature: tuple[Any, ...]) -> bytes:
    """Serialise the machine code that `dispatcher` has compiled for `signature`."""
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.serialize import dumps

    with global_compiler_lock:
        return dumps(dispatcher.overloads[signature]._replace(type_annotation="")._reduce())


def restore(dispatcher: Any, data: bytes) -> Any:
    """Return the function that `dump` wrote, ready to call."""
    from numba.core.compiler import CompileResult
    from numba.core.compiler_lock import global_compiler_lock

    with global_compiler_lock:
        dispatcher.targetctx.refresh()
        return CompileResult._rebuild(dispatcher.targetctx, *pickle.loads(data)).entry_point
