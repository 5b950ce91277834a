"""The most recent rows as they were issued, and the errors that intervals need."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..._input.rows import Rows, match_rows
from ..._input.types import Bools, Floats, Ints
from ..._models.base import Issued
from ..._report.intervals import COLUMNS, groups_of, places, spread_of, window_start

#: New blocks are joined once they hold about so many rows.
_MAX_TAIL = 128
#: Blocks this large are joined no further, so that no call copies the whole history.
_MAX_BLOCK = 8192


def _copy(array: np.ndarray | None, part: slice) -> np.ndarray | None:
    """Copy some rows, since the caller may go on to change its own arrays."""
    return None if array is None else array[part].copy()


class Block(NamedTuple):
    """Rows that were issued for one set of experts. All but `names` is by row."""

    names: tuple[str, ...]
    rounds: Ints
    y: Floats
    forecast: Floats
    F: Floats
    weights: Floats
    offset: Floats
    report: Floats
    set_aside: Bools | None
    screened: Floats | None = None
    times: np.ndarray | None = None
    series: Ints | None = None
    awake: Floats | None = None
    weight: Floats | None = None
    places: Ints | None = None  # None if each row was a round
    context: Floats | None = None
    stamps: Ints | None = None
    fold: Ints | None = None
    issued_in: Ints | None = None  # for a request, the first round that it did not know

    @classmethod
    def of(
        cls,
        names: tuple[str, ...],
        rows: Rows,
        issued: Issued,
        rounds: Ints | None,
        first_round: int,
        part: slice,
    ) -> "Block":
        """Copy part of a call's rows. Their weights are there only for its last ones.

        `rounds` counts from `first_round`, and is None if each row is a round.
        """
        if rounds is None:
            numbers = np.arange(first_round + part.start, first_round + part.stop)
        else:
            numbers = first_round + rounds[part]
        report = issued.report
        if len(report) > len(issued.weights):
            report = report[part].copy()
        return cls(
            names,
            numbers,
            rows.y[part].copy(),
            issued.forecast[part].copy(),
            np.array(rows.F[part], np.float64, order="C"),
            issued.weights,
            issued.offset,
            report,
            _copy(issued.set_aside, part),
            _copy(issued.screened, part),
            _copy(rows.times, part),
            _copy(rows.series, part),
            _copy(rows.awake, part),
            _copy(rows.weight, part),
            None if rounds is None else places(rounds, rows.series, part),
            _copy(rows.given, part),
            _copy(rows.stamps, part),
            _copy(rows.fold, part),
        )

    @property
    def outcome_aside(self) -> Bools | None:
        return None if self.set_aside is None else self.set_aside[:, -1]

    def cut(self, rows: slice | Ints) -> "Block":
        return Block._make(a[rows] if isinstance(a, np.ndarray) else a for a in self)

    def as_in(self, old: "Block") -> "Block":
        """Give the rows that `old` also has, with the same inputs, its results."""
        if old.names != self.names or old.times is None or self.times is None:
            return self
        if old.times[0] > self.times[-1] or old.times[-1] < self.times[0]:
            return self
        source = match_rows(self._keys(), old._keys())
        changed = {}
        for name in "forecast", "weights", "offset", "report", "screened":
            values, issued = getattr(self, name), getattr(old, name)
            if values is not None and issued is not None:
                changed[name] = values = values.copy()
                values[source >= 0] = issued[source[source >= 0]]
        return self._replace(**changed)

    def _keys(self) -> list[tuple]:
        inputs = [a for a in (self.series, self.awake, self.context) if a is not None]
        table = np.nan_to_num(np.column_stack([self.F, *inputs]), nan=np.inf)
        return list(zip(np.asarray(self.times).tolist(), map(bytes, table)))

    def table(self) -> Floats:
        """Return the `COLUMNS` of the rows, with NaN for an outcome set aside."""
        zeros, y = np.zeros(len(self.y)), self.y
        if self.screened is None:
            spread, factor = spread_of(self.F, self.awake, self.forecast), zeros + 1
        else:
            spread, factor, _ = self.screened.T
        y = y if self.set_aside is None else np.where(self.set_aside[:, -1], np.nan, y)
        series = zeros if self.series is None else self.series
        group = zeros if self.places is None else groups_of(self.places)
        return np.c_[self.rounds, series, y, self.forecast, spread, factor, group]

    def errors(self) -> Floats:
        """Return that table for the rows whose outcomes were learnt."""
        table = self.table()
        return table[~np.isnan(table[:, 2] + table[:, 3])]


def _joined(blocks: Sequence[Block]) -> tuple[Block, ...]:
    """Return the same rows in as few blocks as their experts and columns allow."""
    return tuple(
        concatenated(list(alike))
        for _, alike in groupby(blocks, lambda b: (b.names, *map(type, b)))
    )


def concatenated(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    return Block._make(
        np.concatenate(parts) if isinstance(parts[0], np.ndarray) else parts[0]
        for parts in zip(*blocks)
    )


class Piece(NamedTuple):
    """Kept rows that can be learnt again in one call."""

    rows: Rows
    is_batch: bool
    first_round: int
    issued_in: int | None  # None unless they are the rows of one request


class History(NamedTuple):
    """New blocks wait in `tail`, so that adding a row does not copy the others."""

    size: int | None  # the most rows to keep
    delay: int
    blocks: tuple[Block, ...] = ()
    tail: tuple[Block, ...] = ()
    earlier: Floats = np.empty((0, len(COLUMNS)))  # errors from before the blocks

    def add(self, block: Block, size: int | None) -> "History":
        new = History(size, self.delay, self.blocks, (*self.tail, block), self.earlier)
        return new.settled() if len(new.tail) * len(block.y) >= _MAX_TAIL else new

    def skip(self, errors: Floats, next_round: int, size: int | None) -> "History":
        """Drop all rows, and note the errors of later ones that will not be kept."""
        earlier = self._trimmed(np.vstack([self.errors(), errors]), next_round)
        return self._replace(size=size, blocks=(), tail=(), earlier=earlier)

    def _trimmed(self, errors: Floats, first_round: int) -> Floats:
        """Keep only the errors on which intervals from this round on can depend."""
        end = int(np.searchsorted(errors[:, 0], first_round - self.delay))
        return errors[window_start(errors[:, 0], end) :].copy()

    def settled(self) -> "History":
        """Return the history with an empty tail, and no more rows than `size`."""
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
        """Return the one form that these rows have, in whatever calls they came."""
        settled = self.settled()
        return settled._replace(blocks=_joined(settled.blocks))

    def rows_for(
        self, names: tuple[str, ...], by_folds: bool, width: int
    ) -> Iterator["Piece"]:
        """Yield the kept rows as a model of these experts can learn them again.

        A sample has `width` rows. A piece ends wherever a request was answered.
        """
        blocks = self.compact().blocks
        answered = np.unique(column(blocks, "issued_in", -1))
        for k, b in enumerate(blocks):
            rows = Rows(b.F, b.y, b.awake, b.weight, b.times, b.series)
            fold = b.fold if by_folds and not k else None
            rows = rows._replace(given=b.context, stamps=b.stamps, fold=fold)
            rows = rows.with_experts(b.names, names)
            edges = np.flatnonzero(np.diff(b.rounds, prepend=-1, append=-1))
            batches = np.flatnonzero((np.diff(edges) > width) & (b.times is None))
            cuts = np.searchsorted(b.rounds, answered) if b.issued_in is None else edges
            cuts = np.unique(
                np.r_[0, cuts, edges[batches], edges[batches + 1], len(b.y)]
            )
            for start, stop in zip(cuts, cuts[1:]):
                is_batch = b.times is None and b.rounds[start] == b.rounds[stop - 1]
                yield Piece(
                    rows.take(slice(start, stop)),
                    is_batch and stop - start > width,
                    int(b.rounds[start]),
                    None if b.issued_in is None else int(b.issued_in[start]),
                )

    def errors(self) -> Floats:
        blocks = (*self.blocks, *_joined(self.tail))
        return np.vstack([self.earlier, *(block.errors() for block in blocks)])


def issue_rounds(blocks: Sequence[Block]) -> Ints:
    """Return the round at whose start each row was forecast. A request's is earlier."""
    issued_in = column(blocks, "issued_in", -1)
    return np.where(issued_in < 0, column(blocks, "rounds", 0), issued_in)


def column(blocks: Sequence[Block], field: str, fill: float, *shape: int) -> np.ndarray:
    """Join one field of several blocks, with `fill` for a block that lacks it."""
    parts = [np.empty((0, *shape), type(fill))]
    for block in blocks:
        values = getattr(block, field)
        parts.append(
            np.full((len(block.y), *shape), fill) if values is None else values
        )
    return np.concatenate(parts)
