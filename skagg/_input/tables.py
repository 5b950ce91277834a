"""Rows and columns of any table: NumPy, SciPy sparse, or any library's data frame."""

from collections.abc import Hashable

import joblib
import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from .types import Indexable

_READ_DIRECTLY = np.ndarray, list, pd.DataFrame, pd.Series


def other_frame(X: Indexable) -> nw.DataFrame | None:
    """Return X through narwhals, if it is the frame of a library other than pandas.

    pandas is read directly, as its labels may repeat and one-row calls must be quick.
    """
    if isinstance(X, _READ_DIRECTLY):
        return None
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    return frame if isinstance(frame, nw.DataFrame) else None


def refuse_lazy(X: object, name: str) -> None:
    """Refuse a table that is only a query, and say how to get its rows."""
    library = type(X).__module__.lstrip("_").partition(".")[0]
    ways = {
        "polars": "collect",
        "dask": "compute",
        "duckdb": "df",
        "pyspark": "toPandas",
    }
    if (way := ways.get(library.removesuffix("_expr"))) and hasattr(X, way):
        raise TypeError(
            f"{name} is a lazy {library} table. Pass {name}.{way}() instead."
        )


def columns_of(X: Indexable) -> list[Hashable] | None:
    if isinstance(X, pd.DataFrame):
        return X.columns.tolist()
    return None if (frame := other_frame(X)) is None else list(frame.columns)


def labels_of(X: Indexable) -> tuple[Hashable, ...] | None:
    columns = None if type(X) is np.ndarray else columns_of(X)
    return None if columns is None else tuple(columns)


def expert_names(X: Indexable) -> list[str]:
    return [str(c) for c in columns_of(X) or [f"x{j}" for j in range(X.shape[1])]]


def as_table(X: Indexable) -> Indexable:
    """Return X as something two-dimensional with rows to index. Frames are kept."""
    if type(X) is not np.ndarray and not isinstance(X, pd.DataFrame):
        if sparse.issparse(X):
            X = X.tocsr()
        elif other_frame(X) is None:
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


def as_features(X: Indexable) -> Indexable:
    """Return X with rows to index. A row may hold anything, even a text."""
    if isinstance(X, list | tuple) and X and not _is_grid(X):
        return np.fromiter(X, object, len(X))
    if isinstance(X, np.ndarray | pd.Series) and X.ndim not in (0, 2) and len(X):
        return X
    return as_table(X)


def _is_grid(rows: Indexable) -> bool:
    listed = all(isinstance(row, list | tuple | np.ndarray | pd.Series) for row in rows)
    return listed and len({len(row) for row in rows}) == 1 and np.ndim(rows[0]) == 1


def shape_of(values: Indexable) -> tuple[int, ...]:
    """Return the shape of any argument, which is () for a dict or a scalar."""
    return np.shape(values)


def n_columns(X: Indexable) -> int:
    """Return the number of X's columns, which is 0 if it has only rows."""
    return X.shape[1] if len(X.shape) > 1 else 0


def as_array(values: object, name: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    if isinstance(values, list | tuple):
        if any(isinstance(row, np.ma.MaskedArray) for row in values):
            values = [as_array(row, name) for row in values]
    else:
        refuse_lazy(values, name)
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length.") from None
    # NumPy turns a list's numbers into text if any one item is text.
    mixed = array.dtype.kind in "US" and isinstance(values, list | tuple)
    return np.array(values, dtype=object) if mixed else array


def take_rows(X: Indexable, rows: slice | np.ndarray) -> Indexable:
    if isinstance(rows, np.ndarray) and rows.dtype == bool:
        rows = np.flatnonzero(rows)
    if isinstance(X, pd.DataFrame | pd.Series):
        return X.iloc[rows]
    if (frame := other_frame(X)) is None:
        return X[rows]
    if isinstance(rows, slice):  # narwhals takes NumPy's integers for columns' names
        rows = slice(*rows.indices(len(frame)))
    return frame[rows, :].to_native()


def take_columns(X: Indexable, positions: list[int]) -> Indexable:
    if isinstance(X, pd.DataFrame):
        return X.iloc[:, positions]
    frame = other_frame(X)
    return X[:, positions] if frame is None else frame[:, positions].to_native()


def with_blank_columns(
    X: Indexable, n: int, labels: tuple[Hashable, ...] | None
) -> Indexable:
    """Return X with columns of NaN at its end, so that it has n."""
    if n <= (n_old := n_columns(X)):
        return X
    if labels and isinstance(X, pd.DataFrame):
        return X.reindex(columns=list(labels))
    if labels and (frame := other_frame(X)) is not None:
        blank = (nw.lit(None, nw.Float64).alias(str(k)) for k in labels[n_old:])
        return frame.with_columns(*blank).to_native()
    blank_rows = np.full((X.shape[0], n - n_old), np.nan)
    if sparse.issparse(X):
        return sparse.hstack([X, blank_rows], format="csr")
    return np.c_[X, blank_rows]


def column_at(X: Indexable, position: int) -> Indexable:
    if sparse.issparse(X):
        return X[:, [position]].toarray().ravel()
    if isinstance(X, pd.DataFrame):
        return X.iloc[:, position]
    frame = other_frame(X)
    if frame is None:
        return X[:, position]
    return as_pandas(frame.get_column(frame.columns[position]))


def as_pandas(column: nw.Series) -> pd.Series:
    """Convert a narwhals column to pandas, with no need of pyarrow."""
    zone = getattr(column.dtype, "time_zone", None)
    if zone is None:
        plain = column.dtype.is_numeric() or column.dtype.is_temporal()
        return pd.Series(column.to_numpy(), dtype=None if plain else object, copy=False)
    utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return pd.Series(utc.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)


def find_column(X: Indexable, key: object, parameter: str) -> int:
    """Return the position of a column that is given by name or by position."""
    names = columns_of(X)
    if names is not None and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and -n_columns(X) <= key < n_columns(X):
        return int(key) % X.shape[1]
    have = (
        f"{n_columns(X)} unnamed columns" if names is None else f"the columns {names}"
    )
    raise ValueError(f"{parameter} asks for column {key!r}, but X has {have}.")


def stack_rows(first: Indexable, second: Indexable) -> Indexable:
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
    if (frame := other_frame(first)) is not None:
        return _stacked_frames(frame, second).to_native()
    if isinstance(first, pd.Series) and isinstance(second, pd.Series):
        return pd.concat([first, second])
    if sparse.issparse(first):
        return sparse.vstack([first, second], format="csr")
    return np.concatenate([first, _dense(second)])


def _stacked_frames(first: Indexable, rows: Indexable) -> Indexable:
    second, kind = other_frame(rows), first.implementation
    if second is None or second.implementation != kind:
        values = _dense(rows)
        columns = {c: values[:, j].tolist() for j, c in enumerate(first.columns)}
        second = nw.from_dict(columns, backend=kind)
    # A column of integers, or of nothing, may meet one of floats.
    types = {}
    for name, ours in first.schema.items():
        if ours != (theirs := second.schema[name]):
            known = ours if first[name].null_count() < len(first) else theirs
            numeric = ours.is_numeric() and theirs.is_numeric()
            types[name] = nw.Float64 if numeric else known
    casts = [nw.col(name).cast(kind) for name, kind in types.items()]
    return nw.concat([f.with_columns(casts) if casts else f for f in (first, second)])


def copy_table(X: Indexable) -> Indexable:
    return X.copy() if (frame := other_frame(X)) is None else frame.clone().to_native()


def row_keys(X: Indexable) -> list[Hashable]:
    """Return each row as a hashable value, which is equal for equal rows."""
    values = _dense(X).astype(object).reshape(X.shape[0], -1 if X.shape[0] else 0)
    values[pd.isna(values)] = None
    keys: list[Hashable] = list(map(tuple, values))
    try:
        hash(tuple(keys))
    except TypeError:  # the rows hold lists or dicts
        return list(map(joblib.hash, keys))
    return keys


def _dense(X: Indexable) -> np.ndarray:
    if other_frame(X) is not None:
        return np.column_stack(
            [column_at(X, j).astype(object) for j in range(X.shape[1])]
        )
    return X.toarray() if sparse.issparse(X) else np.asarray(X)
