"""What `fit`, `partial_fit`, `fit_predict` and `predict` mean with no `time`."""

import threading

import numpy as np
import pandas as pd
import polars as pl
import pytest
from frames import cv_frame
from helpers import rmse, stream
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.datasets import load_diabetes, load_wine, make_classification
from sklearn.ensemble import StackingClassifier
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LogisticRegression, Ridge, SGDRegressor
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import skagg
from skagg import (
    AggregationTransformer,
    GroupedAggregator,
    OnlineAggregator,
    OnlineAggregatorClassifier,
    OnlinePipeline,
)
from skagg.experts import default_classifiers, default_regressors, grid
from skagg.rules import EWA, MLPoly

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TABLE, TARGET = load_diabetes(return_X_y=True)


def lasting_errors(n=1500):
    """All the experts share an error that lasts for some rows, and ends high."""
    rng = np.random.default_rng(0)
    y, shared = (
        100 + 10 * rng.normal(size=n),
        lfilter([1], [1, -0.9], rng.normal(size=n)),
    )
    shared[990:1000] = 6
    return (y + shared)[:, None] + rng.normal(size=(n, 3)) * [0.3, 1, 3], y


X, Y = lasting_errors()


@pytest.mark.parametrize("time", [None, np.arange(1000)], ids=["no time", "time"])
def test_a_test_set_is_not_corrected_by_the_last_error(time):
    model = OnlineAggregator().fit(X[:1000], Y[:1000], time=time)
    forecast = model.predict(X[1000:])
    assert rmse(forecast, Y[1000:]) < rmse(X[1000:].mean(axis=1), Y[1000:])
    assert model.explain(X[1000:]).contribution.sum() == pytest.approx(forecast.mean())
    assert model.explain(X[1000:]).loc["offset", "recent errors"] == 0
    if time is not None:  # but the next row is
        assert model.predict(X[1000:1001])[0] < forecast[0] - 2


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("grouped", [False, True])
def test_a_backtest_with_a_large_round_equals_the_live_loop(delay, grouped):
    time = np.repeat(np.arange(40), [30 if t in (25, 26) else 2 for t in range(40)])
    table, y = X[: len(time)], Y[: len(time)]
    model = OnlineAggregator(delay=delay)
    if grouped:
        model, table = (
            GroupedAggregator(model, by=-1),
            np.c_[table, np.arange(len(y)) % 2],
        )
    expected = model.fit_predict(table, y, time=time)
    model.fit(table[time < 20], y[time < 20], time=time[time < 20])
    for t in range(20, 39 - delay):
        model.partial_fit(table[time == t], y[time == t], time=t)
        rows = time == t + 1 + delay
        assert_allclose(model.predict(table[rows]), expected[rows])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    sizes=st.lists(st.integers(1, 40), min_size=2, max_size=8),
    rule=st.sampled_from(["auto", "convex", "stack", "ewa", "ridge"]),
    trains=st.booleans(),
)
def test_summary_is_the_loss_of_what_predict_returned(sizes, rule, trains):
    experts = (
        [("sgd", SGDRegressor(random_state=0)), ("ridge", Ridge())] if trains else None
    )
    table, y = ((X - 100) / 10, (Y - 100) / 10) if trains else (X, Y)
    model, start, errors = (
        OnlineAggregator(experts, rule=rule).fit(table[:60], y[:60]),
        60,
        [],
    )
    for size in sizes:
        rows = slice(start, start := start + size)
        errors += list(model.predict(table[rows]) - y[rows])
        model.partial_fit(table[rows], y[rows])
    loss = model.summary(last=len(sizes)).loss["aggregate"]
    assert loss == pytest.approx(np.mean(np.square(errors)))
    assert_allclose(model.replay().predict(table[:3]), model.predict(table[:3]))


def test_batches_of_classes_are_scored_as_they_were_forecast():
    table, labels = make_classification(200, random_state=0)
    model = OnlineAggregatorClassifier([("a", LogisticRegression())]).fit(
        table[:99], labels[:99]
    )
    expected = log_loss(labels[99:], model.predict_proba(table[99:]))
    model.partial_fit(table[99:], labels[99:])
    assert model.summary(last=1).loss["aggregate"] == pytest.approx(expected)


@pytest.mark.parametrize("rule", [MLPoly(), EWA(0.1), EWA(0.1, window=20)], ids=str)
def test_a_published_rule_reaches_the_same_weights_in_any_split(rule):
    parts = OnlineAggregator(rule=rule)
    for rows in np.split(np.arange(200), [1, 30, 31, 150]):
        parts.partial_fit(X[rows], Y[rows])
    assert_allclose(
        parts.weights_, OnlineAggregator(rule=rule).fit(X[:200], Y[:200]).weights_
    )


def test_one_row_at_a_time_equals_the_backtest():
    live = OnlineAggregator()
    for row in range(50):
        live.partial_fit(X[[row]], Y[[row]])
    assert_array_equal(
        live.history_.forecast, OnlineAggregator().fit_predict(X[:50], Y[:50])
    )


def test_after_a_fit_the_quick_candidates_earn_their_share():
    forecast = (
        OnlineAggregator().fit(X[:300], Y[:300]).partial_fit_predict(X[300:], Y[300:])
    )
    assert rmse(forecast, Y[300:]) < 1.1 * rmse(
        OnlineAggregator().fit_predict(X, Y)[300:], Y[300:]
    )


def test_fit_transform_keeps_a_rows_outcome_out_of_its_forecast():
    step, changed = (
        AggregationTransformer(OnlineAggregator()),
        Y[:200] + 9 * np.eye(200)[7],
    )
    before, after = (step.fit_transform(X[:200], y)[:, 0] for y in (Y[:200], changed))
    assert after[7] == before[7] and not np.allclose(after, before)


def test_a_date_index_gives_the_order():
    frame = pd.DataFrame(X[:99], pd.date_range("2024", periods=99))
    backwards = OnlineAggregator().fit_predict(frame[::-1], Y[:99][::-1])
    assert_array_equal(backwards[::-1], OnlineAggregator().fit_predict(X[:99], Y[:99]))


@pytest.mark.parametrize(
    "keys", ["unique_id cutoff ds", "cutoff unique_id ds", "unique_id ds"]
)
def test_a_backtest_on_several_horizons_draws_a_warning(keys):
    frame = cv_frame(3, 30, 4).query("unique_id == 's0'").sort_values(keys.split())
    with pytest.warns(UserWarning, match="several horizons"):
        OnlineAggregator().fit_predict(frame[["naive", "good"]], frame.y)


def test_rounded_outcomes_draw_none():
    table, y = stream(600)
    assert len(OnlineAggregator().fit_predict(table, y.round())) == 600


def test_a_diverging_member_of_a_grid_costs_nothing():
    sgd = make_pipeline(
        StandardScaler(), SGDRegressor(learning_rate="constant", random_state=0)
    )
    experts = grid(sgd, {"sgdregressor__eta0": [0.001, 0.01, 10]})
    for cv in 5, KFold(5, shuffle=True, random_state=0):
        model = OnlineAggregator(experts, cv=cv).fit(TABLE[:330], TARGET[:330])
        assert rmse(model.predict(TABLE[330:]), TARGET[330:]) < 57


def test_a_shifted_base_rate_is_corrected():
    table, y = make_classification(3000, weights=[0.93], flip_y=0.02, random_state=0)
    experts = [
        ("linear", LogisticRegression(class_weight="balanced")),
        (
            "tree",
            DecisionTreeClassifier(
                max_depth=3, class_weight="balanced", random_state=0
            ),
        ),
    ]
    ours, theirs = (
        log_loss(
            y[2000:],
            kind(experts).fit(table[:2000], y[:2000]).predict_proba(table[2000:]),
        )
        for kind in (OnlineAggregatorClassifier, StackingClassifier)
    )
    assert ours < 1.05 * theirs


def test_a_class_with_no_row_does_not_cut_training_short():
    table, y = load_wine(return_X_y=True)
    table, network = (
        StandardScaler().fit_transform(table),
        MLPClassifier(8, max_iter=99, random_state=0),
    )
    model = OnlineAggregatorClassifier([("mlp", network)], cv=2)
    assert model.fit(table, y, classes=range(4)).estimators_[0].score(table, y) > 0.8


def test_scores_by_pair_are_refused():
    model = OnlineAggregatorClassifier([("svc", SVC(decision_function_shape="ovo"))])
    with pytest.raises(ValueError, match="by pair"):
        model.fit(*load_wine(return_X_y=True))


def test_a_used_up_generator_of_folds_is_refused():
    model = OnlineAggregator([("ridge", Ridge())], cv=KFold().split(TABLE)).fit(
        TABLE, TARGET
    )
    with pytest.raises(TypeError, match="generator"):
        model.fit(TABLE, TARGET)


def test_an_expert_that_fails_in_fit_is_left_out():
    experts = [("good", Ridge()), ("bad", Ridge(alpha=-1)), ("weak", Ridge(9))]
    with pytest.warns(FitFailedWarning, match="'bad'"):
        model = OnlineAggregator(experts).fit(TABLE, TARGET)
    assert model.expert_names_ == ["good", "weak"]
    results = pd.DataFrame(model.cv_results_).set_index("name")
    losses = -cross_val_score(Ridge(), TABLE, TARGET, scoring="neg_mean_squared_error")
    assert_allclose(
        results.loc["good", ["mean_test_loss", "std_test_loss"]].tolist(),
        [losses.mean(), losses.std()],
    )
    assert results.rank_test_loss.tolist() == [1, 3, 2]
    assert_allclose(results.weight, np.insert(model.weights_, 1, 0))
    with pytest.raises(ValueError, match="Expert 'bad' failed"):
        OnlineAggregator(experts, on_error="raise").fit(TABLE, TARGET)
    with pytest.raises((ValueError, TypeError), match="All the experts.*'bad'.*alpha"):
        OnlineAggregator(experts[1:2]).fit(TABLE, TARGET)


def test_a_rate_that_joined_a_grid_shows_its_own_rounds():
    rounds = OnlineAggregator(rule="ewa").fit(X, Y).search_results_["n_rounds"]
    assert rounds.min() < rounds.max() <= len(Y)


def test_an_expert_that_cannot_be_copied_says_why():
    class Locked(SGDRegressor):
        def fit(self, X, y):
            self.lock_ = threading.Lock()
            return super().fit(X, y)

    model = OnlineAggregator([("sgd", Locked(tol=None, max_iter=5))]).fit(TABLE, TARGET)
    with pytest.raises(TypeError, match="'sgd'.*cannot be deep-copied"):
        model.partial_fit(TABLE, TARGET)


def test_a_pipeline_does_not_predict_in_the_middle_of_an_update():
    class Watched(SGDRegressor):
        def partial_fit(self, X, y):
            if hasattr(self, "coef_"):
                reader.start()
                reader.join(0.2)
                assert reader.is_alive()
            return super().partial_fit(X, y)

    pipeline = OnlinePipeline([("scale", StandardScaler()), ("sgd", Watched())])
    reader = threading.Thread(target=pipeline.predict, args=[TABLE])
    pipeline.partial_fit(TABLE, TARGET).partial_fit(TABLE, TARGET)
    reader.join()


def raw_table(n=300):
    rng = np.random.default_rng(0)
    day = pd.Timestamp("2024") + pd.to_timedelta(rng.integers(700, size=n), "D")
    table = pd.DataFrame(
        {"size": rng.normal(size=n), "day": day, "text day": day.astype(str)}
    )
    table = table.assign(shop=rng.choice(["a", "b", "c"], n), flag=rng.random(n) > 0.5)
    y = 3 * table["size"] + 5 * (table.shop == "a") + 4 * (day.day_of_week >= 5)
    y += rng.normal(size=n) / 2
    return table.assign(shop=table.shop.mask(table.index % 50 == 0), nothing=np.nan), y


@pytest.mark.slow
def test_the_default_regressors_take_a_raw_frame(tmp_path):
    table, y = raw_table()
    model = OnlineAggregator(default_regressors()).fit(table[:200], y[:200])
    forecast = model.predict(table[200:])
    assert rmse(forecast, y[200:]) < 1
    odd = table[:2].assign(shop=["new", None], size=np.nan, day=pd.NaT)
    assert np.isfinite(model.predict(odd)).all()
    other = pl.DataFrame({k: table[k][200:].tolist() for k in table if k != "shop"})
    other = other.with_columns(
        shop=pl.Series([s if isinstance(s, str) else None for s in table.shop[200:]])
    )
    assert_allclose(model.predict(other[list(table)]), forecast)
    skagg.save(model, tmp_path / "model")
    trusted = ["sklearn.tree._tree.Tree"]
    trusted += ["sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor"]
    assert_array_equal(
        skagg.load(tmp_path / "model", trusted).predict(table[200:]), forecast
    )


@pytest.mark.slow
def test_the_default_classifiers_take_a_raw_frame():
    table, y = raw_table()
    labels = np.where(y > y.median(), "high", "low")
    model = OnlineAggregatorClassifier(default_classifiers()).fit(
        table[:200], labels[:200]
    )
    assert model.score(table[200:], labels[200:]) > 0.85


@pytest.mark.parametrize("value", [[1, 2], np.inf], ids=str)
def test_a_column_that_no_expert_can_use_is_named(value):
    table, y = raw_table(30)
    with pytest.raises(ValueError, match="All the experts.*Column 'odd'"):
        OnlineAggregator(default_regressors()).fit(table.assign(odd=[value] * 30), y)
