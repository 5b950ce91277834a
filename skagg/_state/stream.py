"""A model with its count of rounds and its history."""

from typing import Any, NamedTuple

import numpy as np

from .._engine.node import Setup
from .._input.rows import Rows
from .bank import Bank, Issued, Job, Recipe
from .by_class import rows_per_sample
from .errors import places, scored, window_start
from .history import Block, History


def _tail(array: Any, start: int) -> Any:
    """A copy, since the caller may go on to change its own arrays."""
    return None if array is None else array[start:].copy()


class Stream(NamedTuple):
    model: Any  # a Bank or a Panel
    history: History
    n_rounds: int = 0
    last_time: Any = None

    @property
    def recipe(self) -> Recipe:
        return self.model.recipe

    @property
    def setup(self) -> Setup:
        return self.model.recipe.setup

    @property
    def has_levels(self) -> bool:
        """Whether the forecasts are quantiles, in `Issued.details`."""
        return isinstance(self.model, Bank) and self.recipe.node.many_outputs

    def adopt(self, setup: Setup) -> "Stream":
        if setup.ids == self.setup.ids:
            return self
        return self._replace(model=self.model.adopt(setup))

    def learn(self, rows: Rows, job: Job) -> tuple["Stream", Issued]:
        n, first = len(rows.y), self.n_rounds
        rounds = None if rows.times is None else rows.rounds()
        if rounds is None and (width := rows_per_sample(self.model)) > 1:
            rounds = np.arange(n) // width
        model, issued = self.model.learn(rows, first, job, rounds)

        def numbered(start: int, stop: int) -> np.ndarray:
            if rounds is None:
                return np.arange(first + start, first + stop)
            return first + rounds[start:stop]

        history, start = self.history, n - len(issued.weights)
        n_rounds = first + (n if rounds is None else int(rounds[-1]) + 1)
        if start:
            next_round = numbered(start, start + 1)[0] if start < n else n_rounds
            count = 2048
            while True:
                part = slice(max(start - count, 0), start)
                at = places(rounds, rows.series, part)
                errors = scored(numbered(part.start, start), at, rows, issued, part)
                end = int(np.searchsorted(errors[:, 0], next_round - history.delay))
                if not part.start or window_start(errors[:, 0], end):
                    break
                count *= 4
            history = history.skip(errors, next_round, job.keep)
        if start < n:
            block = Block(
                names=self.setup.names,
                rounds=numbered(start, n),
                y=_tail(rows.y, start),
                forecast=_tail(issued.forecast, start),
                scale=_tail(issued.scale, start),
                F=np.array(rows.F[start:], np.float64, order="C"),
                weights=issued.weights,
                details=_tail(issued.details, start - n),
                times=_tail(rows.times, start),
                series=_tail(rows.series, start),
                awake=_tail(rows.awake, start),
                weight=_tail(rows.weight, start),
                aside=_tail(issued.aside, start),
                idle=_tail(issued.idle, start),
                places=places(rounds, rows.series, slice(start, n)),
                context=_tail(rows.given, start),
                stamps=_tail(rows.stamps, start),
            )
            history = history.add(block, job.keep)
        last_time = self.last_time if rows.times is None else rows.times[-1].item()
        return Stream(model, history, n_rounds, last_time), issued
