"""Compile kernels on first use, and cache them on disk."""

import gc
import logging
from collections.abc import Callable, Iterable
from functools import cache, cached_property, partial
from pathlib import Path
from pickle import UnpicklingError
from threading import RLock
from types import FunctionType
from typing import Any, TypeVar

import numba
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from .fingerprint import code_size, fingerprint, generates_code, generators
from .forks import share_out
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

    def run(self, job: Callable[..., Any]) -> Any:
        """Compile by the short cut, or else by Numba's public and slower way."""
        if self.short_cut:
            try:
                from . import inline

                for function in self.declared - self.registered:
                    inline.register(function, _FASTMATH, lambda: self.short_cut)
                    self.registered.add(function)
                with global_compiler_lock, inline.remembering_types():
                    return job(pipeline_class=inline.Lean)
            except Exception:
                self.short_cut, self.registered = False, set()
        for function in self.declared - self.registered:
            register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function)
            self.registered.add(function)
        return job()


_helpers = _Helpers()


def compiled(function: Function) -> Function:
    """Let kernels call this function. It must not allocate."""
    _helpers.declared.add(function)
    return function


@cache
def _engine() -> str:
    return fingerprint(*generators)


@cache
def _announce() -> None:
    logging.getLogger("skagg").warning(
        "skagg is compiling its rules, which takes some seconds, once on each machine. "
        "`python -m skagg compile` does it ahead of time."
    )


class Unit:
    """A function that is compiled on first use. Calling this gives that form."""

    def __init__(self, decorator: Callable, source: Any, name: str, extra: str) -> None:
        self._decorator, self._source = decorator, source
        self._name, self._extra, self.result = name, extra, None

    @cached_property
    def _function(self) -> Any:
        # Numba notices edits to the function's own file only, and would run stale
        # helpers. Naming the function after all its code makes any edit a miss.
        source, checked = self._source, numba.config.BOUNDSCHECK
        digest = fingerprint(source, _engine(), self._extra, checked)
        function = FunctionType(source.__code__, source.__globals__)
        function.__qualname__ = f"{self._name}_{digest}"
        return function

    @property
    def size(self) -> int:
        return code_size(self._source)

    def is_cached(self) -> bool | None:
        """None if there is no folder to cache it in."""
        try:
            folder = Path(numba.njit(cache=True)(self._function).stats.cache_path)
        except (RuntimeError, OSError, AttributeError):
            return None
        return any(folder.glob(f"*{self._function.__qualname__}*.nbc"))

    def __call__(self) -> Any:
        if self.result is None:
            prepare([self])
        return self.result

    def load(self) -> None:
        """From the cache, or else by compiling it."""
        if self.result is None:
            self.result = _helpers.run(self._from_disk)

    def _from_disk(self, **options: Any) -> Any:
        try:
            return self._decorator(cache=True, **options)(self._function)
        except (RuntimeError, OSError, EOFError, UnpicklingError):
            # There is no writable cache folder, or its files are damaged.
            return self._decorator(cache=False, **options)(self._function)


def prepare(units: Iterable[Unit]) -> None:
    """Make them all ready to run, sharing any compiling among the cores."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "skagg's rules exist only as compiled code, so they cannot run with "
            "NUMBA_DISABLE_JIT set. Unset it for the processes that use skagg."
        )
    with _compiling:
        cached = {unit: unit.is_cached() for unit in units if unit.result is None}
        if not all(cached.values()):
            _announce()
        collecting = gc.isenabled()
        gc.disable()  # the compiler's many objects set it off for a tenth of the time
        try:
            missing = [unit for unit, found in cached.items() if found is False]
            share_out([u.load for u in sorted(missing, key=lambda unit: -unit.size)])
            for unit in cached:
                unit.load()
        finally:
            if collecting:
                gc.enable()


#: All those that `routine` has made.
routines: list[Unit] = []


def routine(*arguments: Any, kernel: Any = None) -> Callable[[Callable], Unit]:
    """Turn a function into a getter of its compiled form, to be called from Python.

    `kernel` is the one whose fields it reads, if any.
    """
    decorator = partial(
        numba.njit, arguments, nogil=True, no_cfunc_wrapper=True, **_OPTIONS
    )
    layout = repr(fields_of(kernel)) if kernel else ""

    def declare(function: Callable) -> Unit:
        routines.append(Unit(decorator, function, function.__name__, layout))
        return routines[-1]

    return declare


def array(dimensions: int, kind: Any = types.float64, written: bool = False) -> Any:
    """The type of a routine's argument. One version serves read-only input too."""
    return types.Array(kind, dimensions, "C", readonly=not written)


@cache
def c_function(function: Callable) -> Unit:
    """A function of three floats, compiled for `call_address`."""
    signature = types.float64(types.float64, types.float64, types.float64)
    decorator = partial(numba.cfunc, signature, **_OPTIONS)
    return Unit(decorator, function, function.__qualname__, "")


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
def kernel_unit(kernel: Any) -> Unit:
    names = {
        f"_{n}": compiled(getattr(kernel, n)) for n in ("issue", "observe", "step")
    }
    scope = {**globals(), **names, "_view": viewer(kernel), "_refresh": kernel.refresh}
    bare = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    decorator = partial(numba.njit, types.void(*ENTRY_TYPES), **bare, **_OPTIONS)
    entry = FunctionType(_entry.__code__, scope)
    return Unit(decorator, entry, kernel.__name__, repr(fields_of(kernel)))


def prepare_kernels(kernels: Iterable[Any], *others: Unit) -> None:
    with _compiling:  # or two threads might each make a kernel's unit
        prepare([*others, *map(kernel_unit, kernels)])


@cache
def entry_point(kernel: Any) -> int:
    """The address that goes in a program's table.

    It follows Numba's own calling convention, which carries exceptions to the caller.
    A C function would print them and go on.
    """
    (result,) = kernel_unit(kernel)().overloads.values()
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
