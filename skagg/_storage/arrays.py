"""Arrays as bytes. Of columns that often repeat a value, only changes are kept."""

import math
from typing import Any

import numpy as np

from .data import PLAIN_KINDS

_WORTH_TRYING = 4096  # bytes


def to_bytes(array: np.ndarray) -> tuple[dict[str, Any], list[memoryview]]:
    """Its description, and its parts."""
    description: dict[str, Any] = {"dtype": array.dtype.str, "shape": array.shape}
    parts = [np.ascontiguousarray(array).reshape(-1).view(np.uint8)]
    if array.itemsize == 8 and array.nbytes >= _WORTH_TRYING:
        words = parts[0].view(np.uint64).reshape(len(array), -1)
        changes = np.ones(words.shape, bool)
        np.not_equal(words[1:], words[:-1], out=changes[1:])
        if changes.mean() < 0.9:
            description["changes"] = True
            parts = [np.packbits(changes), words[changes].view(np.uint8)]
    return description, [part.data for part in parts]


def size_of(description: dict[str, Any]) -> int:
    return np.dtype(description["dtype"]).itemsize * math.prod(description["shape"])


def from_bytes(description: dict[str, Any], data: memoryview) -> np.ndarray:
    kind, shape = np.dtype(description["dtype"]), description["shape"]
    if kind.kind in PLAIN_KINDS and not description.get("changes"):
        if len(data) == size_of(description):
            return np.frombuffer(data, kind).reshape(shape).copy()
    elif kind.kind in PLAIN_KINDS and kind.itemsize == 8:
        n_bytes = -(-math.prod(shape) // 8)
        bits = np.frombuffer(data[:n_bytes], np.uint8)
        words = np.frombuffer(data[n_bytes:], np.uint64)
        if len(bits) == n_bytes:
            flags = np.unpackbits(bits, count=math.prod(shape))
            changes = flags.view(bool).reshape(shape[0], -1)
            if changes[0].all() and changes.sum() == len(words):
                source = np.zeros(changes.shape, np.min_scalar_type(len(words)))
                source[changes] = np.arange(len(words), dtype=source.dtype)
                np.maximum.accumulate(source, axis=0, out=source)
                return words[source].view(kind).reshape(shape)
    raise ValueError("an array does not match its description")
