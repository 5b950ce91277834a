"""What the aggregators of numbers have beyond the base."""

from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if

from .._input.numbers import numbers
from .._input.params import check_fraction
from .._input.types import Awake, Floats, Table, Times
from .._report.explain import explanation, issued_log, offset_causes
from .._report.health import health_table
from .._report.intervals import next_intervals, past_intervals
from . import steps
from .base import Aggregator
from .steps import Call


def _issues_points(model: "Aggregator") -> bool:
    return not hasattr(model, "quantiles")


class RegressionAggregator(RegressorMixin, Aggregator):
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

        The arguments are those of `fit`. A round cannot be split between calls.
        """
        self._update(
            Call(X, y, sample_weight, time, awake, restart=False, params=params)
        )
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
        """`fit`, returning each row's forecast as it would have been issued."""
        return self._update(
            Call(X, y, sample_weight, time, awake, restart=True, params=params)
        )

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
        return self._update(
            Call(X, y, sample_weight, time, awake, restart=False, params=params)
        )

    def score(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        awake: Awake | None = None,
    ) -> float:
        """R² of `predict`, on the rows that have an outcome."""
        steps.check_scoring(self._state, X, y, sample_weight, awake)
        forecast, y = self._issue(X, awake, keep=0).forecast, numbers(y, "y").ravel()
        if len(y) == len(forecast) and not (known := ~np.isnan(y)).all():
            y, forecast = y[known], forecast[known]
            if sample_weight is not None:
                sample_weight = np.asarray(sample_weight)[known]
        return float(r2_score(y, forecast, sample_weight=sample_weight))

    @available_if(_issues_points)
    def predict_interval(
        self, X: Table, coverage: float = 0.9, *, awake: Awake | None = None
    ) -> Floats:
        """Intervals around `predict`, from the errors of the forecasts issued so far.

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
        return next_intervals(self._state, self._issue(X, awake, keep=0), coverage)

    @available_if(_issues_points)
    def backtest_interval(self, coverage: float = 0.9) -> Floats:
        """The intervals that would have been issued for the rows of `history_`.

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
        return past_intervals(self._state, coverage)

    def explain(
        self, X: Table, *, versus: Times | None = None, awake: Awake | None = None
    ) -> pd.DataFrame:
        """Split the mean of `predict` into each expert's part and the offset.

        Parameters
        ----------
        X, awake
            As for `predict`. With quantiles, the mean is also over the levels.
        versus : time, optional
            A round of `history_`, or a date for all of that day, to compare with. In a
            panel only the series of X count.

        Returns
        -------
        DataFrame
            A row for each expert and one for "offset". `contribution` adds up to the
            mean forecast, and `from_experts` and `from_weights` to its change since
            `versus`. The last columns split the offset into its causes.
        """
        fitted, issued = self._state, self._issue(X, awake, keep=None)
        then = None if versus is None else self._log().at(versus, "versus")
        now = self._by_expert(issued_log(fitted, issued))
        causes = offset_causes(fitted, issued, self._by_expert)
        return explanation(now, then, causes, fitted.setup.y_range)

    def health(self, last: int | None = None) -> pd.DataFrame:
        """Tell which experts have lately been unlike their own record in `history_`.

        Parameters
        ----------
        last : int, optional
            How many latest rounds to judge. By default 7, or enough for 30 rows.

        Returns
        -------
        DataFrame
            By expert: a `status` of "ok", "missing", "frozen", "wild" or "degraded",
            and the figures behind it, as the manual's page on the daily job describes.
        """
        return health_table(self._log(), last, self.expert_names_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = self._options.estimators is None
        return tags
