"""The one base of the aggregators: their parameters, attributes and common methods."""

from collections.abc import Hashable
from itertools import repeat
from operator import is_
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import Bunch, Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRequest, MetadataRouter
from sklearn.utils.validation import validate_data

from .._input.caller import turn, warn
from .._input.context import Context
from .._input.members import member_params, members_of, set_members
from .._input.tables import as_table, labels_of, n_columns
from .._input.types import Awake, Floats, Keys, Regressor, Table, Times
from .._report.history import history_frames, kept_rows, warn_if_short
from .._report.log import Log
from .._report.summary import Backtest, summarise
from .._state.bank import Issued
from .._state.fitted import Fitted
from .._state.snapshot import changed_names, snapshot, with_content
from .._storage.names import by_class, parameter_defaults
from ..experts._folds import is_prefit
from ..rules._shared.base import by_name, resolve
from .replay import check_replayable, for_inner, replayed
from .steps import LIVE_PARAMETERS, Call, check_live_parameters
from .training import check_params, router_for


class Aggregator(BaseEstimator):
    """All that is learnt is in `_fitted`, which each call replaces at its very end."""

    __metadata_request__fit = {"time": True, "awake": True}
    __metadata_request__partial_fit = {"time": True, "awake": True}
    __metadata_request__predict = {"awake": True}
    __metadata_request__score = {"awake": True}

    _fitted: Fitted

    # What each aggregator defines, beside its `fit` and `predict`.

    def _new_model(self, names: list[str], context: Context) -> Any:
        """A Bank or Panel for these experts that has learnt nothing."""
        raise NotImplementedError

    def _model_like(self, other: Self) -> Any:
        """A new model for the input that `other` was fitted to."""
        return self._new_model(other.expert_names_, other._state.context)

    def _learn(self, fitted: Fitted | None, call: Call) -> tuple[Fitted, Floats]:
        """The state after the call's rows, and their forecasts as issued."""
        raise NotImplementedError

    def _issue(self, X: Any, awake: Any, keep: int | None) -> Issued:
        """Forecasts from the current state, with the weights of `keep` last rows."""
        raise NotImplementedError

    # Learning.

    def _update(self, call: Call) -> Floats:
        check_live_parameters(self._options)
        if call.params:
            check_params(self, self._options, call.params)
        with turn(self):
            before = None if call.restart else vars(self).get("_fitted")
            if before is not None and (changed := self._changed(before)):
                raise ValueError(
                    f"{', '.join(changed)} changed since learning began, and "
                    "partial_fit cannot apply that. Set it back, or call replay or fit."
                )
            fitted, forecasts = self._learn(before, call)
            self._fitted = fitted if before else self._watching(fitted)
        return forecasts

    def replay(self, **params: object) -> Self:
        """A new model with other parameters, learnt again from `history_`.

        This model is left as it is. The new one has today's experts and today's
        default rule, and it warns if the history no longer holds every round.
        Regressors are carried over, not trained again.

        Parameters
        ----------
        **params
            As for `set_params`. The ``aggregator__`` before a name may be left out.

        Returns
        -------
        aggregator
            The new model, fitted.
        """
        fitted, new = self._state, clone(self)
        if is_prefit(self._options.cv):  # a clone would lose their fits
            new._options.estimators = self._options.estimators
        new.set_params(**for_inner(self, params))
        check_live_parameters(new._options)
        check_replayable(fitted, new._changed(fitted))
        model = new._model_like(self)
        new._fitted = new._watching(replayed(fitted, new._options, model))
        return new

    def forget(self, time: Times) -> Self:
        """Take back the round of this time, and any later ones, as if never passed.

        Parameters
        ----------
        time : time
            It must be among the last `revisable` rounds.

        Returns
        -------
        self
        """
        with turn(self):
            self._fitted = self._state.before(time)
        return self

    def add_expert(self, name: Hashable, estimator: Regressor | None = None) -> Self:
        """Let an expert join, with an equal share. The others keep what they learnt.

        Parameters
        ----------
        name : str
            With forecast columns, the new last column of X.
        estimator : regressor, optional
            Needed if the experts are regressors. A fitted one is used as it is; an
            unfitted one sleeps until `partial_fit` or a refit has trained it.

        Returns
        -------
        self
        """
        with turn(self):
            self._fitted = self._with_expert(name, estimator)
        return self

    def _with_expert(self, name: Hashable, estimator: Regressor | None) -> Fitted:
        return self._state.with_expert(name, estimator)

    def remove_expert(self, name: Hashable) -> Self:
        """Retire an expert. With forecast columns, later X must leave it out.

        Parameters
        ----------
        name : str
            One of `expert_names_`.

        Returns
        -------
        self
        """
        with turn(self):
            self._fitted = self._without_expert(name)
        return self

    def _without_expert(self, name: Hashable) -> Fitted:
        return self._state.without_expert(name)

    # Forecasting and judging.

    def _ready(self) -> Fitted:
        """The state to forecast from."""
        fitted = self._state
        if changed := self._changed(fitted):
            problem = f"{', '.join(changed)} changed since learning began"
            if {"by", "quantiles"} & set(changed):
                raise ValueError(f"{problem}, so X would be misread. Set it back.")
            warn(f"{problem}; the old value still applies. Call replay or fit.")
        return fitted

    def _check_columns(self, fitted: Fitted, X: Any) -> None:
        columns, was = labels_of(X), fitted.columns
        if columns == was and n_columns(X) == fitted.n_features:
            return
        if columns and was:
            named = all(isinstance(column, str) for column in was + columns)
            if named and set(was) != set(columns):
                validate_data(self, X, reset=False, skip_check_array=True)
            raise ValueError(
                "The feature names should match those that were passed during fit.\n"
                "Feature names must be in the same order as they were in fit.\n"
                f"X has the columns {list(columns)}, not {list(was)}."
            )
        if fitted.n_features and not n_columns(X):
            as_table(X)  # which says how to reshape it
        validate_data(self, X, reset=False, skip_check_array=True)

    def predict_weights(self, X: Table, *, awake: Awake | None = None) -> Floats:
        """The weights behind `predict`, which takes the same arguments.

        Returns
        -------
        ndarray of shape (n_rows, n_experts)
            0 for sleepers.
        """
        return self._issue(X, awake, keep=None).weights

    def summary(
        self,
        *,
        by: Keys | str | None = None,
        threshold: float | None = None,
        last: int | None = None,
    ) -> pd.DataFrame:
        """Compare the aggregate, the plain mean and each expert on `history_`.

        Parameters
        ----------
        by : array-like or callable, optional
            A key for each row of `history_`, or a function that makes the keys from
            the rows' times. The table is then given for each key, with error quantiles.
            For a panel, "series" gives it for each series, with the median too.
        threshold : float, optional
            Count hits, misses and false alarms for outcomes above this value.
        last : int, optional
            Count only this many latest rounds.

        Returns
        -------
        DataFrame
            The columns are described in the manual's page on evaluation.
        """
        weights = np.atleast_2d(self.weights_).mean(axis=0)
        current = pd.Series(weights, index=self.expert_names_)
        table = self._summary(current, by, threshold, last)
        warn_if_short(self._state, last, "the summary covers those alone")
        return table

    def _summary(self, weights: Any, by: Any, threshold: Any, last: Any) -> Any:
        return summarise(self._backtest(), weights, by, threshold, last)

    def _backtest(self) -> Backtest:
        return Backtest.of(self._state)

    def _log(self) -> Log:
        return self._by_expert(Log.of(self._state))

    def _by_expert(self, log: Log) -> Log:
        """With one column for each expert."""
        return log

    # Fitted attributes.

    @property
    def _state(self) -> Fitted:
        try:
            return self._fitted
        except AttributeError:
            raise NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet. Call 'fit' or "
                "'partial_fit' first."
            ) from None

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    @property
    def n_features_in_(self) -> int:
        """Number of columns of X."""
        if not (count := self._state.n_features):
            raise AttributeError("X had no columns, only rows.")
        return count

    @property
    def feature_names_in_(self) -> np.ndarray:
        """X's column names, if they are all strings."""
        columns = self._state.columns
        if not columns or not all(isinstance(column, str) for column in columns):
            raise AttributeError(
                "feature_names_in_ needs X to have string column names."
            )
        return np.array(columns, dtype=object)

    @property
    def expert_names_(self) -> list[str]:
        """The experts, in the order of the weights."""
        return list(self._state.setup.names)

    @property
    def n_rounds_(self) -> int:
        """Number of rounds passed so far, with or without an outcome."""
        return self._state.n_rounds

    @property
    def named_estimators_(self) -> Bunch:
        """The regressors by name, trained on every outcome passed."""
        if (regressors := self._state.regressors) is None:
            raise AttributeError(
                "There are no estimators: X's columns are the experts."
            )
        return Bunch(**{expert.name: expert.estimator for expert in regressors.experts})

    @property
    def estimators_(self) -> list[Regressor]:
        """The regressors, in the order of the weights."""
        return list(dict.values(self.named_estimators_))

    @property
    def history_(self) -> Bunch:
        """The most recent rows in time order, as a backtest would now issue them.

        `forecast`, `outcome`, `offset` and any `timestamp` are Series; `experts`,
        `weights`, `params`, `set_aside` and any `context` are DataFrames. The index is
        the time, or the round's number. A revision changes the rows from there on.
        """
        return history_frames(self._state, *kept_rows(self._state))

    # Parameters.

    @property
    def _options(self) -> Any:
        """The OnlineAggregator whose parameters apply."""
        return self

    def _shaping(self) -> dict[str, Any]:
        """The parameters that shape the state, which `partial_fit` cannot change."""
        options = self._options
        params: dict[str, Any] = {}
        for owner in (self,) if options is self else (options, self):
            params |= {
                name: getattr(owner, name) for name in _shaping_names(type(owner))
            }
        if type(params["rule"]) is not str:
            params["rule"] = by_name(params["rule"])
        if options.estimators is not None and is_prefit(options.cv):
            named = members_of(options.estimators)
            params["estimators"] = [(name, with_content(e)) for name, e in named]
        if isinstance(by := params.get("by"), list | tuple) and len(by) == 1:
            params["by"] = by[0]
        return params

    def _changed(self, fitted: Fitted) -> list[str]:
        # Numbers and strings are their own snapshots, so one-row calls can end here.
        now = map(vars(self).get, fitted.params, repeat(self))
        if all(map(is_, now, fitted.params.values())):
            return []
        return changed_names(fitted.params, self._shaping())

    def _watching(self, fitted: Fitted) -> Fitted:
        """The state with a snapshot of today's parameters."""
        return fitted._replace(
            params={k: snapshot(v) for k, v in self._shaping().items()}
        )

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters, and with `deep` those of the nested objects."""
        nested = member_params(getattr(self, "estimators", None)) if deep else {}
        return nested | super().get_params(deep=deep)

    def set_params(self, **params: object) -> Self:
        """Set parameters, nested ones as ``name__parameter``.

        Those that shape the state apply from the next `fit` or `replay`.
        """
        nested = any(key.startswith("aggregator__") for key in params)
        if nested and getattr(self, "aggregator", self) is None:
            self.aggregator = clone(self._options)
        return super().set_params(**set_members(self, "estimators", params, _from_name))

    def get_metadata_routing(self) -> MetadataRequest | MetadataRouter:
        """What this requests, with what its experts and its splitter do."""
        if self._options.estimators is None:
            return super().get_metadata_routing()
        return router_for(self, self._options)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        members = [member for _, member in members_of(self._options.estimators)]
        inputs = [
            get_tags(m).input_tags for m in members if hasattr(m, "__sklearn_tags__")
        ]
        tags.input_tags.allow_nan = all(kind.allow_nan for kind in inputs)
        tags.input_tags.sparse = bool(inputs) and all(kind.sparse for kind in inputs)
        return tags


@by_class
def _shaping_names(kind: type) -> list[str]:
    skipped = (*LIVE_PARAMETERS, "aggregator")
    return [name for name in parameter_defaults(kind) if name not in skipped]


def _from_name(key: str, text: str) -> Any:
    return resolve(text) if key == "rule" else text
