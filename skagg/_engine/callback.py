"""Give a user's Python function of two floats an address that kernels can call."""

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
_made: dict[tuple[int, str], "_Callback"] = {}
_thread = threading.local()


class _Callback(NamedTuple):
    function: Callable  # held so that no other object can take its id
    native: object
    address: int


def raise_loss_error() -> NoReturn:
    """Raise what a user's function raised in this thread, which compiled code hid."""
    cause = vars(_thread).pop("error", None)
    if cause is not None and not isinstance(cause, Exception):
        raise cause
    what = (
        f"raised {cause!r}" if cause else "failed, or gave a value that is not finite"
    )
    raise ValueError(f"The custom loss or its gradient {what}.") from cause


def callback(function: Callable) -> int:
    # Compiling fixes the globals that it reads, so other values need other code.
    key = id(function), fingerprint(getattr(function, "py_func", function))
    if key not in _made:
        _made[key] = _Callback(function, *_wrap(function))
    return _made[key].address


def _wrap(function: Callable) -> tuple[object, int]:
    def in_python(y: float, forecast: float, unused: float) -> float:
        if hasattr(_thread, "error"):
            return np.nan
        try:
            return float(function(np.float64(y), np.float64(forecast)))
        except BaseException as error:
            _thread.error = error
            return np.nan

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            inner = numba.njit(error_model="numpy")(
                getattr(function, "py_func", function)
            )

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
