"""What must hold for every rule. A newly exported rule is picked up by itself."""

import pickle

import numpy as np
import pytest
from helpers import (
    NOT_CONVEX,
    RULES,
    assert_adds_up,
    backtest,
    every_rule,
    rmse,
    stream,
)
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import SGDRegressor

from skagg import OnlineAggregator
from skagg.experts import ColumnExpert

SCHEDULES = [(0, "round"), (2, "round"), (0, "row"), (1, "row")]
schedules = pytest.mark.parametrize(("delay", "update"), SCHEDULES)
PRIOR = np.array([0.4, 0.3, 0.2, 0.1])


def messy():
    """Uneven rounds, sleepers, partial confidence, weights and missing outcomes."""
    X, y = stream(asleep=0.25)
    rng = np.random.default_rng(1)
    time = np.unique(np.sort(rng.integers(0, 35, len(y))), return_inverse=True)[1]
    y[(rng.random(len(y)) < 0.1) | (time == 7)] = np.nan
    return X, y, rng.uniform(0.5, 2, len(y)), time, rng.choice([0.4, 1, 1], X.shape)


def means(X, shares):
    return np.average(np.nan_to_num(X), axis=1, weights=shares)


def medians(X, shares):
    """By brute force: the middle of the forecasts with the least weighted distance."""
    distance = np.nansum(abs(X[:, :, None] - X[:, None]) * shares[:, None], axis=2)
    distance[shares == 0] = np.inf
    best = np.isclose(distance, distance.min(axis=1, keepdims=True), rtol=1e-12)
    return np.nanmean(np.where(best, X, np.nan), axis=1)


@pytest.mark.slow
@every_rule
@schedules
def test_backtest_equals_live_loop(name, delay, update):
    X, y, weight, time, awake = messy()
    live = OnlineAggregator(rule=RULES[name], delay=delay, update=update, prior=PRIOR)
    expected = clone(live).fit_predict(X, y, weight, time=time, awake=awake)
    for t in range(time.max() + 1):
        now, known = time == t, time == t - delay
        if t > delay:
            assert_array_equal(live.predict(X[now], awake=awake[now]), expected[now])
        else:
            shares = PRIOR * awake[now] * ~np.isnan(X[now])
            start = medians if name in ("Auto", "convex", "Median") else means
            assert_allclose(expected[now], start(X[now], shares), rtol=1e-13)
        if known.any():
            live.partial_fit(
                X[known], y[known], weight[known], time=time[known], awake=awake[known]
            )


@pytest.mark.slow
@every_rule
@schedules
def test_chunks_and_pickling_equal_one_pass(name, delay, update):
    X, y, weight, time, awake = messy()
    whole = OnlineAggregator(rule=RULES[name], delay=delay, update=update)
    model, parts = clone(whole), []
    expected = whole.fit_predict(X, y, weight, time=time, awake=awake)
    for at in np.split(np.arange(len(y)), np.searchsorted(time, [1, 2, 11, 20])):
        parts.append(
            model.partial_fit_predict(
                X[at], y[at], weight[at], time=time[at], awake=awake[at]
            )
        )
        model = pickle.loads(pickle.dumps(model))
    assert_array_equal(np.concatenate(parts), expected)
    assert_array_equal(model.weights_, whole.weights_)


@every_rule
@schedules
@pytest.mark.slow
def test_no_look_ahead(name, delay, update):
    X, y, _, time, awake = messy()
    options = {"time": time, "awake": awake, "delay": delay, "update": update}
    clean = backtest(RULES[name], X, y, **options)
    for t in 15, 3, 0:
        changed = backtest(RULES[name], X, y + 9 * (time >= t), **options)
        assert_array_equal(changed[time <= t + delay], clean[time <= t + delay])
    assert name.startswith(("Uniform", "Median")) or (changed != clean).any()


@every_rule
@pytest.mark.slow
def test_incremental_experts_under_a_delay(name):
    X, y = stream(24, 2)
    X, y, time = X - 20, y - 20, np.arange(24) // 2
    experts = [("sgd", SGDRegressor(shuffle=False)), ("feed", ColumnExpert(0))]
    model = OnlineAggregator(experts, rule=RULES[name], delay=2)
    expected = clone(model).partial_fit_predict(X, y, time=time)
    changed = clone(model).partial_fit_predict(X, y + (time == 5), time=time)
    assert_array_equal(changed[time <= 7], expected[time <= 7])
    for t in range(9):
        model.partial_fit(X[time == t], y[time == t], time=t)
        assert_allclose(
            model.predict(X[time == t + 3]), expected[time == t + 3], rtol=1e-13
        )


@every_rule
def test_weights_are_valid_and_add_up(name):
    X, y, weight, time, awake = messy()
    model = OnlineAggregator(rule=RULES[name], delay=1).fit(
        X, y, weight, time=time, awake=awake
    )
    assert_adds_up(model.history_)
    for weights in model.history_.weights.to_numpy(), model.predict_weights(X):
        assert (weights[np.isnan(X)] == 0).all()
        if name not in NOT_CONVEX:
            assert weights.min() >= 0
            assert_allclose(weights.sum(axis=1), 1)
    assert name in NOT_CONVEX or (model.history_.offset == 0).all()


@every_rule
@pytest.mark.parametrize(("a", "b"), [(1e-6, 0), (3e7, 0), (1.8, 32)])
def test_units_do_not_matter(name, a, b):
    if b and name in ("OnlineRidge", "OnlineLasso", "free-ogd"):
        b = 0  # these depend on where zero is
    X, y = stream(60, asleep=0.2)
    scaled = backtest(RULES[name], a * X + b, a * y + b)
    assert_allclose((scaled - b) / a, backtest(RULES[name], X, y), rtol=1e-7)


@every_rule
def test_row_order_does_not_matter_with_time(name):
    X, y = stream(40)
    order = np.random.default_rng(0).permutation(40)
    shuffled = backtest(RULES[name], X[order], y[order], time=order)
    assert_array_equal(shuffled, backtest(RULES[name], X, y)[order])


@every_rule
def test_awkward_inputs(name):
    rule, (X, y) = RULES[name], stream(200)
    for alike in X[:, :1], np.repeat(X[:, :1], 3, axis=1):
        forecast = backtest(rule, alike, y)
        assert np.isfinite(forecast).all()
        assert name in NOT_CONVEX or np.allclose(forecast, X[:, 0], rtol=1e-13)
    for level in 0.0, 7.1:
        assert_allclose(
            backtest(rule, np.full((30, 3), level), np.full(30, level)),
            level,
            rtol=0.01,
        )

    absent = np.column_stack([X, np.full(200, np.nan)])
    model = OnlineAggregator(rule=rule).fit(absent, y)
    assert (model.history_.weights.iloc[:, -1] == 0).all()
    assert (
        np.isfinite(model.history_.forecast).all() and np.isfinite(model.weights_).all()
    )

    X[:, 0], X[150:, 0] = y, np.nan  # a perfect expert, who then falls asleep
    forecast = backtest(rule, X, y)
    assert np.isfinite(forecast).all()
    if not name.startswith(("Uniform", "free-ogd")):
        assert rmse(forecast[100:150], y[100:150]) < rmse(
            X[100:150].mean(axis=1), y[100:150]
        )
    if name not in NOT_CONVEX:
        assert (forecast >= np.nanmin(X, axis=1) - 1e-9).all()
        assert (forecast <= np.nanmax(X, axis=1) + 1e-9).all()


@every_rule
def test_an_expert_with_no_prior_stands_in(name):
    X, y = stream(30, 2)
    X[20:, 0] = np.nan
    forecast = backtest(RULES[name], X, y, prior=[1, 0])
    assert np.isfinite(forecast).all()
    assert name in NOT_CONVEX or np.allclose(forecast[20:], X[20:, 1])


@every_rule
@pytest.mark.parametrize("delay", [0, 2])
def test_experts_join_and_retire(name, delay):
    X, y = stream(400, 3)
    X[:, 0] += 1
    model = OnlineAggregator(rule=RULES[name], delay=delay)
    model.fit_predict(X[:100], y[:100])
    before = model.weights_
    model.add_expert("new")
    if name != "Sparse":
        # The default's weights include its slopes, so they need not sum to 1.
        total = model.weights_.sum() if name == "Auto" else 1
        assert 0.15 < model.weights_[-1] / total < 0.35
    if name not in NOT_CONVEX and name != "Sparse":
        assert_allclose(
            model.weights_[:3] / model.weights_[:3].sum(), before, atol=0.05
        )
    X = np.column_stack([X, y + 0.05 * np.sin(np.arange(400))])
    model.partial_fit_predict(X[100:300], y[100:300])
    assert (
        name.startswith(("Uniform", "Median", "free-ogd"))
        or model.weights_.argmax() == 3
    )
    model.remove_expert("x0")
    forecast = model.partial_fit_predict(X[300:, 1:], y[300:])
    if not name.startswith(("Uniform", "free-ogd")):
        assert rmse(forecast, y[300:]) < rmse(X[300:, 1:].mean(axis=1), y[300:])
    assert model.expert_names_ == ["x1", "x2", "new"]
    assert_adds_up(model.history_)


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in RULES if not n.endswith("no-gradient")])
def test_a_million_collinear_rows(name):
    rng, n = np.random.default_rng(0), 1_000_000
    level = 1e5 + 1e3 * np.sin(np.arange(n) / 500)
    X, y = level[:, None] + 0.01 * rng.normal(size=(n, 3)), level + rng.normal(size=n)
    model = OnlineAggregator(rule=RULES[name], history=0)
    model.fit_predict(X[:10_000], y[:10_000])
    size = len(pickle.dumps(model))
    forecast = model.partial_fit_predict(X[10_000:], y[10_000:])
    assert np.isfinite(forecast).all()
    assert len(pickle.dumps(model)) <= size + 16  # its counters have more digits
    # Free descent takes steps the size of the forecasts, and a short memory is noisy.
    slack = {"free-ogd": 500, "ridge-intercept": 1.1, "em": 1.05}.get(name, 1.02)
    assert rmse(forecast[-100_000:], y[-100_000:]) < slack
