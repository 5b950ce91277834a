"""One table of rules, experts, their mean and the oracles."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._estimators.grouped import GroupedAggregator
from .._estimators.online import OnlineAggregator
from .._input.series import factorize
from .._input.tables import as_table, column_at, expert_names, find_column, take_columns
from .._input.times import read_stamps, read_times
from .._input.types import Floats, Keys, Prior, Table, Times
from .._public import public
from .._report.groups import keys_for
from .._report.record import Names, Record
from .._report.scores import Contenders, plain_mean, plain_median, unique_labels
from .._report.summary import table
from ..losses import _LossLike
from ..rules._shared.base import RuleLike
from . import _fixed
from ._problem import Problem

Rules = RuleLike | Sequence[RuleLike | tuple[str, RuleLike]] | Mapping[str, RuleLike]


def oracle_forecasts(
    F: np.ndarray, y: np.ndarray, **options: object
) -> dict[str, tuple[Floats, Floats]]:
    """Return the fixed oracles' forecasts, each with how much every row counts."""
    names = "best_expert", "best_convex", "best_linear"
    results = {name: getattr(_fixed, name)(F, y, **options) for name in names}
    return {
        k: (r.predictions, r.share * ~np.isnan(r.predictions))
        for k, r in results.items()
    }


def _named(rules: Rules) -> dict[str, RuleLike]:
    if isinstance(rules, Mapping):
        return dict(rules)
    listed: list = list(rules) if isinstance(rules, list | tuple) else [rules]
    pairs = [
        r if isinstance(r, tuple) else (" ".join(str(r).split()), r) for r in listed
    ]
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"rules has repeated names: {[name for name, _ in pairs]}.")
    return dict(pairs)


@public("skagg")
def compare(
    X: Table,
    y: ArrayLike,
    rules: Rules | None = None,
    *,
    time: Times | None = None,
    delay: int = 0,
    loss: _LossLike = "squared_error",
    prior: Prior | None = None,
    awake: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    by: Keys | str | None = None,
    threshold: float | None = None,
) -> pd.DataFrame:
    """Backtest rules on forecast columns, beside the mean, the experts and the oracles.

    Parameters
    ----------
    X, y, time, awake, sample_weight
        As for `OnlineAggregator.fit`, with the forecasts in X.
    rules : list or dict, optional
        Rules or their names; a dict or pairs also give the labels. Regret is the first
        one's. By default "auto", "convex", "mlpoly", "boa", "ewa" and "fixed_share",
        and "ridge" for the squared error.
    delay, loss, prior
        As for `OnlineAggregator`.
    by : array-like or callable, optional
        A key for each row, or a function that makes the keys from the times. Or the
        name of a column of X that holds each row's series: the rules then run as in
        `GroupedAggregator`, and the table gains the median and scaled errors.
    threshold : float, optional
        Count hits, misses and false alarms for outcomes above this value.

    Returns
    -------
    DataFrame
        The columns of `OnlineAggregator.summary`, with each row's `kind` in place of
        its weight.

    See Also
    --------
    OnlineAggregator.summary : The same table for a fitted model.

    Examples
    --------
    >>> import pandas as pd
    >>> X = pd.DataFrame({"low": [0.0] * 4, "high": [4.0] * 4})
    >>> table = compare(X, [1, 1, 1, 1], ["mlpoly"])
    >>> table.loss[["mean", "low", "best_convex"]].round(6)
    forecast
    mean           1.0
    low            1.0
    best_convex    0.0
    Name: loss, dtype: float64
    """
    X = whole = as_table(X)
    codes, series = np.zeros(X.shape[0], np.int64), list[Hashable]()
    if isinstance(by, str):
        key = find_column(X, by, "by")
        codes, series = factorize([column_at(X, key)], f"by={by!r}")
        X = take_columns(X, [j for j in range(X.shape[1]) if j != key])
    p = Problem.read(X, y, loss, awake, sample_weight)
    names, n = expert_names(X), len(p.y)
    if rules is None:
        usual = ["auto", "convex", "mlpoly", "boa", "ewa", "fixed_share"]
        rules = usual + ["ridge"] * p.loss._is_squared
    entries: list[tuple[str, str, np.ndarray, ArrayLike]] = []
    for name, rule in _named(rules).items():
        model = OnlineAggregator(
            rule=rule, loss=loss, prior=prior, delay=delay, history=0
        )
        model = GroupedAggregator(model, by=by) if isinstance(by, str) else model
        forecast = model.fit_predict(whole, y, sample_weight, time=time, awake=awake)
        entries.append((name, "rule", forecast, ~np.isnan(forecast)))
    F = np.where(p.awake > 0, p.F, np.nan)
    entries.append(("mean", "mean", plain_mean(F, p.awake), p.awake.any(axis=1)))
    if isinstance(by, str):
        entries.append(("median", "median", plain_median(F), p.awake.any(axis=1)))
    entries += [
        (name, "expert", F[:, j], p.awake[:, j]) for j, name in enumerate(names)
    ]
    found = oracle_forecasts(F, p.y, loss=loss, awake=p.awake, sample_weight=p.weight)
    entries += [(name, "oracle", *pair) for name, pair in found.items()]

    given, kinds, forecasts, shares = zip(*entries)
    labels = [
        label if kind == "expert" else unique_labels([label], names)[0]
        for label, kind in zip(given, kinds)
    ]
    rounds, index = np.arange(n), pd.RangeIndex(n)
    if time is not None:
        rounds, clock = read_times(time, n, None)
        index = clock.labels(rounds)
    stamps, stamp_clock = read_stamps(whole, None)
    record = Record(
        experts=tuple(names),
        loss=p.loss,
        names=Names(series=(by,)) if isinstance(by, str) else Names(),
        series_labels=tuple(series),
        rounds=rounds,
        round_labels=index,
        times=None
        if stamps is None or stamp_clock is None
        else stamp_clock.labels(stamps),
        series=codes,
        y=p.y,
        sample_weight=p.weight,
        F=F,
        awake=p.awake,
        forecast=forecasts[0],
        # The table reads none of the rest.
        weights=np.empty((n, 0)),
        offset=np.empty((n, 0)),
        set_aside=np.empty((n, 0), bool),
        context=pd.DataFrame(index=range(n)),
        tuned=pd.DataFrame(index=range(n)),
    ).with_sizes()
    contenders = Contenders(
        labels, np.column_stack(forecasts), 1.0 * np.column_stack(shares)
    )
    result = table(record, contenders, keys_for(record, by, None), threshold)
    result.insert(0, "kind", np.tile(kinds, len(result) // len(kinds)))
    return result
