"""Regressors as experts. With y equal to the round, `Latest` shows what it had seen."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import Latest, LatestOnline, assert_refused, stream
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import BayesianRidge, Ridge, SGDRegressor
from sklearn.model_selection import KFold, TimeSeriesSplit, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skagg import OnlineAggregator
from skagg.experts import ColumnExpert, SleepingExpert

pytestmark = pytest.mark.filterwarnings("ignore:No expert is awake")
TIME = np.arange(90) // 3
X, Y = (a - 20 for a in stream())


def feed(model, start, stop, size=1):
    for first in range(start, stop, size):
        at = (first <= TIME) & (min(first + size, stop) > TIME)
        model.partial_fit(X[at], TIME[at], time=TIME[at])
    return model


def known(model):
    return model.history_.experts.groupby(level=0).first()


@pytest.mark.parametrize("delay", [0, 2])
def test_walk_forward_over_whole_rounds(delay):
    model = OnlineAggregator([("e", Latest())], delay=delay)
    order = np.random.default_rng(0).permutation(90)
    forecast = model.fit_predict(X[order], TIME[order], time=TIME[order])
    assert_array_equal(np.isnan(forecast), TIME[order] < 5)
    assert_array_equal(known(model).e[5:], np.arange(5, 30) // 5 * 5 - 1 - delay)
    assert model.estimators_[0].seen_.size == 90


def test_a_time_splitter_is_kept_from_the_round_and_the_delay():
    model = OnlineAggregator([("e", Latest())], delay=1, cv=TimeSeriesSplit(7))
    seen = model.fit(X, TIME, time=TIME).history_.experts.e.dropna()
    assert len(seen) == 77 and (seen <= seen.index - 2).all()


def test_unordered_folds():
    model = OnlineAggregator([("e", Ridge())], cv=KFold(4)).fit(X, Y)
    assert_allclose(model.history_.experts.e, cross_val_predict(Ridge(), X, Y, cv=4))


@pytest.mark.parametrize("size", [1, 4, 30])
@pytest.mark.parametrize("delay", [0, 2])
def test_scored_forecasts_lag_but_predict_does_not(size, delay):
    experts = [("online", LatestOnline()), ("batch", Latest())]
    model = OnlineAggregator(
        experts, rule="uniform", delay=delay, refit_every=4, refit_window=5
    )
    feed(feed(model, 0, 12, 12), 12, 30, size)
    allowed = np.arange(12, 30) - 1 - delay
    assert_array_equal(known(model).online[12:], allowed)
    assert_array_equal(
        known(model).batch[12:],
        np.where(allowed < 11, 11 - delay, (allowed + 1) // 4 * 4 - 1),
    )
    assert_array_equal(np.unique(model.named_estimators_.batch.seen_), range(23, 28))
    assert model.predict(X[:1]) == (29 + 27) / 2


def test_incremental_experts_need_no_folds():
    model = feed(OnlineAggregator([("e", LatestOnline())]), 0, 4)
    assert_array_equal(known(model).e, [np.nan, 0, 1, 2])
    batch = OnlineAggregator([("e", Latest())], delay=2)
    assert_refused(batch, lambda: feed(batch, 0, 7, 7), "at least 8 rounds.*got 7")


def test_frozen_and_prefit_experts_of_the_caller_never_change():
    sgd = SGDRegressor(random_state=0).fit(X, Y)
    before = sgd.coef_.copy()
    model = OnlineAggregator(
        [("frozen", FrozenEstimator(sgd)), ("free", sgd)], cv="prefit"
    )
    model.fit(X, Y, time=TIME).partial_fit(X, Y + 1)
    assert_array_equal(sgd.coef_, before)
    assert_array_equal(model.named_estimators_.frozen.coef_, before)
    assert (model.named_estimators_.free.coef_ != before).all()
    with pytest.raises(ValueError, match="'new' is not fitted"):
        OnlineAggregator([("new", Ridge())], cv="prefit").fit(X, Y)


def is_warm(X):
    return X["temperature"] > 0


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_reach_pipelines_columns_and_specialists(frame):
    table = frame({"temperature": X[:, 1], "day": ["a", "b"] * 45, "vendor": X[:, 0]})
    prepare = make_column_transformer(
        (OneHotEncoder(), ["day"]), ("passthrough", ["temperature"])
    )
    pipeline = make_pipeline(prepare, Ridge())
    experts = [
        ("all", pipeline),
        ("warm", SleepingExpert(pipeline, is_warm)),
        ("feed", ColumnExpert("vendor")),
        ("off", "drop"),
    ]
    model = OnlineAggregator(experts, refit_every=2).fit(
        table[:60], Y[:60], time=TIME[:60]
    )
    model.partial_fit(table[60:], Y[60:], time=TIME[60:])
    assert model.expert_names_ == ["all", "warm", "feed"]
    assert_array_equal(model.history_.experts.feed[60:], X[60:, 0])
    assert_array_equal(model.predict_weights(table)[:, 1] != 0, X[:, 1] > 0)
    assert_allclose(
        model.named_estimators_.all.predict(table),
        clone(pipeline).fit(table, Y).predict(table),
    )


def test_weights_and_missing_outcomes_reach_the_experts():
    weight, y = np.arange(90) % 3, np.where(np.arange(90) % 7, Y, np.nan)
    experts = [
        ("pipe", make_pipeline(StandardScaler(with_std=False), Ridge())),
        ("knn", KNeighborsRegressor(2)),
    ]
    model = OnlineAggregator(experts).fit(X, y, weight)
    seen = ~np.isnan(y)
    assert_allclose(
        model.estimators_[0][-1].coef_,
        Ridge().fit(X[seen], y[seen], weight[seen]).coef_,
    )


@pytest.mark.slow
def test_parallel_equals_serial_and_shows_progress(capsys):
    experts = [("bayes", BayesianRidge()), ("sgd", SGDRegressor(random_state=0))]
    serial = OnlineAggregator(experts, rule="kao", delay=1)
    parallel = clone(serial).set_params(n_jobs=2, verbose=True)
    for model in serial, parallel:
        model.fit(X[:60], Y[:60], time=TIME[:60]).partial_fit(
            X[60:], Y[60:], time=TIME[60:]
        )
    assert_array_equal(parallel.history_.forecast, serial.history_.forecast)
    assert "Fitting experts: 100%" in capsys.readouterr().err


class Fragile(LatestOnline):
    """Fails on request: 101 in X raises, 102 gives inf, and 103 raises in training."""

    def partial_fit(self, X, y):
        super().partial_fit(X, y)
        if (X == 103).any():
            raise RuntimeError("cannot learn")
        return self

    def predict(self, X):
        if (X == 101).any():
            raise RuntimeError("cannot predict")
        return np.where(X[:, 0] == 102, np.inf, super().predict(X))


@pytest.mark.parametrize("code", [101, 102, 103])
def test_a_failing_expert(code):
    model = feed(
        OnlineAggregator([("sound", LatestOnline()), ("weak", Fragile())]), 0, 5
    )
    bad = np.full((1, 4), code)
    assert_refused(
        model, lambda: model.partial_fit(bad, [5], time=5), "'weak'", Exception
    )
    model.set_params(on_error="sleep")
    with pytest.warns(UserWarning, match="'weak' sleeps"):
        model.partial_fit(bad, [5], time=5)
    feed(model, 6, 8)
    assert_array_equal(known(model).weak[4:], [3, np.nan, 4 if code == 103 else 5, 6])


def test_an_infinite_column_may_sleep():
    with pytest.warns(UserWarning, match="'x1' sleeps"):
        assert OnlineAggregator(on_error="sleep").fit_predict([[1, np.inf]], [1]) == 1


def test_joining_and_retiring():
    model = feed(
        OnlineAggregator([("a", LatestOnline()), ("b", LatestOnline())], delay=1), 0, 10
    )
    assert_refused(model, lambda: model.add_expert("c", Ridge()), "not fitted")
    assert_refused(model, lambda: model.add_expert("c"), "needs an estimator")
    assert_refused(model, lambda: model.add_expert("a", LatestOnline()), "already")
    assert_refused(model, lambda: model.remove_expert("z"), "not among")
    model.add_expert("ready", Latest().fit(X, [9])).add_expert(
        "raw", LatestOnline()
    ).remove_expert("a")
    feed(model, 10, 14)
    assert list(model.named_estimators_) == model.expert_names_ == ["b", "ready", "raw"]
    assert_array_equal(known(model).ready[9:], [np.nan, np.nan, 9, 9, 9])
    assert_array_equal(known(model).raw[9:], [np.nan, np.nan, np.nan, 10, 11])


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize("start", [8, 15])
def test_revisions_reuse_forecasts_and_retrain_the_experts(delay, start):
    experts = [("online", LatestOnline()), ("batch", Latest())]
    model = OnlineAggregator(experts, revisable=4, delay=delay, refit_every=2)
    feed(feed(model, 0, start, start), start, 15)
    before, forecast = model.history_, model.predict(X)
    feed(model, 12, 15)
    assert_array_equal(model.history_.forecast, before.forecast)
    assert_array_equal(model.predict(X), forecast)
    model.partial_fit(X[TIME == 13], [13.5] * 3, time=13)
    assert_array_equal(model.history_.experts, before.experts)
    assert_array_equal(
        model.estimators_[0].seen_, np.where(TIME == 13, 13.5, TIME)[:45]
    )
    assert (13.5 in model.estimators_[1].seen_) == (start == 8)


def test_a_late_round_is_forecast_without_later_outcomes():
    model = OnlineAggregator([("e", LatestOnline())], revisable=3, delay=1)
    feed(feed(feed(feed(model, 0, 6), 7, 9), 6, 7), 9, 11)
    assert_array_equal(known(model).e[[6, 9, 10]], [4, 7, 8])
    assert_array_equal(model.estimators_[0].seen_, TIME[:33])
