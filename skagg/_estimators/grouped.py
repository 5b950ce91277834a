"""Weights for each of many series, from one long table."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._input.context import Context
from .._input.params import check, check_choice
from .._input.series import number_series
from .._input.tables import as_table, column_at, find_column, labels_of, take_columns
from .._input.types import Awake, Column, Floats, Table, Times
from .._report.summary import summarise
from .._state.bank import Issued, Recipe
from .._state.fitted import Fitted
from .._state.panel import Panel
from .._state.pooled import PooledPanel
from .._storage.names import public
from ..rules._auto import for_each_series
from ..rules._context.contextual import with_context
from ..rules._default.capped import Capped
from ..rules._shared.base import freeze, resolve
from . import steps
from .online import OnlineAggregator, options_of
from .regression import RegressionAggregator
from .steps import Call


@public("skagg")
class GroupedAggregator(RegressionAggregator):
    """One aggregator per series, per hour of day, or per any other key.

    Series may start, stop and skip rounds. `delay` and `revisable` count the rounds
    of the whole panel. Regressors are trained once, on all series, and do not see the
    `by` columns.

    Parameters
    ----------
    aggregator : OnlineAggregator, optional
        Supplies the rule and all other settings.
    by : str, int or list of them
        The columns of X that name a row's series. X holds only those and the experts
        (or features).
    pooling : "auto" or None, default="auto"
        "auto" learns how far each series should lean on weights shared by all, from
        which an unseen series starts. None keeps the series apart, as
        ``Auto(bounds=...)`` always does.

    Attributes
    ----------
    weights_ : ndarray of shape (n_series, n_experts)
        The next round's weights if all experts are awake.
    series_ : list
        The series seen so far.
    expert_names_ : list of str
        The experts, in the order of the weights.
    history_ : Bunch
        The most recent rows, as labelled frames.
    n_rounds_ : int
        Number of rounds passed so far.
    estimators_, named_estimators_ : list, Bunch
        The fitted regressors, if there are any.
    n_features_in_ : int
        Number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if those are all strings.

    See Also
    --------
    OnlineAggregator : One set of weights for all rows.

    Examples
    --------
    >>> import pandas as pd
    >>> from skagg import OnlineAggregator
    >>> X = pd.DataFrame({"shop": ["a", "b"] * 2, "low": [1.0] * 4, "high": [3.0] * 4})
    >>> each = OnlineAggregator(rule="mlpoly")
    >>> panel = GroupedAggregator(each, by="shop", pooling=None)
    >>> panel.fit_predict(X, [1, 3, 1, 3], time=[0, 0, 1, 1])
    array([2., 2., 1., 3.])
    """

    def __init__(
        self,
        aggregator: OnlineAggregator | None = None,
        *,
        by: Column | Sequence[Column],
        pooling: Literal["auto"] | None = "auto",
    ) -> None:
        self.aggregator = aggregator
        self.by = by
        self.pooling = pooling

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
        """Forget everything, then learn from the rows in time order.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            The `by` columns, and the experts' forecasts or the regressors' features.
        y, sample_weight, time, awake, **params
            As for `OnlineAggregator.fit`.

        Returns
        -------
        self
        """
        self._update(
            Call(X, y, sample_weight, time, awake, restart=True, params=params)
        )
        return self

    def predict(self, X: Table, *, awake: Awake | None = None) -> Floats:
        """Forecast each row with the current weights. Nothing is stored.

        Parameters
        ----------
        X, awake
            As for `fit`. A series need not have been seen.

        Returns
        -------
        ndarray of shape (n_rows,)
            NaN, with a warning, where no expert is awake.
        """
        return self._issue(X, awake, keep=0).forecast

    @property
    def _options(self) -> OnlineAggregator:
        return options_of(self.aggregator)

    def _new_model(self, names: list[str], context: Context) -> Panel | PooledPanel:
        check_choice("pooling", self.pooling, "auto", None)
        options = self._options
        setup = steps.setup_for(options, names)
        rule = with_context(freeze(options.rule), context.categorical)
        plain = Recipe(rule, setup, options.update)
        # The shared stages would carry a capped expert's forecast past its cap.
        if self.pooling is None or isinstance(rule, Capped):
            return Panel.start(plain)
        own = for_each_series(resolve(options.rule))
        return PooledPanel.start(plain, with_context(own, context.categorical))

    def _learn(self, fitted: Fitted | None, call: Call) -> tuple[Fitted, Floats]:
        options, X = self._options, as_table(call.X)
        if fitted is None:
            named = steps.named_regressors(options)
            keys = self._keys(X)
            others, context = self._split(X, keys)[1], Context.find(options, X, keys)
            names = [name for name, _ in named] or steps.column_experts(others, context)
            model = self._new_model(names, context)
            fitted = steps.start(options, X, named, model, context)
            fitted = fitted._replace(keys=tuple(keys))
        self._check_columns(fitted, X)
        columns, others = self._split(X, self._keys(X, fitted))
        fitted, rows = steps.read_call(fitted, options, others, call)
        series, labels = number_series(columns, f"by={self.by!r}", fitted.series)
        fitted, rows = fitted._replace(series=labels), rows._replace(series=series)
        fitted, issued = steps.learn(fitted, options, rows, call)
        return fitted, issued.forecast

    def _issue(self, X: Any, awake: Any, keep: int | None) -> Issued:
        fitted, options, X = self._ready(), self._options, as_table(X)
        self._check_columns(fitted, X)
        keys, others = self._split(X, self._keys(X, fitted))
        rows = steps.read_rows(fitted, options, others, awake)
        series, labels = number_series(keys, f"by={self.by!r}", fitted.series)
        fitted, rows = fitted._replace(series=labels), rows._replace(series=series)
        return steps.issue(fitted, options, rows, keep)

    def _names_series(self, by: Any) -> bool:
        return isinstance(by, str | list) and by in ("series", self.by, [self.by])

    def _summary(self, weights: Any, by: Any, threshold: Any, last: Any) -> Any:
        test = self._backtest()
        if not self._names_series(by):
            return summarise(test, weights, by, threshold, last)
        test = test.with_median(2, slice(2, None))
        table = summarise(test, weights, test.series, threshold, last)
        own = pd.DataFrame(self.weights_, columns=self.expert_names_).to_dict("records")
        weights = dict(zip(self.series_, own))
        return table.assign(
            weight=[
                weights[key[0] if len(key) == 1 else tuple(key)].get(name, np.nan)
                for *key, name in table.index
            ]
        )

    def _keys(self, X: Any, fitted: Fitted | None = None) -> list[int]:
        """Where the `by` columns are. Those given by place move as experts leave."""
        by: Any = self.by if isinstance(self.by, list | tuple) else [self.by]
        check("by", self.by, len(by) > 0, "a column of X or a list of them")
        if fitted is not None and fitted.keys:
            return list(fitted.keys)
        labels = labels_of(X) or ()
        found = [find_column(X, key, "by") for key in by]
        return [j if k in labels or int(k) >= 0 else int(k) for j, k in zip(found, by)]

    def _split(self, X: Any, keys: list[int]) -> tuple[list[Any], Any]:
        """The `by` columns, and the table of the others."""
        keys = [key % X.shape[1] for key in keys]
        if not (others := [j for j in range(X.shape[1]) if j not in keys]):
            raise ValueError(
                f"X has no columns besides by={self.by!r} (n_features={X.shape[1]})."
            )
        return [column_at(X, j) for j in keys], take_columns(X, others)

    @property
    def series_(self) -> list[Hashable]:
        """The series seen so far; tuples if `by` has several columns."""
        return list(self._state.series)

    @property
    def weights_(self) -> Floats:
        """Each series' next weights if all are awake, in the order of `series_`."""
        return self._state.probe(np.arange(len(self._state.series))).weights
