"""A classifier's history and summary, from its rows by sample and class."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._state.fitted import Fitted
from ..losses import _resolve
from .history import history_frames, kept_rows
from .summary import Backtest, summarise, table


def class_frames(fitted: Fitted) -> Bunch:
    """With a row for each sample, and the classes among the columns."""
    long = history_frames(fitted, *kept_rows(fitted))
    classes = pd.Index(fitted.classes, name="class")
    first = slice(None, None, len(classes))
    frames = Bunch(**{k: v.iloc[first] for k, v in long.items() if k != "series"})
    index = frames.outcome.index
    for name in "forecast", "offset":
        values = long[name].to_numpy().reshape(-1, len(classes))
        frames[name] = pd.DataFrame(values, index, classes)
    for name in "experts", "weights":
        experts = long[name].columns.rename("expert")
        values = long[name].to_numpy().reshape(-1, len(classes), len(experts))
        columns = pd.MultiIndex.from_product([experts, classes])
        values = values.swapaxes(1, 2).reshape(len(index), len(columns))
        frames[name] = pd.DataFrame(values, index, columns)
    truth = long.outcome.to_numpy().reshape(-1, len(classes))
    labels = pd.Series(classes[truth.argmax(axis=1)], index, name="outcome")
    frames.outcome = labels.mask(np.isnan(truth[:, 0]))
    aside = long.set_aside.to_numpy().reshape(-1, len(classes), long.set_aside.shape[1])
    frames.set_aside = pd.DataFrame(aside.any(axis=1), index, long.set_aside.columns)
    return frames


def _scored(fitted: Fitted) -> tuple[Backtest, Backtest]:
    """Backtests whose forecasts are each sample's loss, and its being right."""
    long, n_classes = Backtest.of(fitted), len(fitted.classes)
    P = long.forecasts.to_numpy().reshape(-1, n_classes, long.forecasts.shape[1])
    truth = long.y.reshape(-1, n_classes, 1)
    if long.loss._is_squared:
        losses = ((P - truth) ** 2).sum(axis=1) / (2 if n_classes == 2 else 1)
    else:
        losses = -np.log(np.maximum((P * truth).sum(axis=1), np.finfo(float).eps))
    right = np.take_along_axis(truth, P.argmax(axis=1)[:, None], 1)[:, 0] + 0 * losses
    test = long._replace(series=None, scales=None).take(np.arange(len(P)) * n_classes)
    # Against an outcome of 0, the absolute error is the forecast itself.
    test = test._replace(y=np.zeros(len(P)), loss=_resolve("absolute_error"))
    first, second = (pd.DataFrame(a, *test.forecasts.axes) for a in (losses, right))
    return test._replace(forecasts=first), test._replace(forecasts=second)


def class_backtest(fitted: Fitted) -> Backtest:
    return _scored(fitted)[0]


def class_summary(
    fitted: Fitted, weights: pd.Series, by: Any, last: int | None
) -> pd.DataFrame:
    losses, right = _scored(fitted)
    result = summarise(losses, weights, by, None, last)
    result.insert(2, "accuracy", table(*right.select(by, last), None).loss.to_numpy())
    return result.drop(columns=result.filter(like="abs_error").columns)
