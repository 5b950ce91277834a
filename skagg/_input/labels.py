"""A classifier's labels, and ready-made probabilities by row, class and expert."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import DataConversionWarning

from .caller import warn
from .context import wanted_columns
from .numbers import forecast_table, numbers
from .tables import as_array, as_table
from .types import Indexable


def read_labels(y: Indexable) -> pd.Series:
    """Return y as a Series of labels, with None or NaN for a missing one."""
    if y is None:
        raise ValueError("This requires y to be passed, but the target y is None.")
    values = np.atleast_1d(as_array(y.astype(object) if _is_extension(y) else y, "y"))
    if values.ndim == 2 and values.shape[1] == 1:
        message = "A column-vector y was passed when a 1d array was expected."
        warn(message, DataConversionWarning)
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(
            f"y should be a 1d array of labels, but has shape {values.shape}. For "
            "several outputs, wrap the estimator in a MultiOutputClassifier."
        )
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported, but y is complex.")
    return pd.Series(
        values, dtype=values.dtype if values.dtype.kind in "biuf" else object
    )


def _is_extension(y: ArrayLike) -> bool:
    """Tell a nullable column, whose integers would turn into floats in an array."""
    return isinstance(y, pd.Series) and not isinstance(y.dtype, np.dtype)


def sorted_classes(labels: Iterable[Hashable]) -> tuple[Hashable, ...]:
    found = [
        x.item() if isinstance(x, np.generic) else x
        for x in pd.Series(labels).dropna().unique()
    ]
    if any(isinstance(x, float) and not x.is_integer() for x in found):
        raise ValueError(
            "Unknown label type: continuous. y must hold classes; for numbers, use "
            "OnlineAggregator."
        )
    try:
        return tuple(sorted(found))
    except TypeError:
        raise ValueError(f"The labels must be of one type; got {found[:10]}.") from None


def positions(labels: pd.Series, classes: tuple[Hashable, ...]) -> np.ndarray:
    """Return each label's position among the classes, or NaN."""
    codes, values = pd.factorize(labels)
    known = {label: k for k, label in enumerate(classes)}
    if unknown := [label for label in values.tolist() if label not in known]:
        raise ValueError(
            f"y holds {unknown[0]!r}, which is not among the classes {list(classes)}. "
            "Give every class as `classes` in the first call."
        )
    return np.array([*(known[label] for label in values.tolist()), np.nan])[codes]


class Probabilities(NamedTuple):
    """X, when it holds the experts' probabilities and no features."""

    table: (
        Indexable  # a column for each expert, and the context; it names and counts them
    )
    values: np.ndarray | None = None  # by row, class and expert; None for two classes
    labels: tuple[Hashable, ...] = ()  # of the classes, if X has them

    @classmethod
    def read(cls, X: Indexable, context: object, n_classes: int) -> "Probabilities":
        if isinstance(X, pd.DataFrame) and X.columns.nlevels == 2:
            return cls._from_pairs(X, wanted_columns(context))
        if isinstance(X, list | tuple | np.ndarray) and as_array(X, "X").ndim == 3:
            if context is not None:
                raise ValueError("With context, X must have (expert, class) columns.")
            values = numbers(X, "X")
            return cls(as_table(np.zeros(values.shape[::2])), values)
        table = as_table(X)
        if n_classes > 2 and context is None and not table.shape[1] % n_classes:
            # As stacking passes them on: all of one expert's classes, then the next's.
            values = np.array(forecast_table(table), float).reshape(
                table.shape[0], -1, n_classes
            )
            if not (abs(values.sum(axis=2) - 1) > 0.01).any():
                return cls(np.zeros(values.shape[:2]), values.swapaxes(1, 2))
        return cls(table)

    @classmethod
    def _from_pairs(cls, X: pd.DataFrame, context: list[Hashable]) -> "Probabilities":
        if X.columns.has_duplicates:
            raise ValueError(f"X repeats {X.columns[X.columns.duplicated()].tolist()}.")
        pairs = X.loc[:, ~X.columns.get_level_values(0).isin(context)]
        experts = pairs.columns.unique(0)
        labels = sorted_classes([label for _, label in pairs.columns])
        values = np.full((len(X), len(labels), len(experts)), np.nan)
        for (expert, label), column in pairs.items():
            where = f"Column {(expert, label)} of X"
            values[:, labels.index(label), experts.get_loc(expert)] = numbers(
                column, where
            )
        columns = {name: c if name in context else 0.0 for (name, _), c in X.items()}
        return cls(as_table(pd.DataFrame(columns, X.index)), values, labels)

    def classes(self, seen: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
        """Return the classes that X stands for, given the labels of the first call."""
        if self.labels:
            if seen and set(seen).isdisjoint(self.labels):
                raise ValueError(
                    f"X's columns must be (expert, class), but have "
                    f"{list(self.labels)} where y has {list(seen)}."
                )
            return sorted_classes([*seen, *self.labels])
        count = 2 if self.values is None else self.values.shape[1]
        if len(seen) < count and set(seen) <= set(range(count)) and seen:
            return tuple(map(type(seen[0]), range(count)))
        return seen

    def by_class(
        self, experts: Indexable, names: Sequence[str], classes: tuple[Hashable, ...]
    ) -> np.ndarray:
        """Return them by row, class and expert. `experts` has X's own columns."""
        values = self.values
        if values is None:
            second = np.asarray(forecast_table(experts), float)
            values = np.stack([1 - second, second], axis=1)
        elif self.labels:
            at = positions(pd.Series(self.labels), classes).astype(int)
            values = np.full((len(values), len(classes), len(names)), np.nan)
            values[:, at] = self.values
        if values.shape[1] != len(classes):
            raise ValueError(
                f"X has probabilities of {values.shape[1]} classes, but the classes "
                f"are {list(classes)}. X must have shape (rows, classes, experts), or "
                "(expert, class) columns; and `classes` must name any that y lacks."
            )
        if (bad := (values < -1e-9) | (values > 1 + 1e-9)).any():
            i, k, j = np.argwhere(bad)[-1 if self.values is None else 0]
            raise ValueError(
                f"Probabilities must be from 0 to 1, but {names[j]!r} has "
                f"{values[i, k, j]:g} in row {i}. If it is in percent, divide by 100."
            )
        total = np.nansum(values, axis=1, keepdims=True)
        # A class left out has probability 0 if the others make up the whole.
        whole = total > np.where(np.isnan(values).any(axis=1, keepdims=True), 0.99, 0)
        return np.nan_to_num(values).clip(0) / np.where(whole, total, np.nan)
