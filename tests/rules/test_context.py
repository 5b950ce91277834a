"""Weights and corrections that depend on other columns."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from frames import cv_frame, live_loop, ragged, saved_and_loaded
from helpers import EXPORTED, assert_refused, rmse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor

from skagg import (
    AggregationTransformer,
    ForecastCombiner,
    GroupedAggregator,
    OnlineAggregator,
    QuantileAggregator,
)
from skagg.plot import WeightsDisplay

pytestmark = pytest.mark.filterwarnings("ignore:Wild values", "ignore:No expert")
CONTEXT = ["heat", "sky"]


def weather(n=600, seed=0):
    """`warm` is exact when it is warm, `cold` when it is not, and rain adds 2."""
    rng = np.random.default_rng(seed)
    heat, sky = rng.normal(15, 5, n), rng.choice(["sun", "rain", "fog"], n)
    signal, noise = 50 + rng.normal(size=n), rng.normal(size=(2, n))
    X = pd.DataFrame({"warm": signal + 3 * noise[0] * (heat < 15), "heat": heat})
    X = X.assign(cold=signal + 3 * noise[1] * (heat >= 15), sky=sky)
    return X, signal + 2 * (sky == "rain"), np.arange(n) // 3


def aggregator(**options):
    return OnlineAggregator(context=CONTEXT, **options)


def test_it_finds_who_is_good_when_and_what_the_weather_adds():
    X, y, day = weather(3000)
    model = aggregator()
    forecast = model.fit_predict(X, y, time=day)
    plain = OnlineAggregator().fit_predict(X[["warm", "cold"]], y, time=day)
    assert rmse(forecast[1500:], y[1500:]) < 0.5 * rmse(plain[1500:], y[1500:])
    rows = pd.DataFrame({"warm": 50.0, "heat": [8, 22, 22], "cold": 50.0})
    rows["sky"] = ["sun", "sun", "rain"]
    weights = model.predict_weights(rows)[:2]
    assert_allclose(weights.T / weights.sum(axis=1), [[0, 1], [1, 0]], atol=0.2)
    assert_allclose(model.predict(rows), [50, 50, 52], atol=0.4)
    assert model.expert_names_ == ["warm", "cold"]


def test_one_column_can_turn_the_effect_of_another_around():
    rng = np.random.default_rng(0)
    hour, workday = rng.uniform(-1, 1, 3000), rng.choice([-1.0, 1.0], 3000)
    y = 3 * hour * workday + rng.normal(size=3000) / 2
    X = np.c_[rng.normal(size=(3000, 2)) / 10, hour, workday]
    forecast = OnlineAggregator(context=[2, 3]).fit_predict(X, y)
    assert rmse(forecast[1000:], y[1000:]) < 0.65  # neither column alone beats 1.8


def test_useless_context_costs_next_to_nothing():
    X, y, day = weather(1500)
    shuffled = X.assign(**{c: X[c].to_numpy()[::-1] for c in CONTEXT})
    plain = OnlineAggregator().fit_predict(X[["warm", "cold"]], y, time=day)
    forecast = aggregator().fit_predict(shuffled, y, time=day)
    assert rmse(forecast, y) < 1.005 * rmse(plain, y)


@pytest.mark.parametrize("name", [name for name in EXPORTED if "KAO" not in name])
def test_every_rule_takes_context_and_a_convex_one_stays_convex(name):
    X, y, day = weather(120)
    X.loc[::7, "cold"] = X.loc[::5, "heat"] = np.nan
    options = {"rule": EXPORTED[name], "delay": 1}
    model, live = aggregator(**options), aggregator(**options)
    forecast = model.fit_predict(X, y, time=day)
    live.partial_fit(X[:60], y[:60], time=day[:60])
    resumed = saved_and_loaded(live).partial_fit_predict(X[60:], y[60:], time=day[60:])
    assert_allclose(resumed, forecast[60:], rtol=1e-12)
    history = model.history_
    mixed = (history.weights * history.experts).sum(axis=1) + history.offset
    assert_allclose(mixed, forecast, rtol=1e-9)
    assert not history.weights.cold.to_numpy()[::7].any()
    if OnlineAggregator(**options).fit([[1, 2]], [1])._state.model.compiled.node.convex:
        assert history.weights.min(axis=None) > -1e-12 and not history.offset.any()
        assert_allclose(history.weights.sum(axis=1), 1)


KINDS = {
    "one": lambda inner: inner,
    "pooled": lambda inner: GroupedAggregator(inner, by="shop"),
    "apart": lambda inner: GroupedAggregator(inner, by="shop", pooling=None),
    "quantiles": lambda inner: QuantileAggregator(inner, quantiles=[0.2, 0.8]),
}


def table_for(kind, seed=0):
    X, y, day = weather(90, seed)
    X.loc[::4, "sky"], X.loc[80:, "sky"] = None, "snow"
    if kind in ("pooled", "apart"):
        X.insert(0, "shop", X.index % 2)
    return X, y, day


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 99), delay=st.integers(0, 2), row=st.booleans())
def test_backtest_equals_live_loop(kind, seed, delay, row):
    X, y, day = table_for(kind, seed)
    options = {"delay": delay, "update": "row" if row else "round"}
    whole, live = (KINDS[kind](aggregator(**options)) for _ in range(2))
    expected = whole.fit_predict(X, y, time=day)
    for t in range(0, 29 - delay, 7):
        known, asked = (day <= t) & (day > t - 7), day == t + 1 + delay
        live.partial_fit(X[known], y[known], time=day[known])
        assert_allclose(live.predict(X[asked]), expected[asked], rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_revisions_replay_saving_and_changing_experts(kind):
    X, y, day = table_for(kind)
    right, revised = (KINDS[kind](aggregator(revisable=3)) for _ in range(2))
    right.fit(X, y, time=day)
    wrong = X.assign(heat=X.heat + 9 * (day > 27), sky=X.sky.mask(day > 27, "hail"))
    revised = saved_and_loaded(revised.fit(wrong, y + (day > 27), time=day))
    revised.partial_fit(X[day > 27], y[day > 27], time=day[day > 27])
    for model in revised, right.replay():
        assert_allclose(model.predict(X), right.predict(X), rtol=1e-9)
    right.add_expert("new").remove_expert("warm")
    later = X.drop(columns="warm").assign(new=y)
    saved_and_loaded(right).partial_fit(later, y, time=day + 30).predict(later)
    assert_array_equal(right.history_.context.heat, X.heat)


def test_a_sleeping_newcomer_leaves_what_the_context_taught():
    X, y, day = weather()
    model = aggregator(rule="mlpoly").fit(X, y, time=day)
    before = model.predict(X)
    assert_allclose(model.add_expert("new").predict(X.assign(new=np.nan)), before, 1e-3)


def test_units_labels_and_containers_do_not_matter():
    X, y, day = weather()
    expected = aggregator().fit_predict(X, y, time=day)
    fahrenheit = X.assign(
        heat=1.8 * X.heat + 32, sky=X.sky.str.upper().astype("category")
    )
    for table in fahrenheit, pl.DataFrame(X.to_dict("list")):
        assert_allclose(aggregator().fit_predict(table, y, time=day), expected, 1e-7)
    by_position = OnlineAggregator(context=[1, -1])
    assert_allclose(by_position.fit_predict(X.to_numpy(), y, time=day), expected)


def test_later_rows_move_no_earlier_forecast():
    X, y, day = weather()
    other = X.assign(heat=X.heat.mask(day > 99, 1e6), sky=X.sky.mask(day > 99, "ash"))
    first = aggregator().fit_predict(X, y, time=day)
    second = aggregator().fit_predict(other, y + (day >= 99), time=day)
    assert_array_equal(first[day <= 99], second[day <= 99])


def test_strange_values_are_safe():
    X, y, day = weather()
    X["sky"] = X.sky.mask(X.index % 2 == 0, X.index.astype(str))  # too many categories
    X.loc[300, "heat"] = -9999
    model = aggregator().fit(X, y, time=day)
    rows = pd.DataFrame({"warm": 49.0, "heat": [1e300, -np.inf, np.nan, 1e9]})
    forecast = model.predict(rows.assign(cold=51.0, sky=["ash", None, "sun", 7]))
    assert ((forecast > 47) & (forecast < 54)).all()


def test_with_regressors_the_context_stays_a_feature():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 2))
    y = X[:, 0] + 2 * abs(X[:, 1])
    experts = [("ridge", Ridge()), ("wide", KNeighborsRegressor(100))]
    errors = []
    for context in None, "all":
        model = OnlineAggregator(experts, context=context, cv=2).fit(X[:400], y[:400])
        errors.append(rmse(model.partial_fit_predict(X[400:], y[400:]), y[400:]))
        assert model.estimators_[0].n_features_in_ == 2
    assert errors[1] < 0.8 * errors[0]


def test_quantile_columns_and_the_transformer():
    X, y, _ = weather(90)
    columns = {(e, q): X[e] + q for e in ("warm", "cold") for q in (0.2, 0.8)}
    table = pd.DataFrame(columns | {("heat", ""): X.heat, ("sky", ""): X.sky})
    model = KINDS["quantiles"](aggregator()).fit(table, y)
    assert model.expert_names_ == ["warm", "cold"] and model.predict(table).shape == (
        90,
        2,
    )
    step = AggregationTransformer(aggregator()).fit(X, y)
    assert_allclose(np.ravel(step.transform(X)), aggregator().fit(X, y).predict(X))


def test_bad_context_is_named():
    X, y, _ = weather(30)
    for context, message in [
        ("wind", "wind"),
        (["heat", 1], "repeats"),
        ([*X], "no exp"),
    ]:
        with pytest.raises(ValueError, match=message):
            OnlineAggregator(context=context).fit(X, y)
    model = aggregator().fit(X, y)
    assert_refused(model, lambda: model.partial_fit(X.assign(heat="hot"), y), "'heat'")
    with pytest.raises(ValueError, match="outcome cannot be context"):
        ForecastCombiner(context="y").fit(cv_frame())


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "rule"), [(0, "auto"), (1, "convex")])
def test_a_combiners_backtest_equals_its_live_loop(seed, rule):
    cv = ragged(seed).assign(heat=lambda t: t.ds % 3, sky=lambda t: t.unique_id)
    whole, live = (ForecastCombiner(rule=rule, context=CONTEXT) for _ in range(2))
    issued = live_loop(live, cv, 0, saved_and_loaded)[1]
    assert_allclose(issued.skagg, whole.fit_predict(cv).skagg, rtol=1e-9)


def test_a_combiner_gains_and_plots_its_weights_by_context():
    X, y, day = weather(3000)
    cv = X.assign(unique_id=X.index % 30, ds=X.index // 30, y=y).eval("cutoff = ds - 2")
    model = ForecastCombiner(context=CONTEXT)
    plain = ForecastCombiner(models=["warm", "cold"]).fit_predict(cv)
    assert rmse(model.fit_predict(cv).skagg, y) < 0.7 * rmse(plain.skagg, y)
    for fitted in model, aggregator().fit(X, y, time=day):
        weights = WeightsDisplay.from_estimator(fitted, by="heat").weights
        assert weights.warm[:10].mean() < 0.4 < 0.6 < weights.warm[20:].mean()
        by_sky = WeightsDisplay.from_estimator(fitted, by="sky", kind="heatmap")
        assert list(by_sky.weights.index) == ["fog", "rain", "sun"]
    plt.close("all")


def test_categories_are_drawn_as_text():
    X, y, day = weather(300)
    X["sky"] = X.sky.map({"fog": "$", "rain": "$$", "sun": "$$$"})
    display = WeightsDisplay.from_estimator(aggregator().fit(X, y, time=day), by="sky")
    display.figure_.canvas.draw()
    assert [t.get_text() for t in display.ax_.get_xticklabels()] == ["$", "$$", "$$$"]
    plt.close("all")
