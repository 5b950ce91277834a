"""The order in which a combiner's forecasts are issued and their outcomes arrive."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._engine.events import ARRIVAL, FORECAST, LAST_ARRIVAL
from ..._input.types import Bools, Ints
from ...rules._parts.by_horizon import horizon_group
from ...rules._shared.base import Sharing
from .forecasts import Pending


def keys_of(rows: Pending, by: Sharing) -> Ints:
    """Return, for each forecast, which row of a rule's state serves it."""
    return rows.series if by == "series" else horizon_group(rows.horizon)


class Events(NamedTuple):
    """Forecasts and arrivals, in the order of their keys and then of time."""

    kinds: np.ndarray
    rows: Ints
    keys: Ints | None  # by row, not by event; None if all rows share one state


class Span:
    """The events of the rounds before `end`: `new` forecasts, and outcomes that arrive.

    In each round the outcomes arrive first, oldest first and shortest horizon first.
    Then the round's rows are forecast. Afterwards, the rows that `is_needed` marks stay
    pending, unless their outcomes have arrived.
    """

    def __init__(
        self,
        old: Pending,
        new: Pending,
        end: int,
        is_needed: Callable[[Pending], Bools],
    ) -> None:
        if old.has_quantiles != new.has_quantiles:
            old, new = old.with_quantiles(), new.with_quantiles()
        self.old, self.new, self.end = old, new, end
        self.old_arrival = old.arrival
        self.old_staying = np.flatnonzero((self.old_arrival >= end) & is_needed(old))
        self.new_staying = np.flatnonzero((new.arrival >= end) & is_needed(new))
        at = np.flatnonzero(self.old_arrival < end)
        keys = old.series[at], -old.cutoff[at], old.time[at], self.old_arrival[at]
        self.arriving = at[np.lexsort(keys)]
        self._last_arrivals: dict[Sharing, Ints] = {}

    def carried(self, column: np.ndarray) -> np.ndarray:
        """Copy a column's old rows that stay pending, with room for the new ones."""
        n = len(self.old_staying)
        result = np.empty((n + len(self.new_staying), *column.shape[1:]), column.dtype)
        # With mode="clip", NumPy writes in place instead of through a buffer.
        column.take(self.old_staying, 0, result[:n], "clip")
        return result

    def last_arrivals(self, by: Sharing) -> Ints:
        """Return, for each key, the place of its last row in `arriving`."""
        if by not in self._last_arrivals:
            keys = keys_of(self.old, by)[self.arriving]
            places = np.full(keys.max(initial=0) + 1, -1)
            np.maximum.at(places, keys, np.arange(len(keys)))
            self._last_arrivals[by] = places
        return self._last_arrivals[by]

    def chunks(self, size: int) -> Iterator["Chunk"]:
        """Cut a single round into chunks of so many rows. Several rounds stay whole.

        One round can be cut anywhere, since none of its new rows has an arrival in it.
        """
        n_old, n = len(self.arriving), len(self.arriving) + self.new.n_rows
        rounds = np.append(self.new.round[:1], self.old_arrival[self.arriving[:1]])
        size = n if (rounds < self.end - 1).any() else size
        for start in range(0, max(n, 1), max(size, 1)):
            stop = min(start + size, n)
            old = slice(min(start, n_old), min(stop, n_old))
            yield Chunk(self, old, slice(max(start - n_old, 0), max(stop - n_old, 0)))


class Chunk:
    """A piece of a span. Its `rows` are old ones that arrive, and then new ones."""

    def __init__(self, span: Span, old: slice, new: slice) -> None:
        self.span = span
        self.old, self.new = old, new  # its parts of `span.arriving` and `span.new`
        self.is_first = not old.start and not new.start
        self.is_last = (old.stop, new.stop) == (len(span.arriving), span.new.n_rows)
        self.more_arrive = old.stop < len(span.arriving)  # in later chunks
        self.arriving = span.arriving[old]
        self.n_old = len(self.arriving)
        low, high = np.searchsorted(span.new_staying, [new.start, new.stop])
        #: Which of its rows stay pending, and their places among all those that do.
        self.staying = self.n_old + span.new_staying[low:high] - new.start
        self.places = slice(len(span.old_staying) + low, len(span.old_staying) + high)
        self._events: dict[Sharing, Events] = {}

    @cached_property
    def rows(self) -> Pending:
        return self.span.old.take(self.arriving).then(self.span.new.take(self.new))

    @cached_property
    def _in_order(self) -> tuple[Ints, Ints]:
        """Each event's moment, which is odd for a forecast, and its row."""
        rows, arrival = self.rows, self.rows.arrival
        due = np.flatnonzero(arrival < self.span.end)
        if len(due) > self.n_old:
            due = due[np.lexsort((rows.series[due], -rows.cutoff[due], rows.time[due]))]
        moments = np.append(2 * arrival[due], 2 * rows.round[self.n_old :] + 1)
        order = np.argsort(moments, kind="stable")
        return moments[order], np.append(due, np.arange(self.n_old, rows.n_rows))[order]

    def events(self, by: Sharing) -> Events:
        """Return the events for a rule whose state is shared in this way."""
        if by in self._events:
            return self._events[by]
        (moments, rows), keys = self._in_order, None
        if by == "all":
            last = (np.diff(moments, append=-1) != 0) & (not self.more_arrive)
        else:
            keys = np.ascontiguousarray(keys_of(self.rows, by), np.int64)
            narrow = keys.astype(np.min_scalar_type(keys.max(initial=0)))
            order = np.argsort(narrow[rows], kind="stable")
            rows, moments = rows[order], moments[order]
            last = np.diff(moments, append=-1) != 0
            last |= np.diff(keys[rows], append=-1) != 0
            if self.more_arrive:
                last &= self.span.last_arrivals(by)[keys[rows]] < self.old.stop
        kinds = np.where(moments % 2, FORECAST, np.where(last, LAST_ARRIVAL, ARRIVAL))
        self._events[by] = Events(kinds.astype(np.int8), rows.astype(np.int64), keys)
        return self._events[by]
