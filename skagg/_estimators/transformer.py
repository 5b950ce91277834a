"""Aggregation as a middle step of a pipeline."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRequest, MetadataRouter
from sklearn.utils.validation import check_is_fitted

from .._input.caller import turn
from .._input.params import check
from .._input.types import Awake, Floats, Frame, Table, Times
from .._state.snapshot import snapshot
from .._storage.names import public
from .base import Aggregator
from .training import router_for


@public("skagg")
class AggregationTransformer(TransformerMixin, BaseEstimator):
    """Turn experts into one column: the aggregate's forecast.

    `fit_transform` gives the forecasts as they would have been issued, so the next
    step is not trained on leaked outcomes. With regressors as experts, the rows
    before the first fold are NaN. `transform` uses the current weights.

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

    def __init__(self, aggregator: Aggregator) -> None:
        self.aggregator = aggregator

    def _fresh(self) -> Any:
        valid = isinstance(self.aggregator, Aggregator)
        check("aggregator", self.aggregator, valid, "one of skagg's aggregators")
        return clone(self.aggregator)

    def _in_step(self) -> Any:
        """The fitted clone, which is told of any parameter changed since."""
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
        with turn(self):
            fitted = hasattr(self, "aggregator_")
            model = self._in_step() if fitted else self._fresh()
            model.partial_fit(X, y, sample_weight, time=time, awake=awake, **params)
            self.aggregator_ = model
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
        """Fit, and return each row's forecast as it would have been issued."""
        model = self._fresh()
        method = getattr(model, "fit_predict_proba", model.fit_predict)
        forecast = method(X, y, sample_weight, time=time, awake=awake, **params)
        self.aggregator_ = model
        return forecast.reshape(len(forecast), -1)

    def transform(self, X: Table, *, awake: Awake | None = None) -> Floats | Frame:
        """Forecast with the current weights."""
        check_is_fitted(self)
        model = self._in_step()
        forecast = getattr(model, "predict_proba", model.predict)(X, awake=awake)
        return forecast.reshape(len(forecast), -1)

    def get_feature_names_out(
        self, input_features: Sequence[str] | None = None
    ) -> np.ndarray:
        """The output's names: "forecast", with any level or class."""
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
        """What this requests, with what the experts and the splitter do."""
        options: Any = getattr(self.aggregator, "_options", None)
        if options is None or options.estimators is None:
            return super().get_metadata_routing()
        return router_for(self, options)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        if isinstance(self.aggregator, Aggregator):
            tags.input_tags = get_tags(self.aggregator).input_tags
        return tags
