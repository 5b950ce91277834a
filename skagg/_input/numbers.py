"""Forecasts, outcomes, weights and masks as arrays of numbers, with NaN for missing."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from .caller import warn
from .params import check
from .tables import as_array, column_at, columns_of, other_frame
from .types import Indexable


def numbers(values: object, name: str) -> np.ndarray:
    """Return an array of floats. Text is refused even if it looks like a number."""
    if isinstance(values, pd.Series) and values.dtype == np.float64:
        return values.to_numpy()
    array = values if type(values) is np.ndarray else as_array(values, name)
    if array.dtype.kind in "fiub":
        return array.astype(np.float64, copy=False)
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, but {name} is complex.")
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations, not numbers.")
    items = np.where(pd.isna(array), np.nan, array.astype(object)).ravel()
    result = np.empty(len(items))
    for i, item in enumerate(items):
        row = i * len(array) // len(items) if array.ndim else 0
        if isinstance(item, str | bytes):
            raise ValueError(
                f"{name} holds the text {item!r} in row {row}. It must hold numbers, "
                "with NaN or None for a missing one."
            )
        try:
            result[i] = float(item)
        except TypeError as error:
            raise TypeError(f"{name} holds {item!r} in row {row}: {error}") from None
    return result.reshape(array.shape)


def forecast_table(X: Indexable) -> np.ndarray:
    """Return a table's numbers. It avoids copies, so any real dtype may result."""
    if type(X) is np.ndarray:
        if X.dtype.kind in "fiub":
            return X
    elif sparse.issparse(X):
        raise TypeError(
            "Sparse input is not supported for forecast columns, since a missing "
            "forecast would be read as 0. Pass a dense array, with NaN for missing."
        )
    elif other_frame(X) is None:
        plain = all(kind.kind in "fiu" for kind in X.dtypes.to_numpy())
        if plain and (array := X.to_numpy()).dtype.kind in "fiu":
            return array
    names = columns_of(X) or range(X.shape[1])
    return np.column_stack(
        [numbers(column_at(X, j), f"Column {c!r} of X") for j, c in enumerate(names)]
    )


def _check_length(array: np.ndarray, name: str, n_rows: int) -> None:
    if array.shape != (n_rows,):
        raise ValueError(
            f"{name} must have one value for each of X's {n_rows} rows, but its shape "
            f"is {array.shape}: inconsistent numbers of samples."
        )


def outcomes(y: object, n_rows: int) -> np.ndarray:
    if y is None:
        raise ValueError("This requires y to be passed, but the target y is None.")
    y = numbers(y, "y")
    if y.ndim == 2 and y.shape[1] == 1:
        message = "A column-vector y was passed when a 1d array was expected."
        warn(message, DataConversionWarning)
        y = y[:, 0]
    elif y.ndim == 2 and len(y) == n_rows:
        raise ValueError(
            f"y should be a 1d array, but has {y.shape[1]} columns. For several "
            "outputs, wrap the estimator in sklearn.multioutput.MultiOutputRegressor."
        )
    elif not y.ndim and n_rows == 1:
        y = y[None]
    _check_length(y, "y", n_rows)
    if abs(y[0]) == np.inf if n_rows == 1 else np.isinf(y).any():
        raise ValueError(
            f"y is infinite in row {np.isinf(y).argmax()}. Use NaN if it is missing."
        )
    return y


def row_weights(sample_weight: object, n_rows: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weight = numbers(sample_weight, "sample_weight")
    weight = weight if weight.ndim else np.full(n_rows, weight)
    _check_length(weight, "sample_weight", n_rows)
    if (bad := ~((weight >= 0) & (weight < np.inf))).any():
        raise ValueError(
            f"sample_weight must be finite and not negative; row {bad.argmax()} has "
            f"{weight[bad.argmax()]}."
        )
    return weight


def y_range(given: Any) -> tuple[float, float]:
    if given is None:
        return -np.inf, np.inf
    valid = isinstance(given, list | tuple | np.ndarray) and len(given) == 2
    valid = valid and all(end is None or isinstance(end, Real) for end in given)
    if valid:
        low = -np.inf if given[0] is None else float(given[0])
        high = np.inf if given[1] is None else float(given[1])
    check("y_range", given, valid and low < high, "(low, high), with None for no end")
    return low, high


def refuse_infinite(F: np.ndarray, names: Sequence[str]) -> None:
    if (bad := np.isinf(F)).any():
        i, j = np.argwhere(bad)[0]
        raise ValueError(
            f"The forecast of {names[j]!r} is infinite in row {i}. Use NaN for a "
            "missing forecast, or on_error='sleep'."
        )


def warn_of_scales(F: np.ndarray, y: np.ndarray) -> None:
    """Warn if forecasts and outcomes differ in scale, as behind a scaler they do."""
    if len(y) < 20:
        return
    rows = slice(None, None, -(-len(y) // 200))
    F, y = np.asarray(F[rows], float), y[rows]
    known = np.isfinite(F).all(axis=1) & ~np.isnan(y)
    if known.sum() < 20:
        return
    low, middle, high = np.quantile(np.c_[F, y][known], [0.1, 0.5, 0.9], axis=0)
    width = high - low
    if not (width > 0).all():
        return
    ratio = np.maximum(width[:-1] / width[-1], width[-1] / width[:-1])
    shift = abs(middle[:-1] - middle[-1]) / np.maximum(width[:-1], width[-1])
    # Flat forecasts of a noisy outcome are narrow too, but they lie in its middle.
    is_wide = width[:-1] > 20 * width[-1]
    if (is_wide | (shift > 3) | ((ratio > 2.5) & (shift > 0.5))).all():
        warn(
            f"The forecasts (around {np.median(middle[:-1]):.3g}) and the outcomes "
            f"(around {middle[-1]:.3g}) are on different scales. With estimators=None, "
            "X's columns must be forecasts of y, not features or scaled forecasts."
        )
