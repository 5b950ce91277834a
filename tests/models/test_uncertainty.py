"""Intervals, and aggregation of quantiles."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_refused, backtest, stream
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.base import clone
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import QuantileRegressor, Ridge
from sklearn.metrics import mean_pinball_loss
from sklearn.pipeline import make_pipeline

from skagg import GroupedAggregator, OnlineAggregator, QuantileAggregator
from skagg.losses import Pinball


def inside(interval, y):
    return (interval[:, 0] <= y) & (y <= interval[:, 1])


@pytest.mark.parametrize("coverage", [0.5, 0.9, 0.98])
@pytest.mark.slow
def test_coverage_recovers_after_a_break(coverage):
    X, y = stream(4000)
    X[2000:] += 10 * (X[2000:] - y[2000:, None])
    hit = inside(
        OnlineAggregator(rule="mlpoly", delay=1).fit(X, y).backtest_interval(coverage),
        y,
    )
    assert hit[100:].mean() == pytest.approx(coverage, abs=0.01)
    assert hit[2030:2330].mean() == pytest.approx(coverage, abs=0.06)


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("history", [0, 45, None])
@pytest.mark.parametrize("panel", [False, True])
def test_intervals_equal_the_live_loop_whatever_the_history(delay, history, panel):
    (X, y), time = stream(3000), np.arange(3000) // 30
    y[::7], live = np.nan, OnlineAggregator(rule="boa", delay=delay)
    whole, live = clone(live), live.set_params(history=history)
    if panel:
        X = np.column_stack([X, np.arange(3000) % 3])
        whole, live = (GroupedAggregator(model, by=4) for model in (whole, live))
    expected, start = whole.fit(X, y, time=time).backtest_interval(), 0
    for stop in 1, 2, 3, 80, *range(81, 97):
        at, now = (time >= start) & (time < stop), time == stop + delay
        live, start = live.partial_fit(X[at], y[at], time=time[at]), stop
        assert_array_equal(live.predict_interval(X[now]), expected[now])
    if history:
        assert_array_equal(live.backtest_interval(), expected[time < 96][-history:])
    changed = whole.fit(X, y + 9 * (time >= 40), time=time).backtest_interval()
    assert_array_equal(changed[time <= 40 + delay], expected[time <= 40 + delay])


def test_each_series_gets_its_own_width():
    (X, y), series = stream(2000), np.arange(2000) % 2
    size = np.where(series, 50, 1)
    X, y = np.column_stack([X * size[:, None], series]), y * size
    hit = inside(
        GroupedAggregator(by=4)
        .fit(X, y, time=np.arange(2000) // 2)
        .backtest_interval(),
        y,
    )
    assert_allclose([hit[100::2].mean(), hit[101::2].mean()], 0.9, atol=0.025)


def test_too_little_seen():
    X, y = stream(30)
    model = OnlineAggregator().fit(X[:8], y[:8])
    with pytest.warns(UserWarning, match="Too few errors.*needs 9"):
        assert np.isnan(model.predict_interval(X)).all()
    narrow, wide = (model.fit(X, y).predict_interval(X, c) for c in (0.5, 0.9))
    assert (wide[:, 0] < narrow[:, 0]).all() and inside(narrow, model.predict(X)).all()
    assert_refused(model, lambda: model.predict_interval(X, 90), "coverage")


LEVELS = [0.1, 0.3, 0.5, 0.7, 0.9]


def quantile_stream(n_rows=120, asleep=0.0):
    """Expert 0 is calibrated; the others are biased, too wide, and plain noise."""
    rng = np.random.default_rng(0)
    centre, z = 5 * np.sin(np.arange(n_rows) / 9), norm.ppf(LEVELS)[:, None]
    X = centre[:, None, None] + z * [1, 1, 3, 0] + [0, 2, 0, 0]
    X[:, :, 3] += 3 * rng.normal(size=(n_rows, 5))
    X[:, :, 1:][rng.random((n_rows, 5, 3)) < asleep] = np.nan
    return X, centre + rng.normal(size=n_rows)


def quantiles(**options):
    return QuantileAggregator(OnlineAggregator(**options), quantiles=LEVELS)


def pinball(forecasts, y):
    return np.mean(
        [mean_pinball_loss(y, f, alpha=q) for q, f in zip(LEVELS, forecasts.T)]
    )


@pytest.mark.parametrize("rule", ["auto", "mlpoly", "ewa"])
def test_quantiles_approach_the_calibrated_expert_and_never_cross(rule):
    X, y = quantile_stream(1500, asleep=0.3)
    model = quantiles(rule=rule)
    forecasts = model.fit_predict(X, y)
    assert (np.diff(forecasts) >= 0).all()
    assert pinball(forecasts[300:], y[300:]) < 1.04 * pinball(X[300:, :, 0], y[300:])
    assert model.score(X, y) == pytest.approx(-pinball(model.predict(X), y))
    weights = model.predict_weights(X)
    assert (weights[np.isnan(X)] == 0).all()
    assert_allclose(weights.sum(axis=2), 1)


def test_one_level_is_the_plain_aggregator():
    X, y = stream(asleep=0.2)
    model = QuantileAggregator(OnlineAggregator(rule="boa"), quantiles=[0.8])
    assert_allclose(
        model.fit_predict(X[:, None], y)[:, 0], backtest("boa", X, y, loss=Pinball(0.8))
    )


def test_smoothing_is_dropped_when_levels_disagree():
    X, y = quantile_stream(1500)
    X[:, 3:] = X[:, 3:, ::-1]
    assert quantiles(rule="boa").fit(X, y).history_.params.smoothing.iloc[-1] < 0.2


@pytest.mark.parametrize("delay", [0, 2])
def test_quantiles_live_loop_revisions_and_no_look_ahead(delay):
    (X, y), time = quantile_stream(asleep=0.3), np.arange(120) // 4
    live = quantiles(delay=delay, revisable=2)
    expected = quantiles(delay=delay).fit_predict(X, y, time=time)

    def start(X, axis):  # a delay leaves the default's median a small share at first
        share = (1 + delay) ** -3.0
        return share * np.nanmedian(X, axis) + (1 - share) * np.nanmean(X, axis)

    assert_allclose(expected[:3], np.sort(start(X[:3], axis=2)))
    for t in range(29 - delay):
        at, then = time == t, time == t + 1 + delay
        live.partial_fit(X[at], y[at] + 3, time=t)
        assert_array_equal(live.partial_fit_predict(X[at], y[at], time=t), expected[at])
        assert_array_equal(live.predict(X[then]), expected[then])
    assert_array_equal(pickle.loads(pickle.dumps(live)).predict(X), live.predict(X))
    changed = clone(live).fit_predict(X, y + 5 * (time >= 9), time=time)
    assert_array_equal(changed[time <= 9 + delay], expected[time <= 9 + delay])


def test_a_frame_with_missing_levels():
    X, y = quantile_stream()
    columns = {
        (name, q): X[:, k, j]
        for j, name in enumerate("abcd")
        for k, q in enumerate(LEVELS)
    }
    frame, X[:, 0, 3] = pd.DataFrame(columns).drop(columns=[("d", 0.1)]), np.nan
    model = quantiles(prior={"a": 3, "b": 1, "c": 1, "d": 1})
    assert_array_equal(
        model.fit_predict(frame, y), quantiles(prior=[3, 1, 1, 1]).fit_predict(X, y)
    )
    assert model.expert_names_ == list("abcd") and model.weights_.shape == (5, 4)
    assert_array_equal(model.history_.experts["b", 0.7], X[:, 3, 1])
    assert_refused(
        model, lambda: model.fit(frame.rename(columns={0.9: 0.95}), y), "0.95"
    )
    assert_refused(model, lambda: model.fit(X[:, 1:], y), "5 quantiles")
    with pytest.raises(ValueError, match="increasing"):
        QuantileAggregator(quantiles=LEVELS[::-1]).fit(X, y)


def test_a_level_with_no_one_and_a_wild_value():
    X, y = quantile_stream(300)
    clean = quantiles().fit_predict(X, y)
    X[50, 2], X[60, 4, 0] = np.nan, 1e12
    with (
        pytest.warns(UserWarning, match="some level"),
        pytest.warns(UserWarning, match="set aside"),
    ):
        forecasts = (model := quantiles()).fit_predict(X, y)
    assert np.argwhere(model.history_.set_aside["x0", 0.9]).tolist() == [[60]]
    assert np.argwhere(np.isnan(forecasts)).tolist() == [[50, 2]]
    assert pinball(forecasts[60:], y[60:]) < 1.03 * pinball(clean[60:], y[60:])


def test_quantile_regressors_as_experts():
    X = np.random.default_rng(0).normal(size=(300, 1))
    y = X[:, 0] + np.random.default_rng(1).normal(size=300)
    boost = GradientBoostingRegressor(loss="quantile", n_estimators=5)
    model = quantiles(
        estimators=[
            ("line", make_pipeline(QuantileRegressor(alpha=0))),
            ("boost", boost),
        ],
        cv=2,
    )
    assert_allclose(
        (y[:, None] <= model.fit(X, y).predict(X)).mean(axis=0), LEVELS, atol=0.07
    )
    assert [e.alpha for e in model.estimators_[1::2]] == LEVELS
    with pytest.raises(ValueError, match="'ridge' has no quantile"):
        quantiles(estimators=[("ridge", Ridge())]).fit(X, y)
