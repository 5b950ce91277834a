"""A pipeline that goes on learning."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from functools import wraps
from typing import Any, Self

import numpy as np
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
from .._input.ids import read_ids, row_digests
from .._input.tables import as_features, shape_of, take_rows
from .._input.types import Floats, Table
from .._public import public
from ..experts._calls import is_fitted, is_incremental
from ..experts._routing import is_routing
from .base import Estimator
from .serving import Serving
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

    The last step goes on learning. After `fit`, the earlier ones stay as they are, so
    that its features keep their meaning. With no `fit`, those that have `partial_fit`
    learn too, and the others are fitted on the first rows. An `AggregationTransformer`
    always learns, and hands on its forecasts as they were issued.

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
    >>> pipeline.partial_fit([[7]], [7])["scale"].mean_
    array([3.])
    """

    steps: list[tuple[str, BaseEstimator]]
    _is_online = False  # `fit` did not start it, so the earlier steps go on learning

    predict = _between_updates("predict")
    predict_proba = _between_updates("predict_proba")
    decision_function = _between_updates("decision_function")
    transform = _between_updates("transform")
    score = _between_updates("score")

    def fit(self, X: Table, y: ArrayLike | None = None, **params: object) -> Self:
        """Fit every step, as `Pipeline.fit` does. `time` reaches skagg's steps."""
        self._is_online = False
        return super().fit(X, y, **self._addressed(params))

    @available_if(lambda self: hasattr(self.steps[-1][1], "fit_predict"))
    def fit_predict(
        self, X: Table, y: ArrayLike | None = None, **params: object
    ) -> Floats:
        """`fit`, returning what the last step's `fit_predict` does."""
        self._is_online = False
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

    @available_if(lambda self: isinstance(self.steps[-1][1], Serving))
    def issue(self, X: Table, ids: object, classes: ArrayLike | None = None) -> Floats:
        """Pass the rows through the earlier steps, to the last one's `issue`."""
        with lock_of(self):
            last, table = self.steps[-1][1], as_features(X)
            keys, known = read_ids(ids, table.shape[0]), None
            if is_fitted(last):
                known = last._state.requests
            new = [k for k, key in enumerate(keys) if not (known and known.get(key))]
            steps = self.steps[:-1]
            is_online = self._is_online or not self._is_started()
            if new:  # a retry teaches nothing
                own = take_rows(table, np.array(new))
                steps = self._taught(own, None, "issue", {})[0]
            for _, step in steps:
                X = X if step is None or isinstance(step, str) else step.transform(X)
            result = last._serve(X, keys, classes, row_digests(table))
            self.steps, self._is_online = [*steps, self.steps[-1]], is_online
        return result

    @available_if(lambda self: isinstance(self.steps[-1][1], Serving))
    def observe(self, ids: object, y: ArrayLike) -> Self:
        """Give the outcomes to the last step's `observe`."""
        with lock_of(self):
            self.steps[-1][1].observe(ids, y)
        return self

    def _learn(
        self,
        method: str,
        X: Table,
        y: ArrayLike | None,
        classes: ArrayLike | None,
        params: dict[str, object],
    ) -> Floats:
        with lock_of(self):
            (name, last), by_step = self.steps[-1], self._by_step(params)
            is_online = self._is_online or not self._is_started()
            steps, X = self._taught(X, y, method, by_step)
            more = {} if classes is None else {"classes": classes}
            result = getattr(last, method)(X, y, **by_step[name], **more)
            self.steps = [*steps, (name, last)]
            self._is_online = is_online and method != "fit_predict"
        return result

    def _is_started(self) -> bool:
        """Tell whether any step that could go on learning came fitted."""
        *earlier, last = (step for _, step in self.steps)
        learners = [step for step in earlier if hasattr(step, "partial_fit")]
        return any(map(is_fitted, [*learners, last]))

    def _taught(
        self, X: Table, y: ArrayLike | None, method: str, by_step: dict[str, dict]
    ) -> tuple[list[tuple[str, BaseEstimator]], Table]:
        """Return the earlier steps after these rows, and the rows after those steps.

        Steps that learn are copied, so that a failure further on changes nothing.
        """
        steps, is_started = [], is_fitted(self.steps[-1][1])
        for name, step in self.steps[:-1]:
            if step is None or isinstance(step, str):
                steps.append((name, step))
                continue
            params = by_step.get(name, {})
            is_new = method == "fit_predict" or not (is_started or is_fitted(step))
            can_go_on = hasattr(step, "partial_fit")
            if isinstance(step, AggregationTransformer):
                if method == "issue":  # it has no outcomes to learn from
                    X = step.transform(X)
                else:
                    step = clone(step) if is_new else deepcopy(step)
                    X = step._go_on(method != "partial_fit", X, y, **params)
            elif is_new:
                if shape_of(X)[:1] == (1,) and not can_go_on:
                    warn(f"Step {name!r} is fitted on a single row, and stays so.")
                X = (step := clone(step)).fit_transform(X, y, **params)
            elif self._is_online and can_go_on:
                X = (step := deepcopy(step)).partial_fit(X, y, **params).transform(X)
            else:
                X = step.transform(X)
            steps.append((name, step))
        return steps, X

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
