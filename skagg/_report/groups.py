"""Means by group of rows, with standard errors that respect time."""

import reprlib
from collections.abc import Callable, Hashable, Mapping

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.fft import dct
from scipy.special import ndtri, stdtrit

from .._input.types import Floats, Ints, Keys
from .record import Record


def ratio(top: np.ndarray, bottom: np.ndarray) -> Floats:
    """Divide, giving NaN where the divisor is not positive."""
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom > 0)


def keys_for(record: Record, by: Keys | None, last: int | None) -> list[pd.Index]:
    """Read `by` as columns of keys, for the samples of the `last` rounds."""
    if by is None:
        return []
    whole = record.samples()
    recent = whole.is_among_last(last)
    samples = whole.take(recent)
    named = samples.keys()
    if samples.horizon is not None:
        named.setdefault("horizon", pd.Index(samples.horizon, name="horizon"))
    names: list = by if isinstance(by, list) else [by]
    if 0 < len(names) <= len(named) and all(
        isinstance(n, Hashable) and n in named for n in names
    ):
        return [named[name] for name in names]
    if _maps_series(samples, by):
        return [_groups_of_series(samples, by)]

    keys: pd.Index = _called(samples, by) if callable(by) else by
    is_column = pd.api.types.is_list_like(keys) and len(keys) in (
        len(samples),
        len(whole),
    )
    wanted = f"among {list(named)}, or give one key for each of the {len(samples)} rows"
    if not is_column:
        raise ValueError(f"by must be {wanted}; got {reprlib.repr(by)}.")
    index = pd.Index(keys, tupleize_cols=False)
    index = index if len(index) == len(samples) else index[recent]
    return [index.rename("key" if callable(by) or index.name is None else index.name)]


def _maps_series(record: Record, by: Keys) -> bool:
    """Tell a table of the series' groups from a key for each row."""
    if isinstance(by, pd.Series) and record.has_series and by.index.is_unique:
        labelled = not isinstance(by.index, pd.RangeIndex) or len(by) != len(record)
        return labelled and not set(by.index).isdisjoint(record.series_labels)
    return isinstance(by, Mapping)


def _groups_of_series(record: Record, by: Mapping | pd.Series) -> pd.Index:
    if not record.has_series:
        raise ValueError("by maps series to groups, but this model has no series.")
    used, codes = np.unique(record.series, return_inverse=True)
    labels, groups = [record.series_labels[k] for k in used], dict(by.items())
    if missing := [label for label in labels if label not in groups]:
        raise ValueError(f"by gives no group for the series {missing[0]!r}.")
    name = getattr(by, "name", None) or "group"
    return pd.Index([groups[x] for x in labels], tupleize_cols=False, name=name)[codes]


def _called(record: Record, function: Callable) -> pd.Index:
    """Call it on the rows' own times if it is a function of times, or on the rounds."""
    rounds, times = record.round_labels, record.times
    if times is None:
        return function(rounds)
    dated = isinstance(rounds, pd.DatetimeIndex) and not times.hasnans
    try:
        return function(times if dated or record.horizon is not None else rounds)
    except AttributeError:
        return function(times)


def sums_by(codes: Ints, values: Floats) -> Floats:
    """Sum the rows of a table that share a code."""
    n = len(codes)
    return sparse.csc_array((np.ones(n), codes, np.arange(n + 1))) @ values


class Groups:
    """Rows divided by their keys. With no keys, they are all one group."""

    def __init__(
        self, keys: list[pd.Index], rounds: np.ndarray, in_order: bool = True
    ) -> None:
        self._in_order = in_order
        self.codes, self.labels = np.zeros(len(rounds), np.int64), None
        if keys:
            columns = [part for key in keys for part in _levels_of(key)]
            groups = pd.Series(self.codes).groupby(columns, dropna=False, observed=True)
            self.codes, self.labels = groups.ngroup().to_numpy(), groups.size().index
        self._cells, self._cell_groups = self.cells(rounds)

    def cells(self, within: np.ndarray) -> tuple[Ints, Ints]:
        """Divide each group further. Return each row's cell, and each cell's group."""
        parts, values = pd.factorize(within, sort=True)
        cells, pairs = pd.factorize(self.codes * len(values) + parts, sort=True)
        return cells, pairs // len(values)

    def sum(self, values: Floats) -> Floats:
        return sums_by(self.codes, values)

    def mean(self, values: Floats, weight: Floats) -> Floats:
        """Return each column's weighted mean by group, over its known entries."""
        if (missing := np.isnan(values)).any():
            values, weight = np.where(missing, 0, values), np.where(missing, 0, weight)
        top = self.sum(values * weight)
        return ratio(top, np.broadcast_to(self.sum(weight), top.shape))

    def standard_error(self, values: Floats, weight: Floats) -> Floats:
        """Return the standard error of `mean`, for rounds that depend on each other.

        Rows are first summed by round, so any dependence within a round is allowed for.
        """
        weight = np.where(np.isnan(values), 0, weight)
        deviations = np.nan_to_num(values - self.mean(values, weight)[self.codes])
        by_round, total = sums_by(self._cells, deviations * weight), self.sum(weight)
        lengths, variance = np.bincount(self._cell_groups), np.full(total.shape, np.nan)
        for n in np.unique(lengths[lengths > 1]):
            alike = by_round[lengths[self._cell_groups] == n].reshape(
                -1, n, total.shape[1]
            )
            variance[lengths == n] = (
                _variance_of_sum(alike) if self._in_order else (alike**2).sum(axis=1)
            )
        return ratio(np.sqrt(variance), total)


def _levels_of(key: pd.Index) -> list[pd.Index]:
    """Split a key of tuples into a key for each of their items."""
    if key.dtype == np.int32:  # as pandas gives hours and months
        return [key.astype(np.int64)]
    if key.dtype != object or not isinstance(key[0], tuple):
        return [key]
    return [pd.Index(part, name=key.name) for part in zip(*key)]


def _variance_of_sum(deviations: Floats) -> Floats:
    """Estimate the variance of the sum along axis 1, whose terms depend on each other.

    It is the mean power of the slowest cosines (Lazarus, Lewis, Stock and Watson,
    2018). The longer the terms last, the fewer are used. Few make an unsure estimate,
    so it is raised by Student's t, which keeps 1.96 standard errors a test at 5%.
    """
    n = deviations.shape[1]
    lagged = (deviations[:, 1:] * deviations[:, :-1]).sum(axis=1)
    rho = np.nan_to_num(ratio(lagged, (deviations**2).sum(axis=1)))
    rho = (rho + (1 + 3 * rho) / n).clip(0, 1)  # a short series understates it
    n_independent = n * (1 - rho) / (1 + rho)
    count = (
        np.minimum(n_independent / 2, n ** (2 / 3)).clip(2).clip(1, n - 1).astype(int)
    )
    power = np.cumsum(dct(deviations, axis=1, norm="ortho")[:, 1:] ** 2, axis=1)
    mean = np.take_along_axis(power, count[:, None] - 1, axis=1)[:, 0] / count
    return n * mean * (stdtrit(count, 0.975) / ndtri(0.975)) ** 2
