"""Compare each expert's latest rounds with its own past.

Its past is every earlier window of as many rounds. Errors are always set beside the
other experts' on the same rows, so a hard week for everyone blames no one.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._input.params import check_count
from .record import Record

#: A forecast is wild at so many times the others' error on the row, and the usual
#: error.
_WILD = 20
#: An expert who is awake on this share of the rows is no specialist.
_REGULAR = 0.9
#: An expert is degraded if its ratio of errors to the others' has grown by this factor,
#: and also by this many of that ratio's standard deviations.
_WORSE, _DEVIATIONS = 1.5, 3.0
#: An expert with no weight is excluded if its errors are so many times the best one's.
_CLEARLY_WORSE = 3
#: So many earlier windows are needed before anyone is called degraded.
_LEAST_WINDOWS = 3


class _Windows:
    """Sums of tables by row over the latest window, and over each earlier one."""

    def __init__(self, rounds: np.ndarray, length: int) -> None:
        self.starts = np.flatnonzero(np.diff(rounds, prepend=rounds[0] - 1))
        self.length = min(length, len(self.starts))
        self.first_row = self.starts[-self.length]

    def sums(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums over the latest window, and a row for each earlier one."""
        by_round = np.add.reduceat(np.nan_to_num(table * 1.0), self.starts)
        record = pd.DataFrame(by_round[: -self.length]).rolling(self.length).sum()
        # A first window of nothing spares the reductions an empty table.
        earlier = np.vstack([0 * by_round[:1], record.to_numpy()[self.length - 1 :]])
        return by_round[-self.length :].sum(axis=0), earlier

    def means(self, table: np.ndarray) -> tuple[np.ndarray, ...]:
        """As `sums`, but return the means of the entries that are not NaN."""
        pairs = zip(self.sums(table), self.sums(~np.isnan(table)))
        return tuple(
            np.where(count > 0.5, total / count, np.nan) for total, count in pairs
        )


def _of_others(table: np.ndarray) -> np.ndarray:
    """Return, for each entry, the median of the rest of its row."""
    order = np.argsort(table, axis=1)  # NaN goes last
    ordered = np.take_along_axis(table, order, axis=1)
    rank, n = np.argsort(order, axis=1), (~np.isnan(table)).sum(axis=1)[:, None] - 1
    ends = [
        np.take_along_axis(ordered, (k + (k >= rank)).clip(0, table.shape[1] - 1), 1)
        for k in ((n - 1) // 2, n // 2)
    ]
    return np.where((n > 0) & ~np.isnan(table), (ends[0] + ends[1]) / 2, np.nan)


def _missing(awake: np.ndarray, windows: _Windows) -> np.ndarray:
    """Mark the experts who have lately slept far more than they used to."""
    now, earlier = windows.means(awake * 1.0)
    record = awake[: windows.first_row]
    # From its first forecast to its last, so that a long absence never looks usual.
    active = (
        np.logical_or.accumulate(record) & np.logical_or.accumulate(record[::-1])[::-1]
    )
    regular = record.sum(axis=0) > _REGULAR * active.sum(axis=0)
    regular &= active.sum(axis=0) >= (len(awake) - len(record))
    # A specialist is missed only if it has never slept through a window before.
    joined = np.logical_or.accumulate(earlier > 0)
    always = ((earlier > 0) | ~joined).all(axis=0)
    always &= joined.sum(axis=0) >= 8 * windows.length
    return np.where(regular, now < 0.5, (now == 0) & always) | ~awake.any(axis=0)


def _repeats(record: Record, windows: _Windows) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of forecasts that stood still, and whether that is unusual."""
    F = pd.DataFrame(record.F)
    place = F.groupby([record.series, record.rounds]).cumcount()
    shares, unusual = [], []
    # One value over and over, or the last round's file sent again.
    # Over several horizons the first is no fault, as many models forecast a flat line.
    for keys in [[record.series], [record.series, place]][record.horizon is not None :]:
        change = (F - F.groupby(keys).shift()).abs().to_numpy()
        moved = _of_others(change) > 0
        now, earlier = windows.means(np.where(moved, change == 0, np.nan))
        usual = np.nan_to_num(np.nanquantile(earlier, 0.25, axis=0))
        shares.append(now)
        unusual.append((now >= 0.75) & (usual < 0.3) & (windows.sums(moved)[0] >= 3))
    return np.fmax.reduce(shares), np.any(unusual, axis=0)


def _errors(record: Record, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each expert's errors and the others', over the series' usual error."""
    own = abs(record.F - y[:, None])
    others = _of_others(own)
    typical = pd.Series(np.nanmedian(own, axis=1))
    scale = typical.where(typical > 0).groupby(record.series).transform("median")
    own = np.where(np.isnan(others), np.nan, own)
    return own / scale.to_numpy()[:, None], others / scale.to_numpy()[:, None]


def _wild(record: Record, windows: _Windows, left_out: np.ndarray) -> np.ndarray:
    """Mark wild forecasts. The median stands in for an outcome that is not known."""
    own, others = _errors(
        record, np.where(np.isnan(record.y), np.nanmedian(record.F, 1), record.y)
    )
    earlier = windows.means(own)[1]
    usual = np.nanmedian(earlier, axis=0)
    # An expert who is left out may have been getting worse, or always have been bad.
    usual = np.where(left_out & ~(earlier[-1] < _WILD / 2), np.inf, usual)
    wild = own > _WILD * np.fmax(np.fmax(others, usual), 1)
    # A probability cannot be in the wrong units, however wrong it is.
    return (wild & (not record.classes)) | record.set_aside[:, :-1]


def _degraded(
    own: np.ndarray, others: np.ndarray, windows: _Windows
) -> tuple[np.ndarray, ...]:
    """Mark degraded experts. Also return their error ratios, now and as a rule."""
    (own_now, owns), (others_now, otherses) = windows.means(own), windows.means(others)
    logs = np.log(owns / otherses)
    logs[~np.isfinite(logs)] = np.nan
    usual, high = np.nanquantile(logs, [0.5, 0.84], axis=0)
    # A shock that all share adds to each error, which brings the best nearer the rest.
    shock = np.maximum(others_now - np.nanmedian(otherses, axis=0), 0)
    shocked = np.log((np.nanmedian(owns, axis=0) + shock) / others_now)
    n_rows = windows.sums(~np.isnan(own))[0]
    limit = np.fmax(np.log(_WORSE), _DEVIATIONS * (high - usual))
    limit = np.fmax(limit, 1.5 / np.sqrt(n_rows))  # what chance does to a few rows
    known = (~np.isnan(logs)).sum(axis=0) > (_LEAST_WINDOWS - 1) * windows.length
    worse = np.log(own_now / others_now) > np.fmax(usual, shocked) + limit
    return worse & known, own_now / others_now, np.exp(usual)


def health_table(
    record: Record, last: int | None, names: Sequence[str]
) -> pd.DataFrame:
    """Return the table of `health`, for the experts of these names."""
    check_count("last", last, 1, None)
    if record.horizon is not None:  # a series' rows must come in the order of time
        record = record.take(np.lexsort((record.horizon, record.rounds)))
    if last is None:
        last = max(7, len(np.unique(record.rounds[-30:])))
    record.warn_if_short(last + 1, "health has no past to compare them with")
    windows, awake = _Windows(record.rounds, last), ~np.isnan(record.F)
    # Experts who sleep leave empty slices, whose NaN passes no test.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        share, earlier = windows.means(awake * 1.0)
        repeated, frozen = _repeats(record, windows)
        left_out = awake & (record.weights == 0) & record.is_screened
        wild = _wild(record, windows, left_out)
        wild_share = windows.means(np.where(awake, wild, np.nan))[0]
        # The latest rounds may still wait for their outcomes.
        n_scored = np.flatnonzero(~np.isnan(record.y)).max(initial=-1) + 1
        scored = record.take(slice(n_scored or None))
        degraded, ratio, usual_ratio = _degraded(
            *_errors(scored, scored.y), _Windows(scored.rounds, last)
        )
        columns = {
            "awake": share,
            "usual_awake": np.nanmean(earlier, axis=0),
            "repeated": repeated,
            "wild": wild_share,
            "error_ratio": ratio,
            "usual_error_ratio": usual_ratio,
        }
        tests = [_missing(awake, windows), wild_share > 0.5, frozen, wild_share > 0.1]
        # A rule may also give a good expert no weight.
        is_out = windows.means(np.where(awake, left_out, np.nan))[0] > 0.5
        tests.append(is_out & ~(ratio < _CLEARLY_WORSE * np.nanmin(ratio)))
    statuses = ["missing", "wild", "frozen", "wild", "excluded", "degraded"]
    status = np.select([*tests, degraded], statuses, "ok" if n_scored else "unscored")
    table = pd.DataFrame(
        {"status": status, **columns}, pd.Index(record.experts, name="expert")
    )
    return table.loc[list(names)]
