"""Calibration of intervals and quantiles."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._input.types import Axes
from .._storage.names import public
from ._display import Display, Model, history_of


@public("skagg.plot")
class CoverageDisplay(Display):
    """How often outcomes fell inside intervals, or under quantiles, by level.

    Parameters
    ----------
    observed : Series
        The share observed, indexed by the nominal one.
    """

    def __init__(self, observed: pd.Series) -> None:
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
        ax: Axes | None = None,
    ) -> Self:
        """Plot the intervals at `coverages`, or a `QuantileAggregator`'s levels."""
        history = history_of(estimator, quantiles=True)
        y = history.outcome.to_numpy()
        if history.forecast.ndim == 2:
            names = "quantile level", "share of outcomes at or below"
            bands = {q: (-np.inf, f.to_numpy()) for q, f in history.forecast.items()}
        else:
            names = "nominal coverage", "share of outcomes inside"
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Too few errors")
                bands = {c: estimator.backtest_interval(c).T for c in coverages}
        shares = {
            level: pd.Series((low <= y) & (y <= high))[~np.isnan(y + high)].mean()
            for level, (low, high) in bands.items()
        }
        return cls(pd.Series(shares, name=names[1]).rename_axis(names[0])).plot(ax)

    def _size(self) -> tuple[float, float]:
        return 4.5, 4.5

    def _draw(self, ax: Any) -> None:
        ax.plot([0, 1], [0, 1], "--", color="0.5", linewidth=1)
        ax.plot(self.observed.index, self.observed.to_numpy(), "o-", markersize=4)
        ax.set(
            xlabel=self.observed.index.name, ylabel=self.observed.name, aspect="equal"
        )
