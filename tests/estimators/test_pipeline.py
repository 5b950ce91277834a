"""`OnlinePipeline`, against the same steps called by hand."""

import numpy as np
import pytest
from helpers import assert_refused, rmse, stream
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge, SGDClassifier, SGDRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import skagg
from skagg import AggregationTransformer, OnlineAggregator, OnlinePipeline

X, Y = stream(120, asleep=0.1)
FULL = stream(120)[0]
TIME = np.arange(120) // 4


def scaled(last, kind=OnlinePipeline):
    return kind([("scale", StandardScaler()), ("last", last)])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "last",
    [SGDRegressor(random_state=0), SGDClassifier(random_state=0), OnlineAggregator()],
)
@pytest.mark.slow
def test_it_passes_the_checks_that_a_pipeline_passes(last):
    def failed(kind):
        results = check_estimator(scaled(clone(last), kind), on_fail=None)
        return {r["check_name"] for r in results if r["status"] == "failed"}

    assert failed(OnlinePipeline) <= failed(Pipeline)


@pytest.mark.parametrize("routing", [False, True])
def test_around_an_aggregator_it_passes_time_on(routing):
    fill = SimpleImputer().fit(X[:40])
    by_hand = OnlineAggregator().fit_predict(fill.transform(X), Y, time=TIME)
    pipeline = OnlinePipeline([("fill", SimpleImputer()), ("mix", OnlineAggregator())])
    with config_context(enable_metadata_routing=routing):
        pipeline.fit(X[:40], Y[:40], time=TIME[:40])
        pipeline.partial_fit(X[40:80], Y[40:80], time=TIME[40:80])
        issued = pipeline.partial_fit_predict(X[80:], Y[80:], time=TIME[80:])
    assert_allclose(issued, by_hand[80:])


def test_a_middle_aggregator_learns_and_hands_on_what_it_issued():
    steps = [
        ("mix", AggregationTransformer(OnlineAggregator())),
        ("last", OnlineAggregator(rule="ridge")),
    ]
    whole, parts = (clone(OnlinePipeline(steps)) for _ in range(2))
    expected = whole.fit_predict(X, Y)
    parts.partial_fit_predict(X[:50], Y[:50])
    assert_allclose(parts.partial_fit_predict(X[50:], Y[50:]), expected[50:])
    assert_refused(parts, lambda: parts.partial_fit(X, Y, last__wrong=1), "wrong")
    assert_refused(parts, lambda: parts.partial_fit(X, Y, wrong=1), "step__wrong")


def test_as_an_expert_it_follows_a_change_and_is_saved(tmp_path):
    line = SGDRegressor(learning_rate="constant", eta0=0.05, random_state=0)
    experts = [
        ("online", scaled(line)),
        ("fixed", make_pipeline(StandardScaler(), line)),
    ]
    model = OnlineAggregator(experts).fit(FULL, Y)
    for _ in range(2):
        model.partial_fit(FULL, Y + 30)
    online, fixed = (rmse(e.predict(FULL), Y + 30) for e in model.estimators_)
    assert online < 2 and fixed > 25
    skagg.save(model, tmp_path / "model")
    assert_allclose(skagg.load(tmp_path / "model").predict(FULL), model.predict(FULL))


def test_a_last_step_that_cannot_go_on_has_no_partial_fit():
    assert not hasattr(scaled(Ridge()), "partial_fit")


def test_help_leads_from_a_plain_pipeline_to_this_one():
    assert "OnlinePipeline" in OnlineAggregator.__doc__
