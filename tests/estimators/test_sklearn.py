"""scikit-learn's own checks and tools."""

import numpy as np
import pandas as pd
import pytest
from helpers import backtest, stream
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor, StackingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit, cross_validate
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

import skagg
from skagg import (
    AggregationTransformer,
    ForecastCombiner,
    GroupedAggregator,
    OnlineAggregator,
    OnlineAggregatorClassifier,
    QuantileAggregator,
)
from skagg.experts import ColumnExpert, KalmanRegressor, SleepingExpert
from skagg.rules import EWA

EXPERTS = [
    ("ridge", Ridge()),
    ("tree", DecisionTreeRegressor(max_depth=3, random_state=0)),
]
X, Y = stream()
TIME = np.arange(90) // 3


CLASSIFIERS = [("linear", LogisticRegression()), ("bayes", GaussianNB())]


class Always:
    """With a repr that is the same in every process, as it names the tests."""

    def __call__(self, X):
        return np.ones(X.shape[0], bool)

    def __repr__(self):
        return "always"


CHECKED = [
    OnlineAggregator(),
    OnlineAggregator(EXPERTS),
    OnlineAggregatorClassifier(CLASSIFIERS, cv=2),
    GroupedAggregator(by=0),
    QuantileAggregator(quantiles=[0.5]),
    AggregationTransformer(OnlineAggregator()),
    ForecastCombiner(),
    KalmanRegressor(),
    ColumnExpert(0),
    SleepingExpert(Ridge(), when=Always()),
]


def exempt(estimator):
    names = [
        f"check_sample_weight_equivalence_on_{kind}_data"
        for kind in ("dense", "sparse")
    ]
    reasons = dict.fromkeys(names, "they shuffle the rows")
    if isinstance(estimator, ColumnExpert | SleepingExpert):
        return {}
    if isinstance(estimator, AggregationTransformer):
        names = "check_transformer_general", "check_transformer_data_not_an_array"
        reasons |= dict.fromkeys(names, "fit_transform gives the forecasts as issued")
    if isinstance(estimator, GroupedAggregator):
        reasons["check_complex_data"] = "its one column is the key"
        reasons["check_estimators_pickle"] = "it puts NaN in the key column"
    if isinstance(estimator, QuantileAggregator):
        reasons["check_regressors_train"] = "predict has a column for each level"
        reasons["check_methods_subset_invariance"] = "many rows are a test set"
    return reasons


def test_every_public_estimator_is_checked():
    """`OnlinePipeline` is held to what `Pipeline` passes, in its own file."""
    exported = [getattr(m, n) for m in (skagg, skagg.experts) for n in m.__all__]
    assert {x for x in exported if hasattr(x, "fit")} == {
        skagg.OnlinePipeline,
        *map(type, CHECKED),
    }


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*failed to fit")
@parametrize_with_checks(CHECKED, expected_failed_checks=exempt)
@pytest.mark.slow
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "name",
    [
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
        "check_valid_tag_types",
    ],
)
def test_the_combiner_passes_the_checks_that_need_no_array(name):
    getattr(estimator_checks, name)("ForecastCombiner", ForecastCombiner())


def test_grid_search_reaches_rules_and_experts():
    grid = {"rule__eta": [0.01, 1], "ridge__alpha": [1, 1e9], "tree": ["drop"]}
    search = GridSearchCV(
        OnlineAggregator(EXPERTS, rule="ewa"),
        grid,
        cv=TimeSeriesSplit(2),
        error_score="raise",
    )
    best = search.fit(X, Y, time=TIME).best_estimator_
    assert search.best_params_["ridge__alpha"] == 1
    assert best.expert_names_ == ["ridge"] and best.n_rounds_ == 30
    assert best.rule.eta == search.best_params_["rule__eta"]


def test_parameters_of_the_default_inner_aggregator():
    model = GroupedAggregator(by=0).set_params(
        aggregator__rule="ewa", aggregator__rule__eta=2
    )
    assert clone(model).aggregator.rule.eta == 2
    assert GroupedAggregator(by=0)._settings.rule == "auto"


@pytest.mark.parametrize("routing", [False, True])
def test_time_is_routed(routing):
    with config_context(enable_metadata_routing=routing):
        cv, params = TimeSeriesSplit(2), {"time": TIME}
        result = cross_validate(
            OnlineAggregator(), X, Y, cv=cv, params=params, return_estimator=True
        )
        assert [model.n_rounds_ for model in result["estimator"]] == [10, 20]
        pipeline = make_pipeline(
            AggregationTransformer(OnlineAggregator()), OnlineAggregator()
        )
        keys = (
            ["time"] if routing else [f"{name}__time" for name in pipeline.named_steps]
        )
        pipeline.fit(X, Y, **dict.fromkeys(keys, TIME))
        assert pipeline[0].aggregator_.n_rounds_ == pipeline[1].n_rounds_ == 30


def test_transformer_hands_on_forecasts_as_issued():
    step = AggregationTransformer(OnlineAggregator(rule=EWA(0.1))).set_output(
        transform="pandas"
    )
    frame = pd.DataFrame(X, columns=list("abcd"))
    pipeline = make_pipeline(step, LinearRegression()).fit(frame, Y)
    issued = backtest(EWA(0.1), X, Y)
    assert_allclose(pipeline[-1].coef_, np.polyfit(issued, Y, 1)[0])
    assert_array_equal(step.transform(frame).forecast, step.aggregator_.predict(frame))


def test_level_with_stacking_on_unordered_data():
    X, y = make_friedman1(1000, noise=1, random_state=0)
    experts = [
        ("ridge", Ridge()),
        ("boost", HistGradientBoostingRegressor(max_iter=40)),
    ]
    own, stack = (
        np.sqrt(1 - model.fit(X[:600], y[:600]).score(X[600:], y[600:]))
        for model in (
            OnlineAggregator(experts, cv=KFold(5)),
            StackingRegressor(experts),
        )
    )
    assert own < 1.02 * stack
