"""Keep a combiner's latest rows, as they were issued, for its reports."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from ..._engine.limits import memory_limit
from ..._input.matching import positions
from ..._input.types import Bools, Ints
from .forecasts import Forecasts, Kept, Pending
from .playback import Played
from .state import ArrivalsState, Progress
from .steps import BEFORE_ALL

HistorySize = int | Literal["auto"] | None

#: The automatic history has at least so many rows. It also has so many cutoffs whose
#: outcomes have all come, which lets `health` compare a week with what went before.
_FEWEST_ROWS, SCORED_CUTOFFS = 50_000, 8
#: It may take this share of the memory limit, since a call holds a few copies of it.
_SHARE_OF_MEMORY = 0.25


def rows_to_keep(state: ArrivalsState, new: Pending, size: HistorySize) -> int | None:
    """Return how many rows the history may hold, once the new ones are in it."""
    if size != "auto":
        return size
    old = state.started.history
    if old.n_rows + new.n_rows <= _FEWEST_ROWS:
        return _FEWEST_ROWS
    cutoff, time = np.append(old.cutoff, new.cutoff), np.append(old.time, new.time)
    # The rows of a series that lags behind count with the cutoff that they joined.
    starts = np.flatnonzero(~pd.Index(np.maximum.accumulate(cutoff)).duplicated())
    n_rows = len(cutoff) - starts  # from each cutoff on
    scored = np.flatnonzero(np.maximum.reduceat(time, starts) <= state.latest_cutoff)
    wanted = scored[-SCORED_CUTOFFS] if len(scored) >= SCORED_CUTOFFS else 0
    wanted = min(wanted, np.flatnonzero(n_rows >= _FEWEST_ROWS)[-1])
    row_bytes = sum(a[:1].nbytes for a in new.columns().values()) + new.F[:1].nbytes
    fitting = n_rows[n_rows * row_bytes <= _SHARE_OF_MEMORY * memory_limit()]
    return int(min(n_rows[wanted], fitting.max(initial=n_rows[-1])))


def as_kept(rows: Forecasts, horizon: Ints, weights: np.ndarray, aside: Bools) -> Kept:
    """Return the rows with their results, which may cover earlier rows too."""
    n = rows.n_rows
    return Kept(
        **rows.shared_columns(),
        horizon=horizon,
        weights=weights[len(weights) - n :],
        set_aside=aside[len(aside) - n :],
        outcome_aside=np.zeros(n, bool),
        came_after=np.full(n, BEFORE_ALL),
    )


def with_history(
    progress: Progress, new: Pending, played: Played, size: int | None
) -> Progress:
    """Add the new rows, mark the outcomes set aside, and keep the last `size`."""
    old, n_new = progress.history, min(len(played.weights), new.n_rows)
    n_old = old.n_rows if size is None else min(old.n_rows, size - n_new)
    last = new.take(np.arange(new.n_rows - n_new, new.n_rows))
    history = as_kept(last, last.horizon, played.weights, played.set_aside)
    if n_old:
        history = old.take(slice(old.n_rows - n_old, None)).then(history)
    if invalid := [
        part.identity for chunk in played.invalid_outcomes for part in chunk
    ]:
        columns = tuple(map(np.concatenate, zip(*invalid)))
        marked = history.outcome_aside | (positions(history.identity, columns) >= 0)
        history = replace(history, outcome_aside=marked)
    n_dropped = progress.n_dropped + old.n_rows + new.n_rows - history.n_rows
    return progress._replace(history=history, n_dropped=n_dropped)
