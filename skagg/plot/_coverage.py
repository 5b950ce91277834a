"""Calibration of intervals and quantiles."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from .._input.params import check_choice
from .._input.types import Axes
from .._storage.names import public
from ._display import Display, Model, history_of, horizons_of, legend, time_axis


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
        estimator: Model,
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
        history = history_of(estimator, quantiles=True, last=last)
        y = history.outcome.to_numpy()
        names = "nominal coverage", "share of outcomes inside"
        if history.forecast.ndim == 2:
            names = "quantile level", "share of outcomes at or below"
            bands = {q: (-np.inf, f.to_numpy()) for q, f in history.forecast.items()}
        elif "horizon" in history:
            if not (bands := {c: ends.T for c, ends in history.bands.items()}):
                raise ValueError("This combiner has no intervals. Give it a `level`.")
        else:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Too few errors")
                bands = {c: estimator.backtest_interval(c).T for c in coverages}
        inside = pd.DataFrame(
            {
                share: np.where(np.isnan(y + high), np.nan, (low <= y) & (y <= high))
                for share, (low, high) in sorted(bands.items())
            }
        )
        inside = inside[history.kept]
        if by is not None:
            horizons = pd.Index(
                horizons_of(history, "by")[history.kept], name="horizon"
            )
            return cls(inside.groupby(horizons).mean()).plot(ax)
        return cls(inside.mean().rename(names[1]).rename_axis(names[0])).plot(ax)

    def _size(self) -> tuple[float, float]:
        return (4.5, 4.5) if self.observed.ndim == 1 else (9, 4)

    def _draw(self, ax: Any) -> None:
        if self.observed.ndim == 2:
            return self._draw_by_horizon(ax)
        ax.plot([0, 1], [0, 1], "--", color="0.5", linewidth=1)
        ax.plot(self.observed.index, self.observed.to_numpy(), "o-", markersize=4)
        ax.set(
            xlabel=self.observed.index.name, ylabel=self.observed.name, aspect="equal"
        )

    def _draw_by_horizon(self, ax: Any) -> None:
        x = time_axis(ax, self.observed.index)
        lines = ax.plot(x, self.observed.to_numpy(), "o-", markersize=4, clip_on=False)
        for line, share in zip(lines, self.observed.columns):
            ax.axhline(share, color=line.get_color(), linestyle="--", linewidth=1)
        ax.set_ylabel("share of outcomes inside (dashed: nominal)")
        legend(ax, lines[::-1], [f"{100 * c:g}%" for c in self.observed.columns[::-1]])
