"""`issue` and `observe`: requests by id, whose outcomes come late and in any order."""

import pickle
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import assert_refused, rmse, stream
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge, SGDClassifier, SGDRegressor
from sklearn.metrics import log_loss
from sklearn.naive_bayes import GaussianNB
from sklearn.preprocessing import StandardScaler

import skagg
from skagg import OnlineAggregator, OnlineAggregatorClassifier, OnlinePipeline
from skagg.experts import ColumnExpert
from skagg.rules import EWA

X, Y = stream(300, asleep=0.1)
FEATURES = np.random.default_rng(0).normal(size=(600, 3))
TARGET = FEATURES @ [3, -2, 1] + np.random.default_rng(1).normal(size=600)
LABELS = np.array(["low", "usual", "high"])[np.digitize(TARGET, [-2, 2])]


def sgd():
    return [(f"{k}", SGDRegressor(eta0=k, shuffle=False)) for k in (0.01, 0.05)]


def classifier():
    line = SGDClassifier("log_loss", learning_rate="constant", eta0=0.1, shuffle=False)
    return OnlineAggregatorClassifier([("line", line), ("bayes", GaussianNB())])


def serve(model, X, y, delays, between=lambda model, i: model, **options):
    """Issue each row, and observe its outcome so many requests later."""
    served, due = [], np.arange(len(delays)) + delays
    for i in range(len(delays)):
        served.append(model.issue(X[i : i + 1], [i], **options)[0])
        late = np.flatnonzero(due == i)[::-1]
        model = between(model.observe(late, np.asarray(y)[late]), i)
    return model, np.array(served), due < len(delays)


CASES = {
    "default": (OnlineAggregator, X, Y, {}),
    "ewa": (lambda: OnlineAggregator(rule="ewa", update="row"), X, Y, {}),
    "context": (lambda: OnlineAggregator(context=0), X, Y, {}),
    "sgd": (lambda: OnlineAggregator(sgd()), pd.DataFrame(FEATURES), TARGET, {}),
    "classes": (classifier, FEATURES, LABELS, {"classes": sorted(set(LABELS))}),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES)
@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 6), min_size=25, max_size=25), st.integers(0, 17))
def test_the_live_loop(case, delays, row):
    make, table, y, options = CASES[case]
    model, served, is_known = serve(make(), table, y, delays, **options)
    loss, known = model.summary().loss["aggregate"], y[:25][is_known]
    if options:
        expected = log_loss(known, served[is_known], labels=model.classes_)
    else:
        expected = np.nanmean((served[is_known] - known) ** 2)
    assert loss == pytest.approx(expected)

    def restart_and_retry(model, i):
        model = pickle.loads(pickle.dumps(model)) if i % 5 == row % 5 else model
        assert_array_equal(
            model.issue(table[i // 2 :][:1], [i // 2])[0], served[i // 2]
        )
        return model.observe([0], y[:1]) if i >= delays[0] else model

    again = serve(make(), table, y, delays, restart_and_retry, **options)
    assert_array_equal(again[1], served)
    assert_array_equal(again[0].history_.forecast, model.history_.forecast)

    other = y.copy()
    other[row] = ("high" if y[row] == "low" else "low") if options else y[row] + 1
    until = row + delays[row] + 1
    assert_array_equal(
        serve(make(), table, other, delays, **options)[1][:until], served[:until]
    )


@pytest.mark.parametrize(
    "rule", ["auto", "convex", "mlpoly", "ridge", EWA(0.1)], ids=str
)
@pytest.mark.parametrize("size", [1, 3])
def test_outcomes_that_come_at_once_give_the_backtest(rule, size):
    model, served = OnlineAggregator(rule=rule), []
    table = np.nan_to_num(X, nan=20) if rule == "ridge" else X
    for ids in np.arange(90).reshape(-1, size):
        expected = model.predict(table[ids]) if ids[0] else None
        served += [model.issue(table[ids], ids)]
        assert expected is None or (served[-1] == expected).all()
        model.observe(ids[::-1], Y[ids[::-1]])
    time = np.arange(90) // size
    backtest = OnlineAggregator(rule=rule).fit_predict(table[:90], Y[:90], time=time)
    assert_allclose(np.concatenate(served), backtest)
    assert model.n_rounds_ == 90 // size


def test_mistakes_are_named_and_change_nothing():
    model = OnlineAggregator()
    model.issue(X[:3], ["a", "b", 3])
    model.observe("a", 20.0)
    for call, message in [
        (lambda: model.observe(["b", "3"], [1, 2]), "'3' was never issued"),
        (lambda: model.observe(["b", "a"], [1, 2]), "'a' already has another"),
        (lambda: model.observe(["b", "b"], [1, 2]), "'b' already has another"),
        (lambda: model.observe(["b"], [1, 2]), "rows"),
        (lambda: model.observe(["b"], [np.inf]), "inf"),
        (lambda: model.issue(X[3:5], ["c", "a"]), "'a' was issued with other"),
        (lambda: model.issue(X[3:5], ["c", "c"]), "'c' is repeated"),
        (lambda: model.issue(X[3:5], ["c"]), "2 rows, but there are 1 ids"),
        (lambda: model.issue(X[3:4], [None]), "got None"),
    ]:
        assert_refused(model, call, message, ValueError)
    assert model.observe(["b"], [np.nan]).observe(["b"], [20]).n_rounds_ == 2
    for options in {"delay": 1}, {"revisable": 1}:
        with pytest.raises(ValueError, match="delay=0 and revisable=0"):
            OnlineAggregator(**options).issue(X[:1], [0])
    with pytest.raises(NotFittedError, match="fit before issue"):
        OnlineAggregator([("ridge", Ridge())]).issue(FEATURES[:1], [0])
    with pytest.raises(ValueError, match="classes"):
        classifier().issue(FEATURES[:1], [0])


def test_a_cold_start_gives_the_mean_outcome_or_the_frequencies():
    model = OnlineAggregator(sgd())
    assert model.issue(FEATURES[:1], [0]) == model.predict(FEATURES[:1]) == [0]
    model = OnlineAggregatorClassifier([("bayes", GaussianNB())])
    assert_allclose(model.issue(FEATURES[:1], [0], classes=["a", "b"]), 0.5)


def test_waiting_rows_are_bounded(monkeypatch):
    monkeypatch.setenv("SKAGG_MAX_MEMORY_GIB", "0.002")
    model = OnlineAggregator()
    with pytest.warns(UserWarning, match="oldest are dropped"):
        for i in range(300):
            model.issue(X[i : i + 1], [i])
    with pytest.warns(UserWarning, match="1 outcome.*skipped, as for the id 0"):
        assert model.observe([0, 299], Y[[0, 299]]).n_rounds_ == 1


def test_ids_leave_with_the_history():
    model = serve(OnlineAggregator(history=20), X, Y, np.zeros(100, int))[0]
    assert_refused(model, lambda: model.observe([80], [0]), "another outcome")
    with pytest.warns(UserWarning, match="skipped"):
        model.observe([0], [0])


def test_rows_wait_through_other_calls(tmp_path):
    table, ids = pd.DataFrame(X, columns=list("abcd")), [uuid.uuid4() for _ in range(5)]
    model = OnlineAggregator().fit(table[:100], Y[:100])
    served = model.issue(table[100:105], ids)
    model.partial_fit(table[105:110], Y[105:110]).observe(ids[:1], Y[100:101])
    model.add_expert("e").remove_expert("b").observe(ids[1:2], Y[101:102])
    model.rename_expert("a", "first").observe(ids[2:3], Y[102:103])
    skagg.save(model, tmp_path / "model")
    model = skagg.load(tmp_path / "model").observe(ids[3:4], Y[103:104])
    assert_array_equal(model.history_.forecast[-4:], served[:4])
    model = model.replay(rule="ewa").observe(ids[4:], Y[104:105])
    assert model.history_.forecast.iloc[-1] == served[4]
    skagg.save(model, tmp_path / "model")


def test_threads_lose_nothing():
    model = OnlineAggregator()

    def request(i):
        forecast = model.issue(X[i : i + 1], [i])[0]
        model.observe([i], Y[i : i + 1])
        return forecast

    with ThreadPoolExecutor(4) as pool:
        served = list(pool.map(request, range(300)))
    assert model.summary().rmse["aggregate"] == pytest.approx(rmse(np.array(served), Y))


def scaled(last):
    return OnlinePipeline([("scale", StandardScaler()), ("last", last)])


def test_a_pipeline_serves_from_a_cold_start():
    table, model = FEATURES * [1, 50, 1000], scaled(OnlineAggregator(sgd()))
    model, served, _ = serve(model, table, TARGET, np.full(300, 5))
    assert rmse(served[200:], TARGET[200:300]) < 1.3
    assert model.issue(table[:1], [0]) == served[0]
    assert model["scale"].n_samples_seen_ == 300
    assert_refused(model, lambda: model.issue(table[:2], [300, 0]), "other inputs")


def test_a_scaler_goes_on_learning_unless_fit_started_it():
    table, line = FEATURES * [1, 50, 1000], SGDRegressor(eta0=0.05, shuffle=False)
    model = OnlineAggregator([("line", scaled(line))])
    model.partial_fit_predict(table[:100], TARGET[:100])
    assert rmse(model.predict(table[100:]), TARGET[100:]) < 1.3
    model = scaled(line).fit(table[:50], TARGET[:50]).partial_fit(table, TARGET)
    assert model["scale"].n_samples_seen_ == 50


def test_a_replaced_expert_keeps_its_weight_and_changes_survive_a_refit():
    experts = [("a", Ridge()), ("b", Ridge(1e3)), ("c", Ridge(1e5))]
    model = OnlineAggregator(experts, prior=[3, 2, 1]).fit(FEATURES, TARGET)
    weights, new = model.weights_, Ridge(5).fit(FEATURES, TARGET)
    assert_array_equal(model.replace_expert("a", new).weights_, weights)
    assert_array_equal(model.estimators_[0].coef_, new.coef_)
    model.remove_expert("c").add_expert("d", new).partial_fit(FEATURES[:9], TARGET[:9])
    for each in model, clone(model):
        assert each.fit(FEATURES, TARGET).expert_names_ == ["a", "b", "d"]
        assert each.named_estimators_["a"].alpha == 5
    assert len(experts) == 3 and experts[0][1].alpha == 1


@pytest.mark.parametrize("is_frame", [False, True])
def test_a_feed_joins_trained_regressors(is_frame):
    wide = np.c_[FEATURES, TARGET + 0.1 * np.cos(np.arange(600) ** 2)]
    wide = pd.DataFrame(wide, columns=list("abcv")) if is_frame else wide
    narrow = wide[list("abc")] if is_frame else FEATURES
    model = OnlineAggregator([("ridge", Ridge()), *sgd()], refit_every=50)
    model.fit(narrow[:200], TARGET[:200]).issue(narrow[200:201], [0])
    model.add_expert("v", ColumnExpert("v" if is_frame else 3)).observe(
        [0], TARGET[200]
    )
    forecast = model.partial_fit_predict(wide[201:], TARGET[201:])
    assert rmse(forecast[-100:], TARGET[-100:]) < 0.2
    assert model.named_estimators_["ridge"].n_features_in_ == 3


@pytest.mark.parametrize("kind", ["transformer", "panel"])
def test_changes_of_experts_reach_an_inner_aggregator(kind):
    inner, table = OnlineAggregator(sgd(), cv=2), np.c_[FEATURES, np.arange(600) % 2]
    model = skagg.AggregationTransformer(inner)
    model = skagg.GroupedAggregator(inner, by=3) if kind == "panel" else model
    model.fit(table[:100], TARGET[:100]).remove_expert("0.01")
    model.add_expert("new", SGDRegressor()).partial_fit(table[100:], TARGET[100:])
    assert clone(model).fit(table, TARGET).expert_names_ == ["0.05", "new"]
    assert len(inner.estimators) == 2 and inner.estimators[0][0] == "0.01"


def served_late(model, X, y, wait, between=False):
    """Serve each row, and observe it so many requests later."""
    for i in range(len(y) + wait):
        if i < len(y):
            model.issue(X[i : i + 1], [i], [0, 1] if X.ndim == 3 else None)
        if i >= wait:
            model.observe([i - wait], y[i - wait : i - wait + 1])
        if between and i % 25 == 24:
            model.partial_fit(X[:3], y[:3])
    return model


@pytest.mark.parametrize("between", [False, True])
@pytest.mark.parametrize("rule", ["auto", "mlpoly"])
def test_a_replay_answers_each_request_when_it_first_was(rule, between):
    X, y = stream(120, asleep=0.1)
    model = served_late(OnlineAggregator(rule=rule), X, y, 9, between)
    for again in model.replay(), model.replay().replay():
        assert_allclose(again.history_.forecast, model.history_.forecast)
        assert_allclose(again.predict(X[:1]), model.predict(X[:1]))


def test_a_replay_of_classes_keeps_the_waits():
    rng = np.random.default_rng(0)
    P, y = rng.dirichlet([1, 1], (60, 3)).swapaxes(1, 2), rng.integers(2, size=60)
    model = served_late(OnlineAggregatorClassifier(), P, y, 5)
    assert_allclose(model.replay().history_.forecast, model.history_.forecast)


def test_reports_use_no_outcome_that_came_after_a_request():
    (X, y), wait, live = stream(120), 9, []
    model = served_late(OnlineAggregator(), X, y, wait)
    errors = (X - y[:, None]) ** 2
    known = errors.cumsum(axis=0).argmin(axis=1)[: -wait - 1]
    first = (X.mean(axis=1) - y)[: wait + 1] ** 2
    rival = np.append(first, errors[np.arange(wait + 1, len(y)), known])
    assert_allclose(model.summary().loss["best so far"], rival.mean())

    twin = OnlineAggregator()
    for i in range(len(y)):
        if i > 30:
            live.append(twin.predict_interval(X[i : i + 1], 0.8)[0])
        twin.issue(X[i : i + 1], [i])
        if i >= wait:
            twin.observe([i - wait], y[i - wait : i - wait + 1])
    assert_allclose(model.backtest_interval(0.8)[31:], live)
