"""Input that is allowed, but is very likely a mistake."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .caller import warn
from .rows import Rows
from .spellings import quantile_in
from .times import Clock
from .types import Floats, Ints

#: A time is probably mistyped if its step is so many times the longest before it.
FAR_STEP = 6
_SEVERAL_HORIZONS = (
    "The same outcome is forecast several times, as in a frame of several horizons. An "
    "aggregator would learn outcomes that were not yet known when the longer forecasts "
    "were made. Use ForecastCombiner."
)
_BOOKKEEPING = re.compile(
    r"h|horizon|step|lead(_?time)?|cutoff|fold|ds|unique_id|index|level_0|unnamed: \d+",
    re.IGNORECASE,
)


def warn_of_non_forecasts(
    names: Sequence[str], F: np.ndarray, y: Floats | None = None
) -> None:
    """Warn of columns that are taken as experts, though they do not look like one."""
    for j, name in enumerate(names):
        if _BOOKKEEPING.fullmatch(name):
            problem = "does not look like a forecast"
        elif (found := quantile_in(name)) and found[0] in names:
            problem = f"looks like an end of the interval of {found[0]!r}"
        elif y is not None and _is_outcome(F[:, j], y):
            problem = "is identical to the outcome y"
        else:
            continue
        warn(
            f"Column {name!r} of X {problem}, but is taken as an expert. Drop it if so."
        )


def warn_of_non_models(
    names: Sequence[str], F: Floats, lead: Ints | None, known: Sequence[str]
) -> None:
    """Warn of new columns in a combiner's frame that do not look like forecasts."""
    lead = None if lead is None else lead[:2000]
    for name, column in zip(names, F[:2000].T):
        if name not in known and (
            _BOOKKEEPING.fullmatch(name) or _counts_steps(column, lead)
        ):
            warn(
                f"Column {name!r} does not look like a forecast, but is taken as a "
                "model. Drop it, or name the models in `models`."
            )


def _counts_steps(column: np.ndarray, lead: np.ndarray | None) -> bool:
    """Tell whether a column is the horizon, by how it follows the lead time."""
    if lead is None or len(lead) < 12 or (column != column.round()).any():
        return False
    varies = np.ptp(column) > 0 and np.ptp(lead) > 0
    return bool(varies and column.min() <= 1 and np.corrcoef(column, lead)[0, 1] > 0.99)


def _is_outcome(column: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether a column equals the outcome wherever both are known."""

    def agree(rows: slice) -> bool:
        return not (abs(column[rows] - y[rows]) > 1e-6 * abs(y[rows])).any()

    if not agree(slice(1000)) or not agree(slice(None)):  # most differ at once
        return False
    shared = y[~np.isnan(column + y)]
    return len(shared) > 1 and bool(np.ptp(shared) > 0)


def warn_of_outcome_as_model(
    names: Sequence[str], F: Floats, y: Floats, known: Sequence[str]
) -> None:
    for name, column in zip(names, F.T):
        if name not in known and _is_outcome(column, y):
            warn(
                f"Column {name!r} is identical to the outcome, as after a careless "
                "merge, but is taken as a model. Drop it, or name the rest in `models`."
            )


def _overlap(table: pd.DataFrame) -> float:
    """Measure how much more often a value recurs in the next round than much later."""
    rounds = table.assign(time=pd.factorize(table.time, sort=True)[0])
    far = rounds.time.max() // 2
    if far < 2:
        return 0.0

    def share(gap: int) -> float:
        later = rounds[rounds.time >= gap]
        return len(later.assign(time=later.time - gap).merge(rounds)) / len(later)

    nearly_unique = rounds.groupby("series").y.nunique().sum() > len(rounds) / 30
    return (share(1) - 2 * share(far)) * nearly_unique


def _repeats_regularly(y: Floats) -> bool:
    """Tell whether most outcomes come back a fixed number of rows later.

    Counts and rounded values also repeat, but each one a different number of times.
    """
    known = y[~np.isnan(y)]
    # Over 40% of the rows must be repeats, so fewer than 60% can be distinct.
    if not max(len(y) / 50, 5) < len(np.unique(known)) < 0.6 * len(y):
        return False
    rows = pd.Series(np.flatnonzero(~np.isnan(y))).groupby(known)
    lags, times = rows.diff().value_counts(), rows.size().value_counts()
    is_regular = times.index[0] > 1 and times.iloc[0] > rows.ngroups / 2
    return bool(
        len(lags) and lags.iloc[0] > 0.4 * len(y) and (lags.index[0] > 1 or is_regular)
    )


def warn_of_several_horizons(rows: Rows, n_tried: int = 20_000) -> None:
    """Warn if one outcome is forecast again and again, as with several horizons."""
    if len(rows.y) < 12:
        return
    if rows.times is None:
        if _repeats_regularly(rows.y[:n_tried]):
            warn(_SEVERAL_HORIZONS)
        return
    table = pd.DataFrame({"time": rows.times[:n_tried], "y": rows.y[:n_tried]})
    table["series"] = 0 if rows.series is None else rows.series[:n_tried]
    every = table.dropna()
    once = every.drop_duplicates()
    # Counts and rounded values repeat by chance, but then they do so across times too.
    repeats = len(every) - len(once)
    by_chance = once.duplicated(["series", "y"]).mean() if len(once) else 1.0
    alone = not once.duplicated(["series", "time"]).any()
    within = repeats > len(every) / 4 and (alone or by_chance < 0.2)
    # With the cutoff as `time`, each outcome comes back in the next rounds instead.
    across = not alone and _overlap(once) > 0.4
    if (within or across) and once.y.nunique() > 2:
        warn(_SEVERAL_HORIZONS)


def warn_of_far_step(
    times: np.ndarray,
    known: np.ndarray,
    clock: Clock,
    advice: str,
    n_missing: int = 0,
    step: int = 0,
) -> None:
    """Warn if the last time is far beyond the steps before it, and beyond `step`."""
    times = np.sort(pd.unique(np.append(known, times) if len(known) else times))
    steps = np.diff(times)
    is_new = not len(known) or times[-1] > known.max()
    usual = steps[:-1].max(initial=max(clock.closure, step))
    if is_new and len(steps) > 3 and steps[-1] / (FAR_STEP + n_missing) > usual:
        warn(
            f"The time {clock.label(times[-1])} is far beyond the one before it, "
            f"{clock.label(times[-2])}. If it is mistyped, {advice}."
        )


def warn_of_reordering(X: object, **others: object) -> None:
    """Warn if pandas would pair the rows by label otherwise than we do by position."""
    if not isinstance(X, pd.DataFrame | pd.Series) or len(X) < 2:
        return
    for name, other in others.items():
        if not isinstance(other, pd.DataFrame | pd.Series) or len(other) != len(X):
            continue
        ours, theirs = X.index, other.index
        if ours.nlevels != theirs.nlevels or ours.equals(theirs):
            continue
        if ours.isin(theirs.unique()).all():
            warn(
                f"{name} has the index of X in another order, but rows are paired by "
                f"position. To pair them by label, pass {name}.loc[X.index]."
            )
