"""Ready-made experts that take a raw table."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import Tags

from .._input.frames import AnyFrame
from .._input.tables import as_table, other_frame
from .._input.types import Floats, Table
from .._public import public

#: A text column has an indicator for each of so many of its commonest values.
_MAX_CATEGORIES = 50
#: The kernel is approximated on so many rows, which keeps its cost linear.
_KERNEL_ROWS = 400
#: No tree has more leaves, so that a forest stays small on a large table.
_MAX_LEAVES = 2000
_TREES = {"n_estimators": 60, "max_leaf_nodes": _MAX_LEAVES, "random_state": 0}
_BOOSTING = {
    "max_leaf_nodes": 15,
    "min_samples_leaf": 10,
    "max_features": 0.5,
    "early_stopping": False,
    "random_state": 0,
}
#: In standard deviations. Models that extrapolate see no value further out.
_FAR = 8.0


def _as_frame(X: Table) -> pd.DataFrame:
    table = as_table(X)
    if other_frame(table) is not None:
        return AnyFrame(table, "X").to_pandas()
    return pd.DataFrame(table.toarray() if issparse(table) else table)


def _date_parts(dates: pd.Series) -> pd.DataFrame:
    """Return the time itself, and its place in the year, the week and the day."""
    local = dates.dt.tz_localize(None)
    parts = {"time": (local - pd.Timestamp(0)) / pd.Timedelta(days=1)}
    parts["weekend"] = (local.dt.day_of_week >= 5).where(local.notna())
    for name, days in {"year": 365.25, "week": 7, "day": 1}.items():
        angle = 2 * np.pi * (parts["time"] / days % 1)
        parts |= {f"{name} sine": np.sin(angle), f"{name} cosine": np.cos(angle)}
    return pd.DataFrame(parts).astype(float).round(9)


def _kind_of(column: pd.Series) -> str:
    """Tell whether a column holds numbers, dates or categories."""
    kind = pd.api.types.infer_dtype(column)
    if kind in ("datetime64", "datetime", "date", "period"):
        return "dates"
    if kind == "string" and column.dropna().str.match(r"\d{4}-\d\d-\d\d").all():
        return "dates"
    if kind == "string" and pd.to_numeric(column.dropna(), "coerce").notna().all():
        return "numbers"
    if kind in ("string", "categorical", "mixed", "mixed-integer", "time"):
        return "categories"
    return "numbers"


def _read(column: pd.Series, kind: str) -> pd.DataFrame | pd.Series:
    """Return a column's numbers, or the texts of its categories."""
    if kind == "categories":
        column.nunique()  # it refuses lists and dicts
        return column.astype(object).where(column.notna(), "").astype(str)
    if kind == "dates":
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        is_text = column.dtype.kind != "M"
        return _date_parts(pd.to_datetime(column, format="ISO8601", utc=is_text))
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    values = pd.to_numeric(column).to_numpy(float, na_value=np.nan)
    if np.isinf(values).any():
        raise ValueError("it has an infinite value")
    return pd.DataFrame(values)


@public("skagg.experts._pools")
class TableEncoder(TransformerMixin, BaseEstimator):
    """Turn a raw table into scaled numbers, and indicators of categories and gaps.

    With `n_knots`, each number also gives a line that bends at so many quantiles.
    """

    def __init__(self, n_knots: int = 0) -> None:
        self.n_knots = n_knots

    def fit(self, X: Table, y: ArrayLike | None = None) -> Self:
        table = _as_frame(X)
        self.n_features_in_ = table.shape[1]
        self.kinds_ = [_kind_of(column) for _, column in table.items()]
        numbers, texts = self._columns(table)
        self.categories_ = [
            text.value_counts().index[:_MAX_CATEGORIES].tolist() for text in texts
        ]
        self.gaps_ = numbers.isna().any().to_numpy()
        self.middle_ = numbers.median().fillna(0).to_numpy()
        deviation = numbers.std().to_numpy()
        self.scale_ = np.where(deviation > 0, deviation, np.inf)
        levels = np.arange(1, self.n_knots + 1) / (self.n_knots + 1)
        self.knots_ = np.quantile(self._standardised(numbers), levels, axis=0)
        return self

    def transform(self, X: Table) -> Floats:
        numbers, texts = self._columns(_as_frame(X))
        values = self._standardised(numbers)
        parts = [values, numbers.isna().to_numpy()[:, self.gaps_]]
        parts += [np.maximum(values - knot, 0) for knot in self.knots_]
        for text, known in zip(texts, self.categories_):
            parts.append(
                pd.Index(known).get_indexer(text)[:, None] == range(len(known))
            )
        return np.hstack(parts, dtype=float)

    def _columns(self, table: pd.DataFrame) -> tuple[pd.DataFrame, list[pd.Series]]:
        numbers, texts = [np.empty((len(table), 0))], []
        label: Hashable
        for (label, column), kind in zip(table.items(), self.kinds_, strict=True):
            try:
                read = _read(column, kind)
            except (TypeError, ValueError) as error:
                message = f"Column {label!r} cannot be read as {kind}: {error}."
                raise ValueError(message) from None
            if isinstance(read, pd.Series):
                texts.append(read)
            else:
                numbers.append(read.to_numpy())
        return pd.DataFrame(np.hstack(numbers)), texts

    def _standardised(self, numbers: pd.DataFrame) -> Floats:
        values = (numbers.to_numpy() - self.middle_) / self.scale_
        return np.nan_to_num(values).clip(-_FAR, _FAR)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags


@public("skagg.experts._pools")
class KernelFeatures(TransformerMixin, BaseEstimator):
    """Approximate a Gaussian kernel, with a width that suits the table."""

    def fit(self, X: Floats, y: ArrayLike | None = None) -> Self:
        gamma, n_rows = 1 / max(X.var(axis=0).sum(), 1e-9), min(len(X), _KERNEL_ROWS)
        self.map_ = Nystroem(gamma=gamma / 2, n_components=n_rows, random_state=0).fit(
            X
        )
        return self

    def transform(self, X: Floats) -> Floats:
        return self.map_.transform(X)


@public("skagg.experts")
def default_regressors() -> list[tuple[str, BaseEstimator]]:
    """Return five diverse regressors that take a raw table, with nothing to tune.

    X may be an array or a frame, with text, dates, missing values and categories that
    were not seen in training. The cost grows about linearly with the rows.

    Returns
    -------
    list of (str, Pipeline)
        A ridge, a ridge on bent lines, a kernel ridge, extra trees and boosting.

    See Also
    --------
    default_classifiers : The same for classes.

    Examples
    --------
    >>> [name for name, _ in default_regressors()]
    ['linear', 'splines', 'kernel', 'trees', 'boosting']
    """
    # Importing these takes a while, and most users never need them.
    from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor

    alphas = np.logspace(-2, 4, 7).tolist()
    trees = ExtraTreesRegressor(max_features=0.5, **_TREES)
    boosting = HistGradientBoostingRegressor(max_iter=150, **_BOOSTING)
    return _pool(RidgeCV(alphas), RidgeCV(alphas), Ridge(0.1), trees, boosting)


@public("skagg.experts")
def default_classifiers() -> list[tuple[str, BaseEstimator]]:
    """Return five diverse classifiers that take a raw table, with nothing to tune.

    Returns
    -------
    list of (str, Pipeline)
        Logistic regressions on the table, on bent lines and on a kernel; extra trees;
        and boosting.

    See Also
    --------
    default_regressors : The same for numbers, and what the table may hold.

    Examples
    --------
    >>> [name for name, _ in default_classifiers()]
    ['linear', 'splines', 'kernel', 'trees', 'boosting']
    """
    from sklearn.ensemble import ExtraTreesClassifier, HistGradientBoostingClassifier

    linear, splines, kernel = (
        LogisticRegression(C=C, max_iter=1000) for C in (1, 0.3, 10)
    )
    trees = ExtraTreesClassifier(max_features=0.3, **_TREES)
    boosting = HistGradientBoostingClassifier(
        max_iter=80, l2_regularization=1.0, **_BOOSTING
    )
    return _pool(linear, splines, kernel, trees, boosting)


def _pool(*models: BaseEstimator) -> list[tuple[str, BaseEstimator]]:
    steps: dict[str, list[BaseEstimator]] = {
        "linear": [TableEncoder()],
        "splines": [TableEncoder(n_knots=4)],
        "kernel": [TableEncoder(), KernelFeatures()],
        "trees": [TableEncoder()],
        "boosting": [TableEncoder()],
    }
    return [(name, make_pipeline(*steps[name], m)) for name, m in zip(steps, models)]
