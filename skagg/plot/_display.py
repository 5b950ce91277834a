"""What the displays share: axes, dates, and names drawn as plain text."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._estimators.base import Aggregator
from .._estimators.combiner import ForecastCombiner
from .._input.types import Axes
from .._report import combined
from .._report.history import check_history, history_frames, kept_rows, last_rounds
from .._report.summary import Backtest
from .._state.fitted import Fitted

MUTED = "0.78"


class Display:
    def _size(self) -> tuple[float, float]:
        return 9, 4

    def _draw(self, ax: Any) -> None:
        raise NotImplementedError

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError:
                raise ImportError(
                    "Plots need matplotlib: install skagg's 'plot' extra."
                ) from None
            _, ax = pyplot.subplots(figsize=self._size(), layout="constrained")
        self.ax_, self.figure_ = ax, ax.figure
        ax.spines[["top", "right"]].set_visible(False)
        self._draw(ax)
        return self


Model = Aggregator | ForecastCombiner


def state_of(estimator: Any, quantiles: bool = False) -> Fitted:
    refused = not quantiles and hasattr(estimator, "quantiles")
    if refused or not isinstance(estimator, Aggregator):
        raise TypeError(f"This plot cannot be drawn for a {type(estimator).__name__}.")
    return estimator._state


def history_of(
    estimator: Any, quantiles: bool = False, last: int | None = None
) -> Bunch:
    """`kept` marks the rows of the `last` rounds, to which `rows_of` then keeps."""
    if isinstance(estimator, ForecastCombiner):
        history = combined.as_history(estimator, estimator._state)
    else:
        check_history(fitted := state_of(estimator, quantiles))
        if fitted.classes:  # drawn as a panel, whose series are the classes
            history = history_frames(fitted, *kept_rows(fitted))
        else:
            history = estimator.history_
    history.kept = last_rounds(pd.factorize(history.outcome.index)[0], last)
    return history


def backtest_of(estimator: Any) -> Backtest:
    if isinstance(estimator, ForecastCombiner):
        return combined.as_backtest(estimator, estimator._state)
    state_of(estimator)
    return estimator._backtest()


def horizons_of(history: Bunch, parameter: str) -> np.ndarray:
    if "horizon" not in history:
        raise ValueError(f"{parameter} needs a ForecastCombiner, which knows horizons.")
    return history.horizon


def rows_of(history: Bunch, series: Any) -> np.ndarray:
    """The positions of one series' rows, or of all rows for None."""
    if series is None:
        return np.flatnonzero(history.kept)
    rows = np.flatnonzero([label == series for label in history.get("series", [])])
    rows = rows[history.kept[rows]]
    if not len(rows):
        raise ValueError(f"The model's history has no series {series!r}.")
    return rows


def time_axis(ax: Any, index: pd.Index) -> np.ndarray:
    """Set the x axis up for an index, and return its positions.

    Rows that share a time are spread evenly up to the next one.
    """
    from matplotlib import dates

    ax.set_xlabel(index.name, parse_math=False)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        x = dates.date2num(index.to_numpy("M8[us]"))
        locator = dates.AutoDateLocator(index.tz)
        ax.xaxis_date(index.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, index.tz))
        ax.set_xlabel("")
    elif isinstance(index, pd.TimedeltaIndex):
        x = index.total_seconds().to_numpy()
        ax.set_xlabel("seconds")
    else:
        x = index.to_numpy(float)
        ax.xaxis.get_major_locator().set_params(integer=index.dtype.kind == "i")
    ax.margins(x=0)
    groups = pd.Series(x).groupby(x)
    return x + step_of(x) * (groups.cumcount() / groups.transform("size")).to_numpy()


def step_of(x: np.ndarray) -> float:
    return float(np.median(steps)) if len(steps := np.diff(np.unique(x))) else 1.0


def legend(ax: Any, handles: list, labels: list) -> None:
    box = ax.legend(
        handles,
        [" "] * len(labels),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
    )
    for text, label in zip(box.get_texts(), labels):
        # Set afterwards, since a legend drops names that start with an underscore.
        text.set(text=str(label), parse_math=False)


def name_rows(ax: Any, names: Any) -> None:
    """Label the rows 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), [str(name) for name in names], parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)


def largest(table: pd.DataFrame, size: pd.Series, count: int) -> pd.DataFrame:
    """The `count` largest columns in their own order, then the sum of the others."""
    if table.shape[1] <= count + 1:
        return table
    kept = table.columns.isin(size.nlargest(count).index)
    rest = (
        table.loc[:, ~kept].sum(axis=1, min_count=1).rename(f"{(~kept).sum()} others")
    )
    return pd.concat([table.loc[:, kept], rest], axis=1)
