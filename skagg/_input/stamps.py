"""The rows' own timestamps, from a frame's index. They only label the history."""

import numpy as np
import pandas as pd

from .times import Clock, instants

NO_STAMP = np.iinfo(np.int64).min


def read_stamps(
    X: object, clock: Clock | None
) -> tuple[np.ndarray | None, Clock | None]:
    """Return the index's times as keys, if `clock` can label them, and their clock."""
    if not isinstance(X, (pd.DataFrame, pd.Series)):
        return None, clock
    index: pd.Index = X.index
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
