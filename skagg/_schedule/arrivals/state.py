"""Everything that a combiner has learnt or been told.

Observing only notes the outcomes. Issuing plays the open rounds again from the
checkpoint, which makes late outcomes, corrections and reruns one and the same thing.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._input.calendar import Calendar, Lag
from ..._input.context import Context
from ..._input.long import Keys
from ..._input.matching import positions
from ..._input.times import Clock, read_times
from ..._input.types import Bools, Floats, Ints, Times
from .forecasts import NEVER, Forecasts, Kept, Pending
from .playback import Checkpoint

BEFORE_ALL = np.iinfo(np.int64).min
_NO_INTEGERS = np.empty(0, np.int64)


def numbered(labels: Iterable[Hashable], among: Sequence[Hashable]) -> Ints:
    """Return each label's position among the others, or -1."""
    position = {label: k for k, label in enumerate(among)}
    return np.array([position.get(label, -1) for label in labels], np.int64)


def outcomes_of(rows: Forecasts, series: Ints, time: Ints, y: Floats) -> Floats:
    """Look up each row's outcome among these, or NaN. Series -1 is an unknown one."""
    known = series >= 0
    found = positions((rows.series, rows.time), (series[known], time[known]))
    return np.append(y[known], np.nan)[found]


class EarlyOutcomes(NamedTuple):
    """Outcomes that may not be used yet, for forecasts that may still be issued."""

    labels: tuple[Hashable, ...] = ()
    codes: Ints = _NO_INTEGERS  # each row's series, as a position in `labels`
    time: Ints = _NO_INTEGERS
    y: Floats = np.empty(0)

    def take(self, rows: Bools) -> "EarlyOutcomes":
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        labels = tuple(self.labels[k] for k in used)
        return EarlyOutcomes(labels, codes, self.time[rows], self.y[rows])

    def updated(self, keys: Keys, y: Floats) -> "EarlyOutcomes":
        labels = tuple(dict.fromkeys([*self.labels, *keys.labels]))
        codes = numbered(keys.labels, labels)[keys.codes]
        kept = positions((self.codes, self.time), (codes, keys.time)) < 0
        return EarlyOutcomes(
            labels,
            np.append(self.codes[kept], codes),
            np.append(self.time[kept], keys.time),
            np.append(self.y[kept], y),
        )


class Progress(NamedTuple):
    """What a combiner holds from its first forecasts on."""

    checkpoint: Checkpoint
    cutoffs: Ints  # of the open rounds, which follow the checkpoint
    open: Pending  # their forecasts
    history: Kept
    n_dropped: int = 0  # the rows that `history` no longer holds

    @property
    def n_rounds(self) -> int:
        return self.checkpoint.n_rounds + len(self.cutoffs)

    @property
    def pending(self) -> Pending:
        """Every forecast whose outcome may still teach the model something."""
        return self.checkpoint.pending.then(self.open)

    def with_rows(self, waiting: Pending, open: Pending, history: Kept) -> "Progress":
        """Replace the checkpoint's pending rows, the open ones and the history."""
        checkpoint = self.checkpoint._replace(pending=waiting)
        return self._replace(checkpoint=checkpoint, open=open, history=history)


class ArrivalsState(NamedTuple):
    lag: Lag
    revisable: int
    calendar: Calendar
    early: EarlyOutcomes = EarlyOutcomes()
    series: tuple[Hashable, ...] = ()
    first_times: Ints = _NO_INTEGERS  # by series: the first time that was forecast
    last_cutoffs: Ints = _NO_INTEGERS  # by series
    models: tuple[str, ...] = ()
    prior: dict[str, float] = {}  # by name; it may name models that are still to come
    context: Context = Context()
    progress: Progress | None = None  # None while only outcomes have been passed
    params: dict[str, object] = {}  # a snapshot of the parameters that shaped all this

    @property
    def clock(self) -> Clock:
        return self.calendar.clock

    @property
    def started(self) -> Progress:
        """`progress`, for a caller who knows that forecasts have been issued."""
        assert self.progress is not None
        return self.progress

    @property
    def n_rounds(self) -> int:
        return self.progress.n_rounds if self.progress else 0

    @property
    def experts(self) -> tuple[str, ...]:
        return self.models

    def describe(self, rows: Forecasts) -> str:
        """Name the series and the time of the first of these rows, for a message."""
        return Keys(rows.series, self.series, rows.time, self.clock).describe(0)

    def without_stale_outcomes(self) -> "ArrivalsState":
        """Drop the early outcomes that are due. Any forecasts of them hold them now."""
        if self.progress is None:
            return self
        due = self.calendar.later(self.early.time, self.lag)
        return self._replace(early=self.early.take(due > self.progress.cutoffs[-1]))

    def before(self, time: Times) -> "ArrivalsState":
        """Take back the open rounds from this cutoff on."""
        progress, cutoff = self.started, read_times(time, 1, self.clock, "cutoff")[0][0]
        if cutoff not in progress.cutoffs[1:]:
            raise ValueError(
                f"The cutoff {self.clock.label(cutoff)} cannot be forgotten: it and "
                f"the one before it must be among the last revisable={self.revisable}."
            )
        progress = progress._replace(
            cutoffs=progress.cutoffs[progress.cutoffs < cutoff]
        )
        end = progress.n_rounds

        def unscheduled(rows: Pending) -> Pending:
            due_round = np.where(rows.due_round < end, rows.due_round, NEVER)
            return replace(
                rows, due_round=due_round, known_round=np.minimum(rows.known_round, end)
            )

        progress = progress.with_rows(
            unscheduled(progress.checkpoint.pending),
            unscheduled(progress.open.take(progress.open.round < end)),
            progress.history.take(progress.history.cutoff < cutoff),
        )
        last_cutoffs = np.where(
            self.last_cutoffs < cutoff, self.last_cutoffs, BEFORE_ALL
        )
        for rows in progress.pending, progress.history:
            np.maximum.at(last_cutoffs, rows.series, rows.cutoff)
        return self._replace(progress=progress, last_cutoffs=last_cutoffs)

    def observed(
        self, keys: Keys, y: Floats
    ) -> tuple["ArrivalsState", Forecasts | None]:
        """Note these outcomes. Also return forecasts for which they are too late."""
        state = self._replace(early=self.early.updated(keys, y))
        if (progress := self.progress) is None:
            return state, None
        series = numbered(keys.labels, self.series)[keys.codes]
        first_open, refused = progress.n_rounds - self.revisable, list[Forecasts]()

        def noted(rows: Pending) -> Pending:
            new = outcomes_of(rows, series, keys.time, y)
            differs = ~np.isnan(new) & (new != rows.y)
            taken = differs & (rows.arrival >= first_open)
            refused.append(rows.take(differs & ~taken))
            known_round = np.where(
                taken & np.isnan(rows.y), first_open, rows.known_round
            )
            return replace(
                rows, y=np.where(taken, new, rows.y), known_round=known_round
            )

        history = progress.history
        new = outcomes_of(history, series, keys.time, y)
        differs = ~np.isnan(new) & (new != history.y)
        changed = history.take(differs)
        if changed.n_rows:
            refused.append(
                changed.take(positions(changed.identity, progress.pending.identity) < 0)
            )
        history = replace(
            history,
            y=np.where(differs, new, history.y),
            outcome_aside=history.outcome_aside & ~differs,
        )
        progress = progress.with_rows(
            noted(progress.checkpoint.pending), noted(progress.open), history
        )
        too_late = next((rows for rows in refused if rows.n_rows), None)
        return state._replace(progress=progress).without_stale_outcomes(), too_late
