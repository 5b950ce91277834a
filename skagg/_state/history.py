"""The most recent rows as they were issued, and the errors that intervals need."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from .errors import COLUMNS, scored, window_start

_MAX_TAIL, _MAX_BLOCK = 64, 8192


class Block(NamedTuple):
    """Rows issued for one set of experts. After `names`, each entry is per row."""

    names: tuple[str, ...]
    rounds: np.ndarray
    y: np.ndarray
    forecast: np.ndarray
    scale: np.ndarray
    F: np.ndarray
    weights: np.ndarray
    details: np.ndarray
    times: Any
    series: Any
    awake: Any
    weight: Any
    aside: Any
    idle: Any = None
    places: Any = None  # None if each row was a round
    context: Any = None
    stamps: Any = None

    def cut(self, rows: slice) -> "Block":
        parts: dict[str, Any] = {k: a[rows] for k, a in self.columns().items()}
        return self._replace(**parts)

    def columns(self) -> dict[str, np.ndarray]:
        return {k: a for k, a in self._asdict().items() if isinstance(a, np.ndarray)}

    def errors(self) -> np.ndarray:
        return scored(self.rounds, self.places, self, self)


def _joined(blocks: Sequence[Block]) -> tuple[Block, ...]:
    """The same rows in as few blocks as their experts and columns allow."""
    result = []
    for _, group in groupby(blocks, lambda r: (r.names, [a is None for a in r])):
        first, *rest = group
        if rest:
            parts = dict(zip(Block._fields, zip(first, *rest)))
            stacked: Any = {k: np.concatenate(parts[k]) for k in first.columns()}
            first = first._replace(**stacked)
        result.append(first)
    return tuple(result)


class History(NamedTuple):
    """New blocks wait in `tail`, so that adding a row does not copy the others."""

    size: int | None
    delay: int
    blocks: tuple[Block, ...] = ()
    tail: tuple[Block, ...] = ()
    earlier: np.ndarray = np.empty((0, len(COLUMNS)))  # from before the blocks
    follows_row: bool = False  # the intervals' width does; version 1 kept no places

    def add(self, block: Block, size: int | None) -> "History":
        tail, follows_row = (*self.tail, block), self.follows_row
        new = History(size, self.delay, self.blocks, tail, self.earlier, follows_row)
        return new.settled() if len(new.tail) * len(block.y) >= _MAX_TAIL else new

    def skip(self, errors: np.ndarray, next_round: int, size: int | None) -> "History":
        """Drop all rows, then note the errors of later ones that are not kept."""
        earlier = self._trimmed(np.vstack([self.errors(), errors]), next_round)
        return self._replace(size=size, blocks=(), tail=(), earlier=earlier)

    def _trimmed(self, errors: np.ndarray, first_round: float) -> np.ndarray:
        end = int(np.searchsorted(errors[:, 0], first_round - self.delay))
        return errors[window_start(errors[:, 0], end) :].copy()

    def settled(self) -> "History":
        """With no tail, and no more rows than `size`."""
        blocks = [*self.blocks, *_joined(self.tail)]
        while len(blocks) > 1 and len(blocks[-2].y) <= len(blocks[-1].y) < _MAX_BLOCK:
            if len(merged := _joined(blocks[-2:])) > 1:
                break
            blocks[-2:] = merged
        excess = 0 if self.size is None else sum(len(b.y) for b in blocks) - self.size
        if excess <= 0:
            return self._replace(blocks=tuple(blocks), tail=())
        errors, next_round = [self.earlier], blocks[-1].rounds[-1] + 1
        while excess > 0:
            gone = blocks[0].cut(slice(excess))
            left = blocks[0].cut(slice(excess, None))
            errors.append(gone.errors())
            blocks[:1] = [left] if len(left.y) else []
            excess -= len(gone.y)
        first_round = blocks[0].rounds[0] if blocks else next_round
        earlier = self._trimmed(np.vstack(errors), first_round)
        return self._replace(blocks=tuple(blocks), tail=(), earlier=earlier)

    def compact(self) -> "History":
        """The one form of these rows, however they arrived."""
        settled = self.settled()
        return settled._replace(blocks=_joined(settled.blocks))

    def errors(self) -> np.ndarray:
        blocks = (*self.blocks, *_joined(self.tail))
        return np.vstack([self.earlier, *(block.errors() for block in blocks)])
