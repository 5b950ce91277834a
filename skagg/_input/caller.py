"""The program that called skagg: warnings point at its line, and its threads queue."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import RLock
from types import FrameType
from weakref import WeakKeyDictionary

_LIBRARIES = ("skagg", "sklearn", "joblib")
# The locks are kept apart from the models, which must stay picklable.
_locks: WeakKeyDictionary = WeakKeyDictionary()
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Hold back skagg's warnings, in this thread alone, and yield their messages."""
    token = _collected.set(messages := list[str]())
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first line of the stack that is outside the libraries."""
    if (messages := _collected.get()) is not None:
        return messages.append(message)
    frame: FrameType | None = sys._getframe(1)
    depth = 2
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def is_being_scored() -> bool:
    """Tell whether one of scikit-learn's scorers made this call."""
    frame: FrameType | None = sys._getframe(1)
    while frame and not frame.f_globals.get("__name__", "").startswith(
        "sklearn.metrics"
    ):
        frame = frame.f_back
    return frame is not None


def lock_of(model: object) -> RLock:
    """Return the lock that a call holds from reading the state to replacing it."""
    return _locks.get(model) or _locks.setdefault(model, RLock())
