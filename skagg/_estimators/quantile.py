"""Aggregation of quantile forecasts at many levels."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils import Bunch

from .._input.awake import awake_table
from .._input.caller import warn
from .._input.context import Context, wanted_columns
from .._input.numbers import forecast_table, numbers, outcomes, row_weights
from .._input.params import check
from .._input.tables import as_array, as_features, as_table, labels_of
from .._input.types import Awake, Floats, Regressor, Table, Times
from .._report.log import Log
from .._report.quantiles import level_rows, quantile_frames, quantile_summary
from .._state.bank import Bank, Issued, Recipe
from .._state.by_level import experts_of, levels_of, with_expert, without_expert
from .._state.fitted import Fitted
from .._storage.names import public
from ..experts._quantiles import at_level
from ..experts._regressors import check_regressor
from ..losses import Pinball
from ..rules._auto import quantile_families
from ..rules._context.contextual import with_context
from ..rules._shared.base import resolve
from ..rules._stages.calibrated import Calibrated
from ..rules._stages.levels import Levels, at_every_level, column_name, expert_in
from . import steps
from .online import OnlineAggregator, options_of
from .regression import RegressionAggregator
from .steps import Call


@public("skagg")
class QuantileAggregator(RegressionAggregator):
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
        X : array of shape (n_rows, n_quantiles, n_experts), or DataFrame
            The experts' quantiles, with NaN for asleep; or a table of their point
            forecasts; or the regressors' features.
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
            As for `fit`.

        Returns
        -------
        ndarray of shape (n_rows, n_quantiles)
            NaN, with a warning, where no expert is awake.
        """
        return _quantiles_of(self._issue(X, awake, keep=0))

    @property
    def _options(self) -> OnlineAggregator:
        return options_of(self.aggregator)

    # Inside, the columns are all experts at the first level, then at the second, ...

    def _new_model(
        self, names: list[str], context: Context, from_points: bool = False
    ) -> Bank:
        options, levels = self._options, self._levels()
        setup = at_every_level(steps.setup_for(options, names), levels)
        families = quantile_families(resolve(options.rule), setup.delay)
        families = [(with_context(r, context.categorical), s) for r, s in families]
        if from_points:
            families = [(Calibrated(rule), share) for rule, share in families]
        return Bank.start(Recipe(Levels(families, levels), setup, options.update))

    def _model_like(self, other: Self) -> Bank:
        fitted = other._state
        return self._new_model(
            other.expert_names_, fitted.context, _takes_points(fitted)
        )

    def _learn(self, fitted: Fitted | None, call: Call) -> tuple[Fitted, Floats]:
        options = self._options
        X, points = self._table(call.X, fitted)
        if fitted is None:
            named, context = steps.named_regressors(options), Context.find(options, X)
            names = [name for name, _ in named] or self._experts_in(
                context.experts_in(X)
            )
            model = self._new_model(names, context, points)
            each_level = [
                (column_name(name, q), at_level(name, estimator, q))
                for q in self._levels()
                for name, estimator in named
            ]
            fitted = steps.start(options, X, each_level, model, context)
        self._check_columns(fitted, X)
        call = call._replace(awake=_awake_by_level(fitted, call.awake, X.shape[0]))
        fitted, rows = steps.read_call(fitted, options, X, call)
        fitted, issued = steps.learn(fitted, options, rows, call)
        return fitted, _quantiles_of(issued)

    def _issue(self, X: Any, awake: Any, keep: int | None) -> Issued:
        fitted, options = self._ready(), self._options
        X, _ = self._table(X, fitted)
        self._check_columns(fitted, X)
        awake = _awake_by_level(fitted, awake, X.shape[0])
        return steps.issue(
            fitted, options, steps.read_rows(fitted, options, X, awake), keep
        )

    def _levels(self) -> tuple[float, ...]:
        levels = numbers(self.quantiles, "quantiles")
        listed = levels.ndim == 1 and len(levels) > 0
        valid = listed and (np.diff([0, *levels, 1]) > 0).all()
        wanted = "increasing and strictly between 0 and 1"
        check("quantiles", self.quantiles, valid, wanted)
        return tuple(levels.tolist())

    def _table(self, X: Any, fitted: Fitted | None) -> tuple[Any, bool]:
        """X in the inner order, and whether it holds point forecasts."""
        if self._options.estimators is not None:
            return as_features(X), False
        levels = self._levels()
        X, context = _without_context(X, self._options.context)
        if isinstance(X, pd.DataFrame) and X.columns.nlevels == 2:
            table, points = _by_level(X, levels), False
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
        if fitted is not None and points != _takes_points(fitted):
            kinds = "quantiles", "point forecasts"
            raise ValueError(
                f"X holds {kinds[points]}, but the model learnt {kinds[not points]}."
            )
        return as_table(table.assign(**context) if context else table), points

    def _experts_in(self, X: Any) -> list[str]:
        count = X.shape[1] // len(self._levels())
        if isinstance(X, pd.DataFrame):
            return [expert_in(name) for name in X.columns[:count]]
        return [f"x{j}" for j in range(count)]

    def predict_weights(self, X: Table, *, awake: Awake | None = None) -> Floats:
        """The weights behind `predict` before sorting, by row, level and expert."""
        weights = super().predict_weights(X, awake=awake)
        return weights.reshape(len(weights), len(self._levels()), -1)

    def score(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        awake: Awake | None = None,
    ) -> float:
        """Minus the mean pinball loss of `predict` over the levels; more is better."""
        steps.check_scoring(self._state, X, y, sample_weight, awake)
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
    def expert_names_(self) -> list[str]:
        """The experts, in the order of the weights."""
        return list(experts_of(self._state).names)

    @property
    def weights_(self) -> Floats:
        """The next round's weights if all are awake, by level and expert."""
        return self._state.probe().weights.reshape(len(levels_of(self._state)), -1)

    @property
    def history_(self) -> Bunch:
        """The most recent rows, in time order.

        `forecast` and `offset` have a column per level; `experts`, `weights` and
        `set_aside` have (expert, quantile) columns. `params` has the amount of
        smoothing, from 0 to 1.
        """
        return quantile_frames(self._state)

    def _summary(self, weights: Any, by: Any, threshold: Any, last: Any) -> Any:
        check("threshold", threshold, threshold is None, "None for quantiles")
        return quantile_summary(self._state, weights, by, last)

    def _by_expert(self, log: Log) -> Log:
        return level_rows(log, levels_of(self._state))

    def _with_expert(self, name: Hashable, estimator: Regressor | None) -> Fitted:
        fitted, copies = self._state, None
        if estimator is not None:
            check_regressor(str(name), estimator)
            copies = [at_level(str(name), estimator, q) for q in levels_of(fitted)]
        return with_expert(fitted, name, copies)

    def _without_expert(self, name: Hashable) -> Fitted:
        return without_expert(self._state, name)


def _takes_points(fitted: Fitted) -> bool:
    rule: Any = fitted.recipe.rule
    return isinstance(rule.families[0][0], Calibrated)


def _awake_by_level(fitted: Fitted, awake: Any, n_rows: int) -> Any:
    if awake is None:
        return None
    experts, n_levels = experts_of(fitted).names, len(levels_of(fitted))
    if np.ndim(awake) == 3 and np.shape(awake) == (n_rows, n_levels, len(experts)):
        return np.reshape(awake, (n_rows, -1))
    return np.tile(np.asarray(awake_table(awake, n_rows, experts)), n_levels)


def _quantiles_of(issued: Issued) -> np.ndarray:
    forecasts = issued.details[:, 1:-1].copy()
    missing = np.isnan(forecasts)
    if count := (missing.any(axis=1) & ~missing.all(axis=1)).sum():
        warn(f"No expert is awake at some level on {count} row(s); it is NaN there.")
    return forecasts


def _without_context(X: Any, context: Any) -> tuple[Any, dict[str, Any]]:
    """X's forecasts, and its context columns by name."""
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
    return rest, {key: X[key].array for key in keys}


def _repeated(X: Any, levels: tuple[float, ...]) -> Any:
    """Point forecasts, once for each level."""
    table = np.tile(forecast_table(X), len(levels))
    if (experts := labels_of(X)) is None:
        return table
    names = [column_name(expert, q) for q in levels for expert in experts]
    return pd.DataFrame(table, columns=names)


def _by_level(X: pd.DataFrame, levels: tuple[float, ...]) -> pd.DataFrame:
    """The columns in the inner order, with NaN for a level that an expert lacks."""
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
