"""Changing one's mind: `replay`, `forget`, and the slips that call for them."""

import numpy as np
import pandas as pd
import pytest
from frames import combiner, cv_frame
from helpers import assert_refused, stream
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import Ridge
from stored_models import FIXTURES

import skagg
from skagg import GroupedAggregator, OnlineAggregator, QuantileAggregator, compare, plot
from skagg.rules import Auto

X, Y = stream(240, asleep=0.1)
X = pd.DataFrame(X, pd.date_range("2024-01-01", periods=240, freq="4h"), list("abcd"))
DAY, KEYED = X.index.normalize(), X.assign(key=X.index.hour % 3)


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"rule": Auto(bounds={"a": (0, 0.4)})},
        {"loss": "absolute_error", "delay": 2},
    ],
)
@pytest.mark.parametrize("kind", ["online", "grouped", "quantile"])
def test_replay_equals_a_fresh_fit(kind, params):
    def make(**more):
        if kind == "grouped":
            return GroupedAggregator(OnlineAggregator(**more), by="key")
        model = OnlineAggregator(context="key", **more)
        return model if kind == "online" else QuantileAggregator(model, quantiles=[0.3])

    weight, old = 1 + np.arange(240) % 3, make(rule="convex")
    for part in slice(120), slice(120, None):
        old.partial_fit(KEYED[part], Y[part], weight[part], time=DAY[part])
    before, params = old.predict(KEYED), {"rule": "auto", **params}
    new, fresh = old.replay(**params), make(**params).fit(KEYED, Y, weight, time=DAY)
    assert_allclose(new.history_.forecast, fresh.history_.forecast, 1e-12)
    assert_allclose(new.predict(KEYED), fresh.predict(KEYED), 1e-12)
    assert_array_equal(old.predict(KEYED), before)


def test_replay_carries_regressors_over():
    model, features = (
        OnlineAggregator([("r", Ridge()), ("s", Ridge(1e3))]),
        X.fillna(20),
    )
    fresh = clone(model).set_params(rule="boa").fit(features, Y)
    new = model.fit(features, Y).replay(rule="boa")
    assert_allclose(new.predict(features), fresh.predict(features))
    assert_refused(model, lambda: model.replay(cv=3), "replay cannot change cv")


@pytest.mark.parametrize("level", [None, [80]])
def test_a_combiner_replays_to_a_fresh_fit(level):
    cv = cv_frame()
    new = combiner(level=level, rule="ewa").fit(cv).replay(rule="auto")
    pd.testing.assert_frame_equal(new.issued_, combiner(level=level).fit(cv).issued_)


def test_an_old_file_takes_up_the_new_default():
    old = skagg.load(FIXTURES / "v1/more/Auto.skagg")
    with pytest.warns(UserWarning, match="only the last .* replay has learnt"):
        new = old.replay()
    rows = old.history_
    fresh = OnlineAggregator().fit(rows.experts, rows.outcome, time=rows.outcome.index)
    assert_allclose(new.weights_, fresh.weights_)
    assert not np.allclose(new.weights_, old.weights_)


def test_a_mistyped_time_is_flagged_and_taken_back():
    model, clean = (OnlineAggregator(revisable=7) for _ in range(2))
    clean.fit(X, Y, time=DAY)
    model.fit(X[:120], Y[:120], time=DAY[:120])
    with pytest.warns(UserWarning, match="2042-01-21.*forget"):
        model.partial_fit(X[120:126], Y[120:126], time="2042-01-21")
    model.forget("2042-01-21").partial_fit(X[120:], Y[120:], time=DAY[120:])
    assert_array_equal(model.history_.forecast, clean.history_.forecast)
    assert_refused(model, lambda: model.forget("2024-01-05"), "cannot be forgotten")


def test_a_combiner_takes_back_a_mistyped_cutoff():
    cv, model = cv_frame(), combiner(revisable=3)
    model.fit(cv[cv.cutoff < 11])
    rows = cv[cv.cutoff == 11]
    expected = model.predict(rows).skagg
    with pytest.warns(UserWarning, match="far beyond"):
        model.issue(rows.assign(cutoff=1011, ds=rows.ds + 1000))
    assert_allclose(model.forget(1011).issue(rows).skagg, expected)


def test_a_round_passed_again_in_part_draws_a_warning():
    model = OnlineAggregator(revisable=2).fit(X, Y, time=DAY)
    with pytest.warns(UserWarning, match="had 6 rows, and is replaced by the 1"):
        model.partial_fit(X[-1:], Y[-1:], time=DAY[-1:])


def test_a_summary_says_what_it_covers():
    model = OnlineAggregator(history=36).fit(X, Y, time=DAY)
    with pytest.warns(UserWarning, match="only the last 6 of 40 rounds"):
        model.summary()


def test_last_counts_the_latest_rounds():
    model = OnlineAggregator()
    error = (model.fit_predict(X, Y, time=DAY) - Y)[-18:]
    assert_allclose(model.summary(last=3).loss["aggregate"], np.mean(error**2))
    display = plot.RegretDisplay.from_estimator(model, last=3)
    assert len(display.ax_.lines[0].get_xdata()) <= 19


def test_keys_come_from_the_rows_own_timestamps():
    model = OnlineAggregator()
    error = model.fit_predict(X, Y, time=DAY) - Y
    by_hour = model.summary(by=lambda t: t.hour).xs("aggregate", level="forecast")
    assert_allclose(by_hour.loss, pd.Series(error**2).groupby(X.index.hour).mean())


def test_tables_by_series_have_the_median_and_scaled_errors():
    size = 1000.0 ** KEYED.key.to_numpy()
    table, y = X.mul(size, axis=0).assign(key=KEYED.key), Y * size
    summary = GroupedAggregator(by="key").fit(table, y, time=DAY).summary(by="series")
    error = abs(X.median(axis=1) * size - y).groupby(KEYED.key).mean()
    change = (
        pd.Series(y, X.index).groupby(KEYED.key).agg(lambda s: s.diff().abs().mean())
    )
    for result in summary, compare(table, y, ["mlpoly"], time=DAY, by="key"):
        assert_allclose(result.xs("median", level=-1).scaled_mae, error / change)


def test_an_oracle_for_some_rows_shows_its_share():
    specialist = np.where(np.arange(240) % 4 == 0, Y, np.nan)
    model = OnlineAggregator().fit(X.assign(e=specialist), Y)
    labels = plot.LossDisplay.from_estimator(model).ax_.get_yticklabels()
    assert any("convex" in t.get_text() and "25%" in t.get_text() for t in labels)
