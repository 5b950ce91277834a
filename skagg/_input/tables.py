"""Rows and columns of any table: NumPy, SciPy sparse, pandas or polars."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


def is_polars(X: Any) -> bool:
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(X, polars.DataFrame)


def columns_of(X: Any) -> list[Any] | None:
    if isinstance(X, pd.DataFrame):
        return X.columns.tolist()
    return X.columns if is_polars(X) else None


def labels_of(X: Any) -> tuple[Any, ...] | None:
    columns = columns_of(X)
    return None if columns is None else tuple(columns)


def expert_names(X: Any) -> list[str]:
    return [str(c) for c in columns_of(X) or [f"x{j}" for j in range(X.shape[1])]]


def as_table(X: Any) -> Any:
    """X as something two-dimensional with rows to index. Frames stay as they are."""
    if type(X) is not np.ndarray and not isinstance(X, pd.DataFrame):
        if sparse.issparse(X):
            X = X.tocsr()
        elif not is_polars(X):
            kind, X = type(X).__name__, as_array(X, "X")
            if not X.ndim:
                raise ValueError(f"X must be an array, list or DataFrame; got {kind}.")
    shape = X.shape
    if len(shape) != 2:
        raise ValueError(
            f"X must have rows and columns; got shape {shape}. Reshape your data with "
            "reshape(-1, 1) for a single column, or reshape(1, -1) for a single row."
        )
    if not shape[0] or not shape[1]:
        what = "feature" if shape[0] else "sample"
        raise ValueError(
            f"X has 0 {what}(s) (shape={shape}) while a minimum of 1 is required."
        )
    return X


def as_array(values: Any, name: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length.") from None
    # NumPy turns a list's numbers into text if any one item is text.
    mixed = array.dtype.kind in "US" and isinstance(values, list | tuple)
    return np.array(values, dtype=object) if mixed else array


def take_rows(X: Any, rows: slice | np.ndarray) -> Any:
    if isinstance(rows, np.ndarray) and rows.dtype == bool:
        rows = np.flatnonzero(rows)
    return X.iloc[rows] if isinstance(X, pd.DataFrame) else X[rows]


def take_columns(X: Any, positions: list[int]) -> Any:
    return X.iloc[:, positions] if isinstance(X, pd.DataFrame) else X[:, positions]


def column_at(X: Any, position: int) -> Any:
    if sparse.issparse(X):
        return X[:, [position]].toarray().ravel()
    return X.iloc[:, position] if isinstance(X, pd.DataFrame) else X[:, position]


def find_column(X: Any, key: Any, parameter: str) -> int:
    """The position of a column given by name or by position."""
    names = columns_of(X)
    if names is not None and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and -X.shape[1] <= key < X.shape[1]:
        return int(key) % X.shape[1]
    have = f"{X.shape[1]} unnamed columns" if names is None else f"the columns {names}"
    raise ValueError(f"{parameter} asks for column {key!r}, but X has {have}.")


def stack_rows(first: Any, second: Any) -> Any:
    if isinstance(first, pd.DataFrame):
        if not isinstance(second, pd.DataFrame):
            second = pd.DataFrame(_dense(second), columns=first.columns).infer_objects()
        stacked = pd.concat([first, second])
        # pandas drops the categorical type when the categories differ.
        kinds = first.dtypes.items()
        lost = [
            c for c, kind in kinds if kind == "category" and stacked[c].dtype != kind
        ]
        return stacked.astype(dict.fromkeys(lost, "category"))
    if is_polars(first):
        polars = sys.modules["polars"]
        if not is_polars(second):
            second = polars.DataFrame(
                _dense(second), schema=first.columns, orient="row"
            )
        return polars.concat([first, second], how="vertical_relaxed")
    if sparse.issparse(first):
        return sparse.vstack([first, second], format="csr")
    return np.concatenate([first, _dense(second)])


def copy_table(X: Any) -> Any:
    return X.clone() if is_polars(X) else X.copy()


def row_keys(X: Any) -> list[tuple]:
    """Each row as a hashable value, equal for equal rows."""
    values = _dense(X).astype(object)
    values[pd.isna(values)] = None
    return list(map(tuple, values))


def _dense(X: Any) -> np.ndarray:
    return X.toarray() if sparse.issparse(X) else np.asarray(X)
