"""A model with its count of rounds and its history."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._engine.node import Setup
from ..._input.rows import Rows
from ..._input.types import Floats, Ints
from ..._models.base import Issued, Model
from ..._report.intervals import WINDOW_ROUNDS, WINDOW_ROWS, window_start
from ..work import Job
from . import runner
from .folds import learn_by_folds
from .history import Block, History
from .steady import find_test_sets, sizes_after


class Stream(NamedTuple):
    model: Model
    history: History
    n_rounds: int = 0
    last_time: float | None = None
    sizes: tuple[int, ...] = ()  # of the latest rounds, by which a test set is told

    def with_setup(self, setup: Setup) -> "Stream":
        if setup.ids == self.model.setup.ids:
            return self
        return self._replace(model=self.model.with_setup(setup))

    def learn(
        self, rows: Rows, job: Job, served: Sequence[Block] = ()
    ) -> tuple["Stream", Issued]:
        """Forecast and learn rounds that are later than all so far.

        Rows that are among the `served` keep those forecasts in the history.
        """
        n, first, timed = len(rows.y), self.n_rounds, rows
        if rows.times is None and (width := self.model.rows_per_sample) > 1:
            timed = rows._replace(times=np.arange(n) // width)
        rounds = None if timed.times is None else timed.rounds()
        rounds = np.zeros(n, np.int64) if job.is_batch else rounds
        sizes, setup = [1], self.model.setup
        if rows.fold is not None:
            model, issued = learn_by_folds(self.model, rows, rows.fold, job)
        else:
            if self.model.has_steady:
                each = np.arange(n) if rounds is None else rounds
                steady, sizes = find_test_sets(
                    self.sizes, first, each, rows.series, setup, setup.delay
                )
                timed = timed._replace(steady=steady if steady.any() else None)
            model, issued = runner.learn(self.model, timed, first, job)

        n_rounds = first + (n if rounds is None else int(rounds[-1]) + 1)
        history, start = self.history, n - len(issued.weights)
        if start:
            next_round = n_rounds
            if start < n:
                next_round = first + (start if rounds is None else rounds[start])
            errors = self._errors_before(start, next_round, rows, issued, rounds)
            history = history.skip(errors, next_round, job.keep)
        if start < n:
            block = Block.of(
                model.setup.names, rows, issued, rounds, first, slice(start, n)
            )
            for old in served:
                block = block.as_in(old)
            history = history.add(block, job.keep)
        last_time = self.last_time if rows.times is None else rows.times[-1].item()
        recent = sizes_after(self.sizes, sizes, setup.delay)
        return Stream(model, history, n_rounds, last_time, recent), issued

    def as_next_round(self, rows: Rows) -> Rows:
        """Mark the rows that get the steady forecast, if they are forecast together."""
        if not self.model.has_steady:
            return rows
        rounds, sizes = np.zeros(len(rows.y), np.int64), sizes_after(self.sizes, [], 0)
        found = find_test_sets(
            sizes, self.n_rounds, rounds, rows.series, self.model.setup, 0
        )
        return rows._replace(steady=found[0]) if np.count_nonzero(found[0]) else rows

    def _errors_before(
        self,
        stop: int,
        next_round: int,
        rows: Rows,
        issued: Issued,
        rounds: Ints | None,
    ) -> Floats:
        """Return errors of the rows before `stop`, as far back as intervals look."""
        if rows.fold is not None:  # all count alike, so a sample is kept, as one round
            errors = Block.of((), rows, issued, rounds, 0, slice(0, stop)).errors()
            errors[:, 0] = 0
            return errors[:: 1 + len(errors) // WINDOW_ROWS]
        count = 2 * WINDOW_ROWS
        if rounds is not None:  # this falls short only where outcomes are missing
            first = next_round - self.n_rounds - self.history.delay - WINDOW_ROUNDS - 2
            count = max(count, stop - int(np.searchsorted(rounds, first)))
        while True:
            part = slice(max(stop - count, 0), stop)
            errors = Block.of((), rows, issued, rounds, self.n_rounds, part).errors()
            end = int(np.searchsorted(errors[:, 0], next_round - self.history.delay))
            if not part.start or window_start(errors[:, 0], end):
                return errors
            count *= 4
