"""The order in which a combiner's forecasts are issued and their outcomes arrive."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._engine.events import ARRIVAL, FORECAST, LAST_ARRIVAL
from .forecasts import Forecasts


class Events(NamedTuple):
    """In the order of their keys, and within a key in the order of time."""

    kinds: np.ndarray
    rows: np.ndarray
    keys: np.ndarray  # by row; empty if all rows share one state


class Timetable:
    """The events of some turns: those of `new` rows, and of `waiting` ones that arrive.

    At each turn the outcomes arrive, oldest first and shortest horizon first, and then
    the turn's rows are forecast. Rows with no outcome that fell due before the turn
    `overdue` are dropped; with None, no row is kept waiting.
    """

    def __init__(
        self, waiting: Forecasts, new: Forecasts, end: int, overdue: int | None
    ) -> None:
        def stays(rows: Forecasts, arrival: np.ndarray) -> np.ndarray:
            hopeful = ~np.isnan(rows.y) | (rows.due_turn >= (overdue or 0))
            return (arrival >= end) & hopeful & (overdue is not None)

        self.old, self.new = waiting, new
        self.old_arrival, self.new_arrival = waiting.arrival, new.arrival
        self.staying = np.flatnonzero(stays(waiting, self.old_arrival))
        self.new_waiting = np.flatnonzero(stays(new, self.new_arrival))
        self.end, at = end, np.flatnonzero(self.old_arrival < end)
        keys = waiting.series[at], -waiting.cutoff[at], waiting.time[at]
        self.arriving = at[np.lexsort((*keys, self.old_arrival[at]))]
        self._last_arrivals: dict[str, np.ndarray] = {}

    def carried(self, column: np.ndarray) -> np.ndarray:
        """A column of the rows that wait on, with room for the new ones that will."""
        n = len(self.staying)
        result = np.empty((n + len(self.new_waiting), *column.shape[1:]), column.dtype)
        # With mode="clip", NumPy writes in place instead of through a buffer.
        column.take(self.staying, 0, result[:n], "clip")
        return result

    def waiting(self) -> Forecasts:
        rows = Forecasts._make(None if a is None else self.carried(a) for a in self.old)
        for column, new in zip(rows, self.new):
            if column is not None:
                new.take(self.new_waiting, 0, column[len(self.staying) :], "clip")
        return rows

    def last_arrivals(self, key: str) -> np.ndarray:
        """For each value of a column, the place of its last row in `arriving`."""
        if key not in self._last_arrivals:
            keys = getattr(self.old, key)[self.arriving]
            places = np.full(keys.max(initial=0) + 1, -1)
            np.maximum.at(places, keys, np.arange(len(keys)))
            self._last_arrivals[key] = places
        return self._last_arrivals[key]

    def parts(self, size: int) -> Iterator["Part"]:
        """A single turn may be cut anywhere, since none of its new rows arrives."""
        n_old, n = len(self.arriving), len(self.arriving) + self.new.n_rows
        turns = np.append(self.new.turn[:1], self.old_arrival[self.arriving[:1]])
        size = n if (turns < self.end - 1).any() else size
        for start in range(0, max(n, 1), max(size, 1)):
            stop = min(start + size, n)
            old = slice(min(start, n_old), min(stop, n_old))
            yield Part(self, old, slice(max(start - n_old, 0), max(stop - n_old, 0)))


class Part:
    """A stretch of a timetable. Its `rows` are the old ones, and then the new."""

    def __init__(self, whole: Timetable, old: slice, new: slice) -> None:
        self.whole, self.new, self._old_end = whole, new, old.stop
        self.is_first = not old.start and not new.start
        self.is_last = (old.stop, new.stop) == (len(whole.arriving), whole.new.n_rows)
        self.arriving = whole.arriving[old]
        self.n_old = len(self.arriving)
        low, high = np.searchsorted(whole.new_waiting, [new.start, new.stop])
        #: Which of its rows will wait, and their places among all those that do.
        self.waiting = self.n_old + whole.new_waiting[low:high] - new.start
        self.places = slice(len(whole.staying) + low, len(whole.staying) + high)
        self._by_key: dict[str, Events] = {}

    @cached_property
    def rows(self) -> Forecasts:
        return self.whole.old.take(self.arriving).then(self.whole.new.take(self.new))

    @cached_property
    def _in_order(self) -> tuple[np.ndarray, np.ndarray]:
        """Each event's moment, which is odd for a forecast, and its row."""
        rows, arrival = self.rows, self.rows.arrival
        due = np.flatnonzero(arrival < self.whole.end)
        if len(due) > self.n_old:
            due = due[np.lexsort((rows.series[due], -rows.cutoff[due], rows.time[due]))]
        moments = np.append(2 * arrival[due], 2 * rows.turn[self.n_old :] + 1)
        order = np.argsort(moments, kind="stable")
        return moments[order], np.append(due, np.arange(self.n_old, rows.n_rows))[order]

    def by(self, key: str) -> Events:
        """`key` is "all", or the column of the rows that picks a state."""
        if key in self._by_key:
            return self._by_key[key]
        (moments, rows), keys = self._in_order, np.empty(0, np.int64)
        goes_on = self._old_end < len(self.whole.arriving)
        if key == "all":
            last = (np.diff(moments, append=-1) != 0) & (not goes_on)
        else:
            keys = np.ascontiguousarray(getattr(self.rows, key), np.int64)
            narrow = keys.astype(np.min_scalar_type(keys.max(initial=0)))
            order = np.argsort(narrow[rows], kind="stable")
            rows, moments = rows[order], moments[order]
            last = np.diff(moments, append=-1) != 0
            last |= np.diff(keys[rows], append=-1) != 0
            if goes_on:
                last &= self.whole.last_arrivals(key)[keys[rows]] < self._old_end
        kinds = np.where(moments % 2, FORECAST, np.where(last, LAST_ARRIVAL, ARRIVAL))
        self._by_key[key] = Events(kinds.astype(np.int8), rows.astype(np.int64), keys)
        return self._by_key[key]
