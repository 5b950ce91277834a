"""Experts made from a column, or from a regressor and a condition."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from .._input.numbers import numbers, outcomes, row_weights
from .._input.tables import (
    as_features,
    as_table,
    column_at,
    find_column,
    labels_of,
    take_rows,
)
from .._input.types import Column, Floats, Indexable, Regressor, Table
from .._public import public
from ._calls import Terms, is_frozen, is_incremental, train
from ._routing import add_experts, params_for_rows, split_params


@public("skagg.experts")
class ColumnExpert(RegressorMixin, BaseEstimator):
    """A ready-made forecast in X, as an expert beside trained ones.

    The other experts still get that column; drop it in their own pipelines.

    Parameters
    ----------
    column : str or int
        The column's name or position. The expert sleeps where it is NaN.

    See Also
    --------
    SleepingExpert : A regressor that is awake on some rows only.

    Examples
    --------
    >>> ColumnExpert(1).predict([[20.5, 310.0], [18.0, 295.0]])
    array([310., 295.])
    """

    def __init__(self, column: Column) -> None:
        self.column = column

    def fit(
        self,
        X: Table,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Check that the column exists; there is nothing to learn."""
        X = as_table(X)
        n_rows = len(self._column(X))
        if y is not None and np.isnan(outcomes(y, n_rows)).all():
            raise ValueError("y is all NaN.")
        if sample_weight is not None and not np.any(row_weights(sample_weight, n_rows)):
            raise ValueError("sample_weight is zero on every row.")
        self.n_features_in_ = X.shape[1]
        return self

    def predict(self, X: Table) -> Floats:
        """Return the column."""
        X = as_table(X)
        width = getattr(self, "n_features_in_", X.shape[1])
        if X.shape[1] != width and self.column not in (labels_of(X) or ()):
            validate_data(self, X, reset=False, skip_check_array=True)
        return self._column(X)

    def _column(self, X: Indexable) -> Floats:
        values = column_at(X, find_column(X, self.column, "ColumnExpert"))
        return numbers(values, f"Column {self.column!r} of X").copy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.target_tags.required = False
        tags.regressor_tags.poor_score = True
        return tags


@public("skagg.experts")
class SleepingExpert(RegressorMixin, BaseEstimator):
    """A specialist: trained, and awake, only on the rows where `when(X)` holds.

    Parameters
    ----------
    estimator : regressor
        The model for those rows.
    when : callable
        Takes X and returns one boolean per row. To save the expert, define it with
        `def` in an importable module.

    Attributes
    ----------
    estimator_ : regressor or None
        The fitted model; None, and so asleep, until it has had a row to learn from.

    See Also
    --------
    ColumnExpert : A ready-made forecast as an expert.

    Examples
    --------
    >>> from sklearn.dummy import DummyRegressor
    >>> hot = SleepingExpert(DummyRegressor(), when=lambda X: X[:, 0] > 30)
    >>> hot.fit([[12], [35]], [1.0, 9.0]).predict([[10], [40]])
    array([nan,  9.])
    """

    __metadata_request__fit = {"sample_weight": True}
    __metadata_request__partial_fit = {"sample_weight": True}

    def __init__(
        self, estimator: Regressor, when: Callable[[Table], ArrayLike]
    ) -> None:
        self.estimator = estimator
        self.when = when

    def _rows(self, X: Indexable) -> np.ndarray:
        if not callable(self.when):
            raise TypeError(f"when must be a function of X; got {self.when!r}.")
        mask = numbers(self.when(X), "The result of when(X)")
        if (
            mask.shape != X.shape[:1]
            or not np.isin(mask[~np.isnan(mask)], (0, 1)).all()
        ):
            raise ValueError(
                f"when(X) must return one boolean for each of the {X.shape[0]} rows."
            )
        return np.flatnonzero(mask == 1)

    def _train(
        self,
        method: str,
        model: BaseEstimator,
        X: Indexable,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        params: dict[str, object],
    ) -> Self:
        X, first = as_features(X), method == "fit" or not hasattr(self, "estimator_")
        validate_data(self, X, reset=first, skip_check_array=True)
        n, y_like = X.shape[0], y.iloc[:0] if isinstance(y, pd.Series) else None
        known, weight = outcomes(y, n), row_weights(sample_weight, n)
        if len(rows := self._rows(X)):
            model = clone(self.estimator) if model is None else model
            weight = None if weight is None else weight[rows]
            params, by_row = split_params(params, n)
            if by_row is not None:
                params = params_for_rows(params, by_row[rows])
            terms = Terms(params=params, y_like=y_like)
            train(model, method, take_rows(X, rows), known[rows], weight, terms)
        self.estimator_ = model
        return self

    def fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        **params: object,
    ) -> Self:
        """Fit the estimator, with any `params`, on the rows where `when` holds."""
        return self._train("fit", None, X, y, sample_weight, params)

    @available_if(lambda self: is_incremental(self.estimator))
    def partial_fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        **params: object,
    ) -> Self:
        """Update the estimator on the rows where `when` holds."""
        model = getattr(self, "estimator_", None)
        return self._train("partial_fit", model, X, y, sample_weight, params)

    def predict(self, X: Table) -> Floats:
        """Forecast the rows where `when` holds, and give NaN for the others."""
        check_is_fitted(self)
        table = as_features(X)
        if hasattr(self, "n_features_in_"):
            validate_data(self, as_table(table), reset=False, skip_check_array=True)
        model = self.estimator if is_frozen(self.estimator) else self.estimator_
        forecast, rows = np.full(table.shape[0], np.nan), self._rows(table)
        if len(rows) and model is not None:
            forecast[rows] = np.ravel(model.predict(take_rows(table, rows)))
        return forecast

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimator_") or is_frozen(self.estimator)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if hasattr(self.estimator, "__sklearn_tags__"):
            tags.input_tags = get_tags(self.estimator).input_tags
        return tags

    def get_metadata_routing(self) -> MetadataRouter:
        """Fit parameters go on to the estimator."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        add_experts(router, [("estimator", self.estimator)])
        return router
