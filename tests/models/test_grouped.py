"""Panels of series."""

import os
import pickle
import tracemalloc
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import RULES, assert_adds_up, assert_refused, every_rule, rmse, stream
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import Ridge

from skagg import GroupedAggregator, OnlineAggregator
from skagg._models.screening import _largest_scales
from skagg.losses import Custom, Huber


def panel(n_series=5, n_rounds=30, bias=1.0):
    """A shuffled long frame whose series start, stop and skip rounds."""
    rng, parts = np.random.default_rng(0), []
    for k in range(n_series):
        X, y = stream(n_rounds, 3, asleep=0.1, seed=k)
        part = pd.DataFrame(X + bias * rng.normal(), columns=list("abc"))
        part = part.assign(unique_id=f"s{k}", ds=range(n_rounds), y=y)
        parts.append(
            part[k : n_rounds - k].sample(frac=0.8, random_state=k) if k % 5 else part
        )
    frame = pd.concat(parts).sample(frac=1, random_state=0).reset_index(drop=True)
    return frame.drop(columns=["ds", "y"]), frame.y, frame.ds


X, Y, TIME = panel()


def grouped(pooling="auto", **options):
    return GroupedAggregator(
        OnlineAggregator(**options), by="unique_id", pooling=pooling
    )


@every_rule
@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.slow
def test_no_pooling_equals_separate_aggregators(name, delay):
    model = grouped(None, rule=RULES[name], delay=delay)
    forecast = model.fit_predict(X, Y, time=TIME)
    for series, weights in zip(model.series_, model.weights_):
        at = X.unique_id == series
        own = X[at].drop(columns="unique_id").set_index(TIME[at]).reindex(range(30))
        alone = clone(model.aggregator)
        expected = alone.fit_predict(
            own.fillna({"a": 20}), Y[at].set_axis(TIME[at]).reindex(range(30))
        )
        assert_array_equal(forecast[at], expected[TIME[at]])
        assert_array_equal(weights, alone.weights_)


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("rule", ["auto", "mlpoly"])
def test_pooled_backtest_equals_live_loop_and_never_looks_ahead(rule, delay):
    model = grouped(rule=rule, delay=delay)
    whole = clone(model)
    expected = whole.fit_predict(X, Y, time=TIME)
    assert_adds_up(whole.history_)
    for t in range(29 - delay):
        model.partial_fit(X[t == TIME], Y[t == TIME], time=t)
        assert_array_equal(
            model.predict(X[t + 1 + delay == TIME]), expected[t + 1 + delay == TIME]
        )
    changed = clone(model).fit_predict(X, Y + 5 * (TIME >= 10), time=TIME)
    assert_array_equal(changed[10 + delay >= TIME], expected[10 + delay >= TIME])


@pytest.mark.parametrize("bias", [0, 2])
def test_pooling_suits_alike_and_unlike_series(bias):
    X, y, time = panel(15, 60, bias)
    shared = rmse(
        OnlineAggregator().fit_predict(X.drop(columns="unique_id"), y, time=time), y
    )
    apart, pooled = (
        rmse(grouped(p).fit_predict(X, y, time=time), y) for p in (None, "auto")
    )
    assert pooled < 1.04 * min(shared, apart) and pooled < max(shared, apart)


@pytest.mark.parametrize("rule", ["auto", "mlpoly", "ridge"])
def test_an_unseen_series_leans_on_the_others_in_its_own_units(rule):
    X, y, time = panel(15, 60, bias=0)
    new, columns = X.assign(unique_id="new"), X.drop(columns="unique_id")
    model = grouped(rule=rule).fit(X, y, time=time)
    assert rmse(model.predict(new), y) < 0.85 * rmse(columns.mean(axis=1), y)
    small = new.assign(**columns / 1e4)
    assert_allclose(1e4 * model.predict(small), model.predict(new), rtol=1e-3)
    low, high = 1e4 * model.predict_interval(small).T
    assert 0.75 < np.mean((low <= y) & (y <= high)) < 1
    assert "new" not in model.series_
    apart = grouped(None, rule="mlpoly").fit(X, y, time=time)
    assert_allclose(apart.predict(new), columns.mean(axis=1))


@pytest.mark.parametrize("loss", ["squared_error", Huber(1.0)], ids=str)
def test_a_small_series_beside_a_large_one(loss):
    table = pd.DataFrame(
        {"unique_id": ["large", "small"], "a": [9e4, 2], "b": [9.5e4, 4]}
    )
    X, y = pd.concat([table] * 40), np.tile([1e5, 3], 40)
    small = grouped(loss=loss).fit_predict(X, y, time=np.arange(80) // 2)[1::2]
    assert small.min() >= 2 and small.max() <= 4
    assert abs(small[20:] - 3).max() < 0.3


@pytest.mark.filterwarnings("ignore:Wild values")
@pytest.mark.parametrize("rule", ["auto", "mlpoly"])
@pytest.mark.parametrize("harm", ["size", "outcomes", "feed", "opposite"])
def test_no_series_harms_another(rule, harm):
    X, y, time = panel(15, 60)
    one, table, seen = X.unique_id == "s0", X.copy(), y.copy()
    if harm == "outcomes":
        seen[one & time.between(20, 21)] = 999999
    elif harm == "feed":
        table.loc[one & (time > 20), "a"] *= 1000
    else:
        order = list("cba" if harm == "opposite" else "abc")
        table.loc[one, list("abc")] = 1e6 * X.loc[one, order].to_numpy()
        seen[one] *= 1e6
    clean, harmed = (
        rmse(grouped(rule=rule).fit_predict(*data, time=time)[~one], y[~one])
        for data in ((X, y), (table, seen))
    )
    # A series with other tastes has its say, but no more than one of the others' size.
    # So does a broken feed, if the rule has no guard.
    has_a_say = harm == "opposite" or (harm, rule) == ("feed", "mlpoly")
    assert harmed < (1.1 if has_a_say else 1.02) * clean


def test_the_warning_names_the_series():
    with pytest.warns(UserWarning, match="1 outcome.*series 's0'"):
        grouped().fit(
            X, Y.mask((X.unique_id == "s0") & (TIME == 20), 999999), time=TIME
        )


def test_convex_rules_stay_convex():
    history = grouped(rule="convex").fit(X, Y, time=TIME).history_
    assert (history.offset == 0).all() and (history.weights >= 0).all(axis=None)
    assert_allclose(history.weights.sum(axis=1), 1)


def test_forms_of_the_key():
    expected = grouped().fit_predict(X, Y, time=TIME)
    number = X.unique_id.str[1].astype(int)
    two = X.assign(unique_id=number // 2, hour=number % 2)
    forms = [
        (two, ["unique_id", "hour"]),
        (X.astype({"unique_id": "category"}), "unique_id"),
        (X.assign(unique_id=number).to_numpy(), -1),
        (X.to_numpy(), 3),
        (pl.DataFrame(X.to_dict("list")), "unique_id"),
    ]
    for table, by in forms:
        assert_array_equal(
            GroupedAggregator(by=by).fit_predict(table, Y, time=TIME), expected
        )


def test_regressors_do_not_see_the_key():
    model = grouped(estimators=[("ridge", Ridge())]).fit(X.fillna(20), Y, time=TIME)
    assert list(model.estimators_[0].feature_names_in_) == list("abc")
    assert model.summary().loss["aggregate"] < model.summary().loss["ridge"]


def test_mistakes():
    model = grouped().fit(X, Y, time=TIME)
    with pytest.warns(UserWarning, match="'y' of X is identical"):
        clone(model).fit(X.assign(y=Y), Y, time=TIME)
    assert_refused(
        model, lambda: model.fit(X.assign(ds=pd.Timestamp(0)), Y), "'ds'.*dates"
    )
    assert_refused(
        model, lambda: model.fit(X.drop(columns="unique_id"), Y), "by asks for"
    )
    assert_refused(
        model,
        lambda: model.partial_fit(X.assign(unique_id=None), Y),
        "missing in row 0",
    )
    assert_refused(
        model,
        lambda: model.partial_fit(X.assign(unique_id="new", a=np.inf), Y),
        "infinite",
    )


def test_threads_equal_serial():
    serial, threads = (grouped(n_jobs=n, history=40, delay=1) for n in (None, 3))
    for at in TIME < 20, (TIME == 20) & (X.unique_id == "s0"), TIME > 20:
        assert_array_equal(
            *(
                m.partial_fit_predict(X[at], Y[at], time=TIME[at])
                for m in (serial, threads)
            )
        )
    assert serial.history_.weights.equals(threads.history_.weights)


def dying_gradient(flag):
    """The squared error's gradient. The first worker to call it is killed."""
    parent = os.getpid()

    def gradient(y, p):
        if os.getpid() != parent and not Path(flag).exists():
            Path(flag).touch()
            os.kill(os.getpid(), 9)
        return 2 * (p - y)

    return gradient


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    loss = Custom(lambda y, p: (p - y) ** 2, dying_gradient(str(tmp_path / "killed")))
    model = grouped(None, rule="mlpoly", loss=loss)
    stack = OnlineAggregator([("a", Ridge()), ("b", Ridge(100))], rule="mlpoly")
    expected = model.fit_predict(X, Y, time=TIME), stack.fit_predict(*stream())
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": tmp_path,
    }
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, **options
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert_array_equal(model.fit_predict(X, Y, time=TIME), expected[0])
        assert_array_equal(stack.fit_predict(*stream()), expected[1])
    assert (tmp_path / "killed").exists()


@pytest.mark.parametrize("options", [{}, {"revisable": 1}, {"n_jobs": 2}])
def test_the_memory_limit_counts_the_copies_that_are_made(options, monkeypatch):
    n, (F, y) = 2000, stream(2000, 10)
    table = np.c_[F, np.arange(n)]

    def run():
        model = GroupedAggregator(OnlineAggregator(history=0, **options), by=-1)
        for day in range(3):
            model.partial_fit(table, y, time=day)
        return model

    assert len(pickle.dumps(run()._fitted.model)) < 12_000 * n
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setenv("SKAGG_MAX_MEMORY_GIB", str(0.7 * peak / 2**30))
    with pytest.raises(ValueError, match="2,000 series, in the . copies"):
        run()


@pytest.mark.parametrize("repeats", [False, True])
def test_the_cap_on_a_rounds_largest_series_equals_a_plain_sort(repeats):
    rng = np.random.default_rng(0)
    sizes = [1, 2, 3, 4, 90, 4, 200]
    rounds = np.repeat(np.arange(len(sizes)), sizes)
    series = np.concatenate([rng.choice(n, n, replace=repeats) for n in sizes])
    scale = rng.exponential(size=len(rounds)) * (rng.random(len(rounds)) > 0.2)
    caps = _largest_scales(scale, series, rounds)
    for number in range(len(sizes)):
        own = rounds == number
        largest = (scale[own & (series == k)].max() for k in set(series[own]))
        ranked = sorted(filter(None, largest), reverse=True) or [0]
        rank = min(max(2, int(0.05 * len(ranked))), len(ranked) - 1)
        assert (caps[own] == ranked[rank]).all()
