"""Weights over time."""

from collections.abc import Hashable, Sequence
from typing import Literal, Self

import numpy as np
import pandas as pd

from .._estimators.base import Estimator
from .._input.params import check_choice, check_count
from .._input.types import Axes
from .._public import public
from .._report.record import Record
from ._display import (
    Display,
    colours_of,
    draw_bars,
    horizons_of,
    largest,
    legend,
    name_rows,
    of_series,
    record_of,
    step_of,
    time_axis,
)

_MAX_COLUMNS = 1500  # more rounds than this are averaged, as a screen would


def _keys(record: Record, by: str) -> pd.Index:
    context = record.context
    check_choice("by", by, "horizon", *context.columns, None)
    if by not in context:
        return pd.Index(horizons_of(record, "by"), name="horizon")
    values = context[by].reset_index(drop=True)
    if values.dtype.kind == "f" and values.nunique() > 48:
        values = values.groupby(pd.cut(values, 30, labels=False)).transform("mean")
    return pd.Index(values, name=by)


def _are_shares(weights: pd.DataFrame) -> bool:
    is_small = len(weights) > 1 and weights.shape[1] <= 12
    sums = weights.sum(axis=1, min_count=1).dropna()
    return is_small and not (weights < -1e-9).any(axis=None) and np.allclose(sums, 1)


@public("skagg.plot")
class WeightsDisplay(Display):
    """Each expert's weight by round: areas or lines for a few, a heat map for many.

    A sleeping expert has a gap in its line, or a grey cell.

    Parameters
    ----------
    weights : DataFrame
        By round and expert, with NaN for asleep.
    kind : {"areas", "lines", "heatmap", "bars"}
        How to draw them.
    summed : bool, default=False
        Whether the last column is a sum over several experts.
    experts : list of str, optional
        All the model's experts, whose order sets their colours.
    """

    def __init__(
        self,
        weights: pd.DataFrame,
        kind: str,
        summed: bool = False,
        experts: Sequence[str] = (),
    ) -> None:
        self.weights = weights
        self.kind = kind
        self.summed = summed
        self.experts = experts or list(weights)

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        *,
        kind: Literal["auto", "areas", "lines", "heatmap", "bars"] = "auto",
        max_experts: int = 25,
        series: Hashable = None,
        by: str | None = None,
        last: int | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Plot the weights, averaged over the rows of a round where each is awake.

        Beyond `max_experts`, those with the least weight are shown as one sum.
        `series` picks one series of a panel. "auto" stacks areas for up to 12 experts
        whose weights are shares. Otherwise it draws lines for up to 6, and
        bars of the mean weights where the rows' order means nothing.
        For a combiner, a round is a cutoff, and `by="horizon"` averages by horizon.
        `by` may also name a context column; many numbers are put in 30 groups.
        `last` keeps only so many latest rounds.
        """
        check_choice("kind", kind, "auto", "areas", "lines", "heatmap", "bars")
        check_count("max_experts", max_experts, 1)
        record = of_series(record_of(estimator).last(last), series)
        index = record.round_labels if by is None else _keys(record, by)
        awake = np.where(np.isnan(record.F), np.nan, record.weights)
        weights = pd.DataFrame(awake, index, list(record.experts))
        weights = (
            largest(weights, weights.abs().sum(), max_experts).groupby(level=0).mean()
        )
        if kind == "auto" and record.is_unordered and by is None:
            kind = "bars"
        elif kind == "auto" and _are_shares(weights):
            kind = "areas"
        elif kind == "auto":
            kind = "lines" if weights.shape[1] <= 6 else "heatmap"
        is_summed = weights.shape[1] < len(record.experts)
        return cls(weights, kind, is_summed, record.experts).plot(ax)

    def _size(self) -> tuple[float, float]:
        has_rows = self.kind in ("heatmap", "bars")
        return 9, max(3, 1 + 0.2 * self.weights.shape[1]) if has_rows else 4

    def _draw(self, ax: Axes) -> None:
        if self.kind == "bars":
            return draw_bars(ax, self.weights.mean(), "mean weight", self.experts)
        if pd.api.types.is_string_dtype(index := self.weights.index):
            x = np.arange(len(index), dtype=float)
            ax.set_xticks(x, index, parse_math=False)
            ax.set_xlabel(index.name, parse_math=False)
        else:
            x = time_axis(ax, index)
        if self.kind == "heatmap":
            return self._draw_map(ax, x)
        colours = colours_of(self.weights, self.experts)
        if self.kind == "areas":
            areas = ax.stackplot(x, self.weights.fillna(0).to_numpy().T, colors=colours)
            ax.set(ylabel="share of the weight", ylim=(0, 1))
            return legend(ax, areas[::-1], list(self.weights)[::-1])
        ax.set_prop_cycle(color=colours)
        ax.axhline(0, color="black", linewidth=0.5)
        lines = ax.plot(x, self.weights.to_numpy(), linewidth=1.2)
        for line, (_, column) in zip(lines, self.weights.items()):
            # A round awake between two asleep would draw no line at all.
            alone = column.notna() & column.shift(1).isna() & column.shift(-1).isna()
            line.set(marker=".", markersize=3, markevery=alone.to_numpy())
        ax.set_ylabel("weight")
        legend(ax, lines, list(self.weights.columns))

    def _draw_map(self, ax: Axes, x: np.ndarray) -> None:
        from matplotlib import colormaps, colors

        width = -(-len(x) // _MAX_COLUMNS)
        cells = self.weights.groupby(np.arange(len(x)) // width).mean().to_numpy().T
        # The sum of many others would wash out the scale.
        single = cells[:-1] if self.summed else cells
        known = np.append(single[~np.isnan(single)], 0)
        top, signed = np.quantile(abs(known), 0.99) or 1.0, known.min() < -0.005
        palette = colormaps["RdBu"]
        if not signed:
            palette = colors.ListedColormap(palette(np.linspace(0.5, 1, 128)))
        centred = 0.5 * (
            self.weights.index.name == "horizon"
            or pd.api.types.is_string_dtype(self.weights.index)
        )
        mesh = ax.pcolormesh(
            np.append(x[::width], x[-1] + step_of(x)) - centred,
            np.arange(len(cells) + 1) - 0.5,
            cells,
            cmap=palette.with_extremes(bad="0.55"),
            vmin=-top * signed,
            vmax=float(top),
            rasterized=True,
        )
        name_rows(ax, self.weights.columns)
        label = "weight (grey: asleep)" if np.isnan(cells).any() else "weight"
        ax.figure.colorbar(mesh, ax=ax, label=label, extend="both" if signed else "max")
