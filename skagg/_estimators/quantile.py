"""Aggregation of quantile forecasts at many levels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from .._input.by_expert import awake_table
from .._input.caller import warn
from .._input.context import Context, wanted_columns
from .._input.numbers import forecast_table, numbers, outcomes, row_weights
from .._input.params import check
from .._input.rows import Call, Rows
from .._input.tables import as_array, as_features, as_table, labels_of, shape_of
from .._input.types import Awake, Floats, Indexable, Regressor, Table
from .._models.base import Issued, Model
from .._models.by_level import ByLevel
from .._public import public
from .._schedule.rounds.state import RoundsState
from ..experts._calls import at_level
from ..losses import Pinball
from ..rules._parts.levels import column_name, expert_in
from ..rules._shared.base import Rule
from .online import OnlineAggregator, WithInnerSettings
from .settings import setup_for


@public("skagg")
class QuantileAggregator(WithInnerSettings):
    """Mix experts' quantile forecasts, at many levels that never cross.

    X is an array of shape (n_rows, n_quantiles, n_experts), or a DataFrame with
    (expert, quantile) columns; an expert may miss rounds or single levels. A plain
    table holds point forecasts, whose errors then supply the spread. If the
    aggregator has `estimators`, X holds their features, and each is cloned for every
    level by setting its `quantile`, or its library's own parameter for that. Forecasts
    have shape (n_rows, n_quantiles).

    Parameters
    ----------
    aggregator : OnlineAggregator, optional
        Supplies the rule and all other settings. The loss is always the pinball loss.
    quantiles : list of float
        The levels, increasing and strictly between 0 and 1.

    Attributes
    ----------
    weights_ : ndarray of shape (n_quantiles, n_experts)
        The next round's weights if all experts are awake.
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
    OnlineAggregator : Point forecasts, with intervals from their errors.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.array([[[8, 6], [12, 16]]] * 3)  # two levels, two experts
    >>> QuantileAggregator(quantiles=[0.1, 0.9]).fit_predict(X, [9, 11, 10])[0]
    array([ 7., 14.])
    """

    def __init__(
        self, aggregator: OnlineAggregator | None = None, *, quantiles: Sequence[float]
    ) -> None:
        self.aggregator = aggregator
        self.quantiles = quantiles

    # Inside, the columns are all experts at the first level, then at the second, ...

    def _new_model(
        self, names: list[str], context: Context, rule: Rule, like: Model | None = None
    ) -> Model:
        return self._model_for(names, context, rule, cast(ByLevel, like).takes_points)

    def _model_for(
        self, names: list[str], context: Context, rule: Rule, takes_points: bool
    ) -> Model:
        settings, levels = self._settings, self._levels()
        experts = setup_for(settings, names, settings.prior, settings.loss)
        kinds = context.categorical
        return ByLevel.start(
            rule, experts, settings.update, kinds, levels, takes_points
        )

    def _start(self, call: Call) -> RoundsState:
        (X, are_points), named = self._by_level(call.X), self._named_regressors()
        context = self._context_in(X)
        names = [name for name, _ in named] or self._experts_in(X, context)
        model = self._model_for(names, context, self._rule, are_points)
        each_level = [
            (column_name(name, q), at_level(name, estimator, q))
            for q in self._levels()
            for name, estimator in named
        ]
        return self._state_for(X, each_level, model, context)

    def _read(
        self, state: RoundsState, X: Table, awake: Awake | None
    ) -> tuple[RoundsState, Rows]:
        table, are_points = self._by_level(X)
        if are_points != cast(ByLevel, state.model).takes_points:
            kinds = "quantiles", "point forecasts"
            now, before = kinds[are_points], kinds[not are_points]
            raise ValueError(f"X holds {now}, but the model learnt {before}.")
        self._check_columns(state, table)
        return self._read_table(
            state, table, _awake_by_level(state, awake, table.shape[0])
        )

    def _forecasts(self, state: RoundsState, issued: Issued) -> Floats:
        forecasts = np.array(issued.quantiles)
        missing = np.isnan(forecasts)
        if count := (missing.any(axis=1) & ~missing.all(axis=1)).sum():
            warn(
                f"No expert is awake at some level on {count} row(s); it is NaN there."
            )
        return forecasts

    def _copies_of(self, name: str, estimator: Regressor) -> list[Regressor]:
        self._check_expert(name, estimator)
        return [at_level(name, estimator, q) for q in self._state.model.quantiles]

    def _levels(self) -> tuple[float, ...]:
        levels = numbers(self.quantiles, "quantiles")
        listed = levels.ndim == 1 and len(levels) > 0
        valid = listed and (np.diff([0, *levels, 1]) > 0).all()
        wanted = "increasing and strictly between 0 and 1"
        check("quantiles", self.quantiles, valid, wanted)
        return tuple(levels.tolist())

    def _by_level(self, X: Table) -> tuple[Indexable, bool]:
        """Return X in the inner order, and whether it holds point forecasts."""
        if self._settings.estimators is not None:
            return as_features(X), False
        levels = self._levels()
        X, context = _without_context(X, self._settings.context)
        if isinstance(X, pd.DataFrame) and X.columns.nlevels == 2:
            table, points = _from_pairs(X, levels), False
        elif points := sparse.issparse(X) or (array := as_array(X, "X")).ndim <= 2:
            table = _repeated(as_table(X), levels)
        elif array.ndim == 3 and array.shape[1] == len(levels):
            table = array.reshape(len(array), array.shape[1] * array.shape[2])
        else:
            raise ValueError(
                f"X must have shape (n_rows, {len(levels)} quantiles, n_experts), or "
                "be a DataFrame with (expert, quantile) columns, or a table of point "
                f"forecasts; got shape {array.shape}."
            )
        return as_table(table.assign(**context) if context else table), points

    def _experts_in(self, X: Indexable, context: Context) -> list[str]:
        X = context.experts_in(X)
        count = X.shape[1] // len(self._levels())
        if isinstance(X, pd.DataFrame):
            return [expert_in(name) for name in X.columns[:count]]
        return [f"x{j}" for j in range(count)]

    def score(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        awake: Awake | None = None,
    ) -> float:
        """Return minus the mean pinball loss of `predict`, so that more is better."""
        self._check_scoring(X, y, sample_weight, awake)
        forecasts = self.predict(X, awake=awake)
        y = outcomes(y, len(forecasts))
        weight = row_weights(sample_weight, len(forecasts))
        losses = np.mean(
            [Pinball(q)(y, p) for q, p in zip(self._levels(), forecasts.T)], axis=0
        )
        known = ~np.isnan(y)
        return -float(
            np.average(losses[known], weights=None if weight is None else weight[known])
        )

    @property
    def weights_(self) -> Floats:
        """The next round's weights if all are awake, by level and expert."""
        return self._state.next_weights().reshape(-1, len(self.expert_names_))


def _awake_by_level(
    state: RoundsState, awake: Awake | None, n_rows: int
) -> Awake | None:
    if awake is None:
        return None
    experts, n_levels = state.experts, len(state.model.quantiles)
    if shape_of(awake) == (n_rows, n_levels, len(experts)):
        return np.asarray(awake).reshape(n_rows, -1)
    return np.tile(np.asarray(awake_table(awake, n_rows, experts)), n_levels)


def _without_context(
    X: Indexable, context: object
) -> tuple[Indexable, dict[str, object]]:
    """Return X's forecasts, and its context columns by name."""
    if not (keys := wanted_columns(context)):
        return X, {}
    if not isinstance(X, pd.DataFrame) or not all(
        type(k) is str and k in X for k in keys
    ):
        raise ValueError(
            f"With quantiles, context={context!r} must name columns of X, which must "
            "be a pandas DataFrame."
        )
    rest = X.loc[:, ~X.columns.get_level_values(0).isin(keys)]
    return rest, {str(key): X[key].array for key in keys}


def _repeated(X: Indexable, levels: tuple[float, ...]) -> Indexable:
    """Repeat point forecasts, once for each level."""
    table = np.tile(forecast_table(X), len(levels))
    if (experts := labels_of(X)) is None:
        return table
    names = [column_name(expert, q) for q in levels for expert in experts]
    return pd.DataFrame(table, columns=names)


def _from_pairs(X: pd.DataFrame, levels: tuple[float, ...]) -> pd.DataFrame:
    """Put the columns in the inner order, with NaN for a level that an expert lacks."""
    names = []
    for expert, level in X.columns:
        try:
            close = [q for q in levels if abs(q - float(level)) < 1e-9]
        except (TypeError, ValueError):
            close = []
        if not close:
            raise ValueError(
                f"X's columns must be (expert, quantile), but {level!r} in "
                f"{(expert, level)} is not among quantiles={list(levels)}."
            )
        names.append(column_name(expert, close[0]))
    if len(set(names)) < len(names):
        raise ValueError(
            "X has duplicate columns: "
            f"{X.columns[pd.Index(names).duplicated()].tolist()}."
        )
    wanted = [column_name(e, q) for q in levels for e in X.columns.unique(0)]
    return X.set_axis(names, axis=1).reindex(columns=wanted)
