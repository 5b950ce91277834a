"""Broken feeds and bad outcomes leave no trace, and real surprises are learnt from."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import assert_adds_up, assert_refused, backtest, rmse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import SGDRegressor

from skagg import GroupedAggregator, OnlineAggregator, QuantileAggregator
from skagg.rules import Guarded

pytestmark = pytest.mark.filterwarnings("ignore:Wild values")
FAULTS = {
    "-9999": lambda v: 0 * v - 9999,
    "999999": lambda v: 0 * v + 999999,
    "0": lambda v: 0 * v,
    "x10": lambda v: 10 * v,
    "x1000": lambda v: 1000 * v,
    "x0.001": lambda v: v / 1000,
}
every_fault = pytest.mark.parametrize("fault", FAULTS)
guarded = pytest.mark.parametrize("rule", ["auto", "convex", Guarded("ridge")], ids=str)


def demand(n_rows=600, errors=(1, 2, 4), seed=0):
    rng = np.random.default_rng(seed)
    y = 100 + 10 * np.sin(np.arange(n_rows) / 15)
    return y[:, None] + rng.normal(size=(n_rows, len(errors))) * errors, y


def set_aside(X, y, time=None, **options):
    model = OnlineAggregator(**options)
    model.fit_predict(X, y, time=time)
    return model.history_.set_aside


@guarded
@every_fault
@pytest.mark.parametrize("errors", [(1, 2), (1, 2, 4), (1, 2, 4, 3, 3, 3)], ids=len)
@pytest.mark.parametrize("n_bad", [1, 40])
def test_a_broken_feed_is_as_if_asleep(rule, fault, errors, n_bad):
    (X, y), bad = demand(errors=errors), slice(200, 200 + n_bad)
    asleep, model = X.copy(), OnlineAggregator(rule=rule)
    X[bad, 0], asleep[bad, 0] = FAULTS[fault](X[bad, 0]), np.nan
    with pytest.warns(UserWarning, match=r"row 200: \d+ forecast.s. of 'x0'") as got:
        forecast = model.fit_predict(X, y)
    assert len(got) == 1
    assert_allclose(forecast, backtest(rule, asleep, y), rtol=1e-3)
    assert_adds_up(model.history_)


@guarded
@pytest.mark.parametrize("fault", ["-9999", "999999", "x10", "x1000"])
@pytest.mark.parametrize(("n_bad", "per_round", "delay"), [(1, 1, 0), (7, 4, 1)])
def test_impossible_outcomes_are_as_if_missing(rule, fault, n_bad, per_round, delay):
    (X, y), time = demand(), np.arange(600) // per_round
    bad, options = (time >= 60) & (time < 60 + n_bad), {"time": time, "delay": delay}
    with pytest.warns(UserWarning, match=f"{bad.sum()} outcome"):
        forecast = backtest(rule, X, np.where(bad, FAULTS[fault](y), y), **options)
    assert_allclose(forecast, backtest(rule, X, np.where(bad, np.nan, y), **options))


@guarded
@pytest.mark.parametrize("spike", [-100, 60, 250])
@pytest.mark.parametrize("n_rounds", [1, 7])
def test_an_extreme_outcome_is_kept_and_has_a_limited_pull(rule, spike, n_rounds):
    X, y = demand()
    seen, gappy, after = y.copy(), y.copy(), slice(200 + n_rounds, 260)
    seen[200 : 200 + n_rounds] += spike
    gappy[200 : 200 + n_rounds] = np.nan
    assert not set_aside(X, seen, rule=rule).any(axis=None)
    ours, without = (backtest(rule, X, each)[after] for each in (seen, gappy))
    assert 0 < rmse(ours, without) < 0.5


@every_fault
@pytest.mark.parametrize("bad", [slice(200, 320), slice(100, 320, 3)], ids=str)
def test_bad_outcomes_however_often_repeated_leave_no_trace(fault, bad):
    X, y = demand()
    seen = y.copy()
    seen[bad] = FAULTS[fault](y[bad])
    after = slice(322, 380)
    gappy = np.where(seen == y, y, np.nan)
    clean, dirty = (
        rmse(backtest("auto", X, v)[after], y[after]) for v in (gappy, seen)
    )
    assert dirty < 1.1 * clean


def test_an_expert_who_echoes_bad_outcomes_does_not_vouch_for_them():
    X, y = demand()
    seen = y.copy()
    seen[200:230] = 999999
    X = np.column_stack([X, np.append(100, seen[:-1])])
    assert rmse(backtest("auto", X, seen)[200:], y[200:]) < 1


def test_a_feed_in_the_wrong_units_from_the_start():
    X, y = demand()
    forecast = backtest("auto", np.column_stack([X, 1000 * y]), y)
    assert_allclose(forecast[50:], backtest("auto", X, y)[50:], atol=0.5)
    assert abs(forecast - y).max() < 5


@every_fault
@pytest.mark.parametrize("row", [0, 1, 2])
@pytest.mark.parametrize("column", [0, "outcome"])
def test_a_series_with_no_record_yet(fault, row, column):
    X, y = demand(100, errors=[0.5] * 6)
    values = y if column == "outcome" else X[:, column]
    values[row] = FAULTS[fault](values[row])
    found = np.argwhere(set_aside(X, y)).tolist()
    may_be_real = fault in ("0", "x0.001", "x10")
    assert found == [[row, 0 if column == 0 else 6]] or (may_be_real and not found)
    assert rmse(backtest("auto", X, y)[20:], y[20:]) < 0.3


def test_a_fit_with_no_order_sets_a_fault_aside_and_keeps_its_expert():
    X, y = demand(100)
    clean = OnlineAggregator().fit(X, y).weights_
    X[0, 0] = -9999
    with pytest.warns(UserWarning, match="row 0: 1 forecast.s. of 'x0'"):
        assert_allclose(OnlineAggregator().fit(X, y).weights_, clean, atol=0.03)


def test_most_feeds_broken_at_once():
    X, y = demand()
    X[200:220, 1:] = -9999
    assert rmse(backtest("auto", X, y)[201:260], y[201:260]) < 1.2


def test_predict_ignores_a_wild_forecast():
    X, y = demand(200)
    model = OnlineAggregator().fit(X * 0.012, y * 0.012)
    with pytest.warns(UserWarning, match="'x2'"):
        assert model.predict([[1.15, 1.25, 900]])[0] == pytest.approx(1.2, abs=0.06)


@pytest.mark.parametrize(
    "change",
    [
        lambda y: y + 30,
        lambda y: y + 5000,
        lambda y: 10 * y,
        lambda y: y / 5,
        np.zeros_like,
    ],
)
@pytest.mark.parametrize(("per_round", "delay"), [(1, 0), (4, 2)])
def test_a_lasting_shift_is_followed_within_twenty_rounds(change, per_round, delay):
    (X, y), time = demand(), np.arange(600) // per_round
    old, y[time >= 80] = y.copy(), change(y[time >= 80])
    model = OnlineAggregator(delay=delay)
    forecast, late = model.fit_predict(X, y, time=time), (time >= 100) & (time < 140)
    assert rmse(forecast[late], y[late]) < 0.2 * rmse(old[late], y[late])
    assert_adds_up(model.history_)


def test_experts_who_catch_up_with_a_shift_are_not_shifted_twice():
    X, y = demand()
    y[200:] += 500
    X[260:] += 500
    assert abs(backtest("auto", X, y) - y)[220:].max() < 10


def test_errors_that_grow_for_good_are_believed():
    X, y = demand()
    y[200:] += np.random.default_rng(1).choice([-300, 300], 400)
    assert not set_aside(X, y).outcome[230:].any()


@pytest.mark.parametrize("foreseen_by", [[0, 1, 2], [1, 2], [2]])
def test_a_jump_that_experts_foresee_is_learnt(foreseen_by):
    X, y = demand()
    y[200:] += 900
    X[200:, foreseen_by] += 900
    model = OnlineAggregator(rule="convex")
    assert rmse(model.fit_predict(X, y)[230:], y[230:]) < 20
    assert not model.history_.set_aside.outcome.any()


@pytest.mark.parametrize(
    ("X", "y"),
    [
        ([[0.69000006, 0.794, 0.69]], [1.0]),
        ([[0.69000006, 0.69]] * 3, [1.0, 0, 1]),
        ([[0, 1e-4, 0]] * 30 + [[0, 1e-4, 4.5], [5, 1e-4, 3.6]], [0] * 30 + [5, 4]),
        ([[0.001, 0.0011, 0.0012]] * 90, [0] * 88 + [1, 0]),
        ([[0, 0, 1e-4]] * 90, [0] * 30 + [1] + [0] * 57 + [12, 0]),
    ],
)
def test_near_ties_and_first_sales_are_not_wild(X, y):
    assert not set_aside(X, y).any(axis=None)


@pytest.mark.parametrize("seed", range(6))
def test_quiet_on_clean_data(seed):
    rng = np.random.default_rng(seed)
    y = 5 + np.cumsum(rng.normal(size=2000))
    X = y[:, None] + rng.normal(size=(2000, 2 + seed)) * rng.uniform(0.5, 4, 2 + seed)
    assert not set_aside(X, y).any(axis=None)


def test_guarding_changes_nothing_on_clean_data():
    X, y = demand()
    assert_array_equal(backtest(Guarded("boa"), X, y), backtest("boa", X, y))
    assert_array_equal(backtest(Guarded("auto"), X, y), backtest("auto", X, y))


def test_bad_outcomes_do_not_widen_intervals():
    X, y = demand()
    seen = np.where(np.arange(600) % 5 == 4, 999999, y)
    for history in 0, None:
        clean, faulty = (
            np.ptp(OnlineAggregator(history=history).fit(X, z).predict_interval(X[:1]))
            for z in (y, seen)
        )
        assert faulty == pytest.approx(clean, 0.2)


def counts(n_rows=400):
    rng = np.random.default_rng(0)
    return 0.4 + rng.normal(size=(n_rows, 3)) * 0.4, rng.poisson(0.4, n_rows) * 1.0


@pytest.mark.parametrize("rule", ["auto", "mlpoly", "ridge"])
@pytest.mark.parametrize("grouped", [False, True])
def test_y_range_holds_forecasts_and_intervals(rule, grouped):
    X, y = counts()
    model = OnlineAggregator(rule=rule, y_range=(0, None))
    if grouped:
        model, X = GroupedAggregator(model, by=-1), np.c_[X, np.arange(400) % 4]
    assert model.fit_predict(X, y, time=np.arange(400) // 4).min() >= 0
    assert np.nanmin(model.backtest_interval()) == model.predict_interval(X).min() == 0
    assert_adds_up(model.history_)


def test_y_range_holds_quantiles():
    X, y = counts()
    model = QuantileAggregator(OnlineAggregator(y_range=(0, 9)), quantiles=[0.1, 0.9])
    assert model.fit_predict(X[:, None] + [[-2], [12]], y)[0].tolist() == [0, 9]


@pytest.mark.parametrize("experts", [None, [("sgd", SGDRegressor(shuffle=False))]])
def test_an_outcome_outside_y_range_is_set_aside(experts):
    X, y = counts()
    options = {"estimators": experts, "rule": "mlpoly", "y_range": (0, 50)}
    bad = np.arange(400) == 300
    with pytest.warns(UserWarning, match="row 300: 1 outcome"):
        forecast = backtest(X=X, y=np.where(bad, -1, y), **options)
    assert_array_equal(forecast, backtest(X=X, y=np.where(bad, np.nan, y), **options))


@pytest.mark.parametrize(
    "bad", [0, (1, 0), (0, 1, 2), ("0", None), (np.nan, 1)], ids=str
)
def test_a_bad_y_range(bad):
    model = OnlineAggregator(y_range=bad)
    assert_refused(model, lambda: model.fit(*counts()), "y_range must be")


@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize("n_before", [0, 100])
def test_intervals_open_after_a_run_of_zeros(noise, n_before):
    rng, still = np.random.default_rng(0), slice(n_before, n_before + 1000)
    X, y = rng.normal(size=(n_before + 1100, 3)), rng.normal(size=n_before + 1100)
    X[still], y[still] = noise, 0
    with warnings.catch_warnings(action="ignore"):
        model = OnlineAggregator().fit(X, y, time=np.arange(len(y)))
        low, high = model.backtest_interval()[-97:].T
    assert (high - low).min() > 0.3
    assert np.mean((low <= y[-97:]) & (y[-97:] <= high)) > 0.8


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_dead_series_do_not_close_the_intervals_of_others(noise):
    rng, rows = np.random.default_rng(0), np.arange(5000)
    alive = rows % 50 < 10
    X, y = (
        rng.normal(size=(5000, 3)) * alive[:, None] + noise,
        rng.normal(size=5000) * alive,
    )
    model = GroupedAggregator(by="id")
    model.fit(pd.DataFrame(X).assign(id=rows % 50), y, time=rows // 50)
    low, high = model.backtest_interval().T
    inside = ((low <= y) & (y <= high))[alive & (rows > 1000)]
    assert inside.mean() == pytest.approx(0.9, abs=0.04)
