"""Arrays as bytes. Of columns that often repeat a value, only the changes are kept.

Integers, such as times, more often repeat their step, so for them it is the steps.
"""

import math

import numpy as np
from numba import types

from .._engine.jit import array as argument
from .._engine.jit import routine
from .data import PLAIN_KINDS, Tree

#: An array of fewer bytes is stored as it is, since little could be saved.
_WORTH_TRYING = 4096


_FLAGS, _WORDS = argument(1, types.boolean), argument(1, types.uint64)
_WRITTEN = argument(1, types.uint64, written=True)


@routine(_WORDS, _FLAGS, _WRITTEN)
def _gather(words: np.ndarray, changes: np.ndarray, changed: np.ndarray) -> None:
    """Copy the words that are marked. `changed` has room for one more than those."""
    n = 0
    for i in range(len(words)):
        changed[n] = words[i]
        n += changes[i]


@routine(_WORDS, _FLAGS, types.int64, _WRITTEN)
def _spread(
    changed: np.ndarray, changes: np.ndarray, width: int, words: np.ndarray
) -> None:
    """Undo `_gather`: a word that is not marked repeats the one in the row above."""
    n = 0
    for i in range(len(words)):
        words[i] = changed[n] if changes[i] else words[i - width]
        n += changes[i]


def to_bytes(array: np.ndarray) -> tuple[dict[str, Tree], list[memoryview]]:
    """Return an array's description, and the pieces of its bytes."""
    description: dict[str, Tree] = {"dtype": array.dtype.str, "shape": array.shape}
    parts = [np.ascontiguousarray(array).reshape(-1).view(np.uint8)]
    if array.itemsize == 8 and array.nbytes >= _WORTH_TRYING:
        words = parts[0].view(np.uint64).reshape(len(array), -1)
        if array.dtype.kind == "i":  # unsigned, so that an overflow undoes itself
            words = np.diff(words, axis=0, prepend=np.uint64(0))
        changes = np.ones(words.shape, bool)
        np.not_equal(words[1:], words[:-1], out=changes[1:])
        if (n := np.count_nonzero(changes)) < 0.9 * changes.size:
            description["changes"], changed = True, np.empty(n + 1, np.uint64)
            _gather()(
                np.require(words.ravel(), requirements="A"), changes.ravel(), changed
            )
            parts = [np.packbits(changes), changed[:n].view(np.uint8)]
    return description, [part.data for part in parts]


def size_of(description: dict[str, Tree]) -> int:
    return np.dtype(description["dtype"]).itemsize * math.prod(description["shape"])


def from_bytes(description: dict[str, Tree], data: memoryview) -> np.ndarray:
    kind, shape = np.dtype(description["dtype"]), description["shape"]
    _require(kind.kind in PLAIN_KINDS)
    if not description.get("changes"):
        _require(len(data) == size_of(description))
        return np.frombuffer(data, kind).reshape(shape).copy()
    n_bytes = -(-math.prod(shape) // 8)
    _require(
        kind.itemsize == 8 and len(data) > n_bytes and not (len(data) - n_bytes) % 8
    )
    flags = np.unpackbits(
        np.frombuffer(data[:n_bytes], np.uint8), count=math.prod(shape)
    )
    changes = flags.view(bool).reshape(shape[0], -1)
    changed = np.require(np.frombuffer(data[n_bytes:], np.uint64), requirements="A")
    _require(changes[0].all() and np.count_nonzero(changes) == len(changed))
    words = np.empty(changes.shape, np.uint64)
    _spread()(changed, changes.ravel(), changes.shape[1], words.ravel())
    words = words.cumsum(axis=0) if kind.kind == "i" else words
    return words.view(kind).reshape(shape)


def _require(holds: object) -> None:
    if not holds:
        raise ValueError("an array does not match its description")
