"""Compile helper functions only as far as is needed to inline them.

Numba's `register_jitable` optimises each helper and generates machine code for it,
then does both again in every caller. That is half of the time of a first fit. The
short cut needs Numba's internals, and `jit.py` does without it if they fail.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.cpu import FastMathOptions
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


class _Unfinished(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def register(function: Callable, fastmath: set, in_use: Callable[[], bool]) -> None:
    """Make a function of positional arguments callable from compiled code."""

    @cache
    def translate(arguments: tuple) -> Any:
        flags, target = compiler.Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.forceinline, flags.nrt, flags.error_model = True, False, "numpy"
        flags.fastmath = FastMathOptions(fastmath)
        library = _Unfinished(target.codegen(), function.__qualname__)
        typing = cpu_target.typing_context
        return compiler.compile_extra(
            typing, target, function, arguments, None, flags, {}, library
        )

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple, keywords: dict) -> Any:
            if not in_use():
                return None
            return translate(tuple(map(types.unliteral, arguments))).signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = translate(tuple(signature.args))
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(call)
