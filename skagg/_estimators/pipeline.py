"""A pipeline that goes on learning."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from functools import wraps
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    process_routing,
)
from sklearn.utils.metaestimators import available_if

from .._input.caller import lock_of, warn
from .._input.tables import shape_of
from .._input.types import Floats, Table
from .._public import public
from ..experts._calls import is_fitted, is_incremental
from ..experts._routing import is_routing
from .base import Estimator
from .transformer import AggregationTransformer

#: With metadata routing off, these reach skagg's steps with no step's name before them.
_FOR_SKAGG = ("time", "awake")


def _last_has(method: str) -> Callable[[Pipeline], bool]:
    def check(pipeline: Pipeline) -> bool:
        return hasattr(pipeline.steps[-1][1], method) and is_incremental(
            pipeline.steps[-1][1]
        )

    return check


def _between_updates(name: str) -> Callable:
    """Return the pipeline's method of this name, made to wait for any `partial_fit`."""

    def method(self: Pipeline, *arguments: object, **params: object) -> object:
        with lock_of(self):
            return getattr(super(OnlinePipeline, self), name)(*arguments, **params)

    method = wraps(getattr(Pipeline, name))(method)
    return available_if(lambda self: getattr(super(OnlinePipeline, self), name))(method)


@public("skagg")
class OnlinePipeline(Pipeline):
    """A `Pipeline` with `partial_fit`, to put around an aggregator or to be an expert.

    The last step goes on learning. The earlier ones stay as they were first fitted, so
    that its features keep their meaning. But an `AggregationTransformer` learns too,
    and hands on its forecasts as they were issued.

    Parameters
    ----------
    steps : list of (str, estimator)
        The transformers, and then an estimator that has `partial_fit`.
    transform_input, memory, verbose
        As for `sklearn.pipeline.Pipeline`.

    See Also
    --------
    AggregationTransformer : An aggregator as a middle step.

    Examples
    --------
    >>> from sklearn.linear_model import SGDRegressor
    >>> from sklearn.preprocessing import StandardScaler
    >>> steps = [("scale", StandardScaler()), ("line", SGDRegressor(random_state=0))]
    >>> pipeline = OnlinePipeline(steps).partial_fit([[0], [2]], [0, 2])
    >>> pipeline.partial_fit([[9]], [9])["scale"].mean_
    array([1.])
    """

    steps: list[tuple[str, BaseEstimator]]

    predict = _between_updates("predict")
    predict_proba = _between_updates("predict_proba")
    decision_function = _between_updates("decision_function")
    transform = _between_updates("transform")
    score = _between_updates("score")

    def fit(self, X: Table, y: ArrayLike | None = None, **params: object) -> Self:
        """Fit every step, as `Pipeline.fit` does. `time` reaches skagg's steps."""
        return super().fit(X, y, **self._addressed(params))

    @available_if(lambda self: hasattr(self.steps[-1][1], "fit_predict"))
    def fit_predict(
        self, X: Table, y: ArrayLike | None = None, **params: object
    ) -> Floats:
        """`fit`, returning what the last step's `fit_predict` does."""
        has_middle = any(isinstance(s, AggregationTransformer) for _, s in self.steps)
        if has_middle and not any(key.endswith("time") for key in params):
            # A backtest takes the rows in order, where `fit_transform` would not.
            return self._learn("fit_predict", X, y, None, params)
        return super().fit_predict(X, y, **self._addressed(params))

    @available_if(_last_has("partial_fit"))
    def partial_fit(
        self,
        X: Table,
        y: ArrayLike | None = None,
        classes: ArrayLike | None = None,
        **params: object,
    ) -> Self:
        """Go on learning. If this is the first call, it also fits the earlier steps.

        Parameters
        ----------
        X, y
            The rows and their outcomes.
        classes : array-like, optional
            Every class, for a last step that is a classifier.
        **params
            `time` and `awake`, for skagg's steps, and any step's own parameters as
            ``step__parameter``. Under metadata routing, the steps' requests decide.

        Returns
        -------
        self
        """
        self._learn("partial_fit", X, y, classes, params)
        return self

    @available_if(_last_has("partial_fit_predict"))
    def partial_fit_predict(
        self, X: Table, y: ArrayLike, classes: ArrayLike | None = None, **params: object
    ) -> Floats:
        """`partial_fit`, returning each row's forecast as it would have been issued."""
        return self._learn("partial_fit_predict", X, y, classes, params)

    def _learn(
        self,
        method: str,
        X: Table,
        y: ArrayLike | None,
        classes: ArrayLike | None,
        params: dict[str, object],
    ) -> Floats:
        with lock_of(self):
            (last_name, last), by_step = self.steps[-1], self._by_step(params)
            # Steps that change are copied, so that a failure further on changes
            # nothing.
            changed, restarts = {}, method == "fit_predict"
            for name, step in self.steps[:-1]:
                if step is None or isinstance(step, str):
                    continue
                is_new = restarts or not (is_fitted(last) or is_fitted(step))
                if isinstance(step, AggregationTransformer):
                    changed[name] = clone(step) if is_new else deepcopy(step)
                    in_order = method != "partial_fit"
                    X = changed[name]._go_on(in_order, X, y, **by_step[name])
                elif is_new:
                    if shape_of(X)[:1] == (1,):
                        warn(f"Step {name!r} is fitted on a single row, and stays so.")
                    changed[name] = clone(step)
                    X = changed[name].fit_transform(X, y, **by_step[name])
                else:
                    X = step.transform(X)
            more = {} if classes is None else {"classes": classes}
            result = getattr(last, method)(X, y, **by_step[last_name], **more)
            self.steps = [(name, changed.get(name, step)) for name, step in self.steps]
        return result

    def _addressed(self, params: dict[str, object]) -> dict[str, object]:
        """Put a step's name before each parameter that has none, if routing is off."""
        if is_routing():
            return params
        addressed = dict(params)
        ours = [
            name
            for name, step in self.steps
            if isinstance(step, Estimator | OnlinePipeline)
        ]
        for key in _FOR_SKAGG:
            if key in params and ours:
                value = addressed.pop(key)
                # `awake` describes X's experts, which only the first of them sees.
                addressed |= {
                    f"{name}__{key}": value
                    for name in ours[: 1 if key == "awake" else None]
                }
        return addressed

    def _by_step(self, params: dict[str, object]) -> dict[str, dict[str, Any]]:
        """Return each step's own parameters, for a call of `partial_fit`."""
        by_step: dict[str, dict[str, Any]] = {name: {} for name, _ in self.steps}
        if is_routing():
            routed = process_routing(self, "partial_fit", **params)
            for name, _, callee in self._learning_steps():
                by_step[name] = dict(routed[f"{name}, learning"][callee])
            return by_step
        for key, value in self._addressed(params).items():
            name, _, parameter = key.partition("__")
            if name not in by_step or not parameter:
                raise ValueError(
                    f"partial_fit does not accept {key!r}. Write it as step__{key}, "
                    f"with a step among {list(by_step)}, or enable metadata routing."
                )
            by_step[name][parameter] = value
        return by_step

    def _learning_steps(self) -> list[tuple[str, BaseEstimator, str]]:
        """Return each step with the method by which it learns in `partial_fit`."""
        *earlier, (name, last) = self.steps
        found = [(k, step, "fit") for k, step in earlier if hasattr(step, "fit")]
        return found + [(name, last, "partial_fit")] * hasattr(last, "partial_fit")

    def get_metadata_routing(self) -> MetadataRouter:
        """Get the steps' requests, for `partial_fit` too."""
        router = super().get_metadata_routing()
        for name, step, callee in self._learning_steps():
            mapping = MethodMapping().add(caller="partial_fit", callee=callee)
            router.add(method_mapping=mapping, **{f"{name}, learning": step})
        return router
