"""Each expert's part in a forecast, and in its change since an earlier round."""

import numpy as np
import pandas as pd

from .._input.types import Floats
from .groups import ratio
from .record import Record
from .scores import plain_mean, unique_labels


def _offsets(record: Record) -> Floats:
    return record.forecast - (record.weights * np.nan_to_num(record.F)).sum(axis=1)


def corrections(record: Record) -> Floats:
    """Return the offsets, less what only makes up for weights that do not sum to 1."""
    mean = plain_mean(record.F, 1.0 * ~np.isnan(record.F))
    return _offsets(record) - (1 - record.weights.sum(axis=1)) * mean


def _means(record: Record) -> pd.DataFrame:
    """Return each expert's mean figures, over the rows that have a forecast."""
    if not (issued := ~np.isnan(record.forecast)).any():
        raise ValueError("There is nothing to explain: no expert is awake on the rows.")
    F, weights = record.F[issued], record.weights[issued]
    columns = {
        "forecast": ratio(np.nansum(F, axis=0), (~np.isnan(F)).sum(axis=0)),
        "weight": weights.mean(axis=0),
        "contribution": (weights * np.nan_to_num(F)).mean(axis=0),
    }
    return pd.DataFrame(columns, pd.Index(record.experts, name="expert"))


def _with_change(now: Record, then: Record) -> tuple[pd.DataFrame, float]:
    """Split the change by expert. Also return what that leaves to the offset."""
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


def _of_same_outcomes(now: Record, then: Record) -> tuple[Record, Record]:
    """Keep a combiner's rows for the times that both cutoffs forecast, if any."""
    if now.horizon is None:
        return now, then
    new, old = (pd.MultiIndex.from_arrays([r.series, r.times]) for r in (now, then))
    if not (is_shared := new.isin(old)).any():
        return now, then
    return now.take(is_shared), then.take(old.isin(new))


def _split_offset(record: Record, causes: dict[str, Floats]) -> dict[str, float]:
    """Return the mean offset by cause. What no other cause explains is lasting bias."""
    offset, correction = _offsets(record), corrections(record)
    parts = {
        "lasting bias": correction - sum(causes.values()),
        **dict(reversed(causes.items())),
        "spare weight": offset - correction,
    }
    is_floored = (record.forecast == 0) & (offset > 0)
    held = np.isin(record.forecast, record.y_range) | is_floored
    parts = {name: np.where(held, 0.0, part) for name, part in parts.items()}
    parts["allowed range"] = offset * held
    issued = ~np.isnan(record.forecast)
    return {name: part[issued].mean() for name, part in parts.items()}


def explanation(
    now: Record, then: Record | None, causes: dict[str, Floats]
) -> pd.DataFrame:
    """Return the table of `explain`. Without `causes`, the offset is not split.

    `then` may also hold series that `now` lacks, which are left out.
    """
    table, row = _means(now), {"contribution": float(np.nanmean(_offsets(now)))}
    if then is not None:
        if not (same := np.isin(then.series, now.series)).any():
            raise ValueError("At the time of `versus`, these series had no rows.")
        change, rest = _with_change(*_of_same_outcomes(now, then.take(same)))
        # The change may rest on fewer rows, and may have experts who have since left.
        shown = table.reindex(change.index).fillna({"weight": 0.0, "contribution": 0.0})
        table = shown.join(change[["from_experts", "from_weights"]])
        row |= {"from_experts": 0.0, "from_weights": rest}
    if causes:
        row |= _split_offset(now, causes)
    label = pd.Index(unique_labels(["offset"], table.index), name="expert")
    return pd.concat([table, pd.DataFrame(row, label)])


def explanation_by_class(
    now: Record, then: Record | None, causes: dict[str, Floats]
) -> pd.DataFrame:
    """Return that table for each class, since the classes' mean says nothing."""
    tables = {}
    for k, label in enumerate(now.classes):
        own = now.series == k
        tables[label] = explanation(
            now.take(own), then, {c: part[own] for c, part in causes.items()}
        )
    return pd.concat(tables, names=["class"])
