"""Forecasts against outcomes, with intervals or a fan."""

from collections.abc import Hashable, Sequence
from typing import Self

import numpy as np
import pandas as pd

from .._estimators.base import Estimator
from .._input.params import check, check_count
from .._input.types import Axes, Floats
from .._public import public
from .._report.record import Record
from ._display import (
    Display,
    horizons_of,
    legend,
    record_of,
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
        estimator: Estimator,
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
        so many steps ahead; by default each time has its latest forecast. Where the
        rows' order means nothing, they are drawn in the order of their forecasts.
        """
        check_count("last", last, 1, None)
        record = record_of(estimator, quantiles=True)
        samples = record.samples() if record.levels else record
        if series is None and samples.series_labels not in ((), ((),)):
            series = samples.series_labels[samples.series[0]]
        rows, index = np.arange(len(samples)), samples.round_labels
        title = [] if series is None else [str(series)]
        if series is not None:
            rows = rows[samples.is_of_series(series)]
        if horizon is not None or samples.horizon is not None:
            rows, index = _one_for_each_time(samples, rows, horizon), samples.times
            title += [] if horizon is None else [f"{horizon} steps ahead"]
        times = index[rows]
        if record.is_unordered:  # the last rows of a sorted file would be no sample
            rows = rows[:: -(-len(rows) // (last or len(rows)))]
        else:
            rows = rows[
                times >= times[-min(last or len(rows), len(rows))]
            ]  # whole rounds
        if record.is_unordered:
            index = pd.Index(
                record.forecast.reshape(len(samples), -1).mean(axis=1)
                if record.levels
                else record.forecast,
                name="forecast",
            )
            rows = rows[np.argsort(index[rows])]
        forecast, bands = samples.forecast[rows], {}
        if levels := record.levels:
            forecast, n = record.forecast.reshape(-1, len(levels))[rows], len(levels)
            for k in range(n // 2):
                label = f"{100 * levels[k]:g}–{100 * levels[-1 - k]:g}%"
                bands[label] = forecast[:, [k, -1 - k]]
            forecast = forecast[:, n // 2] if n % 2 else None
        elif samples.horizon is not None:
            bands = {
                f"{100 * k:g}% interval": v[rows]
                for k, v in samples.intervals().items()
            }
        elif coverage is not None:
            for share in sorted(np.atleast_1d(coverage), reverse=True):
                ends = estimator.backtest_interval(share)
                bands[f"{100 * share:g}% interval"] = ends[rows]
        display = cls(
            pd.Series(samples.y[rows], index[rows], name="outcome"), forecast, bands
        ).plot(ax)
        display.ax_.set_title(", ".join(title), parse_math=False)
        return display

    def _draw(self, ax: Axes) -> None:
        x, drawn = time_axis(ax, self.outcome.index), dict[str, object]()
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
        ax.set_ylabel("value")
        legend(ax, list(drawn.values())[::-1], list(drawn)[::-1])


def _one_for_each_time(
    record: Record, rows: np.ndarray, horizon: int | None
) -> np.ndarray:
    """Pick a combiner's latest forecast of each time, in the order of the times."""
    horizons = horizons_of(record, "horizon")[rows]
    if horizon is not None:
        check("horizon", horizon, horizon in horizons, f"among {np.unique(horizons)}")
        rows = rows[horizons == horizon]
    times = pd.Index(record.times)
    rows = rows[~times[rows].duplicated(keep="last")]
    return rows[times[rows].argsort()]
