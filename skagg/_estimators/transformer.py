"""Aggregation as a middle step of a pipeline."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin, clone, is_classifier
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRequest, MetadataRouter
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._input.caller import lock_of
from .._input.params import check
from .._input.rows import Call
from .._input.snapshot import snapshot
from .._input.types import Awake, Floats, Frame, Keys, Regressor, Seed, Table, Times
from .._public import public
from .._report.record import Record
from .._schedule.rounds.state import RoundsState
from .aggregator import Aggregator
from .base import Estimator
from .renaming import rename_settings
from .settings import Settings
from .training import router_for


@public("skagg")
class AggregationTransformer(TransformerMixin, Estimator[RoundsState]):
    """Turn experts into one column: the aggregate's forecast.

    `fit_transform` gives forecasts made without their row's outcome, so the next step
    is not trained on leaked ones. They are cross-validated, or for rows in time order
    as they would have been issued. With regressors as experts, the rows before the
    first fold are then NaN. `transform` uses the current weights.

    Parameters
    ----------
    aggregator : aggregator
        Any but a `ForecastCombiner`. Quantiles give a column for each level, and a
        classifier one for each class.

    Attributes
    ----------
    aggregator_ : aggregator
        The fitted clone.

    See Also
    --------
    OnlineAggregator : The same forecasts, as a pipeline's last step.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> step = AggregationTransformer(OnlineAggregator(rule="mlpoly"))
    >>> step.fit_transform([[10, 14], [11, 15]], [10, 11])
    array([[12.],
           [11.]])
    """

    __metadata_request__fit = {"time": True, "awake": True}
    __metadata_request__partial_fit = {"time": True, "awake": True}
    __metadata_request__transform = {"awake": True}

    aggregator: Aggregator
    aggregator_: Aggregator

    def __init__(self, aggregator: Aggregator) -> None:
        self.aggregator = aggregator

    def _fresh(self) -> Aggregator:
        valid = isinstance(self.aggregator, Aggregator)
        check("aggregator", self.aggregator, valid, "one of skagg's aggregators")
        return clone(self.aggregator)

    def _in_step(self) -> Aggregator:
        """Return the fitted clone, told of any parameter changed since."""
        check_is_fitted(self)
        wanted, model = self.aggregator, self.aggregator_
        if type(wanted) is not type(model):
            raise ValueError("aggregator changed since learning began. Call fit.")
        if snapshot(wanted) == snapshot(model):
            return model
        changed = clone(wanted)
        changed._fitted = model._fitted
        return changed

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
        """Fit a clone of the aggregator; the arguments are its own."""
        self.aggregator_ = self._fresh().fit(
            X, y, sample_weight, time=time, awake=awake, **params
        )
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
        """Go on learning."""
        self._go_on(False, X, y, sample_weight, time=time, awake=awake, **params)
        return self

    def fit_transform(
        self,
        X: Table,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        time: Times | None = None,
        awake: Awake | None = None,
        **params: object,
    ) -> Floats | Frame:
        """Fit, and return each row's forecast as it was made without its outcome."""
        model = self._fresh()
        forecast = model._update(Call(X, y, sample_weight, time, awake, True, params))
        self.aggregator_ = model
        return forecast.reshape(len(forecast), -1)

    def partial_fit_transform(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        time: Times | None = None,
        awake: Awake | None = None,
        **params: object,
    ) -> Floats | Frame:
        """Go on learning, and return each row's forecast as it was issued."""
        return self._go_on(True, X, y, sample_weight, time=time, awake=awake, **params)

    def _go_on(
        self,
        in_order: bool,
        X: Table,
        y: ArrayLike | None,
        sample_weight: ArrayLike | None = None,
        **params: Any,
    ) -> Floats:
        """Learn as `partial_fit` does, or if `in_order` as a backtest does."""
        time, awake = params.pop("time", None), params.pop("awake", None)
        call = Call(X, y, sample_weight, time, awake, False, params, None, in_order)
        with lock_of(self):
            model = self._in_step() if hasattr(self, "aggregator_") else self._fresh()
            forecast = model._update(call)
            self.aggregator_ = model
        return forecast.reshape(len(forecast), -1)

    def transform(self, X: Table, *, awake: Awake | None = None) -> Floats | Frame:
        """Forecast with the current weights."""
        model = self._in_step()
        forecast = (model.predict_proba if is_classifier(model) else model.predict)(
            X, awake=awake
        )
        return forecast.reshape(len(forecast), -1)

    # The reports and the changes of experts are those of the fitted clone.

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "aggregator_")

    @property
    def _state(self) -> RoundsState:
        return self._in_step()._state

    def _store(self, state: RoundsState) -> None:
        self.aggregator_._store(state)

    def _before(self, time: Times) -> RoundsState:
        return self._state.before(time)

    @property
    def _settings(self) -> Settings:
        return self.aggregator._settings

    def _replayed_with(self, record: Record, names: tuple[str, ...]) -> Floats:
        return self.aggregator_._replayed_with(record, names)

    def _refuse_changes(self, state: RoundsState) -> None:
        self._in_step()._refuse_changes(state)

    def _rename(self, names: dict[str, str]) -> None:
        self.aggregator_._rename(names)
        rename_settings(self, names)

    def add_expert(self, name: Hashable, estimator: Regressor | None = None) -> Self:
        """Let an expert join, as `OnlineAggregator.add_expert` does."""
        self._take_experts_of(self._in_step().add_expert(name, estimator))
        return self

    def _retire(self, name: str) -> None:
        self._take_experts_of(self._in_step().remove_expert(name))

    def _take_experts_of(self, model: Aggregator) -> None:
        if model._state.regressors is not None:  # its `estimators` have changed too
            self.aggregator, self.aggregator_ = model._unfitted_copy(), model
        self._store(model._state)

    def _record(self) -> Record:
        return self._in_step()._record()

    def _weights_by_series(self) -> pd.DataFrame:
        return self._in_step()._weights_by_series()

    def _keys(self, by: Keys | None) -> Keys | None:
        return self._in_step()._keys(by)

    def _full_name(self, name: str) -> str:
        if name.partition("__")[0] == "aggregator":
            return name
        return f"aggregator__{self.aggregator._full_name(name)}"

    def _unfitted_copy(self) -> Self:
        return type(self)(self.aggregator._unfitted_copy())

    def _learn_again(self, old: Self, record: Record) -> None:
        self.aggregator_ = self.aggregator._unfitted_copy()
        self.aggregator_._learn_again(old.aggregator_, record)

    def explain(
        self, X: Table, *, versus: Times | None = None, awake: Awake | None = None
    ) -> pd.DataFrame:
        """Split the mean of `transform`, as `OnlineAggregator.explain` does."""
        return self._in_step().explain(X, versus=versus, awake=awake)

    def predict_weights(self, X: Table, *, awake: Awake | None = None) -> Floats:
        """Return the weights behind `transform`, which takes the same arguments."""
        return self._in_step().predict_weights(X, awake=awake)

    @available_if(lambda self: hasattr(self.aggregator, "sample"))
    def sample(
        self,
        X: Table,
        n_paths: int = 500,
        random_state: Seed = None,
        *,
        awake: Awake | None = None,
    ) -> Floats:
        """Draw possible outcomes, as `OnlineAggregator.sample` does."""
        return self._in_step().sample(X, n_paths, random_state, awake=awake)

    @property
    def weights_(self) -> Floats:
        """The next round's weights, in the shape that the aggregator gives them."""
        return self._in_step().weights_

    def get_feature_names_out(
        self, input_features: Sequence[str] | None = None
    ) -> np.ndarray:
        """Return the output's names: "forecast", with any level or class."""
        check_is_fitted(self)
        if input_features is not None:
            names = getattr(self, "feature_names_in_", input_features)
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to n_features_in_."
                )
            if list(names) != list(input_features):
                raise ValueError("input_features is not equal to feature_names_in_.")
        levels = getattr(self.aggregator_, "quantiles", None)
        names = ["forecast"] if levels is None else [f"forecast_{q:g}" for q in levels]
        if hasattr(self.aggregator_, "classes_"):
            names = [f"forecast_{label}" for label in self.aggregator_.classes_]
        return np.array(names, dtype=object)

    @property
    def n_features_in_(self) -> int:
        """Number of columns of X."""
        return self.aggregator_.n_features_in_

    @property
    def feature_names_in_(self) -> np.ndarray:
        """X's column names, if they are all strings."""
        return self.aggregator_.feature_names_in_

    def get_metadata_routing(self) -> MetadataRequest | MetadataRouter:
        """Get what this estimator requests, with what its experts and splitter do."""
        settings = getattr(self.aggregator, "_settings", None)
        if settings is None or settings.estimators is None:
            return super().get_metadata_routing()
        return router_for(self, settings)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        if isinstance(self.aggregator, Aggregator):
            tags.input_tags = get_tags(self.aggregator).input_tags
        return tags
