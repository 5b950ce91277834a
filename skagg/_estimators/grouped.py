"""Weights for each of many series, from one long table."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Literal

from .._input.context import Context
from .._input.params import check, check_choice
from .._input.rows import Call, Rows
from .._input.series import number_series
from .._input.tables import as_table, column_at, find_column, labels_of, take_columns
from .._input.types import Awake, Column, Floats, Indexable, Keys, Table
from .._models.base import Model, start_plain
from .._models.combination import start_pooled
from .._public import public
from .._schedule.rounds.state import RoundsState
from ..rules._shared.base import Rule
from .online import OnlineAggregator, WithInnerSettings
from .settings import setup_for


@public("skagg")
class GroupedAggregator(WithInnerSettings):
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
        ``Auto(bounds=...)`` always does. Under `rules.Stack`, "auto" shares one
        set of weights.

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

    def _new_model(
        self, names: list[str], context: Context, rule: Rule, like: Model | None = None
    ) -> Model:
        check_choice("pooling", self.pooling, "auto", None)
        settings = self._settings
        setup = setup_for(settings, names, settings.prior, settings.loss)
        kinds = context.categorical
        if self.pooling is None:
            return start_plain(rule, setup, settings.update, kinds, "series")
        return start_pooled(rule, setup, settings.update, kinds)

    def _start(self, call: Call) -> RoundsState:
        X, named = as_table(call.X), self._named_regressors()
        keys = self._key_positions(X)
        others, context = self._split(X, keys)[1], self._context_in(X, keys)
        names = [name for name, _ in named] or self._experts_in(others, context)
        state = self._state_for(
            X, named, self._new_model(names, context, self._rule), context
        )
        return state._replace(keys=tuple(keys))

    def _read(
        self, state: RoundsState, X: Table, awake: Awake | None
    ) -> tuple[RoundsState, Rows]:
        table = as_table(X)
        self._check_columns(state, table)
        columns, others = self._split(table, state.keys)
        state, rows = self._read_table(state, others, awake)
        series, labels = number_series(columns, f"by={self.by!r}", state.series)
        return state._replace(series=labels), rows._replace(series=series)

    def _keys(self, by: Keys | None) -> Keys | None:
        return (
            "series"
            if isinstance(by, str | list) and by in (self.by, [self.by])
            else by
        )

    def _key_positions(self, X: Indexable) -> list[int]:
        """Find the `by` columns. A negative position goes on counting from the end."""
        by: list = list(self.by) if isinstance(self.by, list | tuple) else [self.by]
        check("by", self.by, len(by) > 0, "a column of X or a list of them")
        labels = labels_of(X) or ()
        found = [find_column(X, key, "by") for key in by]
        return [j if k in labels or int(k) >= 0 else int(k) for j, k in zip(found, by)]

    def _split(
        self, X: Indexable, keys: Sequence[int]
    ) -> tuple[list[Indexable], Indexable]:
        """Return the `by` columns, and the table of the others."""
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
        return self._state.next_weights()
