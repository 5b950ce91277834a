"""All that a combiner holds: its sealed learning, the open turns, and the record.

Observing only notes outcomes. Issuing plays the open turns again from the sealed
state, which makes late outcomes, corrections and reruns one and the same thing.
"""

from typing import Any, NamedTuple

import numpy as np

from .._input.calendar import Calendar
from .._input.context import Context
from .._input.long import Keys
from .._input.matching import positions
from .forecasts import NEVER, Forecasts

BEFORE_ALL = np.iinfo(np.int64).min


class Early(NamedTuple):
    """Outcomes that may not be used yet, for forecasts that may still be issued."""

    labels: tuple[Any, ...] = ()
    codes: np.ndarray = np.empty(0, np.int64)
    time: np.ndarray = np.empty(0, np.int64)
    y: np.ndarray = np.empty(0)

    def keeping(self, rows: np.ndarray) -> "Early":
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        labels = tuple(self.labels[k] for k in used)
        return Early(labels, codes, self.time[rows], self.y[rows])

    def updated(self, keys: Keys, y: np.ndarray) -> "Early":
        labels = tuple(dict.fromkeys([*self.labels, *keys.labels]))
        codes = numbered(keys.labels, labels)[keys.codes]
        kept = positions((self.codes, self.time), (codes, keys.time)) < 0
        return Early(
            labels,
            np.append(self.codes[kept], codes),
            np.append(self.time[kept], keys.time),
            np.append(self.y[kept], y),
        )


def numbered(labels: Any, among: tuple[Any, ...]) -> np.ndarray:
    """Each label's position, or -1."""
    position = {label: k for k, label in enumerate(among)}
    return np.array([position.get(label, -1) for label in labels], np.int64)


def outcomes_of(rows: Forecasts, series: Any, time: Any, y: np.ndarray) -> np.ndarray:
    """Each row's outcome among these, or NaN. Series -1 is one that is not known."""
    known = series >= 0
    found = positions((rows.series, rows.time), (series[known], time[known]))
    return np.append(y[known], np.nan)[found]


class Book(NamedTuple):
    """Those that may be None are so until the first forecasts."""

    lag: Any
    revisable: int
    calendar: Any = None
    early: Early = Early()
    series: tuple[Any, ...] = ()
    anchors: np.ndarray = np.empty(0, np.int64)  # by series: its first time forecast
    reached: np.ndarray = np.empty(0, np.int64)  # by series: its latest cutoff
    models: tuple[str, ...] = ()
    shares: Any = None  # the prior, by name
    sealed: Any = None
    cutoffs: np.ndarray = np.empty(0, np.int64)  # of the open turns
    open: Any = None  # their rows
    record: Any = None
    n_dropped: int = 0  # the rows that `record` no longer holds
    params: Any = None  # a snapshot of each parameter that shaped all this
    context: Context = Context()

    @property
    def clock(self) -> Any:
        return self.calendar.clock if self.calendar else None

    @property
    def n_turns(self) -> int:
        return self.sealed.n_turns + len(self.cutoffs) if self.sealed else 0

    def with_clock(self, clock: Any) -> "Book":
        return self if self.calendar else self._replace(calendar=Calendar(clock))

    def without_stale_early(self) -> "Book":
        """An outcome whose time has come is with its forecasts, if it ever had any."""
        if not len(self.cutoffs):
            return self
        due = self.calendar.later(self.early.time, self.lag)
        return self._replace(early=self.early.keeping(due > self.cutoffs[-1]))

    def before(self, cutoff: Any) -> "Book":
        """Without the open turns from this cutoff on."""
        if cutoff not in self.cutoffs[1:]:
            raise ValueError(
                f"The cutoff {self.clock.label(cutoff)} cannot be forgotten: it and "
                f"the one before it must be among the last revisable={self.revisable}."
            )
        cutoffs = self.cutoffs[self.cutoffs < cutoff]
        end = self.sealed.n_turns + len(cutoffs)

        def unscheduled(rows: Forecasts) -> Forecasts:
            return rows._replace(
                due_turn=np.where(rows.due_turn < end, rows.due_turn, NEVER),
                known_turn=np.minimum(rows.known_turn, end),
            )

        waiting = unscheduled(self.sealed.waiting)
        still_open = unscheduled(self.open.take(self.open.turn < end))
        record = self.record.take(self.record.cutoff < cutoff)
        reached = np.where(self.reached < cutoff, self.reached, BEFORE_ALL)
        for rows in waiting, still_open, record:
            np.maximum.at(reached, rows.series, rows.cutoff)
        sealed = self.sealed._replace(waiting=waiting)
        return self._replace(
            sealed=sealed,
            cutoffs=cutoffs,
            open=still_open,
            record=record,
            reached=reached,
        )

    def observed(self, keys: Keys, y: np.ndarray) -> tuple["Book", Forecasts | None]:
        """With these outcomes noted; and the rows for which they came too late."""
        book = self.with_clock(keys.clock)._replace(early=self.early.updated(keys, y))
        if self.sealed is None:
            return book, None
        series = numbered(keys.labels, self.series)[keys.codes]
        first_open = self.n_turns - self.revisable

        def noted(rows: Forecasts) -> tuple[Forecasts, Forecasts]:
            new = outcomes_of(rows, series, keys.time, y)
            differs = ~np.isnan(new) & (new != rows.y)
            taken = differs & (rows.arrival >= first_open)
            known_turn = np.where(taken & np.isnan(rows.y), first_open, rows.known_turn)
            changed = rows._replace(
                y=np.where(taken, new, rows.y), known_turn=known_turn
            )
            return changed, rows.take(differs & ~taken)

        (waiting, refused), (still_open, more) = (
            noted(self.sealed.waiting),
            noted(self.open),
        )
        record, pending = self.record, waiting.then(still_open)
        new = outcomes_of(record, series, keys.time, y)
        differs = ~np.isnan(new) & (new != record.y)
        lost = record.take(differs)
        lost = lost.take(positions(identity(lost), identity(pending)) < 0)
        book = book._replace(
            sealed=self.sealed._replace(waiting=waiting),
            open=still_open,
            record=record._replace(y=np.where(differs, new, record.y)),
        )
        too_late = next((rows for rows in (lost, refused, more) if rows.n_rows), None)
        return book.without_stale_early(), too_late


def identity(rows: Forecasts) -> tuple[np.ndarray, ...]:
    return rows.series, rows.time, rows.cutoff
