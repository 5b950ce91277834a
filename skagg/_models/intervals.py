"""Intervals around any forecast: its error's expected size, times a calibrated factor.

Where the models bring quantiles of their own, those are weighed against the result.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import numpy as np

from .._engine.node import Setup
from .._input.rows import Rows
from .._input.types import Floats
from ..rules._parts.conformal import Conformal, assumed_quantiles
from ..rules._parts.shares import Shares
from ..rules._parts.size import Size
from .base import Parts, Run
from .rule_state import RuleState, unbounded

#: An error is guessed to be so many times the experts' spread, as they share errors.
_TIMES_THE_SPREAD = 2.3
#: A series' first rows have only that guess, so they count so much in the calibration.
_WEIGHT_OF_FIRST = 0.3
#: In the row's scale. A larger loss counts as this much, so no row decides the shares.
_LARGEST_LOSS = 10.0


class Errors(NamedTuple):
    """Forecasts with what is known of their errors. Each array is by row."""

    forecast: Floats
    y: Floats  # NaN if it is not known, or was set aside
    spread: Floats  # of the experts who take part, around their median
    factor: Floats  # by which this error should exceed the series' usual one
    growth: Floats  # of errors with the horizon
    group: Floats  # of rows that are calibrated together
    time: Floats  # rows of one series and time are one date


@dataclass(frozen=True)
class Intervals(Parts):
    size: RuleState
    calibration: RuleState

    @classmethod
    def start(cls, setup: Setup, calibration: Conformal) -> "Intervals":
        row = unbounded(setup).over(["forecast", "guess", "growth", "factor"])
        size = RuleState.start(Size(setup.follows_level), row, "series")
        return cls(size, RuleState.start(calibration, row.over(["zero"])))

    @property
    def levels(self) -> tuple[float, ...]:
        return cast(Conformal, self.calibration.compiled.rule).quantiles

    def quantiles(self, run: Run, rows: Errors, stated: Floats | float = 0.0) -> Floats:
        """Return each row's quantiles. `stated` is the error size that models claim."""
        guess = _TIMES_THE_SPREAD * rows.spread
        guess = np.where(stated > 0, (guess + stated) / 2, guess)
        table = np.c_[rows.forecast, guess, rows.growth, rows.factor]
        table[np.isnan(rows.forecast)] = np.nan
        sizes = run(self.size, Rows(table, rows.y, given=rows.time[:, None]))
        size, (zeros, n_dates) = sizes.forecast, sizes.report.T
        scores = (rows.y - rows.forecast) / np.where(size > 0, size, np.nan)
        counts = np.select([n_dates > 0, n_dates == 0], [1.0, _WEIGHT_OF_FIRST])
        past = Rows(np.zeros((len(size), 1)), scores, None, counts)
        factors = run(self.calibration, past._replace(given=rows.group[:, None])).report
        ends = rows.forecast[:, None] + size[:, None] * factors
        # An end just above 0 would miss every outcome of 0.
        is_zero = (zeros[:, None] > self.levels) & (ends < size[:, None])
        return np.where(is_zero, np.minimum(ends, 0), ends)


@dataclass(frozen=True)
class IntervalsWithModels(Parts):
    """A combiner's intervals, for which the models may bring their own."""

    own: Intervals
    models: RuleState  # weighs the models by their own quantiles
    selector: RuleState  # weighs the result against the calibrated quantiles

    @classmethod
    def start(cls, setup: Setup, calibration: Conformal) -> "IntervalsWithModels":
        plain = unbounded(setup)
        return cls(
            Intervals.start(setup, calibration),
            RuleState.start(Shares(rate=1), plain),
            RuleState.start(Shares(rate=5), plain.over(["calibrated", "models"])),
        )

    def with_setup(self, setup: Setup) -> Self:
        return replace(self, models=self.models.with_setup(unbounded(setup)))

    def quantiles(
        self, run: Run, rows: Errors, F: Floats, Q: Floats | None, per_unit: Floats
    ) -> Floats:
        """Return each row's quantiles. Its losses are multiplied by `per_unit`.

        F has the models who take part, and Q their quantiles by row, level and model.
        """
        if Q is None:  # every part must run, though these have nothing to learn
            for part in self.models, self.selector:
                nothing = np.full((len(F), len(part.compiled.setup.ids)), np.nan)
                run(part, Rows(nothing, rows.y))
            return self.own.quantiles(run, rows)
        Q = np.where(np.isnan(F[:, None]), np.nan, Q)
        shares = self._shares(run, self.models, Q, rows.y, per_unit)
        sizes = _middle_mean(Q - F[:, None], shares) / assumed_quantiles(
            self.own.levels
        )
        stated = np.nansum(sizes, axis=1) / np.maximum(
            np.isfinite(sizes).sum(axis=1), 1
        )
        both = np.stack(
            [self.own.quantiles(run, rows, stated), _middle_mean(Q, shares)], 2
        )
        has_both = np.isfinite(both).all(axis=2, keepdims=True)
        shares = self._shares(
            run, self.selector, np.where(has_both, both, np.nan), rows.y, per_unit
        )
        return _middle_mean(both, shares, trimmed=0)

    def _shares(
        self, run: Run, part: RuleState, Q: Floats, y: Floats, per_unit: Floats
    ) -> Floats:
        """Weigh the sources of Q by their pinball loss at the levels that they give."""
        misses, n_levels = y[:, None, None] - Q, np.isfinite(Q).sum(axis=1)
        losses = misses * (np.array(self.own.levels)[:, None] - (misses < 0))
        losses = np.nansum(losses, axis=1) / np.maximum(n_levels, 1) * per_unit[:, None]
        # Losses at other levels are of other sizes, so only the fullest are compared.
        is_scored = (n_levels == n_levels.max(axis=1, keepdims=True)) & (n_levels > 0)
        losses = np.where(is_scored, np.minimum(losses, _LARGEST_LOSS), np.nan)
        shares = run(part, Rows(losses, y)).report
        return np.where(shares > 0, shares, 1.0)


def _middle_mean(table: Floats, shares: Floats, trimmed: float = 0.25) -> Floats:
    """Return the weighted mean over the last axis, less this share at either end."""
    order = np.argsort(table, axis=2)
    table = np.take_along_axis(table, order, 2)
    weights = np.take_along_axis(shares[:, None], order, 2) * ~np.isnan(table)
    total = weights.sum(axis=2, keepdims=True)
    edges = weights.cumsum(axis=2) / np.where(total > 0, total, np.nan)
    weights = np.diff(edges.clip(trimmed, 1 - trimmed), axis=2, prepend=trimmed)
    return (np.nan_to_num(table) * weights).sum(axis=2) / (1 - 2 * trimmed)
