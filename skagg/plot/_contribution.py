"""Why the forecast changed between two rows."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd

from .._input.params import check, check_count
from .._input.types import Axes
from .._storage.names import public
from ._display import Display, Model, history_of, largest, legend, name_rows, rows_of


@public("skagg.plot")
class ContributionDisplay(Display):
    """Each expert's part in the change of the forecast from one row to another.

    One part comes from its own forecast moving, at its average weight. The other
    comes from its weight moving, times its distance from the aggregate. With the
    offset they add up to the change.

    Parameters
    ----------
    contributions : DataFrame
        By expert, with columns "forecast" and "weight".
    title : str
        Names the two rows.
    """

    def __init__(self, contributions: pd.DataFrame, title: str) -> None:
        self.contributions = contributions
        self.title = title

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        *,
        start: int | None = None,
        end: int = -1,
        max_experts: int = 12,
        series: Hashable = None,
        ax: Axes | None = None,
    ) -> Self:
        """Explain the change between two positions of `history_`.

        By default `start` is one round before `end`. With `series`, positions count
        that series' rows; a panel defaults to the series of its last row.
        """
        check_count("max_experts", max_experts, 1)
        history = history_of(estimator)
        if series is None and "series" in history:
            series = history.series.iloc[-1]
        rows = rows_of(history, series)
        index, n = history.outcome.index[rows], len(rows)
        wanted = f"a position among the {n} rows"
        check("end", end, end in range(-n, n), wanted)
        start = end % n - n - (index == index[end]).sum() if start is None else start
        check("start", start, start in range(-n, n), wanted)
        pair = rows[[start, end]]
        forecast = history.forecast.to_numpy()[pair]
        w = history.weights.to_numpy()[pair]
        if np.isnan(forecast).any():
            raise ValueError("No forecast was issued on one of the two rows.")
        f = history.experts.to_numpy()[pair]
        f = np.nan_to_num(np.where(np.isnan(f), f[::-1], f))  # a sleeper did not move
        parts = [
            w.mean(axis=0) * (f[1] - f[0]),
            (w[1] - w[0]) * (f.mean(axis=0) - forecast.mean()),
        ]
        table = pd.DataFrame(parts, ["forecast", "weight"], history.weights.columns)
        table = largest(table, table.abs().sum(), max_experts).T
        table = table.iloc[np.argsort(-table.sum(axis=1).abs().to_numpy())]
        rest = forecast[1] - forecast[0] - table.to_numpy().sum()
        if abs(rest) > 1e-9 * abs(forecast).max():
            table.loc["(offset)"] = 0.0, rest
        labels = index[[start, end]].astype(str)
        title = (
            f"{labels[0]} to {labels[1]}: from {forecast[0]:.5g} to {forecast[1]:.5g}"
        )
        return cls(table, title).plot(ax)

    def _size(self) -> tuple[float, float]:
        return 9, 1.5 + 0.3 * len(self.contributions)

    def _draw(self, ax: Any) -> None:
        table, y = self.contributions, np.arange(len(self.contributions))
        bars = [
            ax.barh(y + shift, table[c], 0.4) for c, shift in zip(table, (-0.2, 0.2))
        ]
        ax.axvline(0, color="black", linewidth=0.5)
        name_rows(ax, table.index)
        ax.set_title(self.title, parse_math=False)
        ax.set_xlabel("contribution to the change in the forecast")
        legend(ax, bars, ["its forecast moved", "its weight moved"])
