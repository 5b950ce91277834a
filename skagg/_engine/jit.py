"""Compile kernels on first use, and cache them on disk."""

import gc
from collections.abc import Callable
from functools import cache, partial
from pickle import UnpicklingError
from threading import RLock
from types import FunctionType
from typing import Any, TypeVar

import numba
from numba import types
from numba.extending import register_jitable

from .fingerprint import fingerprint, generates_code, generators
from .kernel import fields_of
from .view import ENTRY_TYPES, ISSUE, OBSERVE, STALE, STEP, viewer

generates_code()

Function = TypeVar("Function", bound=Callable[..., Any])

# Full fastmath would assume away the NaNs that mark sleepers and missing outcomes.
_FASTMATH = {"reassoc", "contract", "nsz"}
_OPTIONS: dict[str, Any] = {"fastmath": _FASTMATH, "error_model": "numpy"}
_compiling = RLock()


class _Helpers:
    """The functions that kernels may call. Numba is told of them when it compiles."""

    def __init__(self) -> None:
        self.declared: set[Callable] = set()
        self.registered: set[Callable] = set()
        self.short_cut = True

    def register(self) -> None:
        for function in self.declared - self.registered:
            if self.short_cut:
                from . import inline

                inline.register(function, _FASTMATH, lambda: self.short_cut)
            else:
                register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function)
            self.registered.add(function)

    def run(self, job: Callable[[], Any]) -> Any:
        """Compile by the short cut, or else by Numba's public and slower way."""
        try:
            self.register()
            return job()
        except Exception:
            if not self.short_cut:
                raise
        self.short_cut, self.registered = False, set()
        return self.run(job)


_helpers = _Helpers()


def compiled(function: Function) -> Function:
    """Let kernels call this function. It must not allocate."""
    _helpers.declared.add(function)
    return function


def _from_disk(decorator: Callable, function: Callable) -> Any:
    try:
        return decorator(cache=True)(function)
    except (RuntimeError, OSError, EOFError, UnpicklingError):
        # There is no writable cache folder, or its files are damaged.
        return decorator(cache=False)(function)


def _cached(decorator: Callable, function: Any, name: str, extra: str = "") -> Any:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "skagg's rules exist only as compiled code, so they cannot run with "
            "NUMBA_DISABLE_JIT set. Unset it for the processes that use skagg."
        )
    # Numba notices edits to the function's own file only, and would run stale
    # helpers. Naming the function after all its code makes any edit a miss.
    digest = fingerprint(function, _engine(), extra, numba.config.BOUNDSCHECK)
    function = FunctionType(function.__code__, function.__globals__)
    function.__qualname__ = f"{name}_{digest}"
    with _compiling:
        collecting = gc.isenabled()
        gc.disable()  # the compiler's many objects set it off for a tenth of the time
        try:
            return _helpers.run(partial(_from_disk, decorator, function))
        finally:
            if collecting:
                gc.enable()


@cache
def _engine() -> str:
    return fingerprint(*generators)


def routine(*arguments: Any, kernel: Any = None) -> Callable[..., Callable[[], Any]]:
    """Turn a function into a getter of its compiled form, to be called from Python.

    `kernel` is the one whose fields it reads, if any.
    """
    decorator = partial(numba.njit, arguments, nogil=True, **_OPTIONS)
    layout = repr(fields_of(kernel)) if kernel else ""
    return lambda f: cache(lambda: _cached(decorator, f, f.__name__, layout))


def array(dimensions: int, kind: Any = types.float64, written: bool = False) -> Any:
    """The type of a routine's argument. One version serves read-only input too."""
    return types.Array(kind, dimensions, "C", readonly=not written)


@cache
def c_function(function: Callable) -> Any:
    """A function of three floats, compiled for `call_address`."""
    signature = types.float64(types.float64, types.float64, types.float64)
    decorator = partial(numba.cfunc, signature, **_OPTIONS)
    return _cached(decorator, function, function.__qualname__)


# Each kernel gets a copy of `_entry` with its own values for these names.
_view: Any = None
_issue: Any = None
_observe: Any = None
_step: Any = None
_refresh = False


def _entry(
    flags: int, table: Any, state: Any, memory: Any, scratch: Any, y: float, w: float
) -> None:
    self = _view(flags, table, state, memory, scratch)
    if flags & ISSUE or (_refresh and flags & OBSERVE and flags & STALE):
        _issue(self)
    if flags & OBSERVE:
        _observe(self, y, w)
    if flags & STEP:
        _step(self)


@cache
def compiled_kernel(kernel: Any) -> Any:
    names = {
        f"_{n}": compiled(getattr(kernel, n)) for n in ("issue", "observe", "step")
    }
    scope = {**globals(), **names, "_view": viewer(kernel), "_refresh": kernel.refresh}
    bare = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    decorator = partial(numba.njit, types.void(*ENTRY_TYPES), **bare, **_OPTIONS)
    entry = FunctionType(_entry.__code__, scope)
    return _cached(decorator, entry, kernel.__name__, repr(fields_of(kernel)))


@cache
def entry_point(kernel: Any) -> int:
    """The address that goes in a program's table.

    It follows Numba's own calling convention, which carries exceptions to the caller.
    A C function would print them and go on.
    """
    (result,) = compiled_kernel(kernel).overloads.values()
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
