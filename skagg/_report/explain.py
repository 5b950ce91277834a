"""Each expert's part in a forecast, and in its change since an earlier round."""

from typing import Any

import numpy as np
import pandas as pd

from .._engine.kernel import Cause
from .._state.bank import Issued, Job
from .._state.fitted import Fitted
from .log import Log
from .summary import ratio, unique_labels

Parts = dict[str, np.ndarray]  # of each row's offset, by cause


def offsets(log: Log) -> np.ndarray:
    return log.forecast - (log.weights * np.nan_to_num(log.F)).sum(axis=1)


def _shifts(log: Log) -> np.ndarray:
    """The offsets, less what only makes up for weights that do not sum to 1."""
    mean = ratio(np.nan_to_num(log.F).sum(axis=1), (~np.isnan(log.F)).sum(axis=1))
    return offsets(log) - (1 - log.weights.sum(axis=1)) * mean


def issued_log(fitted: Fitted, issued: Issued) -> Log:
    """The rows of a call that forecasts."""
    rows, levels = issued.rows, fitted.ledger.live.has_levels
    series = np.zeros(len(rows.F), int) if rows.series is None else rows.series
    forecast = issued.details[:, 1:-1] if levels else issued.forecast
    return Log(fitted.setup.names, forecast, rows.trusted(), issued.weights, series)


def offset_causes(fitted: Fitted, issued: Issued, flatten: Any) -> Parts:
    """How much of the offset goes as each cause is silenced in turn."""
    model, parts = fitted.model, {}
    shift = _shifts(flatten(issued_log(fitted, issued)))
    for cause in Cause:
        model = model.silenced(cause)
        without = model.predict(issued.rows, Job(None))._replace(rows=issued.rows)
        rest = _shifts(flatten(issued_log(fitted, without)))
        parts[cause.value], shift = shift - rest, rest
    return parts


def _means(log: Log) -> pd.DataFrame:
    """By expert, over the rows that have a forecast."""
    if np.isnan(log.forecast).all():
        raise ValueError("There is nothing to explain: no expert is awake on the rows.")
    log = log.take(~np.isnan(log.forecast))
    awake, F = ~np.isnan(log.F), np.nan_to_num(log.F)
    columns = {
        "forecast": ratio(F.sum(axis=0), awake.sum(axis=0)),
        "weight": log.weights.mean(axis=0),
        "contribution": (log.weights * F).mean(axis=0),
    }
    return pd.DataFrame(columns, pd.Index(log.names, name="expert"))


def _with_change(now: Log, then: Log) -> tuple[pd.DataFrame, float]:
    """The table with the change's two parts, and what those leave to the offset."""
    new, old = _means(now), _means(then)
    gone = [name for name in old.index[old.weight != 0] if name not in new.index]
    new, old = (table.reindex([*new.index, *gone]) for table in (new, old))
    new, old = (t.fillna({"weight": 0.0, "contribution": 0.0}) for t in (new, old))
    before, after = np.nanmean(then.forecast), np.nanmean(now.forecast)
    moved = (new.forecast - old.forecast).fillna(0)  # one who slept did not move
    from_experts = (new.weight + old.weight) / 2 * moved
    # Weight that passes to an expert matters only as far as it differs from the rest.
    passed = (new.weight - old.weight) * (before + after) / 2
    from_weights = new.contribution - old.contribution - from_experts - passed
    rest = after - before - from_experts.sum() - from_weights.sum()
    return new.assign(from_experts=from_experts, from_weights=from_weights), rest


def explanation(
    now: Log, then: Log | None, parts: Parts, y_range: tuple[float, float]
) -> pd.DataFrame:
    """`then` may hold other series too. Without `parts`, the offset is not split."""
    table, offset = _means(now), offsets(now)
    row = {"contribution": np.nanmean(offset)}
    if then is not None:
        if not (same := np.isin(then.series, now.series)).any():
            raise ValueError("At the time of `versus`, these series had no rows.")
        table, rest = _with_change(now, then.take(same))
        row |= {"from_experts": 0.0, "from_weights": rest}
    if parts:
        held, shift = np.isin(now.forecast, y_range), _shifts(now)
        parts = {
            "lasting bias": shift - sum(parts.values()),
            **dict(reversed(parts.items())),
            "spare weight": offset - shift,
        }
        parts = {cause: np.where(held, 0.0, part) for cause, part in parts.items()}
        parts["allowed range"] = offset * held
        row |= {cause: np.nanmean(part) for cause, part in parts.items()}
    label = pd.Index(unique_labels(["offset"], table.index), name="expert")
    return pd.concat([table, pd.DataFrame(row, label)])
