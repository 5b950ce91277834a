"""Parameters changed on a fitted model are noticed, and `replay` applies them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import assert_refused, stream
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

from skagg import (
    AggregationTransformer,
    GroupedAggregator,
    OnlineAggregator,
    QuantileAggregator,
    load,
    save,
)
from skagg.rules import EWA, FTRL

X, Y = stream(asleep=0.1)
FULL, TIME = np.nan_to_num(X, nan=20), np.arange(90) // 3
PANEL = pd.DataFrame(X, columns=list("abcd")).assign(id=[0, 1, 2] * 30)


def test_an_assigned_parameter_is_noticed_even_after_saving(tmp_path):
    model = OnlineAggregator(delay=1).fit(X, Y)
    model.delay = 5
    save(model, tmp_path / "model")
    for each in model, load(tmp_path / "model"):
        assert_refused(each, lambda m=each: m.partial_fit(X, Y), "delay changed")
        each.delay = np.int64(1)
        assert each.partial_fit(X, Y).n_rounds_ == 180


@pytest.mark.parametrize(
    ("name", "before", "same"),
    [
        ("rule", "ewa", EWA()),
        ("rule", EWA(1), EWA(np.float64(1))),
        ("prior", [1, 2, 3, 4], np.arange(1.0, 5)),
        ("cv", KFold(3), KFold(3)),
    ],
)
def test_an_equal_value_is_no_change(name, before, same):
    model = OnlineAggregator(**{name: before}).fit(X, Y)
    assert model.set_params(**{name: same}).partial_fit(X, Y).n_rounds_ == 91


def test_changes_inside_a_parameter():
    inner = OnlineAggregator(prior=[1, 1, 1, 1])
    panel = GroupedAggregator(inner, by="id").fit(PANEL, Y)
    step = AggregationTransformer(inner).fit(X, Y)
    inner.set_params(delay=2).prior[0] = 5
    assert_refused(panel, lambda: panel.partial_fit(PANEL, Y), "prior, delay changed")
    assert_refused(step, lambda: step.partial_fit(X, Y), "prior, delay changed")


@pytest.mark.parametrize(
    ("wrap", "cv"), [(FrozenEstimator, 5), (lambda e: e, "prefit")]
)
def test_a_swapped_fitted_expert(wrap, cv):
    first, second = (wrap(Ridge().fit(FULL, y)) for y in (Y, -Y))
    model = OnlineAggregator([("a", first)], cv=cv).fit(FULL, Y).set_params(a=second)
    assert_refused(model, lambda: model.partial_fit(FULL, Y), "estimators changed")
    assert model.set_params(a=first).partial_fit(FULL, Y).n_rounds_ == 91


def test_predict_warns_that_the_old_cap_applies():
    model = OnlineAggregator(rule=FTRL(bounds={"x0": (0, 0.9)})).fit(X, Y)
    model.set_params(rule__bounds={"x0": (0, 0.3)})
    with pytest.warns(UserWarning, match="rule changed.*replay") as caught:
        assert model.predict_weights(X).max() > 0.3
    assert caught[0].filename == __file__
    assert model.replay().predict_weights(FULL)[:, 0].max() <= 0.3


def test_other_key_columns_are_refused():
    model = GroupedAggregator(by="id").fit(PANEL, Y)
    expected = model.predict(PANEL)
    assert_array_equal(model.set_params(by=["id"]).predict(PANEL), expected)
    model.set_params(by=["id", "a"])
    assert_refused(model, lambda: model.predict(PANEL), "by changed")


@pytest.mark.parametrize("time", [None, TIME])
@pytest.mark.parametrize(
    ("model", "table"),
    [
        (OnlineAggregator(), X),
        (GroupedAggregator(by="id"), PANEL),
        (QuantileAggregator(quantiles=[0.2, 0.8]), X[:, None] + [[-1], [1]]),
    ],
)
def test_replay_equals_a_fresh_fit(model, table, time):
    params = {"rule": "boa", "delay": 1, "revisable": 2, "prior": [4, 3, 2, 1]}
    prefix = "" if isinstance(model, OnlineAggregator) else "aggregator__"
    fresh = clone(model).set_params(**{prefix + k: v for k, v in params.items()})
    options = {"sample_weight": 1 + TIME % 2, "time": time, "awake": [1, 1, 0.5, 1]}
    old = clone(model).fit(table, Y, **options)
    before = old.predict(table)
    new = old.replay(**params)
    assert_array_equal(
        new.predict(table), fresh.fit(table, Y, **options).predict(table)
    )
    assert new.history_.weights.equals(fresh.history_.weights)
    assert_array_equal(old.predict(table), before)


def test_replay_with_regressors_or_a_short_history():
    experts = [("a", Ridge()), ("b", Ridge(1e4))]
    model = OnlineAggregator(experts, rule="boa").fit(FULL, Y, time=range(90))
    fresh = OnlineAggregator(experts).fit(FULL, Y, time=range(90))
    assert_array_equal(model.replay(rule="auto").predict(FULL), fresh.predict(FULL))
    assert_refused(model, lambda: model.replay(a__alpha=2), "cannot change estimators")
    short = OnlineAggregator(history=30).fit(X, Y)
    with pytest.warns(UserWarning, match="last 30 of 90 rounds"):
        new = short.replay(rule="boa")
    alone = OnlineAggregator(rule="boa").fit(X[60:], Y[60:])
    assert_array_equal(new.predict(X), alone.predict(X))


def test_threads_lose_no_round():
    model = OnlineAggregator()
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda _: model.partial_fit(X, Y), range(40)))
    assert model.n_rounds_ == 90 + 39
