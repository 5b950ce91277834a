"""The default rule: accurate on made-up regimes, and safe to leave running."""

import warnings

import numpy as np
import pytest
from helpers import assert_adds_up, backtest, rmse, stream
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from skagg import OnlineAggregator
from skagg.losses import Pinball

both = pytest.mark.parametrize("rule", ["auto", "convex"])


def test_corrects_a_shared_bias_which_convex_cannot():
    X, y = stream(500)
    assert rmse(backtest("auto", X + 5, y)[50:], y[50:]) < 0.6
    assert rmse(backtest("convex", X + 5, y)[50:], y[50:]) > 3


@both
def test_follows_a_change_of_leader(rule):
    X, y = stream(1000)
    X[500:] = X[500:, ::-1]
    assert rmse(backtest(rule, X, y)[550:], y[550:]) < 0.55


@pytest.mark.parametrize("delay", [0, 2])
def test_cannot_predict_pure_noise(delay):
    X, y = np.split(np.random.default_rng(0).normal(size=(3000, 6)), [5], axis=1)
    assert (
        0.99 < rmse(backtest("auto", X, y[:, 0], delay=delay), y[:, 0]) / y.std() < 1.03
    )


def test_does_not_chase_errors_that_only_overlap():
    # Forecasts seven steps ahead share six shocks with the last, all stale when known.
    y, ratios = 50 * np.sin(np.arange(150) / 20), []
    for seed in range(20):
        shocks = np.random.default_rng(seed).normal(size=(156, 6))
        errors = sum(shocks[k : k + 150] for k in range(7))
        X = y[:, None] + errors[:, :1] + errors[:, 1:] / 2
        ratios.append(
            rmse(backtest("auto", X, y, delay=6), y) / rmse(X.mean(axis=1), y)
        )
    assert np.mean(ratios) < 1.025


@both
@pytest.mark.parametrize(
    ("loss", "level"), [("absolute_error", 0.5), (Pinball(0.9), 0.9)]
)
def test_optimises_the_given_loss(rule, loss, level):
    rng = np.random.default_rng(0)
    signal = 10 * np.sin(np.arange(4000) / 30)
    y, X = signal + rng.lognormal(size=4000), signal[:, None] + [0, 2, 6]
    own, other = backtest(rule, X, y, loss=loss), backtest(rule, X, y)
    score = Pinball(level)
    assert score(y, own).mean() < 0.95 * score(y, other).mean()
    assert np.mean(y <= own) == pytest.approx(level, abs=0.04)


@both
@pytest.mark.parametrize("row", [0, 1, 7, 200])
@pytest.mark.parametrize("per_round", [1, 8])
@pytest.mark.parametrize("wild", ["x0", "outcome"])
def test_one_wild_value_is_set_aside(rule, row, per_round, wild):
    (X, y), time = stream(1200), np.arange(1200) // per_round
    clean, model = backtest(rule, X, y, time=time), OnlineAggregator(rule=rule)
    X, seen = X.copy(), y.copy()
    (seen if wild == "outcome" else X[:, 0])[row] = 1e12
    with pytest.warns(UserWarning, match=f"set aside, first in row {row}"):
        forecast = model.fit_predict(X, seen, time=time)
    assert rmse(forecast[row:], y[row:]) < 1.03 * rmse(clean[row:], y[row:])
    aside = model.history_.set_aside
    assert aside[wild].iloc[row] and aside.to_numpy().sum() == 1
    assert_adds_up(model.history_)


def test_a_wild_forecast_among_two():
    X, y = stream(300, 2)
    X[[0, 100], 1] = 1e12
    with pytest.warns(UserWarning, match="set aside"):
        assert rmse(backtest("auto", X, y)[1:], y[1:]) < 0.6


@pytest.mark.parametrize("jump", [50, 1e6])
def test_a_jump_in_level_is_learnt(jump):
    X, y = stream(500)
    y[200:] += jump
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert rmse(backtest("auto", X, y)[260:], y[260:]) < 0.03 * jump


def test_spikes_are_learnt_from():
    X, y = stream(600, 3)
    y[25::25] += 500
    X[25::25, 2] += 500
    model = OnlineAggregator().fit(X, y)
    assert not model.history_.set_aside.to_numpy().any()
    assert model.predict([[20, 20, 520]])[0] > 400


@pytest.mark.filterwarnings("ignore:.*set aside", "ignore:.*different scales")
@given(arrays(float, (40, 4), elements=st.sampled_from([0, 0.01, 0.5, 1, 3, 400])))
def test_stays_in_the_range_seen(table):
    X, y = table[:, :3], table[:, 3]
    forecast = backtest("auto", X, y)
    assert (
        forecast >= np.minimum(X.min(1), np.r_[np.inf, np.minimum.accumulate(y)[:-1]])
    ).all()
    assert (
        forecast <= np.maximum(X.max(1), np.r_[0, np.maximum.accumulate(y)[:-1]])
    ).all()


@pytest.mark.parametrize("pattern", ["alternating", "late", "rounds"])
def test_series_at_different_levels_share_a_stream(pattern):
    rng, rows = np.random.default_rng(0), np.arange(600)
    y = np.where(
        rows > 300 if pattern == "late" else rows % 2, 400.0, 10.0
    ) + rng.normal(size=600)
    X = y[:, None] + 0.1 * rng.normal(size=(600, 4))
    forecast = backtest("auto", X, y, time=rows // 2 if pattern == "rounds" else None)
    assert rmse(forecast, y) < 1.1 * rmse(X.mean(axis=1), y)


def test_two_thousand_experts():
    X, y = stream(100, 2000)
    assert rmse(backtest("auto", X, y), y) < rmse(X.mean(axis=1), y)


def test_rows_without_an_outcome_change_nothing():
    X, y = stream()
    known = np.arange(90) % 4 > 0
    gappy = backtest("auto", X, np.where(known, y, np.nan))
    assert_array_equal(gappy[known], backtest("auto", X[known], y[known]))


@given(arrays(float, (5, 6), elements=st.sampled_from([np.nan, -2, 0, 1, 1.5, 9])))
def test_median_candidate(X):
    X[:, 0] = 1
    model = OnlineAggregator(rule="median", history=0).fit(X, np.ones(5))
    assert_allclose(model.predict(X), np.nanmedian(X, axis=1), atol=1e-12)
