"""The rows' own timestamps, from a frame's index. They only label the history."""

from typing import Any

import numpy as np
import pandas as pd

from .times import Clock, instants

NO_STAMP = np.iinfo(np.int64).min


def read_stamps(X: Any, clock: Clock | None) -> tuple[Any, Clock | None]:
    """Keys, if there are any that `clock` can label; and the clock to go on with."""
    if not isinstance(X, (pd.DataFrame, pd.Series)):
        return None, clock
    index: Any = X.index
    if isinstance(index, pd.MultiIndex):
        dated = [k for k, level in enumerate(index.levels) if level.dtype.kind == "M"]
        index = index.get_level_values(dated[-1]) if dated else None
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex):
        return None, clock
    keys, found = instants(index, clock or Clock("dates", unit="us"))
    if clock is not None and clock.kind != found.kind:
        return None, clock
    return keys, clock or found
