"""The rows that any of the estimators has issued, in one form."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._state.fitted import Fitted
from .history import check_history, kept_rows, row_stamps

_WHOLE_DAY = re.compile(r"\d{4}-\d\d-\d\d")


class Log(NamedTuple):
    """After `names`, each entry is by row, in the order of the rounds."""

    names: tuple[str, ...]
    forecast: np.ndarray  # by level, if there are levels
    F: np.ndarray  # NaN for asleep
    weights: np.ndarray
    series: np.ndarray
    # For rows that have been issued.
    y: Any = None
    rounds: Any = None
    times: Any = None  # an index, of the rounds' times or else their numbers
    stamps: Any = None  # the rows' own, if they had any
    aside: Any = None  # the forecasts that a guard kept out

    @classmethod
    def of(cls, fitted: Fitted) -> "Log":
        check_history(fitted)
        block, times = kept_rows(fitted)
        series = np.zeros(len(times), int) if block.series is None else block.series
        levels = fitted.ledger.live.has_levels
        forecast = block.details[:, 1:-1] if levels else block.forecast
        return cls(
            *(block.names, forecast, block.F, block.weights, series),
            *(block.y, block.rounds, times, row_stamps(fitted, block)),
            block.aside[:, :-1],
        )

    def take(self, rows: np.ndarray) -> "Log":
        return Log._make([self.names, *(a if a is None else a[rows] for a in self[1:])])

    def at(self, time: Any, parameter: str) -> "Log":
        """The round of this time; or, for a date with no hour, all of that day."""
        for index in self.times, self.stamps:
            if index is not None and (found := _matches(index, time)).any():
                return self.take(found)
        raise ValueError(
            f"{parameter}={time!r} is not in the history, which runs from "
            f"{self.times[0]} to {self.times[-1]}."
        )


def _matches(index: pd.Index, time: Any) -> np.ndarray:
    try:
        if not isinstance(index, pd.DatetimeIndex):
            return np.asarray(index == time)
        moment = pd.Timestamp(time)
    except (TypeError, ValueError):
        return np.zeros(len(index), bool)
    if moment.tz is None:
        index = index.tz_localize(None)
    if type(time) is datetime.date or _WHOLE_DAY.fullmatch(str(time)):
        index = index.normalize()
    return np.asarray(index == moment)
