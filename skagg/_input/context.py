"""Context columns, as a table of floats: numbers, or a code for each category."""

from collections.abc import Hashable, Iterable
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
import pandas as pd

from .params import check
from .tables import column_at, expert_names, find_column, take_columns
from .types import Indexable

MAX_COLUMNS = 50
_MAX_LABELS = 200  # remembered for each column, only to show them
_NUMERIC = "floating", "integer", "mixed-integer-float", "boolean", "decimal"


def _label(value: object) -> str:
    """Return a category's text, the same whether or not a gap made its column float."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _code(label: str) -> float:
    """Return a number made from the label alone, so that it depends on no other row."""
    return float(int.from_bytes(blake2b(label.encode(), digest_size=6).digest()))


def is_categorical(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column) not in _NUMERIC
    return column.dtype.kind not in "biufmM"


def _numbers(column: pd.Series, name: str) -> np.ndarray:
    if column.dtype.kind in "mM":
        zero = pd.Timestamp(0, tz=column.dt.tz) if column.dtype.kind == "M" else None
        column = (column if zero is None else column - zero).dt.total_seconds()
    try:
        values = column.to_numpy(float, na_value=np.nan)
    except (ValueError, TypeError):
        raise ValueError(
            f"The context {name!r} began as numbers, but now holds other values. If it "
            "has categories, give it the dtype 'category' from the first call."
        ) from None
    return np.where(abs(values) < 1e150, values, np.nan)


def wanted_columns(context: object) -> list[Hashable]:
    """Read the argument `context` as a list of columns."""
    keys = (
        list(context)
        if isinstance(context, Iterable) and not isinstance(context, str | bytes)
        else [context]
    )
    keys = [] if context is None else keys
    valid = len(keys) <= MAX_COLUMNS and len(set(map(repr, keys))) == len(keys)
    check("context", context, valid, f"at most {MAX_COLUMNS} distinct columns")
    return keys


class Context(NamedTuple):
    """The context columns: their names and kinds, and where they are in X."""

    names: tuple[str, ...] = ()
    categorical: tuple[bool, ...] = ()
    labels: tuple[tuple[str, ...], ...] = ()
    positions: tuple[int, ...] = ()  # among X's columns, less any that name the series

    @classmethod
    def of(cls, columns: dict[str, pd.Series]) -> "Context":
        kinds = tuple(map(is_categorical, columns.values()))
        return cls(tuple(columns), kinds, ((),) * len(kinds))

    @classmethod
    def find(
        cls, keys: object, X: Indexable, are_features: bool, hidden: list[int]
    ) -> "Context":
        """Find the columns that `context` names. Those at `hidden` name the series."""
        if keys is None:
            return cls()
        if len(X.shape) != 2:
            raise ValueError("context names columns of X, but X is not a table.")
        others = np.delete(np.arange(X.shape[1]), hidden).tolist()
        if isinstance(keys, str) and keys == "all" and are_features:
            wanted_columns(others)  # there must not be too many
            found = others
        else:
            found = [find_column(X, key, "context") for key in wanted_columns(keys)]
        if len(set(found) & set(others)) < len(found):
            raise ValueError(f"context={keys!r} repeats a column, or one of `by`.")
        if not are_features and len(found) == len(others):
            raise ValueError(f"X has no experts besides context={keys!r}.")
        names = expert_names(X)
        context = cls.of({names[j]: pd.Series(column_at(X, j)) for j in found})
        return context._replace(positions=tuple(map(others.index, found)))

    def experts_in(self, X: Indexable) -> Indexable:
        """Return X without the context columns."""
        if not self.names:
            return X
        return take_columns(
            X, [j for j in range(X.shape[1]) if j not in self.positions]
        )

    def columns_in(self, X: Indexable) -> list[pd.Series]:
        return [pd.Series(column_at(X, j)) for j in self.positions]

    def read(self, columns: list[pd.Series]) -> np.ndarray | None:
        """Return the columns as a table of floats, or None if there are none."""
        table = []
        for name, categorical, column in zip(self.names, self.categorical, columns):
            if categorical:
                at, values = pd.factorize(column)
                table.append(
                    np.array([*(_code(_label(v)) for v in values), np.nan])[at]
                )
            else:
                table.append(_numbers(column, name))
        return np.column_stack(table) if table else None

    def noting(self, columns: list[pd.Series]) -> "Context":
        """Add these columns' new categories to the labels."""
        labels = list(self.labels)
        for c in np.flatnonzero(self.categorical):
            seen = dict.fromkeys(
                [*labels[c], *map(_label, columns[c].dropna().unique())]
            )
            labels[c] = tuple(sorted(list(seen)[:_MAX_LABELS]))
        return self._replace(labels=tuple(labels))

    def without_expert(self, place: int) -> "Context":
        """Shift the positions, since the expert at this place has left X."""
        others = np.setdiff1d(np.arange(place + len(self.names) + 1), self.positions)
        positions = tuple(j - int(j > others[place]) for j in self.positions)
        return self._replace(positions=positions)

    def frame(self, table: np.ndarray) -> pd.DataFrame:
        """Turn a table that `read` made back into labelled columns."""
        frame = pd.DataFrame(table, columns=list(self.names))
        for name, categorical, labels in zip(*self[:3]):
            if categorical:
                frame[name] = frame[name].map({_code(label): label for label in labels})
        return frame
