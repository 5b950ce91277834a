"""The table that compares forecasts, overall or by group."""

import numpy as np
import pandas as pd

from .._input.params import check, check_number
from .._input.types import Floats, Keys
from .groups import Groups, keys_for, ratio, sums_by
from .record import Record
from .scores import Contenders, Scores, scores_of

#: A regret smaller than this share of the loss is rounding, and so no win.
_TIE = 1e-12


def summary_table(
    record: Record,
    weights: pd.DataFrame,
    by: Keys | None,
    last: int | None,
    threshold: float | None,
) -> pd.DataFrame:
    """Return a model's `summary`. `weights` has each series' next weights."""
    keys = keys_for(record, by, last)
    by_series = record.has_series and [key.name for key in keys] == list(
        record.names.series
    )
    # The classes' medians would not add up to 1.
    contenders = Contenders.of(record, with_median=not record.classes)
    contenders = contenders.with_best_so_far(record).with_revisions(record)
    if last is not None:
        contenders = contenders.take(record.is_among_last(last))
    record = record.with_sizes().last(last)
    result = table(record, contenders, keys, threshold)
    weights = weights.reindex(columns=contenders.names)
    if by_series and keys:
        groups = result.index.droplevel(-1)[:: len(contenders.names)]
        at = weights.index.get_indexer(pd.Index(list(groups), tupleize_cols=False))
        return result.assign(
            weight=np.where(at[:, None] < 0, np.nan, weights.iloc[at]).ravel()
        )
    return result.assign(weight=np.resize(weights.mean().to_numpy(), len(result)))


def table(
    record: Record,
    contenders: Contenders,
    keys: list[pd.Index],
    threshold: float | None = None,
) -> pd.DataFrame:
    """Return a row for each contender, in each group of the `keys`."""
    check_number("threshold", threshold, lambda x: True, "a number", None)
    wanted = f"None for {'quantiles' if record.levels else 'classes'}"
    check("threshold", threshold, threshold is None or record.width == 1, wanted)
    scores, samples = scores_of(record, contenders), record.samples()
    groups = Groups(keys, samples.rounds, not record.is_unordered)
    weight = scores.awake * samples.sample_weight[:, None] * ~np.isnan(scores.losses)

    loss = groups.mean(scores.losses, weight)
    loss_se = groups.standard_error(scores.losses, weight)
    columns = {"loss": loss, "loss_se": loss_se}
    if record.classes:
        columns["accuracy"] = groups.mean(scores.measures.pop("accuracy"), weight)
    elif record.loss._is_squared:
        columns |= {"rmse": np.sqrt(loss), "rmse_se": ratio(loss_se, 2 * np.sqrt(loss))}
    scored = 1.0 * (weight[:, :1] > 0)
    columns["awake"] = groups.mean(scores.awake, scored)
    columns["regret"] = groups.mean(scores.regrets, weight * scored)
    columns["regret_se"] = groups.standard_error(scores.regrets, weight * scored)
    if record.has_series:
        columns["wins"] = _wins(samples, scores, groups, weight * scored)
    if scores.points is not None:
        columns |= _errors(samples, scores.points, groups, weight, by_group=bool(keys))
    columns |= {
        name: groups.mean(values, weight) for name, values in scores.measures.items()
    }
    if "wis" in columns and samples.size is not None:
        columns["scaled_wis"] = groups.mean(
            scores.measures["wis"] / samples.size[:, None], weight
        )
    if contenders.revisions is not None:
        columns["revision"] = groups.mean(contenders.revisions, scores.awake)
    counts = {"n_rows": weight > 0}
    if threshold is not None:
        alarm, event = contenders.forecasts > threshold, record.y[:, None] > threshold
        counts |= {
            "hits": alarm & event,
            "misses": ~alarm & event,
            "false_alarms": alarm & ~event,
        }
    columns |= {
        k: groups.sum(1.0 * (case & (weight > 0))).astype(int)
        for k, case in counts.items()
    }

    index = pd.Index(contenders.names, name="forecast")
    if groups.labels is not None:
        outer = groups.labels.repeat(len(index))
        levels = [outer.get_level_values(k) for k in range(outer.nlevels)]
        index = pd.MultiIndex.from_arrays(
            [*levels, index[np.arange(len(outer)) % len(index)]]
        )
    return pd.DataFrame(
        {name: values.ravel() for name, values in columns.items()}, index
    )


def added_up(tables: list[pd.DataFrame], n_series: list[int]) -> pd.DataFrame:
    """Join the summaries of models that each have so many series of one panel.

    Series err together, so standard errors are averaged, which is an upper bound.
    """
    every = pd.concat(tables)
    levels = list(range(every.index.nlevels))

    def total(values: pd.DataFrame) -> pd.DataFrame:
        return values.groupby(level=levels, sort=False, dropna=False).sum()

    # Each group starts with the aggregate, whose rows are those that `awake` is over.
    is_first = every.index.get_level_values(-1) == every.index.get_level_values(-1)[0]
    series = np.repeat(n_series, [len(each) for each in tables])
    weights = dict.fromkeys(every, every.n_rows) | {"wins": series, "weight": series}
    weights["awake"] = every.n_rows.where(is_first).ffill()
    weights["wape"] = every.n_rows * every.mae / every.wape
    weight = pd.DataFrame({k: np.asarray(weights[k]) for k in every}, every.index)
    weight = weight.fillna(0) * every.notna().to_numpy()
    power = np.where(every.columns.isin(["rmse", "scaled_rmse"]), 2, 1)
    result = (total(every**power * weight) / total(weight)) ** (1 / power)
    counts = total(every.select_dtypes("integer"))
    result[counts.columns] = counts
    # Quantiles do not add up, so they stand only for a group that lies in one part.
    quantiles = every.filter(like="abs_error_q").columns
    result[quantiles] = result[quantiles].where(total(every[quantiles].notna()) == 1)
    return result


def _wins(samples: Record, scores: Scores, groups: Groups, weight: Floats) -> Floats:
    """Return the share of series on which the first contender is ahead of each one."""
    cells, group = groups.cells(samples.series)
    regret, loss = (
        sums_by(cells, np.nan_to_num(a) * weight)
        for a in (scores.regrets, scores.losses)
    )
    compared = sums_by(cells, weight) > 0
    return ratio(
        sums_by(group, 1.0 * (regret < -_TIE * abs(loss))),
        sums_by(group, 1.0 * compared),
    )


def _errors(
    samples: Record, points: Floats, groups: Groups, weight: Floats, by_group: bool
) -> dict[str, Floats]:
    """Return the measures that any forecast of a number has, whatever its loss."""
    errors = points - samples.y[:, None]

    def usual(prefix: str, values: Floats) -> dict[str, Floats]:
        return {
            f"{prefix}mae": groups.mean(abs(values), weight),
            f"{prefix}rmse": np.sqrt(groups.mean(values**2, weight)),
            f"{prefix}bias": groups.mean(values, weight),
        }

    columns = usual("", errors)
    columns["wape"] = ratio(
        columns["mae"], groups.mean(abs(samples.y)[:, None] + 0 * errors, weight)
    )
    if samples.size is not None:
        columns |= usual("scaled_", errors / samples.size[:, None])
    if by_group and not samples.levels:
        sizes = pd.DataFrame(np.where(weight > 0, abs(errors), np.nan)).groupby(
            groups.codes
        )
        columns |= {
            f"abs_error_q{p}": sizes.quantile(p / 100).to_numpy() for p in (50, 75, 90)
        }
    return columns
