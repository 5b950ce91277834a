"""Let the last rounds be revised: keep the stream from before them, and their rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._engine.node import Setup
from ..._input.caller import warn
from ..._input.mistakes import warn_of_far_step
from ..._input.rows import Rows, match_rows
from ..._input.tables import row_keys
from ..._input.times import Clock
from ..._input.types import Bools
from ..._models.base import Issued
from ..work import Job
from .history import Block
from .stream import Stream


class OpenRounds(NamedTuple):
    """The rounds that one set of experts forecast, and that may still be revised."""

    setup: Setup
    rows: Rows | None = None
    until: float | None = None  # the last time before the experts changed


class Revisions(NamedTuple):
    live: Stream  # after every round so far
    revisable: int
    checkpoint: Stream | None = None  # before the open rounds, if there are any
    open: tuple[OpenRounds, ...] = ()

    def with_setup(self, setup: Setup) -> "Revisions":
        """Change the experts from the next round on."""
        live = self.live.with_setup(setup)
        if self.checkpoint is None:
            return self._replace(live=live)
        ended = self.open[-1]._replace(until=live.last_time)
        return self._replace(
            live=live, open=(*self.open[:-1], ended, OpenRounds(setup))
        )

    def with_history_of(self, other: "Revisions") -> "Revisions":
        """Take the history of another model that has learnt the same rounds."""
        checkpoint = self.checkpoint
        if checkpoint is not None and other.checkpoint is not None:
            checkpoint = checkpoint._replace(history=other.checkpoint.history)
        return self._replace(
            live=self.live._replace(history=other.live.history), checkpoint=checkpoint
        )

    def check_time(self, first: float, clock: Clock) -> None:
        """Refuse a call whose earliest round is no longer open."""
        closed = (self.checkpoint or self.live).last_time
        if closed is None and self.checkpoint is None:
            return
        still_open = _times(self.open) if self.checkpoint else np.empty(0)
        too_old = 0 < self.revisable == len(still_open) and first < still_open[0]
        if too_old or (closed is not None and first <= closed):
            raise ValueError(
                f"time {clock.label(first)} was already learnt or is too old: the "
                f"latest round is {clock.label(self.live.last_time)}, and with "
                f"revisable={self.revisable} only the last {self.revisable} rounds "
                "may be passed again or late."
            )

    def warn_of_mistakes(self, times: np.ndarray, clock: Clock) -> None:
        """Warn of a mistyped time, or of a round passed again with rows left out."""
        if not self.revisable:  # either is then refused, now or at the next call
            return
        logged = [part.rows.round_times for part in self.open if part.rows is not None]
        blocks = self.live.history.blocks[-1:] + self.live.history.tail
        earlier = [block.times for block in blocks if block.times is not None]
        known = np.unique(np.concatenate([*earlier, *logged] or [times[:0]]))
        # Rounds that come late leave a gap, of as many steps as may be revised.
        warn_of_far_step(
            times, known, clock, "take it back with `forget`", self.revisable
        )
        had = pd.Series(np.concatenate(logged or [times[:0]])).value_counts()
        had //= self.live.model.rows_per_sample
        has = pd.Series(times).value_counts().reindex(had.index)
        if (short := has < had).any():
            time = short.idxmax()
            warn(
                f"Round {clock.label(time)} had {had[time]} rows, and is replaced by "
                f"the {has[time]:.0f} passed now. To correct some rows of a round, "
                "pass all of them again."
            )

    def warn_of_other_rows(self, rows: Rows, clock: Clock) -> None:
        """Warn if a round is passed again with nothing in common with what it held."""
        setup = self.live.model.setup
        for part in self.open:
            if (old := part.rows) is None or part.setup.ids != setup.ids:
                continue
            for time in np.intersect1d(old.round_times, rows.round_times):
                was, now = (each.take(each.times == time) for each in (old, rows))
                shared = [np.isin(*pair).any() for pair in zip(was.F.T, now.F.T)]
                if (
                    not any(shared)
                    and not np.isnan(was.F).all()
                    and not np.isnan(was.y).all()
                ):
                    return warn(
                        f"Round {clock.label(time)} was learnt with other rows, which "
                        "these replace. To add rows to a round, pass all of them again."
                    )

    def before(self, time: float, clock: Clock) -> "Revisions":
        """Learn the open rounds again, leaving out those from this time on."""
        if self.checkpoint is None or time not in _times(self.open):
            raise ValueError(
                f"time {clock.label(time)} cannot be forgotten: it is not among the "
                f"last revisable={self.revisable} rounds."
            )
        stream, kept, job = self.checkpoint, [], Job(self.live.history.size)
        for setup, rows, until in self.open:
            n_rows = 0 if rows is None else rows.after(time, "left")
            rows = rows.take(slice(n_rows)) if rows and n_rows else None
            stream = stream.with_setup(setup)
            stream = stream.learn(rows, job, self._issued())[0] if rows else stream
            ended = until is not None and until >= time
            kept.append(OpenRounds(setup, rows, stream.last_time if ended else until))
        if not stream.n_rounds:
            raise ValueError("That would forget every round. Call fit instead.")
        if all(part.rows is None for part in kept):
            return Revisions(stream, self.revisable)
        return Revisions(stream, self.revisable, self.checkpoint, tuple(kept))

    def learn(self, rows: Rows, job: Job) -> tuple["Revisions", Issued]:
        """Learn these rounds in their places, and the other open ones around them."""
        if not self.revisable or rows.times is None or rows.fold is not None:
            live, issued = self.live.learn(rows, job)
            return Revisions(live, self.revisable), issued

        # Two checkpoints, and a state between two pieces, are in memory as well.
        merged, job = self._merged(rows), job._replace(n_states=job.n_states + 3)
        first_open, first_new = _times(merged)[-self.revisable :][0], rows.times[0]
        stream = checkpoint = self.checkpoint or self.live
        kept: list[OpenRounds] = []
        results, first_issued = [], self._issued()
        for part in merged:
            stream, logged = stream.with_setup(part.setup), part.rows
            checkpoint = checkpoint if kept else stream
            if logged is not None:
                n, n_closed = len(logged.y), logged.after(first_open, "left")
                cuts = sorted({0, n_closed, logged.after(first_new, "left"), n})
                for start, stop in zip(cuts, cuts[1:]):
                    piece = logged.take(slice(start, stop))
                    stream, issued = stream.learn(piece, job, first_issued)
                    checkpoint = stream if stop == n_closed else checkpoint
                    if piece.round_times[0] >= first_new:
                        issued = _for_experts(issued, part.setup, self.live.model.setup)
                        results.append((np.isin(piece.round_times, rows.times), issued))
                logged = (
                    logged.take(slice(n_closed, n)).copy() if n_closed < n else None
                )
            if kept or logged is not None:
                kept.append(part._replace(rows=logged))
        return Revisions(stream, self.revisable, checkpoint, tuple(kept)), _chosen(
            results
        )

    def _issued(self) -> list[Block]:
        """Return the open rounds as first issued, which no revision changes."""
        if self.checkpoint is None:
            return []
        history, first = self.live.history, self.checkpoint.n_rounds
        blocks = (b for b in (*history.blocks, *history.tail) if b.rounds[-1] >= first)
        return [b.cut(slice(np.searchsorted(b.rounds, first), None)) for b in blocks]

    def _merged(self, rows: Rows) -> list[OpenRounds]:
        """Return the open rounds with these added, replacing any of the same times."""
        merged, start, setup = [], 0, self.live.model.setup
        for part in self.open or [OpenRounds(setup)]:
            stop = len(rows.y) if part.until is None else rows.after(part.until)
            if stop > start:
                new = rows.take(slice(start, stop)).with_experts(
                    setup.ids, part.setup.ids
                )
                retired = np.array([key not in setup.ids for key in part.setup.ids])
                if retired.any() and part.rows is not None:
                    new = _with_retired(new, part.rows, retired)
                part = part._replace(rows=new.replacing(part.rows))
            merged.append(part)
            start = stop
        return merged


def _for_experts(issued: Issued, old: Setup, new: Setup) -> Issued:
    """Give the marks of what was set aside a column for each of today's experts."""
    if issued.set_aside is None or old.ids == new.ids:
        return issued
    marks = np.c_[issued.set_aside, np.zeros(len(issued.set_aside), bool)]
    source = [old.ids.index(key) if key in old.ids else -1 for key in new.ids]
    return issued._replace(set_aside=marks[:, [*source, len(old.ids)]])


def _chosen(results: list[tuple[Bools, Issued]]) -> Issued:
    """Pick the forecasts of the call's own rows out of all that were learnt again."""
    last = results[-1][1]
    chosen = {
        name: np.concatenate([getattr(issued, name)[own] for own, issued in results])
        for name in ("forecast", "quantiles", "set_aside", "screened")
        if getattr(last, name) is not None
    }
    counts = {
        "n_set_aside": sum(issued.n_set_aside for _, issued in results),
        "n_uncovered": int(np.isnan(chosen["forecast"]).sum()),
    }
    return Issued._make((last._asdict() | chosen | counts).values())


def _times(parts: Sequence[OpenRounds]) -> np.ndarray:
    times = [part.rows.round_times for part in parts if part.rows is not None]
    return np.unique(np.concatenate(times))


def _with_retired(new: Rows, old: Rows, retired: Bools) -> Rows:
    """Restore the forecasts of retired experts, which a caller can no longer pass."""

    def keys(rows: Rows) -> list[tuple]:
        series = [0] * len(rows.y) if rows.series is None else rows.series
        return list(zip(rows.round_times, series, row_keys(rows.F[:, ~retired])))

    new_keys, old_keys = keys(new), keys(old)
    source = match_rows(new_keys, old_keys)
    # A row whose other forecasts changed takes the next unused one of its series.
    unused, lost = np.setdiff1d(np.arange(len(old.y)), source), source < 0
    wanted = [key[:2] for key, missing in zip(new_keys, lost) if missing]
    found = match_rows(wanted, [old_keys[i][:2] for i in unused])
    source[lost] = np.append(unused, -1)[found]

    both, n = old.then(new), len(old.y)
    rows = np.flatnonzero(source >= 0)
    for table in both.F, both.awake, both.risk:
        if table is not None:
            table[np.ix_(n + rows, retired)] = table[np.ix_(source[rows], retired)]
    return both.take(slice(n, None))
