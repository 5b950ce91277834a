"""The history and the summary of a model that issues quantiles."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._state.by_level import levels_of
from .._state.fitted import Fitted
from ..rules._stages.levels import column_name, expert_in
from .history import check_history, history_frames, kept_rows, row_stamps
from .log import Log
from .summary import Backtest, plain_mean, summarise, unique_labels


def _by_level(fitted: Fitted) -> tuple[Any, pd.Index, list[str]]:
    """As `kept_rows`, with all experts at the first level, then at the second, ..."""
    block, index = kept_rows(fitted)
    experts = list(dict.fromkeys(expert_in(name) for name in block.names))
    names = [column_name(e, level) for level in levels_of(fitted) for e in experts]
    at = pd.Index(block.names).get_indexer(names)
    tables: Any = {k: getattr(block, k)[:, at] for k in ("F", "weights", "awake")}
    block = block._replace(
        names=tuple(names), aside=block.aside[:, [*at, -1]], **tables
    )
    return block, index, experts


def quantile_frames(fitted: Fitted) -> Bunch:
    block, index, experts = _by_level(fitted)
    frames = history_frames(fitted, block, index)
    levels = pd.Index(levels_of(fitted), name="quantile")
    columns = pd.MultiIndex.from_product([levels, pd.Index(experts, name="expert")])
    parts = block.weights * np.nan_to_num(block.F)
    mixed = parts.reshape(len(index), len(levels), len(experts)).sum(axis=2)
    frames.forecast = pd.DataFrame(block.details[:, 1:-1], index, levels)
    frames.offset = frames.forecast - mixed
    frames.experts.columns = frames.weights.columns = columns = columns.swaplevel()
    frames.set_aside.columns = columns.insert(len(columns), ("outcome", ""))
    return frames


def quantile_summary(
    fitted: Fitted, weights: pd.Series, by: Any, last: int | None
) -> pd.DataFrame:
    """Each row counts once for each level."""
    check_history(fitted)
    block, index, experts = _by_level(fitted)
    levels, n = np.array(levels_of(fitted)), len(index)
    F, awake = (a.reshape(-1, len(experts)) for a in (block.F, block.awake))
    table = np.column_stack([block.details[:, 1:-1].ravel(), plain_mean(F, awake), F])
    names = unique_labels(["aggregate", "mean"], experts) + experts
    row = np.arange(n).repeat(len(levels))
    test = Backtest(
        pd.DataFrame(table, index[row], names),
        np.column_stack([~np.isnan(table[:, :2]), awake]),
        block.y[row],
        block.weight[row],
        block.rounds[row],
        fitted.setup.loss,
        np.tile(levels, n),
    )
    once = test.take(np.arange(n) * len(levels))._replace(
        stamps=row_stamps(fitted, block)
    )
    if (keys := once.select(by, last)[1]) is not None:
        keys = keys.repeat(len(levels))
    return summarise(test, weights, keys, None, last)


def level_rows(log: Log, levels: tuple[float, ...]) -> Log:
    """With a row for each row and level, and a column for each expert."""
    experts = tuple(dict.fromkeys(map(expert_in, log.names)))
    names = [column_name(expert, level) for level in levels for expert in experts]
    at = pd.Index(log.names).get_indexer(names)
    tables = {
        name: table[:, at].reshape(-1, len(experts))
        for name in ("F", "weights", "aside")
        if (table := getattr(log, name)) is not None
    }
    repeated = log.take(np.arange(len(log.F)).repeat(len(levels)))
    return repeated._replace(names=experts, forecast=log.forecast.ravel(), **tables)
