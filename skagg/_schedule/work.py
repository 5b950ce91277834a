"""How both schedulers divide their work: into slices in time, and shards by series."""

from collections.abc import Iterator, Sequence
from time import perf_counter
from typing import NamedTuple

import numpy as np

from .._engine.tasks import Progress
from .._input.types import Floats, Ints

#: Python sees Ctrl-C only between compiled calls, so each lasts about this many
#: seconds.
_SLICE_SECONDS = 0.1

#: A driver takes an empty array for an input that is not given.
NO_VECTOR, NO_MATRIX, NO_INTEGERS = np.empty(0), np.empty((0, 0)), np.empty(0, np.int64)


class Job(NamedTuple):
    """How one call is run."""

    keep: int | None = 0  # how many last rows' weights are wanted; None for all
    n_jobs: int | None = None
    progress: Progress = None
    is_batch: bool = False  # the rows are one round, with a step for each
    n_states: int = 2  # that are in memory at once: at least the old one and the new
    serves: bool = False  # the outcomes will come by request, so `kept` is wanted


def slices(n: int, size: int, largest: int) -> Iterator[slice]:
    """Cut `range(n)` into slices, each sized by the time that the one before took."""
    start = 0
    while start + size < n:
        began = perf_counter()
        yield slice(start, start + size)
        growth = min(_SLICE_SECONDS / (perf_counter() - began), 4)
        start, size = start + size, 1 + int(min(size * growth, largest))
    yield slice(start, n)


def for_driver(array: np.ndarray | None, rows: slice | Ints, empty: Floats) -> Floats:
    """Return some rows of an input as the contiguous floats that a driver needs."""
    if array is None:
        return empty
    piece = np.ascontiguousarray(array[rows], np.float64)
    return piece if piece.flags.aligned else piece.copy()


class Shard(NamedTuple):
    """A range of series that one task learns, with the positions of their rows."""

    keys: slice
    rows: Ints

    def among_last(self, n_last: int, n_rows: int) -> Ints:
        """Return the places of its rows in an array that covers only the last rows."""
        first = n_rows - n_last
        return self.rows[self.rows >= first] - first


def shards(keys: Ints, n_shards: int) -> list[Shard]:
    """Divide rows by their keys into at most so many shards of about equal size."""
    load = np.cumsum(np.bincount(keys))
    cuts = np.searchsorted(load, len(keys) * np.arange(1, n_shards) / n_shards) + 1
    edges = np.unique([0, *cuts, len(load)]).tolist()
    found = [
        Shard(slice(low, high), np.flatnonzero((keys >= low) & (keys < high)))
        for low, high in zip(edges, edges[1:])
    ]
    return [shard for shard in found if len(shard.rows)]


def gathered(parts: Sequence[Shard], pieces: Sequence[np.ndarray]) -> np.ndarray:
    """Join the shards' results, which may cover only the last rows, in row order."""
    n_rows, n_last = sum(len(part.rows) for part in parts), sum(map(len, pieces))
    whole = np.empty((n_last, *pieces[0].shape[1:]), pieces[0].dtype)
    for part, piece in zip(parts, pieces):
        whole[part.among_last(n_last, n_rows)] = piece
    return whole
