"""Arrays as bytes. Of columns that often repeat a value, only the changes are kept.

Integers, such as times, more often repeat their step, so for them it is the steps.
"""

import math

import numpy as np

from .data import PLAIN_KINDS, Tree

#: An array of fewer bytes is stored as it is, since little could be saved.
_WORTH_TRYING = 4096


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
        if np.count_nonzero(changes) < 0.9 * changes.size:
            description["changes"] = True
            parts = [np.packbits(changes), words[changes].view(np.uint8)]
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
    words = np.frombuffer(data[n_bytes:], np.uint64)
    _require(changes[0].all() and np.count_nonzero(changes) == len(words))
    if changes.shape[1] == 1:  # the same as below, in a third of the time
        words = words.repeat(np.diff(np.flatnonzero(changes), append=len(changes)))
    else:
        source = np.zeros(changes.size, np.min_scalar_type(len(words)))
        source[np.flatnonzero(changes)] = np.arange(len(words), dtype=source.dtype)
        table = source.reshape(changes.shape)
        words = words.take(np.maximum.accumulate(table, axis=0, out=table))
    words = words.cumsum(axis=0) if kind.kind == "i" else words
    return words.view(kind).reshape(shape)


def _require(holds: object) -> None:
    if not holds:
        raise ValueError("an array does not match its description")
