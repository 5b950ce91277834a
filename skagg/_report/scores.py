"""Score several forecasts of the same rows, be they numbers, quantiles or classes."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._input.matching import previous_rows
from .._input.spellings import end_name
from .._input.types import Bools, Floats
from ..losses import Pinball
from .groups import ratio
from .record import Record
from .rival import best_so_far


def unique_labels(labels: Sequence[str], taken: Collection[str]) -> list[str]:
    """Put brackets around our labels that an expert has too, as it may be "mean"."""
    unique: list[str] = []
    for label in labels:
        while label in taken or label in unique:
            label = f"({label})"
        unique.append(label)
    return unique


def plain_mean(F: Floats, awake: Floats) -> Floats:
    return ratio((np.nan_to_num(F) * awake).sum(axis=-1), awake.sum(axis=-1))


def plain_median(F: Floats) -> Floats:
    ordered, n = np.sort(F, axis=-1), (~np.isnan(F)).sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, k, -1) for k in ((n - 1) // 2, n // 2))
    return ((low + high) / 2)[..., 0]


class Contenders(NamedTuple):
    """Forecasts to compare, a column each. Regret is that of the first."""

    names: list[str]
    forecasts: Floats
    awake: Floats  # how much each forecast counts
    ends: Floats | None = None  # of their intervals, by row, level and contender
    revisions: Floats | None = None  # each forecast's change since the cutoff before

    @classmethod
    def of(cls, record: Record, with_median: bool = False) -> "Contenders":
        """Return the aggregate, the plain mean, perhaps the median, and each expert."""

        def beside(own: Floats, F: Floats, awake: Floats) -> Floats:
            simple = [plain_mean(F, awake), *([plain_median(F)] if with_median else [])]
            return np.concatenate([np.stack([own, *simple], axis=-1), F], axis=-1)

        ours = [record.names.aggregate, "mean", *["median"] * with_median]
        names = unique_labels(ours, record.experts) + list(record.experts)
        forecasts, ends = beside(record.forecast, record.F, record.awake), None
        awake = np.column_stack([~np.isnan(forecasts[:, : len(ours)]), record.awake])
        if record.ends is not None:
            Q, shape = record.expert_ends, (*record.ends.shape, len(record.experts))
            Q = np.broadcast_to(np.nan, shape) if Q is None else Q
            ends = beside(record.ends, Q, 1.0 * ~np.isnan(Q))
        return cls(names, forecasts, awake, ends)

    def with_best_so_far(self, record: Record) -> "Contenders":
        """Put that rival before the experts. With no record, it is the mean."""
        first = len(self.names) - len(record.experts)
        scores = scores_of(record, self._replace(ends=None))
        best = best_so_far(
            record.samples(), scores.losses[:, first:], scores.awake[:, first:]
        )
        column = np.where(best < 0, 1, first + best).repeat(record.width)

        def inserted(table: Floats) -> Floats:
            chosen = table[np.arange(len(table)), ..., column]
            return np.insert(table, first, chosen, axis=-1)

        names, forecasts = list(self.names), inserted(self.forecasts)
        names[first:first] = unique_labels(["best so far"], names)
        awake = np.insert(self.awake, first, ~np.isnan(forecasts[:, first]), axis=1)
        ends = None if self.ends is None else inserted(self.ends)
        return Contenders(names, forecasts, awake, ends)

    def with_revisions(self, record: Record) -> "Contenders":
        if record.horizon is None:
            return self
        times = pd.factorize(record.times)[0]
        before = previous_rows(record.series, times, record.rounds)
        changes = abs(self.forecasts - self.forecasts[before])
        return self._replace(revisions=np.where(before[:, None] < 0, np.nan, changes))

    def take(self, rows: Bools) -> "Contenders":
        tables = (None if table is None else table[rows] for table in self[1:])
        return Contenders._make([self.names, *tables])


class Scores(NamedTuple):
    """Tables with a row for each sample and a column for each contender.

    NaN stands where there is no forecast or no outcome.
    """

    losses: Floats
    regrets: Floats  # the first contender's loss, less this one's
    awake: Floats
    points: Floats | None  # the forecasts, if they are numbers
    measures: dict[str, Floats]  # others whose means are reported, such as coverage


def scores_of(record: Record, contenders: Contenders) -> Scores:
    if record.levels:
        return _of_quantiles(record, contenders)
    if record.classes:
        return _of_classes(record, contenders)
    losses = record.loss(record.y[:, None], contenders.forecasts)
    measures = (
        {}
        if contenders.ends is None
        else _of_intervals(record, contenders, contenders.ends)
    )
    return Scores(
        losses, losses[:, :1] - losses, contenders.awake, contenders.forecasts, measures
    )


def is_inside(y: Floats, low: Floats, high: Floats) -> Floats:
    """Return 1 where the outcome is within the ends, 0 where not, NaN if unknown."""
    return np.where(np.isnan(y + low + high), np.nan, (low <= y) & (y <= high))


def _of_intervals(
    record: Record, contenders: Contenders, ends: Floats
) -> dict[str, Floats]:
    """Return each interval's coverage, and the weighted interval score."""
    y, levels, measures = record.y[:, None], np.array(record.interval_levels), {}
    for k in range(len(levels) // 2, len(levels)):
        name = end_name(levels[k]).replace("hi", "coverage")
        measures[name] = is_inside(y, ends[:, -1 - k], ends[:, k])
    pinball = Pinball._value_at(y[:, None], ends, levels[:, None]).sum(axis=1)
    return measures | {
        "wis": (2 * pinball + abs(contenders.forecasts - y)) / (len(levels) + 1)
    }


def median_of(Q: Floats, levels: tuple[float, ...]) -> Floats:
    """Interpolate the median between quantiles, whose levels are on the second axis."""
    place = np.interp(0.5, levels, np.arange(len(levels)))
    below, above = Q[:, int(np.floor(place))], Q[:, int(np.ceil(place))]
    return below + place % 1 * (above - below)


def _of_quantiles(record: Record, contenders: Contenders) -> Scores:
    """Average over the levels that each contender gave. Its point is its median."""
    levels, shape = np.array(record.levels), (-1, record.width, len(contenders.names))
    Q, awake = contenders.forecasts.reshape(shape), contenders.awake.reshape(shape)
    y = record.y[:: record.width, None]
    losses = Pinball._value_at(y[:, None], Q, levels[:, None])

    def over_levels(values: Floats) -> Floats:
        counts = awake * ~np.isnan(values)
        return ratio((np.nan_to_num(values) * counts).sum(axis=1), counts.sum(axis=1))

    return Scores(
        over_levels(losses),
        over_levels(losses[..., :1] - losses),
        awake.mean(axis=1),
        median_of(Q, record.levels),
        {"coverage": is_inside(y, Q[:, 0], Q[:, -1])},
    )


def _of_classes(record: Record, contenders: Contenders) -> Scores:
    P = contenders.forecasts.reshape(-1, record.width, len(contenders.names))
    truth = record.y.reshape(-1, record.width, 1)
    if record.loss._is_squared:
        losses = ((P - truth) ** 2).sum(axis=1) / (2 if record.width == 2 else 1)
    else:
        losses = -np.log(np.maximum((P * truth).sum(axis=1), np.finfo(float).eps))
    is_right = (
        np.take_along_axis(truth, P.argmax(axis=1)[:, None], 1)[:, 0] + 0 * losses
    )
    awake = contenders.awake[:: record.width]
    return Scores(losses, losses[:, :1] - losses, awake, None, {"accuracy": is_right})
