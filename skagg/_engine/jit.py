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
from numba.core.dispatcher import Dispatcher
from numba.extending import register_jitable

from .._public import by_class
from . import checksums
from .fingerprint import fingerprint, generates_code, generators
from .kernel import fields_of
from .view import ENTRY_TYPES, ISSUE, OBSERVE, STALE, STEP, viewer

generates_code()

Function = TypeVar("Function", bound=Callable[..., Any])

# Full fastmath would assume away the NaNs that mark sleepers and missing outcomes.
_FASTMATH = {"reassoc", "contract", "nsz"}
_OPTIONS: dict[str, Any] = {"fastmath": _FASTMATH, "error_model": "numpy"}
_compiling = RLock()
_log = logging.getLogger("skagg")


def _warn_of_slow_way(error: Exception) -> None:
    _log.warning(
        "skagg's short way to compile failed under Numba %s (%r), so it takes the "
        "public one. That is slower to compile, and gives the same results.",
        numba.__version__,
        error,
    )


try:
    from . import inline
except Exception as error:  # another Numba may have moved any of its internals
    _warn_of_slow_way(error)
    _has_short_way = False
else:
    _has_short_way = True


class _Helpers:
    """The functions that kernels may call. Numba is told of them when it compiles."""

    def __init__(self) -> None:
        self.declared: set[Callable] = set()
        self.registered: set[Callable] = set()
        self.short_way = _has_short_way

    def run(self, job: Callable[..., object]) -> object:
        """Compile by the short way, or else by Numba's public and slower one."""
        if self.short_way:
            try:
                for function in self.declared - self.registered:
                    inline.register(function, _FASTMATH, lambda: self.short_way)
                    self.registered.add(function)
                with global_compiler_lock, inline.remembering_types():
                    return job(pipeline_class=inline.Lean)
            except Exception as error:
                _warn_of_slow_way(error)
                self.short_way, self.registered = False, set()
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
    _log.warning(
        "skagg is compiling its rules, which takes some seconds, once on each machine. "
        "`python -m skagg compile` does it ahead of time."
    )


class Unit:
    """A function that is compiled on first use. Calling this gives that form."""

    def __init__(
        self, decorator: Callable, source: Callable, name: str, extra: str
    ) -> None:
        self._decorator, self._source = decorator, source
        self._name, self._extra = name, extra
        self.result: object = None

    @cached_property
    def _function(self) -> FunctionType:
        # Numba notices edits to the function's own file only, and would run stale
        # helpers. Naming the function after all its code makes any edit a miss.
        source, checked = self._source, numba.config.BOUNDSCHECK
        digest = fingerprint(source, _engine(), self._extra, checked)
        function = FunctionType(source.__code__, source.__globals__)
        function.__qualname__ = f"{self._name}_{digest}"
        return function

    @cached_property
    def _folder(self) -> Path | None:
        try:
            return Path(numba.njit(cache=True)(self._function).stats.cache_path)
        except (RuntimeError, OSError, AttributeError):
            return None

    def _files(self) -> list[Path]:
        """Return its index and its code in the cache."""
        pattern = f"*{self._function.__qualname__}*.nb[ic]"
        return list(self._folder.glob(pattern)) if self._folder else []

    def is_cached(self) -> bool | None:
        """Tell whether the cache has it intact, or None if there can be no cache."""
        files = self._files()
        is_whole = {file.suffix for file in files} == {".nbi", ".nbc"}
        is_intact = is_whole and all(map(checksums.is_intact, files))
        return is_intact if self._folder else None

    def __call__(self) -> Dispatcher:
        if self.result is None:
            prepare([self])
        return self.result

    def load(self) -> None:
        """Get the compiled form from the cache, or else by compiling it."""
        if self.result is None:
            self.result = _helpers.run(self._from_disk)

    def _from_disk(self, **options: object) -> Dispatcher:
        try:
            checksums.remove_damaged(self._files())
            result = self._decorator(cache=True, **options)(self._function)
        except (RuntimeError, OSError, EOFError, UnpicklingError):
            # There is no writable cache folder, or another process is changing it.
            return self._decorator(cache=False, **options)(self._function)
        checksums.write_checksums(self._files())
        return result


def prepare(units: Iterable[Unit]) -> None:
    """Make them all ready to run, in this process."""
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
            for unit in cached:
                unit.load()
        finally:
            if collecting:
                gc.enable()


#: All those that `routine` has made.
routines: list[Unit] = []


def routine(
    *arguments: types.Type, kernel: type | None = None
) -> Callable[[Callable], Unit]:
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


def array(
    dimensions: int, kind: types.Type = types.float64, written: bool = False
) -> types.Array:
    """Return the type of a routine's argument. It is read-only unless `written`."""
    return types.Array(kind, dimensions, "C", readonly=not written)


@cache
def c_function(function: Callable) -> Unit:
    """Return a function of three floats, compiled for `call_address`."""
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
    flags: int,
    table: types.CPointer,
    state: types.CPointer,
    memory: types.CPointer,
    scratch: types.CPointer,
    y: float,
    w: float,
) -> None:
    self = _view(flags, table, state, memory, scratch)
    if flags & ISSUE or (_refresh and flags & OBSERVE and flags & STALE):
        _issue(self)
    if flags & OBSERVE:
        _observe(self, y, w)
    if flags & STEP:
        _step(self)


@by_class
def kernel_unit(kernel: Any) -> Unit:
    names = {
        f"_{n}": compiled(getattr(kernel, n)) for n in ("issue", "observe", "step")
    }
    scope = {**globals(), **names, "_view": viewer(kernel), "_refresh": kernel.refresh}
    bare = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    decorator = partial(numba.njit, types.void(*ENTRY_TYPES), **bare, **_OPTIONS)
    entry = FunctionType(_entry.__code__, scope)
    return Unit(decorator, entry, kernel.__name__, repr(fields_of(kernel)))


def prepare_kernels(kernels: Iterable[type], *others: Unit) -> None:
    with _compiling:  # or two threads might each make a kernel's unit
        prepare([*others, *map(kernel_unit, kernels)])


@by_class
def entry_point(kernel: type) -> int:
    """The address that goes in a program's table.

    It follows Numba's own calling convention, which carries exceptions to the caller.
    A C function would print them and go on.
    """
    (result,) = kernel_unit(kernel)().overloads.values()
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
