"""Forecasts against outcomes, with intervals or a fan."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._input.params import check, check_count
from .._input.types import Axes, Floats
from .._storage.names import public
from ._display import (
    Display,
    Model,
    history_of,
    horizons_of,
    legend,
    rows_of,
    time_axis,
)


@public("skagg.plot")
class ForecastDisplay(Display):
    """The issued forecasts and the outcomes, with bands around them.

    Parameters
    ----------
    outcome : Series
        Indexed by time.
    forecast : ndarray or None
        The central line.
    bands : dict of str to ndarray of shape (n_rows, 2)
        Lower and upper ends by label, the widest first.
    """

    def __init__(
        self, outcome: pd.Series, forecast: Floats | None, bands: dict[str, np.ndarray]
    ) -> None:
        self.outcome = outcome
        self.forecast = forecast
        self.bands = bands

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        *,
        coverage: float | Sequence[float] | None = None,
        last: int | None = 500,
        series: Hashable = None,
        horizon: int | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Plot the `last` rows of `history_`, or all for None.

        `coverage`, a number or several, adds the intervals as they were issued. A
        `QuantileAggregator` or a combiner gets a fan of its levels.
        `series` picks one series of a
        panel; by default the first. For a combiner, `horizon` picks the forecasts made
        so many steps ahead; by default each time has its latest forecast.
        """
        check_count("last", last, 1, None)
        history = history_of(estimator, quantiles=True)
        if series is None and "series" in history:
            series = history.series.iloc[0]
        rows = rows_of(history, series)
        title = [] if series is None else [str(series)]
        if horizon is not None or "horizon" in history:
            rows = _one_for_each_time(history, rows, horizon)
            history.outcome.index = history.time
            title += [] if horizon is None else [f"{horizon} steps ahead"]
        times = history.outcome.index[rows]
        rows = rows[times >= times[-min(last or len(rows), len(rows))]]  # whole rounds
        forecast, bands = history.forecast.to_numpy()[rows], {}
        if forecast.ndim == 2:
            levels, n = history.forecast.columns, forecast.shape[1]
            for k in range(n // 2):
                label = f"{100 * levels[k]:g}–{100 * levels[-1 - k]:g}%"
                bands[label] = forecast[:, [k, -1 - k]]
            forecast = forecast[:, n // 2] if n % 2 else None
        elif "horizon" in history:
            bands = {
                f"{100 * k:g}% interval": v[rows] for k, v in history.bands.items()
            }
        elif coverage is not None:
            for share in sorted(np.atleast_1d(coverage), reverse=True):
                ends = estimator.backtest_interval(share)
                bands[f"{100 * share:g}% interval"] = ends[rows]
        display = cls(history.outcome.iloc[rows], forecast, bands).plot(ax)
        display.ax_.set_title(", ".join(title), parse_math=False)
        return display

    def _draw(self, ax: Any) -> None:
        x, drawn = time_axis(ax, self.outcome.index), {}
        for k, (label, band) in enumerate(self.bands.items()):
            shade = 0.2 + 0.3 * k / max(len(self.bands), 2)
            drawn[label] = ax.fill_between(
                x, *band.T, color="C0", alpha=shade, linewidth=0
            )
        if self.forecast is not None:
            (drawn["forecast"],) = ax.plot(x, self.forecast, color="C0", linewidth=1.2)
        (drawn["outcome"],) = ax.plot(
            x, self.outcome.to_numpy(), ".", color="black", markersize=3
        )
        legend(ax, list(drawn.values())[::-1], list(drawn)[::-1])


def _one_for_each_time(history: Any, rows: np.ndarray, horizon: int | None) -> Any:
    """A combiner's rows, which come by cutoff, in the order of their times."""
    horizons = horizons_of(history, "horizon")[rows]
    if horizon is not None:
        check("horizon", horizon, horizon in horizons, f"among {np.unique(horizons)}")
        rows = rows[horizons == horizon]
    rows = rows[~history.time[rows].duplicated(keep="last")]
    return rows[history.time[rows].argsort()]
