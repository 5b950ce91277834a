"""The main estimator."""

from collections.abc import Sequence
from typing import Any, Literal, Self

from numpy.typing import ArrayLike

from .._input.context import Context
from .._input.params import check
from .._input.types import Awake, Column, Floats, Folds, Prior, Regressor, Table, Times
from .._state.bank import Bank, Issued, Recipe
from .._state.fitted import Fitted
from .._storage.names import public
from ..losses import _LossLike
from ..rules._context.contextual import with_context
from ..rules._shared.base import RuleLike, freeze
from . import steps
from .base import Aggregator
from .regression import RegressionAggregator
from .steps import Call
from .tuning import Tunable


@public("skagg")
class OnlineAggregator(Tunable, RegressionAggregator):
    """Mix experts' forecasts, with weights learnt as the outcomes arrive.

    Parameters
    ----------
    estimators : list of (str, regressor), optional
        The experts, as in `StackingRegressor`; "drop" leaves one out. By default the
        columns of X are the experts' forecasts.
    rule : rule or str, default="auto"
        An object from `skagg.rules`, or its name.
    loss : str or loss, default="squared_error"
        Also "absolute_error", "absolute_percentage_error", "log_loss" (for
        probabilities), or an object from `skagg.losses`.
    prior : array-like or dict, optional
        Starting weights: by position, by name, or ``{"family": [names]}`` for an
        equal share per family. Equal by default.
    context : column, list of columns or "all", optional
        Columns of X, numeric or categorical, on which the weights and the correction
        may depend. With forecast columns they are no experts. With regressors they
        stay features, and "all" means every feature. At most 50.
    y_range : (float or None, float or None), optional
        The least and greatest possible outcome, such as ``(0, None)`` for counts.
        Forecasts and intervals stay inside, and an outcome outside is set aside.
    delay : int, default=0
        Further rounds issued before a round's outcome is known.
    update : {"round", "row"}, default="round"
        One step on a round's summed loss, or one per row. Either way, a round is
        forecast with the weights from before it.
    cv : int, splitter, "prefit" or None, default=5
        How `fit` gets forecasts made without their row's outcome. An integer walks
        forward over that many folds of whole rounds, with a gap of `delay`. None is 5.
    refit_every : int, optional
        Refit the regressors that lack `partial_fit` every so many rounds after the
        start.
    refit_window : int, optional
        Refit them on this many recent rounds; on all by default.
    on_error : {"raise", "sleep"}, default="raise"
        With "sleep", an expert that raises or returns an infinity sleeps for that
        call, with a warning.
    revisable : int, default=0
        How many recent rounds may be passed again, or late, under their `time`.
    history : int or None, default=50_000
        Recent rows kept for tables and plots; None keeps all.
    n_jobs : int, optional
        Number of joblib workers, over regressors and over a panel's series.
    verbose : bool, default=False
        Show progress bars.

    Attributes
    ----------
    weights_ : ndarray of shape (n_experts,)
        The next round's weights if all experts are awake.
    best_params_, search_results_ : dict
        What a tuned rule has chosen, and the loss of each of its candidates.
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
    GroupedAggregator : Weights for each of many series.
    QuantileAggregator : Mixes quantile forecasts.
    sklearn.ensemble.StackingRegressor : Learns its weights once, ignoring time.

    References
    ----------
    M. Devaine, P. Gaillard, Y. Goude and G. Stoltz, "Forecasting electricity
    consumption by aggregating specialized experts", Machine Learning 90, 2013.

    Examples
    --------
    >>> forecasts = [[10, 14], [11, 15], [12, 16]]
    >>> aggregator = OnlineAggregator(rule="mlpoly")
    >>> aggregator.fit_predict(forecasts, [10, 11, 12])
    array([12., 11., 12.])
    >>> aggregator.weights_
    array([1., 0.])
    """

    def __init__(
        self,
        estimators: Sequence[tuple[str, Regressor | Literal["drop"]]] | None = None,
        *,
        rule: RuleLike = "auto",
        loss: _LossLike = "squared_error",
        prior: Prior | None = None,
        context: Column | Sequence[Column] | None = None,
        y_range: tuple[float | None, float | None] | None = None,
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
        self.y_range = y_range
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
        time: Times | None = None,
        awake: Awake | None = None,
        **params: object,
    ) -> Self:
        """Forget everything, then learn from the rows in time order.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            The experts' forecasts, with NaN for asleep; or the regressors' features.
        y : array-like of shape (n_rows,)
            The outcomes. A row with NaN is forecast and teaches nothing.
        sample_weight : array-like of shape (n_rows,), optional
            Multiplies each row's loss, and reaches the regressors that take it.
        time : array-like of shape (n_rows,), optional
            Numbers, dates, periods or ISO strings. Rows with the same time form a
            round, and may come in any order. By default each row is a round.
        awake : array-like of shape (n_rows, n_experts), optional
            Confidence in each expert, from 0 (asleep) to 1. A dict, Series or frame is
            read by name.
        **params
            `groups`, for `cv`, and the experts' fit parameters: as ``name__parameter``,
            or under metadata routing as they have requested them.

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
        ndarray of shape (n_rows,)
            NaN, with a warning, where no expert is awake.
        """
        return self._issue(X, awake, keep=0).forecast

    def _new_model(self, names: list[str], context: Context) -> Bank:
        setup = steps.setup_for(self, names)
        rule = with_context(freeze(self.rule), context.categorical)
        return Bank.start(Recipe(rule, setup, self.update))

    def _learn(self, fitted: Fitted | None, call: Call) -> tuple[Fitted, Floats]:
        X = steps.table_for(self, call.X)
        if fitted is None:
            named, context = steps.named_regressors(self), Context.find(self, X)
            names = [name for name, _ in named] or steps.column_experts(X, context)
            model = self._new_model(names, context)
            fitted = steps.start(self, X, named, model, context)
        self._check_columns(fitted, X)
        fitted, rows = steps.read_call(fitted, self, X, call)
        fitted, issued = steps.learn(fitted, self, rows, call)
        return fitted, issued.forecast

    def _issue(self, X: Any, awake: Any, keep: int | None) -> Issued:
        fitted, X = self._ready(), steps.table_for(self, X)
        self._check_columns(fitted, X)
        return steps.issue(fitted, self, steps.read_rows(fitted, self, X, awake), keep)

    @property
    def weights_(self) -> Floats:
        """The next round's weights if all are awake; a median counts as the prior.

        They are those for a row whose context is missing.
        """
        return self._state.probe().weights[0]

    @property
    def _tuned_bank(self) -> Bank:
        return self._state.model


_DEFAULT = OnlineAggregator()


def options_of(aggregator: OnlineAggregator | None) -> OnlineAggregator:
    """The `aggregator` argument of the other estimators, which is never fitted."""
    if aggregator is None:
        return _DEFAULT
    if isinstance(aggregator, Aggregator) and hasattr(aggregator, "aggregator"):
        raise ValueError(
            f"aggregator must be an OnlineAggregator, not a {type(aggregator).__name__}"
            ". For quantiles of many series, use ForecastCombiner(level=[...])."
        )
    valid = isinstance(aggregator, OnlineAggregator)
    check("aggregator", aggregator, valid, "an OnlineAggregator or None")
    return aggregator
