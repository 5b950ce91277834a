"""Give a user's Python function an address that kernels can call."""

import ctypes
import threading
import warnings
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numba
import numpy as np

from .fingerprint import fingerprint

_C_FUNCTION = ctypes.CFUNCTYPE(*[ctypes.c_double] * 4)
# Kept for the life of the process, since programs hold only the addresses.
_made: dict[tuple[int, str, bool], "_Callback"] = {}
_thread = threading.local()


class _Callback(NamedTuple):
    function: Callable  # held so that no other object can take its id
    native: object
    address: int


class RuleError(ValueError):
    """A user's rule has failed, or has returned what no rule may."""


def array_callback(
    function: Callable[..., None], *shapes: tuple[int, ...]
) -> Callable[[], int]:
    """Wrap a function of arrays, which a kernel passes by their addresses.

    The wrapper returns 1 if it failed. The result gives its address and keeps it alive.
    """
    kinds = [ctypes.c_double * int(np.prod(shape)) for shape in shapes]

    def in_python(*addresses: float) -> float:
        if hasattr(_thread, "error"):
            return 1.0
        buffers = (kind.from_address(int(at)) for kind, at in zip(kinds, addresses))
        try:
            function(
                *(np.ctypeslib.as_array(b).reshape(s) for b, s in zip(buffers, shapes))
            )
        except BaseException as error:
            _thread.error = error
            if isinstance(error, Exception) and not isinstance(error, RuleError):
                _thread.error = RuleError(f"The custom rule raised {error!r}.")
                _thread.error.__cause__ = error
        return float(hasattr(_thread, "error"))

    native = _C_FUNCTION(in_python)
    return lambda: ctypes.cast(native, ctypes.c_void_p).value or 0


def raise_loss_error() -> NoReturn:
    """Raise what a user's function raised in this thread, which compiled code hid."""
    cause = vars(_thread).pop("error", None)
    if isinstance(cause, RuleError) or (cause and not isinstance(cause, Exception)):
        raise cause
    what = (
        f"raised {cause!r}" if cause else "failed, or gave a value that is not finite"
    )
    raise ValueError(f"The custom loss or its gradient {what}.") from cause


def derivative_of(
    loss: Callable[[float, float], float],
) -> Callable[[float, float], float]:
    """Return a function that finds the loss's slope in the forecast numerically."""

    def slope(y: float, forecast: float) -> float:
        # The step is small beside the error, so that it crosses no corner at y.
        step = 1e-5 * abs(forecast - y) + 1e-9 * abs(forecast) + 1e-100
        if 0 < forecast < step:  # many losses have no value below 0
            return (loss(y, forecast + step) - loss(y, forecast)) / step
        return (loss(y, forecast + step) - loss(y, forecast - step)) / (2 * step)

    return slope


def callback(function: Callable, differentiate: bool = False) -> int:
    """Return the address of the function, or with `differentiate`, of its slope."""
    # Compiling fixes the globals that it reads, so other values need other code.
    key = (
        id(function),
        fingerprint(getattr(function, "py_func", function)),
        differentiate,
    )
    if key not in _made:
        _made[key] = _Callback(function, *_wrap(function, differentiate))
    return _made[key].address


def _wrap(function: Callable, differentiate: bool) -> tuple[object, int]:
    plain = derivative_of(function) if differentiate else function

    def in_python(y: float, forecast: float, unused: float) -> float:
        if hasattr(_thread, "error"):
            return np.nan
        try:
            return float(plain(np.float64(y), np.float64(forecast)))
        except BaseException as error:
            _thread.error = error
            return np.nan

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            inner = numba.njit(error_model="numpy")(
                getattr(function, "py_func", function)
            )
            if differentiate:
                inner = numba.njit(error_model="numpy")(derivative_of(inner))

            def guarded(y: float, forecast: float, unused: float) -> float:
                try:
                    return np.asarray(inner(y, forecast)).item()
                except Exception:
                    return np.nan

            native = numba.cfunc("float64(float64, float64, float64)")(guarded)
        return native, native.address
    except Exception:  # Numba refuses code with many kinds of error
        slow = _C_FUNCTION(in_python)
        return slow, ctypes.cast(slow, ctypes.c_void_p).value or 0
