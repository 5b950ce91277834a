"""Revisions: the stream as it was some rounds ago, and the rounds since, to replay."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._engine.node import Setup
from .._input.caller import warn
from .._input.rows import Rows, match_rows
from .._input.suspects import warn_of_leap
from .._input.tables import row_keys
from .._input.times import Clock
from .bank import Issued, Job
from .stream import Stream


class Epoch(NamedTuple):
    """The open rounds that one set of experts forecast."""

    setup: Setup
    rows: Rows | None = None
    until: Any = None  # the last time before the experts changed


class Ledger(NamedTuple):
    live: Stream
    revisable: int
    base: Stream | None = None  # before the open rounds, if there are any
    epochs: tuple[Epoch, ...] = ()

    def adopt(self, setup: Setup) -> "Ledger":
        live = self.live.adopt(setup)
        if self.base is None:
            return self._replace(live=live)
        ended = self.epochs[-1]._replace(until=live.last_time)
        return self._replace(live=live, epochs=(*self.epochs[:-1], ended, Epoch(setup)))

    def check_time(self, first: Any, clock: Clock) -> None:
        """Refuse a call whose earliest round is no longer open."""
        sealed = (self.base or self.live).last_time
        if sealed is None and self.base is None:
            return
        still_open = _times(self.epochs) if self.base else np.empty(0)
        too_old = 0 < self.revisable == len(still_open) and first < still_open[0]
        if too_old or (sealed is not None and first <= sealed):
            raise ValueError(
                f"time {clock.label(first)} was already learnt or is too old: the "
                f"latest round is {clock.label(self.live.last_time)}, and with "
                f"revisable={self.revisable} only the last {self.revisable} rounds "
                "may be passed again or late."
            )

    def warn_of_slips(self, times: np.ndarray, clock: Clock, width: int) -> None:
        """A mistyped time, or a round passed again with some rows left out.

        The ledger holds `width` rows for each of the caller's.
        """
        if not self.revisable:  # either is then refused, now or at the next call
            return
        logged = [e.rows.times for e in self.epochs if e.rows is not None]
        history = self.live.history
        earlier = [
            b.times for b in history.blocks[-1:] + history.tail if b.times is not None
        ]
        known = np.unique(np.concatenate([*earlier, *logged] or [times[:0]]))
        warn_of_leap(times, known, clock, "take it back with `forget`")
        had = pd.Series(np.concatenate(logged or [times[:0]])).value_counts() // width
        has = pd.Series(times).value_counts().reindex(had.index)
        if (short := has < had).any():
            time = short.idxmax()
            warn(
                f"Round {clock.label(time)} had {had[time]} rows, and is replaced by "
                f"the {has[time]:.0f} passed now. To correct some rows of a round, "
                "pass all of them again."
            )

    def before(self, time: Any, clock: Clock) -> "Ledger":
        """Without the open rounds from this time on."""
        if self.base is None or time not in _times(self.epochs):
            raise ValueError(
                f"time {clock.label(time)} cannot be forgotten: it is not among the "
                f"last revisable={self.revisable} rounds."
            )
        stream, kept, job = self.base, [], Job(self.live.history.size)
        for setup, rows, until in self.epochs:
            n_rows = 0 if rows is None else rows.after(time, "left")
            rows = rows.take(slice(n_rows)) if rows and n_rows else None
            stream = stream.adopt(setup)
            stream = stream.learn(rows, job)[0] if rows else stream
            ended = until is not None and until >= time
            kept.append(Epoch(setup, rows, stream.last_time if ended else until))
        if not stream.n_rounds:
            raise ValueError("That would forget every round. Call fit instead.")
        if all(epoch.rows is None for epoch in kept):
            return Ledger(stream, self.revisable)
        return Ledger(stream, self.revisable, self.base, tuple(kept))

    def learn(self, rows: Rows, job: Job) -> tuple["Ledger", Issued]:
        if not self.revisable or rows.times is None:
            live, issued = self.live.learn(rows, job)
            return Ledger(live, self.revisable), issued
        # The old and the new base, and a state between the parts, are held as well.
        epochs, job = self._merged(rows), job._replace(n_banks=job.n_banks + 3)
        first_open = _times(epochs)[-self.revisable :][0]
        stream = base = self.base or self.live
        kept: list[Epoch] = []
        results = []
        for epoch in epochs:
            stream, logged, sealed = stream.adopt(epoch.setup), epoch.rows, 0
            base = base if kept else stream
            if logged is not None:
                sealed = logged.after(first_open, "left")
                cuts = sorted(
                    {0, sealed, logged.after(rows.times[0], "left"), len(logged.y)}
                )
                for start, stop in zip(cuts, cuts[1:]):
                    part = logged.take(slice(start, stop))
                    stream, issued = stream.learn(part, job)
                    base = stream if stop == sealed else base
                    if part.times[0] >= rows.times[0]:
                        results.append((np.isin(part.times, rows.times), issued))
                still_open = sealed < len(logged.y)
                logged = logged.take(slice(sealed, None)).copy() if still_open else None
            if kept or logged is not None:
                kept.append(epoch._replace(rows=logged))
        return Ledger(stream, self.revisable, base, tuple(kept)), self._passed(results)

    def _merged(self, rows: Rows) -> list[Epoch]:
        """The epochs, with these rounds added or put in place of their namesakes."""
        epochs, start, ids = [], 0, self.live.setup.ids
        for epoch in self.epochs or [Epoch(self.live.setup)]:
            stop = len(rows.y) if epoch.until is None else rows.after(epoch.until)
            if stop > start:
                part = rows.take(slice(start, stop)).with_experts(ids, epoch.setup.ids)
                retired = np.array([key not in ids for key in epoch.setup.ids])
                if retired.any() and epoch.rows is not None:
                    part = _with_retired(part, epoch.rows, retired)
                epoch = epoch._replace(rows=part.replacing(epoch.rows))
            epochs.append(epoch)
            start = stop
        return epochs

    def _passed(self, results: list[tuple[np.ndarray, Issued]]) -> Issued:
        """The results for the rows of this call, out of all that were replayed."""
        last = results[-1][1]
        fields = ["forecast", "scale", "idle"] + ["aside"] * (last.aside is not None)
        fields += ["details"] * self.live.has_levels
        passed: dict[str, Any] = {
            name: np.concatenate([getattr(issued, name)[m] for m, issued in results])
            for name in fields
        }
        return last._replace(
            **passed,
            n_aside=sum(issued.n_aside for _, issued in results),
            n_uncovered=int(np.isnan(passed["forecast"]).sum()),
        )


def _times(epochs: Any) -> np.ndarray:
    return np.unique(
        np.concatenate([e.rows.times for e in epochs if e.rows is not None])
    )


def _with_retired(new: Rows, old: Rows, retired: np.ndarray) -> Rows:
    """Restore the forecasts of retired experts, which a caller can no longer pass."""

    def keys(rows: Rows) -> list[tuple]:
        series = [0] * len(rows.y) if rows.series is None else rows.series
        return list(zip(rows.times, series, row_keys(rows.F[:, ~retired])))

    new_keys, old_keys = keys(new), keys(old)
    source = match_rows(new_keys, old_keys)
    # A row whose other forecasts changed takes the next unused one of its series.
    unused, lost = np.setdiff1d(np.arange(len(old.y)), source), source < 0
    wanted = [key[:2] for key, missing in zip(new_keys, lost) if missing]
    source[lost] = np.append(unused, -1)[
        match_rows(wanted, [old_keys[i][:2] for i in unused])
    ]
    both, n = old.then(new), len(old.y)
    rows = np.flatnonzero(source >= 0)
    for table in both.F, both.awake, both.risk:
        if table is not None:
            table[np.ix_(n + rows, retired)] = table[np.ix_(source[rows], retired)]
    return both.take(slice(n, None))
