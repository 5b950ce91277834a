"""An aggregator's intervals. They are learnt when asked for, from the kept errors."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._input.rows import Rows
from ..._input.types import Floats
from ..._models.base import Issued
from ..._models.intervals import Errors, Intervals
from ..._models.rule_state import RuleState
from ..._report.intervals import n_needed, warn_of_few_errors
from ..._report.paths import Marginals
from ...rules._parts.by_horizon import N_GROUPS
from ...rules._parts.conformal import Conformal
from ..work import Job
from .history import Block, column, issue_rounds
from .runner import learn_part, predict_part
from .state import RoundsState

#: Samples agree with the intervals of these coverages, if the errors are enough.
_COVERAGES = 0.5, 0.8, 0.9, 0.95, 0.99
#: The share of a place's errors that counts for the next place in the round.
_NEARNESS = 0.5
#: A round is a short time, so the calibration forgets more slowly than a combiner's.
_DISCOUNT = 0.9
_ROUNDS_OF_UNORDERED = 30


def _levels_of(coverages: Sequence[float]) -> Floats:
    """Return the sorted quantiles at which these central intervals end."""
    return np.sort(0.5 + np.outer(coverages, [-0.5, 0.5]).ravel())


class _Replay:
    """Runs the parts of the intervals through tables of the history's `COLUMNS`."""

    def __init__(
        self, state: RoundsState, coverages: Sequence[float], n_groups: int
    ) -> None:
        self.levels = _levels_of(coverages)
        # These intervals are symmetric, so no number of dates shows a skew.
        calibration = Conformal(
            tuple(self.levels), (_NEARNESS,) * n_groups, _DISCOUNT, np.inf
        )
        self.setup, self.parts = state.setup, Intervals.start(state.setup, calibration)
        self.learnt = {part.compiled: part for part in self.parts.parts}

    def ends(self, table: Floats, learns: bool) -> Floats:
        if not len(table):
            return np.empty((0, len(self.levels)))
        rounds, series = table[:, :2].T.astype(np.int64)

        def run(part: RuleState, rows: Rows, all_weights: bool = False) -> Issued:
            part = self.learnt[part.compiled]
            rows = rows._replace(times=rounds, series=series)
            if not learns:
                return predict_part(part, rows, Job())
            self.learnt[part.compiled], issued = learn_part(part, rows, 0, Job())
            return issued

        y, forecast, spread, factor, group = table[:, 2:].T
        errors = Errors(
            forecast, y, spread, factor, np.ones(len(y)), group, table[:, 0]
        )
        return self.parts.quantiles(run, errors)

    def backtest(self, table: Floats) -> Floats:
        """Learn the rows, and return the ends that they would have had."""
        n = np.searchsorted(table[:, 0], self.setup.refit_round * self.setup.unordered)
        # Rows with no order all count for each other, and do not err together.
        shuffled = np.random.default_rng(0).permutation(table[:n])
        shuffled[:, 0] = np.arange(n) * _ROUNDS_OF_UNORDERED // max(int(n), 1)
        self.ends(shuffled, True)
        return np.vstack([self.ends(table[:n], False), self.ends(table[n:], True)])


def _in_range(state: RoundsState, ends: Floats, blocks: Sequence[Block]) -> Floats:
    floor = column(blocks, "screened", -np.inf, 3)[:, 2:]
    return np.maximum(ends, floor).clip(*state.setup.y_range)


def _next_ends(
    state: RoundsState, rows: Rows, issued: Issued, coverages: Sequence[float]
) -> Floats:
    n, past = len(rows.y), state.history.errors()
    block = Block.of((), rows, issued, np.zeros(n, np.int64), 0, slice(0, n))
    new = block.table()
    # Rows that are no whole round have no known place in one.
    is_whole = new[:, -1].max() == past[:, -1].max(initial=0)
    replay = _Replay(state, coverages, _n_groups(past) if is_whole else 1)
    replay.backtest(past)
    ends = _in_range(state, replay.ends(new, False), [block])
    if len(past) < n_needed(max(coverages)):
        warn_of_few_errors(max(coverages))
        ends[:] = np.nan
    return ends


def _n_groups(table: Floats) -> int:
    return N_GROUPS if table[:, -1].any() else 1


def next_intervals(
    state: RoundsState, rows: Rows, issued: Issued, coverage: float
) -> Floats:
    """Return intervals around the forecasts of the next round."""
    return _next_ends(state, rows, issued, [coverage])


def next_marginals(state: RoundsState, rows: Rows, issued: Issued) -> Marginals:
    """Return the next round's quantiles: those issued, or the ends of its intervals."""
    series = np.zeros(len(rows.y), np.int64) if rows.series is None else rows.series
    levels, quantiles = np.array(state.model.quantiles), issued.quantiles
    if len(levels) == 1:
        raise ValueError("sample needs at least two quantiles, to know the spread.")
    least = (
        np.full(len(series), -np.inf)
        if issued.screened is None
        else issued.screened[:, 2]
    )
    if quantiles is not None:
        middle = quantiles[:, abs(levels - 0.5).argmin()]
        return Marginals(series, None, middle, levels, quantiles, least)
    n_errors = max(len(state.history.errors()), 1)
    coverages = [c for c in _COVERAGES if n_needed(c) <= n_errors]
    levels = _levels_of(coverages)
    ends = _next_ends(state, rows, issued, coverages)
    return Marginals(series, None, issued.forecast, levels, ends, least)


def past_intervals(state: RoundsState, coverage: float) -> Floats:
    """Return the intervals that would have been issued for the rows of the history."""
    history = state.history.compact()
    table = np.vstack([history.earlier, *(block.table() for block in history.blocks)])
    n_groups = _n_groups(table)
    ends = _Replay(state, [coverage], n_groups).backtest(table)
    rounds, errors = table[:, 0], history.errors()[:, 0]
    issued_in = np.append(history.earlier[:, 0], issue_rounds(history.blocks))
    # A request that waited for its outcome knew only the rounds before it was answered.
    late = pd.Series(np.flatnonzero(issued_in < rounds))
    replay, start = _Replay(state, [coverage], n_groups), 0
    for answered, at in late.groupby(issued_in[late]):
        stop = int(np.searchsorted(rounds, answered))
        replay.backtest(table[start:stop])
        ends[at], start = replay.ends(table[at], False), stop
    first = state.setup.refit_round * state.setup.unordered
    n_known = np.searchsorted(errors, np.maximum(issued_in - history.delay, first))
    ends[n_known < n_needed(coverage)] = np.nan
    if np.isnan(ends).all():
        warn_of_few_errors(coverage)
    return _in_range(state, ends[len(history.earlier) :], history.blocks)
