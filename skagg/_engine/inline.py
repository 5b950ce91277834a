"""Compile kernels with only those of Numba's steps that their plain code needs.

Numba's `register_jitable` optimises each helper and generates machine code for it, then
does both again in every caller, and most of its passes look for features that kernels
never use. This short way needs Numba's internals; `jit.py` warns and does without it if
they fail.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

from llvmlite import binding, ir
from numba import types
from numba.core import compiler
from numba.core import typed_passes as typed
from numba.core import untyped_passes as untyped
from numba.core.base import BaseContext
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import PassManager
from numba.core.cpu import FastMathOptions
from numba.core.registry import cpu_target
from numba.core.typing import Signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from .fingerprint import generates_code

generates_code()


class _OptimisedOnce(JITCodeLibrary):
    def _optimize_functions(self, module: ir.Module) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        # Loops are short, so unrolling them costs compile time and gains no speed.
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization = True
        options.loop_interleaving = options.loop_unrolling = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _Unfinished(_OptimisedOnce):
    """A helper, which is optimised only as part of its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Lean(compiler.CompilerBase):
    def define_pipelines(self) -> list[PassManager]:
        state, manager = self.state, PassManager("lean")
        if state.library is None:
            state.library = _OptimisedOnce(state.targetctx.codegen(), "kernel")
            state.library.enable_object_caching()
        steps = [untyped.TranslateByteCode, untyped.FixupArgs, untyped.IRProcessing]
        steps += [untyped.GenericRewrites, typed.NopythonTypeInference]
        if state.flags.nrt:  # this frees what the function allocates
            steps += [typed.IRLegalization]
        for step in *steps, typed.NativeLowering, typed.NoPythonBackend:
            manager.add_pass(step)
        manager.finalize()
        return [manager]


_resolved: dict[tuple, Signature] = {}


@contextmanager
def remembering_types() -> Iterator[None]:
    """Cache the typing of calls, or Numba tries every form of an operator each time."""
    original = types.Function.get_call_type

    def get_call_type(
        self: types.Function, context: BaseContext, arguments: tuple, keywords: dict
    ) -> Signature | None:
        if keywords:
            return original(self, context, arguments, keywords)
        key = self, len(self.templates), tuple(arguments)
        if key not in _resolved:
            _resolved[key] = original(self, context, arguments, keywords)
        return _resolved[key]

    types.Function.get_call_type = get_call_type
    try:
        yield
    finally:
        types.Function.get_call_type = original


def register(function: Callable, fastmath: set, in_use: Callable[[], bool]) -> None:
    """Make a function of positional arguments callable from compiled code."""

    @cache
    def translate(arguments: tuple) -> compiler.CompileResult:
        flags, target = compiler.Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.forceinline, flags.nrt, flags.error_model = True, False, "numpy"
        flags.fastmath = FastMathOptions(fastmath)
        library = _Unfinished(target.codegen(), function.__qualname__)
        typing = cpu_target.typing_context
        return compiler.compile_extra(
            typing, target, function, arguments, None, flags, {}, library, Lean
        )

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple, keywords: dict) -> Signature | None:
            if not in_use():
                return None
            return translate(tuple(map(types.unliteral, arguments))).signature

    def call(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        result = translate(tuple(signature.args))
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(call)
