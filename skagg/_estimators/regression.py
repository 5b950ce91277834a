"""What the aggregators of numbers have beyond the base."""

from __future__ import annotations

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from .._input.numbers import numbers
from .._input.params import check_fraction
from .._input.rows import Call
from .._input.types import Awake, Floats, Seed, Table, Times
from .._report.paths import check_request, sample_paths
from .._schedule.rounds.intervals import next_intervals, next_marginals, past_intervals
from .aggregator import Aggregator


def _issues_points(model: Aggregator) -> bool:
    return not hasattr(model, "quantiles")


class RegressionAggregator(RegressorMixin, Aggregator):
    def fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        time: Times | None = None,
        awake: Awake | None = None,
        **params: object,
    ) -> Self:
        """Forget everything, then learn from the rows.

        With no `time` or date index, they are taken to have no order.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            The experts' forecasts, with NaN for asleep; or the regressors' features.
            A panel adds its `by` columns, and `QuantileAggregator` takes more forms.
        y : array-like of shape (n_rows,)
            The outcomes. A row with NaN is forecast and teaches nothing.
        sample_weight : array-like of shape (n_rows,), optional
            Multiplies each row's loss, and reaches the regressors that take it.
        time : array-like of shape (n_rows,), optional
            Numbers, dates, periods or ISO strings. Rows with the same time form a
            round, and may come in any order.
        awake : array-like of shape (n_rows, n_experts), optional
            Confidence in each expert, from 0 (asleep) to 1. A dict, Series or frame is
            read by name.
        **params
            `groups`, for `cv`, and the experts' fit parameters: as ``name__parameter``,
            or under metadata routing as they have requested them.

        Returns
        -------
        self
        """
        self._update(Call(X, y, sample_weight, time, awake, True, params))
        return self

    def partial_fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        time: Times | None = None,
        awake: Awake | None = None,
        **params: object,
    ) -> Self:
        """Go on learning from later rounds; this may be the first call.

        The arguments are those of `fit`. A round cannot be split between calls. With no
        `time` or date index, the rows are one round, since they were forecast together.
        """
        self._update(Call(X, y, sample_weight, time, awake, False, params))
        return self

    def fit_predict(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        time: Times | None = None,
        awake: Awake | None = None,
        **params: object,
    ) -> Floats:
        """Backtest: `fit` in order, returning each row's forecast as it was issued.

        With no `time`, each row is a round.
        """
        return self._backtest(Call(X, y, sample_weight, time, awake, True, params))

    def partial_fit_predict(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        time: Times | None = None,
        awake: Awake | None = None,
        **params: object,
    ) -> Floats:
        """`partial_fit`, returning each row's forecast as it would have been issued."""
        return self._backtest(Call(X, y, sample_weight, time, awake, False, params))

    def predict(self, X: Table, *, awake: Awake | None = None) -> Floats:
        """Forecast each row with the current weights. Nothing is stored.

        Parameters
        ----------
        X, awake
            As for `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            NaN, with a warning, where no expert is awake. Quantiles have a column for
            each level.
        """
        return self._predict(X, awake)

    def score(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        awake: Awake | None = None,
    ) -> float:
        """Return the R² of `predict`, on the rows that have an outcome."""
        self._check_scoring(X, y, sample_weight, awake)
        forecast = self._issue(X, awake, keep=0)[-1].forecast
        y = numbers(y, "y").ravel()
        if len(y) == len(forecast) and not (known := ~np.isnan(y)).all():
            y, forecast = y[known], forecast[known]
            if sample_weight is not None:
                sample_weight = np.asarray(sample_weight)[known]
        return float(r2_score(y, forecast, sample_weight=sample_weight))

    @available_if(_issues_points)
    def predict_interval(
        self, X: Table, coverage: float = 0.9, *, awake: Awake | None = None
    ) -> Floats:
        """Return intervals around `predict`, from the errors of the past forecasts.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            As for `predict`. Pass one whole round, so that each row's width can follow
            its place in the round.
        coverage : float, default=0.9
            The share of outcomes that should fall inside.
        awake : array-like of shape (n_rows, n_experts), optional
            As for `predict`.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            Lower and upper ends; NaN, with a warning, if too few errors have been seen.
        """
        check_fraction("coverage", coverage)
        return next_intervals(*self._issue(X, awake, keep=0), coverage)

    @available_if(_issues_points)
    def backtest_interval(self, coverage: float = 0.9) -> Floats:
        """Return the intervals that would have been issued for the rows of `history_`.

        Parameters
        ----------
        coverage : float, default=0.9
            The share of outcomes that should fall inside.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            NaN for the first rows, which had too few errors behind them.
        """
        check_fraction("coverage", coverage)
        self._record().required()
        return past_intervals(self._state, coverage)

    def sample(
        self,
        X: Table,
        n_paths: int = 500,
        random_state: Seed = None,
        *,
        awake: Awake | None = None,
    ) -> Floats:
        """Draw possible outcomes of one round's rows, jointly. Nothing is stored.

        Each row agrees with its intervals or quantiles. Rows and series depend on each
        other as their past errors did.

        Parameters
        ----------
        X, awake
            As for `predict`: one whole round, in the usual order.
        n_paths : int, default=500
            The number of futures.
        random_state : int or RandomState, optional
            The same seed gives the same futures.

        Returns
        -------
        ndarray of shape (n_rows, n_paths)
            Each column is one future.
        """
        state, rows, issued = self._issue(X, awake, keep=0)
        check_request(len(rows.y), n_paths)
        marginals = next_marginals(state, rows, issued)
        return sample_paths(self._record(), marginals, n_paths, random_state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = self._settings.estimators is None
        return tags
