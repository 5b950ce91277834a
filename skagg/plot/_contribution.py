"""Why the forecast changed, between two rounds or two rows."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Self

import numpy as np
import pandas as pd

from .._estimators.base import Estimator
from .._input.params import check, check_count
from .._input.types import Axes, Table, Times
from .._public import public
from .._report.explain import explanation
from .._report.record import Record
from ._display import Display, largest, legend, name_rows, of_series, record_of


@public("skagg.plot")
class ContributionDisplay(Display):
    """Each expert's part in the change of the forecast, as `explain` gives it.

    One part comes from its own forecast moving, at its average weight. The other
    comes from its weight moving, times its distance from the aggregate. With the
    offset they add up to the change.

    Parameters
    ----------
    contributions : DataFrame
        By expert, with columns "forecast" and "weight".
    title : str
        Names what is compared.
    """

    def __init__(self, contributions: pd.DataFrame, title: str) -> None:
        self.contributions = contributions
        self.title = title

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        X: Table | None = None,
        *,
        time: Times | None = None,
        versus: Times | None = None,
        start: int | None = None,
        end: int = -1,
        max_experts: int = 12,
        series: Hashable = None,
        ax: Axes | None = None,
    ) -> Self:
        """Explain a change of the mean forecast since the round or date `versus`.

        The change is to the rows of `X`, which are not yet learnt, or else to the round
        or date `time` of the history. By default `versus` is the round or day before.

        With none of these, it is the change between two rows, at the positions `start`
        and `end` of the history; by default `start` is one round before `end`. With
        `series`, positions count that series' rows, by default the last row's.
        """
        check_count("max_experts", max_experts, 1)
        record = of_series(record_of(estimator), series)
        if record.classes:  # the mean over the classes never changes
            record = record.take(record.series == record.series[-1])
        if X is not None:
            versus = record.round_labels[-1] if versus is None else versus
            table = estimator.explain(X, versus=versus)
            if record.classes:
                table = table.loc[record.classes[record.series[-1]]]
            labels = _label(record.at(versus, "versus")), "the new rows"
        else:
            if time is None and versus is None:
                then, now = _two_rows(record, start, end)
            else:
                now = record.at(
                    record.round_labels[-1] if time is None else time, "time"
                )
                then = (
                    _before(record, now)
                    if versus is None
                    else record.at(versus, "versus")
                )
            table = explanation(now, then, {})
            labels = _label(then), _label(now)
        parts = table[["from_experts", "from_weights"]].set_axis(
            ["forecast", "weight"], axis=1
        )
        after, rest = table.contribution.sum(), parts.weight.iloc[-1]
        before, parts = after - parts.to_numpy().sum(), parts.iloc[:-1].T
        moved = (parts != 0).any()
        parts = parts.loc[:, moved] if moved.any() else parts
        parts = largest(parts, parts.abs().sum(), max_experts).T.rename_axis(None)
        parts = parts.iloc[np.argsort(-parts.sum(axis=1).abs().to_numpy())]
        if abs(rest) > 1e-9 * max(abs(before), abs(after)):
            parts.loc["(offset)"] = 0.0, rest
        title = f"{labels[0]} to {labels[1]}: from {before:.5g} to {after:.5g}"
        return cls(parts, title).plot(ax)

    def _size(self) -> tuple[float, float]:
        return 9, 1.5 + 0.3 * len(self.contributions)

    def _draw(self, ax: Axes) -> None:
        table, y = self.contributions, np.arange(len(self.contributions))
        bars = [
            ax.barh(y + shift, table[c], 0.4) for c, shift in zip(table, (-0.2, 0.2))
        ]
        ax.axvline(0, color="black", linewidth=0.5)
        name_rows(ax, table.index)
        ax.set_title(self.title, parse_math=False)
        ax.set_xlabel("contribution to the change in the forecast")
        legend(ax, bars, ["its forecast moved", "its weight moved"])


def _two_rows(record: Record, start: int | None, end: int) -> tuple[Record, Record]:
    record = record.take(record.series == record.series[-1])
    n = len(record.round_labels)
    wanted = f"a position among the {n} rows; for a date, use `time` and `versus`"
    check("end", end, end in range(-n, n), wanted)
    start = (
        end % n - n - (record.rounds == record.rounds[end]).sum()
        if start is None
        else start
    )
    check("start", start, start in range(-n, n), wanted)
    if np.isnan(record.forecast[[start, end]]).any():
        raise ValueError("No forecast was issued on one of the two rows.")
    return record.take(np.array([start])), record.take(np.array([end]))


def _before(record: Record, now: Record) -> Record:
    """Return as many rounds as `now` has, from just before it."""
    earlier = np.unique(record.rounds[record.rounds < now.rounds[0]])
    if not len(earlier):
        raise ValueError(f"The history has no round before {now.round_labels[0]}.")
    return record.take(np.isin(record.rounds, earlier[-len(np.unique(now.rounds)) :]))


def _label(record: Record) -> str:
    times = record.round_labels[[0, -1]].unique()
    if isinstance(times, pd.DatetimeIndex) and len(times) > 1:
        times = times.tz_localize(None).normalize().unique()
    return "–".join(times.astype(str))
