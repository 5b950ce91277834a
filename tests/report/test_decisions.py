"""Standard errors, `importance` and `sample`, against what is known of made-up data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from frames import actuals_of, cv_frame
from helpers import assert_refused, stream
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import skagg
from skagg import ForecastCombiner, OnlineAggregator
from skagg.plot import ImportanceDisplay


def test_two_equally_good_models_rarely_differ_significantly():
    """Their errors last, overlap between horizons, and are shared by all series."""
    random, n_runs = np.random.default_rng(0), 300
    run, series, cutoff, h = np.indices((n_runs, 3, 36, 4)).reshape(4, -1)
    lasting = lfilter([1], [1, -0.8], random.normal(size=(2, n_runs, 90)))[..., 50:]
    a, b = lasting[:, run, cutoff + h] + 0.3 * random.normal(size=(2, len(h)))
    keys = {"unique_id": 3 * run + series, "cutoff": cutoff, "ds": cutoff + h + 1}
    model = ForecastCombiner(rule="uniform", prior={"a": 1, "b": 0}, history=None)
    model.fit(pd.DataFrame(keys).assign(y=0.0, a=a, b=b))
    table = model.summary(by={k: k // 3 for k in range(3 * n_runs)}).xs("b", level=1)
    assert 0.01 < (table.regret.abs() > 1.96 * table.regret_se).mean() < 0.1


def test_independent_errors_have_the_textbook_standard_error():
    errors = np.random.default_rng(0).normal(size=(3000, 8))
    table = OnlineAggregator(rule="uniform").fit(errors, np.zeros(3000)).summary()
    expected = (errors**2).std(axis=0) / np.sqrt(3000)
    assert_allclose(table.loss_se[4:], expected, rtol=0.15)


def test_importance_equals_fresh_fits_and_ranks_one_twin_high(capsys):
    random, cv = np.random.default_rng(0), cv_frame(6, 30)
    size = cv.groupby("unique_id").y.transform("mean") / 50
    cv["twin"] = cv.good + size * random.normal(0, 0.01, len(cv))
    cv["useless"] = size * random.normal(50, 9, len(cv))
    model = ForecastCombiner().fit(cv)
    state, table = pickle.dumps(model), model.importance(20, n_jobs=2, verbose=True)
    assert pickle.dumps(model) == state and "Replaying" in capsys.readouterr().err
    assert sorted(table["rank"][["good", "twin"]] > 3) == [False, True]
    assert table["rank"]["useless"] > 3 and table.up_to_here.iloc[-1] == 1

    def loss(names):
        issued = ForecastCombiner(models=list(names)).fit(cv)
        return (
            issued.summary(last=20).loss["skagg"] / model.summary(last=20).loss["skagg"]
        )

    assert_allclose(table.without["biased"], loss(table.index.drop("biased")))
    assert_allclose(table.up_to_here.iloc[1], loss(table.index[:2]))
    line = ImportanceDisplay(table).plot().ax_.lines[-1]
    assert_array_equal(line.get_xdata(), table.up_to_here)


def test_an_aggregators_importance_equals_fresh_fits():
    X, y = stream(200)
    table, loss = OnlineAggregator().fit(X, y).importance(), []
    for columns in [0, 1, 2, 3], [0, 2, 3]:
        loss.append(OnlineAggregator().fit(X[:, columns], y).summary().loss.iloc[0])
    assert_allclose(table.without["x1"], loss[1] / loss[0])
    assert (table.without_se > 0).all()


def correlated_frame():
    """Errors add up over the horizons. Series 0 and 1 share them, and 2 has its own."""
    random = np.random.default_rng(1)
    shocks = random.normal(size=(3, 204))
    shocks[1] = 0.8 * shocks[0] + 0.6 * shocks[1]
    walks = 100 + shocks.cumsum(axis=1)
    series, cutoff, h = np.indices((3, 201, 3)).reshape(3, -1)
    keys = {"unique_id": series, "cutoff": cutoff, "ds": cutoff + h + 1}
    last = walks[series, cutoff]
    return pd.DataFrame(keys).assign(
        y=walks[series, keys["ds"]], a=last + 1, b=last - 1
    )


@pytest.mark.parametrize("level", [[80], None])
def test_samples_keep_the_dependence_and_agree_with_the_intervals(level):
    cv = correlated_frame()
    model, rows = ForecastCombiner(rule="uniform", level=level), cv[cv.cutoff == 200]
    state = pickle.dumps(model.fit(cv[cv.cutoff < 200]))
    paths = model.sample(rows, 20_000, random_state=0)
    assert pickle.dumps(model) == state
    series = [[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]]
    steps = np.arange(1, 4)
    horizons = np.sqrt(np.minimum.outer(steps, steps) / np.maximum.outer(steps, steps))
    assert_allclose(np.corrcoef(paths), np.kron(series, horizons), atol=0.15)
    spread = paths.std(axis=1).reshape(3, 3)
    assert_allclose(spread / spread[:, :1], [np.sqrt(steps)] * 3, rtol=0.15)
    if level:
        ends = model.predict(rows)[["skagg-lo-80", "skagg-hi-80"]].to_numpy()
        assert_allclose(
            (paths[:, None] < ends[..., None]).mean(2), [[0.1, 0.9]] * 9, atol=0.01
        )


@pytest.mark.parametrize("level", [[80], None])
def test_samples_use_nothing_unknown_at_the_cutoff(level):
    cv = cv_frame()
    rows, other = cv[cv.cutoff == 11], cv.assign(y=cv.y * (1 + 0.1 * (cv.ds > 10)))
    options = {"level": level, "lag": 1, "y_range": (0, 5500)}
    first, second = (
        ForecastCombiner(**options)
        .fit(each)
        .observe(actuals_of(each))
        .sample(rows, 50, 0)
        for each in (cv, other)
    )
    assert_array_equal(first, second)
    assert first.max() <= 5500 and np.ptp(first[0]) > 0


def test_a_rounds_rows_move_together_as_their_errors_did():
    random, day = np.random.default_rng(0), np.arange(1200) // 4
    y = random.normal(size=300)[day] * np.tile([1, 1, -1, -1], 300)
    y += 0.5 * random.normal(size=1200)
    X = np.tile([-1.0, 1.0], (1200, 1))
    model = OnlineAggregator(rule="uniform").fit(X, y, time=day)
    paths, ends = model.sample(X[:4], 20_000, 0), model.predict_interval(X[:4], 0.9)
    assert_allclose(np.corrcoef(paths)[0], [1, 0.8, -0.8, -0.8], atol=0.1)
    assert_allclose(np.quantile(paths, [0.05, 0.95], axis=1).T, ends, rtol=0.05)
    alone = OnlineAggregator(rule="uniform").fit(X, y).sample(X[:2], 20_000, 0)
    assert abs(np.corrcoef(alone)[0, 1]) < 0.05
    quantiles = skagg.QuantileAggregator(quantiles=[0.1, 0.5, 0.9]).fit(X, y, time=day)
    drawn = np.quantile(quantiles.sample(X[:4], 20_000, 0), [0.1, 0.5, 0.9], axis=1)
    assert_allclose(drawn.T, quantiles.predict(X[:4]), atol=0.05)


def test_few_errors_lean_on_the_assumption_and_none_is_an_error():
    cv = cv_frame(2, 3)
    model = ForecastCombiner(level=[80]).fit(cv[cv.cutoff == 0])
    assert_refused(model, lambda: model.sample(cv[cv.cutoff == 0]), "past errors")
    assert_refused(model, lambda: model.sample(cv[cv.cutoff > 0]), "one cutoff")
    assert_refused(model, lambda: model.sample(cv[cv.cutoff == 1], 10**9), "memory")
    paths = model.sample(cv[cv.cutoff == 1], 20_000, 0)
    assert_allclose(pd.DataFrame(paths.T).corr("spearman")[0][1], 0.7, atol=0.06)
