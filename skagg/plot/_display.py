"""What the displays share: axes, dates, and names drawn as plain text."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from .._estimators.base import Estimator
from .._input.types import Axes, Ints
from .._report.record import Record

MUTED = "0.78"
#: Places in matplotlib's "tab20". Its blues and greys are kept for the rivals.
_PALETTE = 2, 4, 6, 8, 10, 12, 16, 18, 3, 5, 7, 9, 11, 13, 17, 19


def colours_of(names: Iterable[Hashable], experts: Sequence[Hashable]) -> list:
    """Return each expert's colour, which is the same in every plot of one model."""
    from matplotlib import colormaps

    places = {name: _PALETTE[j % len(_PALETTE)] for j, name in enumerate(experts)}
    return [colormaps["tab20"](places[k]) if k in places else MUTED for k in names]


class Display:
    def _size(self) -> tuple[float, float]:
        return 9, 4

    def _draw(self, ax: Axes) -> None:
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


def record_of(estimator: Estimator, quantiles: bool = False) -> Record:
    """Return a model's record. With `quantiles`, a model of those is accepted too."""
    if isinstance(estimator, Estimator):
        record = estimator._record().required()
        if quantiles or not record.levels:
            return record
    raise TypeError(f"This plot cannot be drawn for a {type(estimator).__name__}.")


def of_series(record: Record, series: Hashable) -> Record:
    """Keep the rows of one series, or all rows for None."""
    return record if series is None else record.take(record.is_of_series(series))


def horizons_of(record: Record, parameter: str) -> Ints:
    if record.horizon is None:
        raise ValueError(f"{parameter} needs a ForecastCombiner, which knows horizons.")
    return record.horizon


def scaled(estimator: Estimator, record: Record) -> Record:
    """Divide a combiner's series by their sizes, if it counts its errors so."""
    several = len(record.series_labels) > 1 and record.loss._has_no_origin
    if not several or getattr(estimator, "scale", None) is None:
        return record
    size = np.asarray(record.with_sizes().size)
    values = {
        "y": record.y / size,
        "forecast": record.forecast / size,
        "F": record.F / size[:, None],
    }
    return replace(record, **values, size=np.ones(len(size)), ends=None)


def time_axis(ax: Axes, index: pd.Index) -> np.ndarray:
    """Set the x axis up for an index, and return its positions.

    Rows that share a time are spread evenly up to the next one.
    """
    from matplotlib import dates

    ax.set_xlabel(index.name or "time", parse_math=False)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        x = dates.date2num(index.to_numpy("M8[us]"))
        locator = dates.AutoDateLocator(index.tz)
        ax.xaxis_date(index.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, index.tz))
    elif isinstance(index, pd.TimedeltaIndex):
        x = index.total_seconds().to_numpy()
        ax.set_xlabel("seconds")
    else:
        x = index.to_numpy(float)
        ax.locator_params("x", integer=index.dtype.kind == "i")
    ax.margins(x=0)
    groups = pd.Series(x).groupby(x)
    return x + step_of(x) * (groups.cumcount() / groups.transform("size")).to_numpy()


def step_of(x: np.ndarray) -> float:
    return float(np.median(steps)) if len(steps := np.diff(np.unique(x))) else 1.0


def legend(ax: Axes, handles: list, labels: list) -> None:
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


def name_rows(ax: Axes, names: Iterable[Hashable]) -> None:
    """Label the rows 0, 1, ... from the top down."""
    names = list(names)
    ax.set_yticks(range(len(names)), [str(name) for name in names], parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)


def draw_bars(
    ax: Axes, values: pd.Series, label: str, experts: Sequence[Hashable]
) -> None:
    """Draw a bar for each name, the largest first."""
    values = values.sort_values(ascending=False)
    ax.barh(
        range(len(values)), values.to_numpy(), color=colours_of(values.index, experts)
    )
    ax.axvline(0, color="black", linewidth=0.5)
    name_rows(ax, values.index)
    ax.set_xlabel(label)


def largest(table: pd.DataFrame, size: pd.Series, count: int) -> pd.DataFrame:
    """Keep the `count` largest columns in their own order, and sum the others."""
    if table.shape[1] <= count + 1:
        return table
    kept = table.columns.isin(size.nlargest(count).index)
    rest = (
        table.loc[:, ~kept].sum(axis=1, min_count=1).rename(f"{(~kept).sum()} others")
    )
    return pd.concat([table.loc[:, kept], rest], axis=1)
