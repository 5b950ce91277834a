"""The main estimator's twin for classes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils import Bunch

from .._input.context import Context
from .._input.labels import Probabilities, positions, read_labels, sorted_classes
from .._input.numbers import outcomes, row_weights
from .._input.params import check, check_choice
from .._input.tables import as_features
from .._input.types import Awake, Classifier, Column, Floats, Folds, Prior, Table, Times
from .._report.classes import class_backtest, class_frames, class_summary
from .._report.summary import Backtest
from .._state.bank import Bank, Issued, Recipe
from .._state.by_class import ByClass
from .._state.fitted import Fitted
from .._storage.names import public
from ..experts._classifiers import check_classifier
from ..rules._auto import Auto
from ..rules._context.contextual import with_context
from ..rules._default.classes import for_classes
from ..rules._shared.base import RuleLike, freeze, resolve
from . import steps
from .base import Aggregator
from .steps import Call
from .tuning import Tunable

# With the other names under which scikit-learn and users know the Brier score.
_LOSSES = {"log_loss": "log_loss"}
_LOSSES |= dict.fromkeys(["brier_score", "brier", "squared_error"], "squared_error")


@public("skagg")
class OnlineAggregatorClassifier(ClassifierMixin, Tunable, Aggregator):
    """Mix experts' probabilities, with weights learnt as the labels arrive.

    Parameters
    ----------
    estimators : list of (str, classifier), optional
        The experts, as in `StackingClassifier`, with `predict_proba` or
        `decision_function`. By default X holds their probabilities: an array of shape
        (n_rows, n_classes, n_experts), a DataFrame with (expert, class) columns, or for
        two classes a table of the second's probability.
    rule : rule or str, default="auto"
        The default corrects each class on its own, and learns how sure each expert and
        the result should be. Any other rule has one set of weights for all classes.
    loss : {"log_loss", "brier_score"}, default="log_loss"
        What the weights are learnt under, and `summary` reports.
    prior, context, delay, update, cv, refit_every, refit_window
        As for `OnlineAggregator`.
    on_error, revisable, history, n_jobs, verbose
        The same.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    weights_ : ndarray of shape (n_experts,)
        The next round's weights if all experts are awake, as a mean over the classes.
    best_params_, search_results_, expert_names_, history_, n_rounds_
        As for `OnlineAggregator`.
    estimators_, named_estimators_, n_features_in_, feature_names_in_
        The same.

    See Also
    --------
    OnlineAggregator : The same for numbers.
    sklearn.ensemble.StackingClassifier : Learns its weights once, ignoring time.

    Examples
    --------
    >>> import pandas as pd
    >>> rain = pd.DataFrame({"good": [0.9, 0.2, 0.8], "poor": [0.3, 0.6, 0.4]})
    >>> model = OnlineAggregatorClassifier(rule="mlpoly")
    >>> model.fit_predict_proba(rain, ["wet", "dry", "wet"])[:, 1].round(2)
    array([0.6, 0.2, 0.8])
    """

    __metadata_request__predict_proba = {"awake": True}

    def __init__(
        self,
        estimators: Sequence[tuple[str, Classifier | Literal["drop"]]] | None = None,
        *,
        rule: RuleLike = "auto",
        loss: Literal["log_loss", "brier_score"] = "log_loss",
        prior: Prior | None = None,
        context: Column | Sequence[Column] | None = None,
        delay: int = 0,
        update: Literal["round", "row"] = "round",
        cv: Folds = 5,
        refit_every: int | None = None,
        refit_window: int | None = None,
        on_error: Literal["raise", "sleep"] = "raise",
        revisable: int = 0,
        history: int | None = 50_000,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimators = estimators
        self.rule = rule
        self.loss = loss
        self.prior = prior
        self.context = context
        self.delay = delay
        self.update = update
        self.cv = cv
        self.refit_every = refit_every
        self.refit_window = refit_window
        self.on_error = on_error
        self.revisable = revisable
        self.history = history
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        classes: ArrayLike | None = None,
        time: Times | None = None,
        awake: Awake | None = None,
        **params: object,
    ) -> Self:
        """Forget everything, then learn from the rows in time order.

        Parameters
        ----------
        X : table, or array of shape (n_rows, n_classes, n_experts)
            The classifiers' features, or else the experts' probabilities.
        y : array-like of shape (n_rows,)
            The labels. A row with None or NaN is forecast and teaches nothing.
        classes : array-like, optional
            Every class, in case `y` lacks some.
        sample_weight, time, awake, **params
            As for `OnlineAggregator.fit`.

        Returns
        -------
        self
        """
        call = Call(X, y, sample_weight, time, awake, True, params, classes)
        self._update(call)
        return self

    def partial_fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        classes: ArrayLike | None = None,
        time: Times | None = None,
        awake: Awake | None = None,
        **params: object,
    ) -> Self:
        """Go on learning from later rounds; this may be the first call."""
        call = Call(X, y, sample_weight, time, awake, False, params, classes)
        self._update(call)
        return self

    def fit_predict_proba(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        classes: ArrayLike | None = None,
        time: Times | None = None,
        awake: Awake | None = None,
        **params: object,
    ) -> Floats:
        """`fit`, returning each row's probabilities as they would have been issued."""
        call = Call(X, y, sample_weight, time, awake, True, params, classes)
        return self._update(call)

    def partial_fit_predict_proba(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        classes: ArrayLike | None = None,
        time: Times | None = None,
        awake: Awake | None = None,
        **params: object,
    ) -> Floats:
        """`partial_fit`, returning the probabilities as they would have been issued."""
        call = Call(X, y, sample_weight, time, awake, False, params, classes)
        return self._update(call)

    def fit_predict(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        classes: ArrayLike | None = None,
        time: Times | None = None,
        awake: Awake | None = None,
        **params: object,
    ) -> np.ndarray:
        """`fit`, returning the likeliest class of each row as it was forecast."""
        call = Call(X, y, sample_weight, time, awake, True, params, classes)
        return self._likeliest(self._update(call))

    def partial_fit_predict(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        classes: ArrayLike | None = None,
        time: Times | None = None,
        awake: Awake | None = None,
        **params: object,
    ) -> np.ndarray:
        """`partial_fit`, returning the likeliest class of each row as forecast."""
        call = Call(X, y, sample_weight, time, awake, False, params, classes)
        return self._likeliest(self._update(call))

    def predict_proba(self, X: Table, *, awake: Awake | None = None) -> Floats:
        """Forecast each row with the current weights. Nothing is stored.

        Parameters
        ----------
        X, awake
            As for `fit`.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            Positive and summing to 1; NaN, with a warning, where no expert is awake.
        """
        return self._issue(X, awake, keep=0).forecast.reshape(-1, len(self.classes_))

    def predict(self, X: Table, *, awake: Awake | None = None) -> np.ndarray:
        """The likeliest class of each row; None where no expert is awake."""
        return self._likeliest(self.predict_proba(X, awake=awake))

    def predict_weights(self, X: Table, *, awake: Awake | None = None) -> Floats:
        """The weights behind `predict_proba`, by row, class and expert."""
        weights = super().predict_weights(X, awake=awake)
        return weights.reshape(-1, len(self.classes_), weights.shape[1])

    def score(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        awake: Awake | None = None,
    ) -> float:
        """The accuracy of `predict`, on the rows that have a label."""
        steps.check_scoring(self._state, X, y, sample_weight, awake)
        forecast, labels = self.predict(X, awake=awake), read_labels(y)
        known = outcomes(labels.notna(), len(forecast)) > 0
        weight = row_weights(sample_weight, len(forecast))
        right = forecast[known].astype(object) == labels[known].to_numpy(object)
        return float(
            np.average(right, weights=None if weight is None else weight[known])
        )

    def _likeliest(self, P: np.ndarray) -> np.ndarray:
        labels, missing = self.classes_[P.argmax(axis=1)], np.isnan(P[:, 0])
        return np.where(missing, np.array(None), labels) if missing.any() else labels

    def _model_for(self, names: list[str], context: Context, n_classes: int) -> ByClass:
        check_choice("loss", self.loss, *_LOSSES)
        setup = steps.setup_for(self, names, _LOSSES[self.loss])
        setup, given = replace(setup, y_range=(0.0, 1.0)), resolve(self.rule)
        is_default = isinstance(given, Auto) and given.bounds is None
        rule = for_classes(freeze(given)) if is_default else freeze(given)
        recipe = Recipe(with_context(rule, context.categorical), setup, self.update)
        corrects = is_default and not recipe.node.convex
        return (ByClass.calibrated if corrects else ByClass.plain)(n_classes, recipe)

    def _model_like(self, other: Self) -> ByClass:
        fitted = other._state
        return self._model_for(other.expert_names_, fitted.context, len(fitted.classes))

    def _table(self, X: Any) -> tuple[Any, Probabilities | None]:
        if self.estimators is not None:
            return as_features(X), None
        ready = Probabilities.read(X, self.context)
        return ready.table, ready

    def _start(self, X: Any, ready: Any, labels: pd.Series, given: Any) -> Fitted:
        classes = sorted_classes(labels if given is None else read_labels(given))
        if ready is not None:
            in_order = given is None or ready.labels or list(given) == list(classes)
            check("classes", given, in_order, "sorted, as X's probabilities must be")
            classes = ready.classes(classes)
        if len(classes) < 2:
            raise ValueError(
                f"At least 2 classes are needed; got {len(classes)} class, "
                f"{list(classes)}. Give every class as `classes`."
            )
        named = steps.named_regressors(self, check_classifier)
        context = Context.find(self, X)
        names = [name for name, _ in named] or steps.column_experts(X, context)
        model = self._model_for(names, context, len(classes))
        return steps.start(self, X, named, model, context, classes)

    def _learn(self, fitted: Fitted | None, call: Call) -> tuple[Fitted, Floats]:
        (X, ready), labels = self._table(call.X), read_labels(call.y)
        if fitted is None:
            fitted = self._start(X, ready, labels, call.classes)
        elif call.classes is not None:
            same = sorted_classes(read_labels(call.classes)) == fitted.classes
            check("classes", call.classes, same, f"{list(fitted.classes)}, as before")
        self._check_columns(fitted, X)
        y = positions(labels, fitted.classes)
        if isinstance(call.y, pd.Series):
            y = pd.Series(y, call.y.index, name=call.y.name)
        call, F = call._replace(y=y), _forecasts(fitted, ready)
        fitted, rows = steps.read_call(fitted, self, X, call)
        fitted, issued = steps.learn(fitted, self, rows._replace(F=F), call)
        return fitted, issued.forecast.reshape(-1, len(fitted.classes))

    def _issue(self, X: Any, awake: Any, keep: int | None) -> Issued:
        fitted, (X, ready) = self._ready(), self._table(X)
        self._check_columns(fitted, X)
        F, rows = _forecasts(fitted, ready), steps.read_rows(fitted, self, X, awake)
        return steps.issue(fitted, self, rows._replace(F=F), keep)

    @property
    def classes_(self) -> np.ndarray:
        """The labels, in the order of the probabilities."""
        return np.array(self._state.classes)

    @property
    def weights_(self) -> Floats:
        """The next round's weights if all are awake, as a mean over the classes."""
        return self._state.probe(np.arange(len(self.classes_))).weights.mean(axis=0)

    @property
    def history_(self) -> Bunch:
        """As `OnlineAggregator.history_`.

        `forecast` and `offset` have a column for each class; `experts` and `weights`
        have (expert, class) columns.
        """
        return class_frames(self._state)

    @property
    def _tuned_bank(self) -> Bank:
        return self._state.model.mix

    def _summary(self, weights: Any, by: Any, threshold: Any, last: Any) -> Any:
        check("threshold", threshold, threshold is None, "None for classes")
        return class_summary(self._state, weights, by, last)

    def _backtest(self) -> Backtest:
        return class_backtest(self._state)


def _forecasts(fitted: Fitted, ready: Probabilities | None) -> np.ndarray | None:
    if ready is None:
        return None
    experts = fitted.context.experts_in(ready.table)
    return ready.by_class(experts, fitted.setup.names, fitted.classes)
