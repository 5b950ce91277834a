"""The main estimator's twin for classes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin

from .._input.context import Context
from .._input.labels import Probabilities, positions, read_labels, sorted_classes
from .._input.numbers import outcomes, row_weights
from .._input.params import check, check_choice
from .._input.rows import Call, Rows
from .._input.tables import as_features
from .._input.types import (
    Awake,
    Classifier,
    Column,
    Floats,
    Folds,
    Indexable,
    Prior,
    Regressor,
    Table,
    Times,
)
from .._models.base import Issued, Model
from .._models.by_class import ByClass
from .._public import public
from .._schedule.rounds.state import RoundsState
from ..experts._classifiers import check_classifier
from ..rules._shared.base import Rule, RuleLike
from .aggregator import Tunable
from .serving import Serving
from .settings import Settings, setup_for

# With the other names under which scikit-learn and users know the Brier score.
_LOSSES = {"log_loss": "log_loss"}
_LOSSES |= dict.fromkeys(["brier_score", "brier", "squared_error"], "squared_error")


@public("skagg")
class OnlineAggregatorClassifier(ClassifierMixin, Serving, Tunable):
    """Mix experts' probabilities, with weights learnt as the labels arrive.

    Parameters
    ----------
    estimators : list of (str, classifier), optional
        The experts, as in `StackingClassifier`, with `predict_proba` or
        `decision_function`. By default X holds their probabilities: an array of shape
        (n_rows, n_classes, n_experts), a DataFrame with (expert, class) columns, or for
        two classes a table of the second's probability. For more, a plain table has
        each expert's classes side by side, as `StackingClassifier` passes them on.
    rule : rule or str, default="auto"
        The default corrects each class on its own, and learns how sure each expert and
        the result should be. Any other rule has one set of weights for all classes.
    loss : {"log_loss", "brier_score"}, default="log_loss"
        What the weights are learnt under, and `summary` reports.
    prior, context, delay, update
        The starting weights, the context columns and the timing of the outcomes, as
        for `OnlineAggregator`.
    cv, max_experts, refit_every, refit_window, on_error
        How the classifiers are trained, as for `OnlineAggregator`.
    revisable, history, n_jobs, verbose
        What is kept, and how a call is run, as for `OnlineAggregator`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    weights_ : ndarray of shape (n_experts,)
        The next round's weights if all experts are awake, as a mean over the classes.
    best_params_, search_results_, expert_names_, history_, n_rounds_
        As for `OnlineAggregator`.
    estimators_, named_estimators_, n_features_in_, feature_names_in_
        The fitted classifiers and X's columns, as for `OnlineAggregator`.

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
        max_experts: int | None = None,
        refit_every: int | None = None,
        refit_window: int | None = None,
        on_error: Literal["raise", "sleep"] | None = None,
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
        self.max_experts = max_experts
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
        """Forget everything, then learn from the rows, as `OnlineAggregator.fit` does.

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
        return self._backtest(call)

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
        return self._backtest(call)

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
        return self._likeliest(self._backtest(call))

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
        return self._likeliest(self._backtest(call))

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
        return self._predict(X, awake)

    def predict(self, X: Table, *, awake: Awake | None = None) -> np.ndarray:
        """Return the likeliest class of each row; None where no expert is awake."""
        return self._likeliest(self.predict_proba(X, awake=awake))

    def score(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        awake: Awake | None = None,
    ) -> float:
        """Return the accuracy of `predict`, on the rows that have a label."""
        self._check_scoring(X, y, sample_weight, awake)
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

    @property
    def _settings(self) -> Settings:
        return self

    def _new_model(
        self, names: list[str], context: Context, rule: Rule, like: Model | None = None
    ) -> Model:
        return self._model_for(names, context, rule, cast(Model, like).rows_per_sample)

    def _model_for(
        self, names: list[str], context: Context, rule: Rule, n_classes: int
    ) -> Model:
        check_choice("loss", self.loss, *_LOSSES)
        setup = setup_for(self, names, self.prior, _LOSSES[self.loss])
        return ByClass.start(rule, setup, self.update, context.categorical, n_classes)

    def _check_expert(self, name: str, estimator: Regressor) -> None:
        check_classifier(name, estimator)

    def _ready_made(
        self, X: Table, n_classes: int
    ) -> tuple[Indexable, Probabilities | None]:
        """Return X as a table, and the probabilities in it if it holds no features."""
        if self.estimators is not None:
            return as_features(X), None
        ready = Probabilities.read(X, self.context, n_classes)
        return ready.table, ready

    def _start(self, call: Call) -> RoundsState:
        given = call.classes
        labels = read_labels(call.y if given is None else given)
        classes = sorted_classes(labels)
        X, ready = self._ready_made(call.X, len(classes))
        if ready is not None:
            in_order = given is None or ready.labels or list(labels) == list(classes)
            check("classes", given, in_order, "sorted, as X's probabilities must be")
            classes = ready.classes(classes)
        if len(classes) < 2:
            raise ValueError(
                f"At least 2 classes are needed; got {len(classes)} class, "
                f"{list(classes)}. Give every class as `classes`."
            )
        named, context = self._named_regressors(), self._context_in(X)
        names = [name for name, _ in named] or self._experts_in(X, context)
        model = self._model_for(names, context, self._rule, len(classes))
        return self._state_for(X, named, model, context, classes)

    def _read(
        self, state: RoundsState, X: Table, awake: Awake | None
    ) -> tuple[RoundsState, Rows]:
        table, ready = self._ready_made(X, len(state.classes))
        self._check_columns(state, table)
        if ready is None:
            return self._read_table(state, table, awake)
        F = ready.by_class(
            state.context.experts_in(table), state.experts, state.classes
        )
        state, rows = self._read_table(state, table, awake)
        return state, rows._replace(F=F)

    def _with_numeric_y(self, state: RoundsState, call: Call) -> Call:
        """Replace each label by its position among the classes."""
        if (state.n_rounds or state.requests) and call.classes is not None:
            same = sorted_classes(read_labels(call.classes)) == state.classes
            check("classes", call.classes, same, f"{list(state.classes)}, as before")
        y = positions(read_labels(call.y), state.classes)
        if isinstance(call.y, pd.Series):
            y = pd.Series(y, call.y.index, name=call.y.name)
        return call._replace(y=y)

    def _forecasts(self, state: RoundsState, issued: Issued) -> Floats:
        return issued.forecast.reshape(-1, len(state.classes))

    @property
    def classes_(self) -> np.ndarray:
        """The labels, in the order of the probabilities."""
        return np.array(self._state.classes)

    @property
    def weights_(self) -> Floats:
        """The next round's weights if all are awake, as a mean over the classes."""
        return self._state.next_weights().mean(axis=0)
