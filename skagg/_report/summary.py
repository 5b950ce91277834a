"""Tables that compare forecasts, with standard errors that respect time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._input.params import check_number
from .._state.fitted import Fitted
from ..losses import Pinball
from .history import check_history, kept_rows, last_rounds, row_stamps


class Backtest(NamedTuple):
    """Forecasts of the same rows. The first column is the one that regret is of."""

    forecasts: pd.DataFrame
    awake: np.ndarray  # same shape; how much each forecast counts
    y: np.ndarray
    weight: np.ndarray
    rounds: np.ndarray
    loss: Any
    levels: Any = None  # each row's quantile, which then sets its loss
    stamps: Any = None  # the rows' own times
    series: Any = None  # a panel's labels, as an index by row
    scales: Any = None  # by row, its series' size

    @classmethod
    def of(cls, fitted: Fitted) -> "Backtest":
        """The aggregate, the plain mean and each expert, on the history."""
        check_history(fitted)
        block, index = kept_rows(fitted)
        table = np.column_stack(
            [block.forecast, plain_mean(block.F, block.awake), block.F]
        )
        names = unique_labels(["aggregate", "mean"], block.names) + list(block.names)
        awake = np.column_stack([~np.isnan(table[:, :2]), block.awake])
        loss = fitted.setup.loss
        frame = pd.DataFrame(table, index, names)
        test = cls(frame, awake, block.y, block.weight, block.rounds, loss)
        test = test._replace(stamps=row_stamps(fitted, block))
        return test.of_panel(fitted.series, block.series) if fitted.series else test

    def of_panel(self, labels: Any, codes: np.ndarray) -> "Backtest":
        order = np.argsort(self.rounds, kind="stable")
        changes = mean_changes(pd.Series(self.y[order]), codes[order])
        series = pd.Index(labels, tupleize_cols=False, name="series").take(codes)
        return self._replace(series=series, scales=changes.reindex(codes).to_numpy())

    def with_median(self, at: int, experts: slice) -> "Backtest":
        """With the median of these columns put in at a position."""
        frame = self.forecasts.copy()
        median = frame.iloc[:, experts].median(axis=1).to_numpy()
        frame.insert(at, unique_labels(["median"], frame.columns)[0], median)
        awake = np.insert(self.awake, at, ~np.isnan(median), axis=1)
        return self._replace(forecasts=frame, awake=awake)

    def losses(self) -> tuple[np.ndarray, np.ndarray]:
        """Each forecast's loss on each row and its weight, both 0 if unscored."""
        if self.levels is None:
            values = self.loss(self.y[:, None], self.forecasts.to_numpy())
        else:
            y, levels = self.y[:, None], self.levels[:, None]
            values = Pinball._value_at(y, self.forecasts.to_numpy(), levels)
        counts = ~np.isnan(values)
        return np.where(counts, values, 0), counts * self.awake * self.weight[:, None]

    def take(self, rows: np.ndarray) -> "Backtest":
        by_row = {
            name: values[rows]
            for name, values in self._asdict().items()
            if isinstance(values, np.ndarray | pd.Index)
        }
        return self._replace(forecasts=self.forecasts.iloc[rows], **by_row)

    def select(self, by: Any, last: int | None) -> tuple["Backtest", pd.Index | None]:
        """The `last` rounds, and their keys. `by` may have keys for them or for all."""
        rows = np.flatnonzero(last_rounds(self.rounds, last))
        test = self.take(rows)
        if by is None:
            return test, None
        whole = not callable(by) and np.shape(by)[:1] == self.y.shape
        return test, self.keys(by)[rows] if whole else test.keys(by)

    def keys(self, by: Any) -> pd.Index:
        keys = self._called(by) if callable(by) else by
        if not pd.api.types.is_list_like(keys) or len(keys) != len(self.y):
            raise ValueError(
                f"by must give one key for each of the {len(self.y)} rows."
            )
        index = pd.Index(keys, tupleize_cols=False)
        return index.rename("key" if callable(by) or index.name is None else index.name)

    def _called(self, by: Any) -> Any:
        """On the rows' own times if it is a function of times, or else the rounds."""
        index = self.forecasts.index
        if self.stamps is None:
            return by(index)
        dated = isinstance(index, pd.DatetimeIndex) and not self.stamps.hasnans
        try:
            return by(self.stamps if dated else index)
        except AttributeError:
            return by(self.stamps)


def mean_changes(y: pd.Series, series: Any) -> pd.Series:
    """By series, from outcomes in time order; NaN for one that never moves."""
    known = y.notna().to_numpy()
    y, series = y[known], np.asarray(series)[known]
    changes = y.groupby(series).diff().abs().groupby(series).mean()
    return changes.where(changes > 0)


def unique_labels(labels: list[str], taken: Any) -> list[str]:
    """An expert may well be called "mean"; it keeps its name."""
    return [f"({label})" if label in taken else label for label in labels]


def plain_mean(F: np.ndarray, awake: np.ndarray) -> np.ndarray:
    return ratio((np.nan_to_num(F) * awake).sum(axis=1), awake.sum(axis=1))


def ratio(top: Any, bottom: Any) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom > 0)


def mean_and_error(
    values: np.ndarray, weight: np.ndarray, rounds: np.ndarray
) -> np.ndarray:
    """Each column's weighted mean, and its Newey-West standard error.

    Rows are first summed by round, so any dependence within a round is allowed for.
    The bandwidth is Andrews's (1991), from each column's lag-1 autocorrelation.
    """
    total = weight.sum(axis=0)
    mean = ratio((values * weight).sum(axis=0), total)
    sums = pd.DataFrame((values - mean) * weight).groupby(rounds).sum().to_numpy()
    n = len(sums)
    spectrum = abs(np.fft.rfft(sums, 2 * n, axis=0)) ** 2
    covariance = np.fft.irfft(spectrum, axis=0)[:n]
    rho = ratio(covariance[min(1, n - 1)], covariance[0])
    rho = np.nan_to_num(rho).clip(-0.97, 0.97)
    bandwidth = 1.1447 * (4 * rho**2 / (1 - rho**2) ** 2 * n) ** (1 / 3)
    kernel = np.maximum(1 - np.arange(n)[:, None] / (bandwidth + 1), 0)
    variance = np.maximum(2 * (kernel * covariance).sum(axis=0) - covariance[0], 0)
    return np.array([mean, ratio(np.sqrt(variance), total * (n > 1))])


def _coverage(test: Backtest, weight: np.ndarray) -> dict[str, np.ndarray]:
    """The share of outcomes from the lowest level's forecast to the highest's."""
    low, high = (test.levels == end for end in (test.levels.min(), test.levels.max()))
    F, y = test.forecasts.to_numpy(), test.y[low, None]
    weight = np.minimum(weight[low], weight[high])
    inside = (F[low] <= y) & (y <= F[high])
    return {"coverage": ratio((inside * weight).sum(axis=0), weight.sum(axis=0))}


def table(
    test: Backtest, by: Any, threshold: float | None, quantiles: bool = False
) -> pd.DataFrame:
    if by is not None:
        keys = test.keys(by)
        groups = pd.Series(range(len(keys))).groupby(keys, dropna=False, observed=True)
        parts = {
            k: table(test.take(rows.to_numpy()), None, threshold, True)
            for k, rows in groups
        }
        result = pd.concat(parts)
        return result.rename_axis(
            [*[keys.name] * (result.index.nlevels - 1), "forecast"]
        )
    check_number("threshold", threshold, lambda x: True, "a number", None)
    losses, weight = test.losses()
    forecasts, y = test.forecasts.to_numpy(), test.y[:, None]
    loss, loss_se = mean_and_error(losses, weight, test.rounds)
    columns = {"loss": loss, "loss_se": loss_se}
    if test.loss._is_squared:
        columns |= {"rmse": np.sqrt(loss), "rmse_se": ratio(loss_se, 2 * np.sqrt(loss))}
    scored = weight[:, 0] > 0
    columns["awake"] = ratio(test.awake[scored].sum(axis=0), scored.sum())
    paired = mean_and_error(
        losses[:, :1] - losses, weight * scored[:, None], test.rounds
    )
    columns |= {"regret": paired[0], "regret_se": paired[1]}
    if test.levels is not None:
        columns |= _coverage(test, weight)
    elif quantiles:
        errors = pd.DataFrame(np.where(weight > 0, abs(forecasts - y), np.nan))
        for percent in (50, 75, 90):
            columns[f"abs_error_q{percent}"] = errors.quantile(percent / 100).to_numpy()
    if test.scales is not None:
        scaled = abs(forecasts - y) / test.scales[:, None]
        counts = weight * ~np.isnan(scaled)
        mae, mse = (
            ratio((np.nan_to_num(scaled) ** k * counts).sum(axis=0), counts.sum(axis=0))
            for k in (1, 2)
        )
        columns |= {"scaled_mae": mae, "scaled_rmse": np.sqrt(mse)}
    if threshold is not None:
        alarm, event = forecasts > threshold, y > threshold
        cases = {
            "hits": alarm & event,
            "misses": ~alarm & event,
            "false_alarms": alarm & ~event,
        }
        columns |= {
            name: (case & (weight > 0)).sum(axis=0) for name, case in cases.items()
        }
    return pd.DataFrame(columns, test.forecasts.columns.rename("forecast"))


def summarise(
    test: Backtest,
    weights: pd.Series,
    by: Any,
    threshold: float | None,
    last: int | None,
) -> pd.DataFrame:
    result = table(*test.select(by, last), threshold)
    return result.assign(
        weight=weights.reindex(result.index.get_level_values(-1)).to_numpy()
    )
