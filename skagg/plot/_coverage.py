"""Calibration of intervals and quantiles."""

import warnings
from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
import pandas as pd

from .._estimators.base import Estimator
from .._input.params import check_choice
from .._input.types import Axes
from .._public import public
from .._report.scores import is_inside
from ._display import (
    Display,
    horizons_of,
    legend,
    record_of,
    time_axis,
)


@public("skagg.plot")
class CoverageDisplay(Display):
    """How often outcomes fell inside intervals, or under quantiles, by level.

    Parameters
    ----------
    observed : Series or DataFrame
        The share observed, indexed by the nominal one; or by horizon, with a column
        for each nominal share.
    """

    def __init__(self, observed: pd.Series | pd.DataFrame) -> None:
        self.observed = observed

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        *,
        coverages: Sequence[float] = (
            0.1,
            0.2,
            0.3,
            0.4,
            0.5,
            0.6,
            0.7,
            0.8,
            0.9,
            0.95,
        ),
        by: Literal["horizon"] | None = None,
        last: int | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Plot the intervals at `coverages`, or the levels of a model that has them.

        For a combiner, `by="horizon"` draws each interval's coverage over the horizons.
        `last` keeps only so many latest rounds.
        """
        check_choice("by", by, "horizon", None)
        record = record_of(estimator, quantiles=True)
        if record.classes:
            raise TypeError("This plot cannot be drawn for a classifier.")
        samples = record.samples()
        names = ("nominal coverage", "share of outcomes inside")
        bands: dict
        if record.levels:
            names = "quantile level", "share of outcomes at or below"
            columns = record.forecast.reshape(-1, record.width).T
            bands = {q: (-np.inf, column) for q, column in zip(record.levels, columns)}
        elif record.horizon is not None:
            if not (bands := {c: ends.T for c, ends in record.intervals().items()}):
                raise ValueError("This combiner has no intervals. Give it a `level`.")
        else:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Too few errors")
                bands = {c: estimator.backtest_interval(c).T for c in coverages}
        recent = samples.is_among_last(last)
        shares = {c: is_inside(samples.y, *ends) for c, ends in sorted(bands.items())}
        inside = pd.DataFrame(shares)[recent]
        if by is not None:
            horizons = pd.Index(horizons_of(samples, "by")[recent], name="horizon")
            return cls(inside.groupby(horizons).mean()).plot(ax)
        return cls(inside.mean().rename(names[1]).rename_axis(names[0])).plot(ax)

    def _size(self) -> tuple[float, float]:
        return (4.5, 4.5) if self.observed.ndim == 1 else (9, 4)

    def _draw(self, ax: Axes) -> None:
        if self.observed.ndim == 2:
            return self._draw_by_horizon(ax)
        ax.plot([0, 1], [0, 1], "--", color="0.5", linewidth=1)
        ax.plot(self.observed.index, self.observed.to_numpy(), "o-", markersize=4)
        ax.set(
            xlabel=self.observed.index.name, ylabel=self.observed.name, aspect="equal"
        )

    def _draw_by_horizon(self, ax: Axes) -> None:
        x = time_axis(ax, self.observed.index)
        lines = ax.plot(x, self.observed.to_numpy(), "o-", markersize=4, clip_on=False)
        for line, share in zip(lines, self.observed.columns):
            ax.axhline(share, color=line.get_color(), linestyle="--", linewidth=1)
        ax.set(ylabel="share inside (dashed: nominal)", ylim=(0, 1))
        legend(ax, lines[::-1], [f"{100 * c:g}%" for c in self.observed.columns[::-1]])
