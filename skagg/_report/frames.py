"""The record as labelled frames: `history_`, `issued_` and `set_aside_`."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._input.long import Layout
from .._input.spellings import end_name
from .record import Names, Record


def history_frames(record: Record) -> Bunch:
    """Return a frame for each column, with levels or classes among its own columns."""
    samples, experts = record.samples(), list(record.experts)
    index = samples.round_labels
    frames = Bunch(
        forecast=pd.Series(samples.forecast, index, name="forecast"),
        outcome=pd.Series(samples.y, index, name="outcome"),
        experts=pd.DataFrame(samples.F, index, experts),
        weights=pd.DataFrame(samples.weights, index, experts),
        offset=pd.Series(samples.offset, index, name="offset"),
        params=samples.tuned.set_axis(index),
        set_aside=pd.DataFrame(samples.set_aside, index, [*experts, "outcome"]),
    )
    if samples.times is not None:
        frames.timestamp = pd.Series(samples.times.rename("timestamp"), index)
    if samples.horizon is not None:
        frames.horizon = pd.Series(samples.horizon, index, name="horizon")
    if samples.context.shape[1]:
        frames.context = samples.context.set_axis(index)
    if samples.has_series and samples.names.series:
        frames.series = pd.Series(samples.series_index(), index)
    if record.levels or record.classes:
        frames.update(_by_level_or_class(record, index))
    return frames


def _by_level_or_class(record: Record, index: pd.Index) -> dict[str, pd.DataFrame]:
    n, experts = len(index), pd.Index(record.experts, name="expert")
    parts = pd.Index(record.levels or record.classes)
    parts = parts.rename("quantile" if record.levels else "class")
    pairs = pd.MultiIndex.from_product([parts, experts]).swaplevel()
    frames = {
        "forecast": pd.DataFrame(record.forecast.reshape(n, len(parts)), index, parts),
        "offset": pd.DataFrame(record.offset.reshape(n, len(parts)), index, parts),
        "experts": pd.DataFrame(record.F.reshape(n, len(pairs)), index, pairs),
        "weights": pd.DataFrame(record.weights.reshape(n, len(pairs)), index, pairs),
    }
    aside = record.set_aside.reshape(n, len(parts), len(experts) + 1)
    if record.levels:
        marks = np.c_[aside[..., :-1].reshape(n, len(pairs)), aside[:, 0, -1]]
        columns = pairs.insert(len(pairs), ("outcome", ""))
        return frames | {"set_aside": pd.DataFrame(marks, index, columns)}
    truth = record.y.reshape(n, len(parts))
    labels = pd.Series(parts[truth.argmax(axis=1)], index, name="outcome")
    by_expert = pd.MultiIndex.from_product([experts, parts])
    return frames | {
        "experts": frames["experts"][by_expert],
        "weights": frames["weights"][by_expert],
        "outcome": labels.mask(np.isnan(truth[:, 0])),
        "set_aside": pd.DataFrame(aside.any(axis=1), index, [*experts, "outcome"]),
    }


def issued_frame(record: Record) -> pd.DataFrame:
    """Return a combiner's rows in the form in which they were passed and returned."""
    names = record.names
    columns = {**record.keys(), names.outcome: record.y}
    columns |= dict(zip(record.experts, record.F.T)) | {
        names.aggregate: record.forecast
    }
    if record.ends is not None:
        for level, end in zip(record.interval_levels, record.ends.T):
            columns[f"{names.aggregate}-{end_name(level)}"] = end
    return pd.DataFrame(columns)


def input_frame(record: Record, layout: Layout) -> pd.DataFrame:
    """Return a combiner's rows as a frame of this layout, for another one to fit."""
    names = Names(layout.series, layout.time, layout.cutoff)
    columns = {**replace(record, names=names).keys(), layout.outcome: record.y}
    columns |= dict(zip(record.experts, record.F.T))
    if record.expert_ends is not None:
        for level, ends in zip(
            record.interval_levels, record.expert_ends.swapaxes(0, 1)
        ):
            columns |= {
                f"{m}-{end_name(level)}": q for m, q in zip(record.experts, ends.T)
            }
    if record.size is not None and layout.scale is not None:
        columns[layout.scale] = record.size
    for name in layout.context:
        if str(name) in record.context:
            columns.setdefault(name, record.context[str(name)].array)
    return pd.DataFrame(columns)


def set_aside_frame(record: Record) -> pd.DataFrame:
    """Return a row for each forecast or outcome that was kept out."""
    rows, columns = np.nonzero(record.set_aside)
    is_outcome, marked = columns == len(record.experts), record.take(rows)
    # An outcome is listed once, at however many levels or horizons it was forecast.
    which = pd.DataFrame({"row": rows // record.width, "is_outcome": is_outcome})
    if marked.horizon is not None:
        which = which.assign(row=marked.series, time=marked.times)
    kept = ~(is_outcome & which.duplicated(keep="last").to_numpy())

    where = marked.keys()
    if record.levels:
        levels = np.array(record.levels)[rows % record.width]
        where["quantile"] = np.where(is_outcome, np.nan, levels)
    found = {
        "expert": np.array([*record.experts, "outcome"], object)[columns],
        "value": np.c_[marked.F, marked.y][np.arange(len(rows)), columns],
    }
    table = pd.concat([pd.DataFrame(where), pd.DataFrame(found)], axis=1)
    return table[kept].reset_index(drop=True)
