"""Why the forecast changed, between two rounds or two rows."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd

from .._estimators.combiner import ForecastCombiner
from .._input.params import check, check_count
from .._input.types import Axes, Table, Times
from .._report.combined import as_log
from .._report.explain import explanation
from .._report.log import Log
from .._storage.names import public
from ._display import Display, Model, largest, legend, name_rows, state_of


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
        estimator: Model,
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
        log = _log_of(estimator, series)
        if X is not None:
            versus = log.times[-1] if versus is None else versus
            table = estimator.explain(X, versus=versus)  # type: ignore[arg-type]
            labels = _label(log.at(versus, "versus")), "the new rows"
        else:
            if time is None and versus is None:
                then, now = _two_rows(log, start, end)
            else:
                now = log.at(log.times[-1] if time is None else time, "time")
                then = _before(log, now) if versus is None else log.at(versus, "versus")
            table = explanation(now, then, {}, (-np.inf, np.inf))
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


def _log_of(estimator: Any, series: Hashable) -> Log:
    if isinstance(estimator, ForecastCombiner):
        log = as_log(estimator._state)
    else:
        log = Log.of(state_of(estimator))
    if series is None:
        return log
    codes = [k for k, label in enumerate(estimator._state.series) if label == series]
    if not (rows := np.isin(log.series, codes)).any():
        raise ValueError(f"The model's history has no series {series!r}.")
    return log.take(rows)


def _two_rows(log: Log, start: int | None, end: int) -> tuple[Log, Log]:
    log = log.take(log.series == log.series[-1])
    n = len(log.times)
    wanted = f"a position among the {n} rows; for a date, use `time` and `versus`"
    check("end", end, end in range(-n, n), wanted)
    start = (
        end % n - n - (log.rounds == log.rounds[end]).sum() if start is None else start
    )
    check("start", start, start in range(-n, n), wanted)
    if np.isnan(log.forecast[[start, end]]).any():
        raise ValueError("No forecast was issued on one of the two rows.")
    return log.take(np.array([start])), log.take(np.array([end]))


def _before(log: Log, now: Log) -> Log:
    """As many rounds as `now` has, just before it."""
    earlier = np.unique(log.rounds[log.rounds < now.rounds[0]])
    if not len(earlier):
        raise ValueError(f"The history has no round before {now.times[0]}.")
    return log.take(np.isin(log.rounds, earlier[-len(np.unique(now.rounds)) :]))


def _label(log: Log) -> str:
    times = log.times[[0, -1]].unique()
    if isinstance(times, pd.DatetimeIndex) and len(times) > 1:
        times = times.tz_localize(None).normalize().unique()
    return "–".join(times.astype(str))
