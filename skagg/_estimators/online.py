"""The main estimator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from .._input.context import Context
from .._input.params import check
from .._input.types import Column, Floats, Folds, Prior, Regressor
from .._models.base import Model, start_plain
from .._public import public
from ..losses import _LossLike
from ..rules._shared.base import Rule, RuleLike
from .aggregator import Aggregator, Tunable
from .regression import RegressionAggregator
from .serving import Serving
from .settings import Settings, setup_for


@public("skagg")
class OnlineAggregator(RegressionAggregator, Serving, Tunable):
    """Mix experts' forecasts, with weights learnt as the outcomes arrive.

    Parameters
    ----------
    estimators : list of (str, regressor), optional
        The experts, as in `StackingRegressor`; "drop" leaves one out. Those with
        `partial_fit` go on learning; for a pipeline to do so, use `OnlinePipeline`. By
        default the columns of X are the experts' forecasts.
    rule : rule or str, default="auto"
        An object from `skagg.rules`, or its name.
    loss : str or loss, default="squared_error"
        Also "absolute_error", "absolute_percentage_error", "log_loss" (for
        probabilities), "poisson" (for counts), or an object from `skagg.losses`.
    prior : array-like or dict, optional
        Starting weights: by position, by name, or ``{"family": [names]}`` for an
        equal share per family. Equal by default.
    context : column, list of columns or "all", optional
        Columns of X, numeric or categorical, on which the weights and the correction
        may depend. With forecast columns they are no experts. With regressors they
        stay features, and "all" means every feature. At most 50.
    y_range : (float or None, float or None), optional
        The least and greatest possible outcome, such as ``(0, None)`` for counts.
        Forecasts and intervals stay inside, and an outcome outside is set aside. By
        default, a floor at 0 is inferred for series that have never been negative.
    delay : int, default=0
        Further rounds issued before a round's outcome is known.
    update : {"round", "row"}, default="round"
        One step on a round's summed loss, or one per row. Either way, a round is
        forecast with the weights from before it.
    cv : int, splitter, "prefit" or None, default=5
        How `fit` gets forecasts made without their row's outcome. An integer is so many
        folds, as in scikit-learn's stacking. If the rows are in time order, it walks
        forward over folds of whole rounds, with a gap of `delay`. None is 5. A splitter
        that trains on later rows, such as `KFold`, says that order never matters, and
        the default rule then becomes `rules.Stack`.
    max_experts : int, optional
        Keep at most so many regressors: those with the most weight on the folds. The
        others are not refitted, called or saved. See `experts.grid`.
    refit_every : int, optional
        Refit the regressors that lack `partial_fit` every so many rounds after the
        start.
    refit_window : int, optional
        Refit them on this many recent rounds; on all by default.
    on_error : {"raise", "sleep"}, optional
        With "sleep", an expert that raises or returns an infinity sleeps for that
        call, with a warning. By default an expert that fails in `fit` is left out, with
        a `FitFailedWarning`, and later failures are raised.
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
    cv_results_ : dict
        After a `fit` of regressors, each one's loss on the folds, and its weight.
    expert_names_ : list of str
        The experts, in the order of the weights.
    history_ : Bunch
        The most recent rows, as labelled frames.
    set_aside_ : DataFrame
        The wild forecasts and outcomes among them, which were kept out.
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
        self.y_range = y_range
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

    @property
    def _settings(self) -> Settings:
        return self

    def _new_model(
        self, names: list[str], context: Context, rule: Rule, like: Model | None = None
    ) -> Model:
        setup = setup_for(self, names, self.prior, self.loss)
        return start_plain(rule, setup, self.update, context.categorical)

    @property
    def weights_(self) -> Floats:
        """The next round's weights if all are awake; a median counts as the prior.

        They are those for a row whose context is missing.
        """
        return self._state.next_weights()[0]


_DEFAULT = OnlineAggregator()


def settings_in(aggregator: OnlineAggregator | None) -> OnlineAggregator:
    """Check the other estimators' `aggregator`, which only holds settings."""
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


class WithInnerSettings(RegressionAggregator):
    """An aggregator that takes its settings from its parameter `aggregator`."""

    aggregator: OnlineAggregator | None

    @property
    def _settings(self) -> OnlineAggregator:
        return settings_in(self.aggregator)

    def _default_aggregator(self) -> OnlineAggregator:
        return OnlineAggregator()
