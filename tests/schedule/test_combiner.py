"""ForecastCombiner: a backtest equals the live loop, whatever happens in that loop."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from frames import (
    KEYS,
    actuals_of,
    combiner,
    cv_frame,
    live_loop,
    ragged,
    saved_and_loaded,
)
from helpers import (
    NOT_CONVEX,
    RULES,
    assert_refused,
    backtest,
    every_rule,
    rmse,
    stream,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import skagg
from skagg import ForecastCombiner, OnlineAggregator
from skagg._input.rows import Rows
from skagg._models.rule_state import RuleState
from skagg._schedule.arrivals.events import Span
from skagg._schedule.arrivals.forecasts import Pending
from skagg._schedule.arrivals.runner import PartRun, Saved
from skagg.losses import Custom, Huber, Pinball

pytestmark = pytest.mark.filterwarnings("ignore:Wild values", "ignore:No expert")
CV = cv_frame()
MODELS = ["naive", "good", "biased"]


@pytest.mark.slow
@settings(max_examples=10)
@given(
    seed=st.integers(0, 99),
    lag=st.integers(0, 2),
    revisable=st.integers(0, 3),
    rule=st.sampled_from(["auto", "convex", "ewa"]),
    save=st.booleans(),
)
def test_backtest_equals_live_loop(seed, lag, revisable, rule, save):
    cv, options = ragged(seed), {"rule": rule, "revisable": revisable}
    whole = combiner(lag, **options)
    expected = whole.fit_predict(cv)
    between = saved_and_loaded if save else lambda model: model
    live, issued = live_loop(combiner(lag, **options), cv, lag, between)
    assert_allclose(issued.skagg, expected.skagg, rtol=1e-12)
    live.observe(actuals_of(cv))
    future = CV[CV.cutoff == 11].assign(cutoff=20, ds=lambda rows: rows.ds + 9)
    assert_allclose(live.predict(future).skagg, whole.predict(future).skagg, rtol=1e-12)
    ordered = (
        m.issued_.sort_values([*KEYS, "cutoff"], ignore_index=True)
        for m in (live, whole)
    )
    pd.testing.assert_frame_equal(*ordered, check_like=True)


@pytest.mark.slow
@given(seed=st.integers(0, 99), lag=st.integers(0, 1), data=st.data())
def test_late_and_corrected_outcomes_and_reruns_end_as_a_clean_run(seed, lag, data):
    cv, model = ragged(seed), combiner(lag, revisable=2)
    expected, actuals = combiner(lag).fit_predict(cv), actuals_of(cv)
    was_clean = True
    for cutoff, rows in cv.groupby("cutoff"):
        mishap = data.draw(st.sampled_from(["none", "late", "wrong", "rerun", "early"]))
        mishap, rows = mishap if was_clean else "none", rows.drop(columns="y")
        known, fresh = actuals[actuals.ds + lag <= cutoff], actuals.ds + lag == cutoff
        if mishap == "late":
            known = known[~fresh[known.index]]
        elif mishap in ("wrong", "rerun"):
            known = known.assign(y=known.y + 3 * fresh[known.index])
        issued = model.observe(actuals if mishap == "early" else known).issue(rows)
        if mishap == "rerun":
            model.issue(rows.assign(good=rows.good + 1))
            issued = saved_and_loaded(model).observe(actuals).issue(rows)
            assert model.observe(actuals).issue(rows).equals(issued)
        if was_clean := mishap not in ("late", "wrong"):
            assert_allclose(issued.skagg, expected.skagg[rows.index], rtol=1e-12)
    assert len(model.issued_) == len(cv)


@pytest.mark.slow
@every_rule
def test_every_rule_live_and_without_look_ahead(name):
    cv, model = ragged(1), combiner(rule=RULES[name], history=None)
    expected = model.fit_predict(cv).skagg
    assert np.isfinite(expected).all()
    issued = live_loop(
        combiner(rule=RULES[name]), cv, 0, lambda m: pickle.loads(pickle.dumps(m))
    )
    assert_allclose(issued[1].skagg, expected, rtol=1e-12)
    changed = combiner(rule=RULES[name]).fit_predict(
        cv.assign(y=cv.y * (1 + 0.1 * (cv.ds >= 6)))
    )
    assert_array_equal(changed.skagg[cv.cutoff < 6], expected[cv.cutoff < 6])
    assert name.startswith(("Uniform", "Median")) or (changed.skagg != expected).any()
    if name not in NOT_CONVEX:
        history = model.history_
        assert history.weights.min(axis=None) >= 0
        assert_allclose(
            (history.weights * history.experts).sum(axis=1), history.forecast
        )


@pytest.mark.parametrize("name", sorted(set(RULES) - {"Auto", "convex"}))
@pytest.mark.parametrize("horizon", [1, 3])
def test_waiting_forecasts_equal_the_delay_of_an_aggregator(name, horizon):
    """Kept values and delayed copies are two ways to judge what was issued."""
    if horizon > 1 and ("kao" in name.lower() or name == "em"):
        horizon = 1  # only an aggregator knows its delay, and widens the risks by it
    (F, y), rounds = stream(40, asleep=0.2), np.arange(40)
    compiled = OnlineAggregator(rule=RULES[name]).fit(F, y)._fitted.model.compiled
    zeros, due = 0 * rounds, rounds + horizon
    keys = {"series": zeros, "time": due, "cutoff": rounds, "horizon": due - rounds}
    timing = {"round": rounds, "due": due, "due_round": due, "known_round": zeros}
    rows = Pending(**keys, **timing, F=F, y=y, forecast=y)
    state = RuleState.start(compiled.rule, compiled.setup)
    span = Span(rows.take(slice(0)), rows, 40, lambda rows: True)
    (chunk,) = span.chunks(100)
    issued = PartRun(state, Saved.blank(compiled), span).run(chunk, Rows(F, y), 0)
    expected = backtest(RULES[name], F, y, delay=horizon - 1)
    assert_allclose(issued.forecast, expected, rtol=1e-9)


def test_the_simple_rules_are_the_mean_and_the_median():
    for rule, expected in {
        "uniform": CV[MODELS].mean(axis=1),
        "median": CV[MODELS].median(axis=1),
    }.items():
        assert_allclose(combiner(rule=rule).fit_predict(CV).skagg, expected)
    first = combiner(
        rule="uniform", prior={"naive": 1, "good": 3, "biased": 0, "later": 1}
    )
    assert_allclose(first.fit_predict(CV).skagg, (CV.naive + 3 * CV.good) / 4)


def test_cannot_beat_what_is_possible_on_a_random_walk():
    cv = cv_frame(30, 80, 6).query(
        "unique_id.str[1:].astype('int') % 3 == 0", engine="python"
    )
    cv = cv.drop(columns=["good", "biased"]).assign(mean=50.0)
    ratio = rmse(
        ForecastCombiner().fit_predict(cv).skagg[cv.cutoff > 20], cv.y[cv.cutoff > 20]
    )
    assert 0.98 < ratio / rmse(cv.naive[cv.cutoff > 20], cv.y[cv.cutoff > 20]) < 1.05


def test_corrects_the_near_horizons_from_the_latest_error():
    rng, cv = np.random.default_rng(0), cv_frame(1, 600, 8)
    drift = np.zeros(700)
    for t in range(1, 700):
        drift[t] = 0.8 * drift[t - 1] + rng.normal()
    cv = cv[[*KEYS, "cutoff"]].assign(y=drift[cv.ds], a=0.1, b=-0.1)
    ratio = ForecastCombiner().fit(cv).summary(by="horizon", last=400).rmse.unstack()
    best = np.sqrt(1 - 0.64 ** np.arange(1, 9))
    missed = ratio.skagg / ratio["mean"] - best  # the best is the AR(1) forecast
    assert missed.between(-0.03, 0.12).all()


def test_rescaling_one_series_changes_no_other():
    one, columns = CV.unique_id == "s1", ["y", *MODELS]
    cv = CV.assign(**{c: CV[c].mask(one, 1e6 * CV[c] + 17) for c in columns})
    expected, forecast = (ForecastCombiner().fit_predict(f).skagg for f in (CV, cv))
    assert_allclose(forecast, expected.mask(one, 1e6 * expected + 17), rtol=1e-8)


def test_scale_says_which_series_count():
    cv = cv_frame(12, 6)
    large = cv.unique_id.isin(["s2", "s5"])  # only they prefer "biased"
    cv.loc[large, ["good", "biased"]] = cv.loc[large, ["biased", "good"]].to_numpy()

    def error(scale):
        frame = cv.assign(size=1.0) if scale == "size" else cv
        return rmse(
            ForecastCombiner(scale=scale).fit_predict(frame).skagg[large], cv.y[large]
        )

    assert error(None) == error("size") < error("auto")


@pytest.mark.parametrize(
    "loss",
    ["absolute_error", "absolute_percentage_error", Huber(), Pinball(0.9)],
    ids=str,
)
def test_other_losses(loss):
    cv = cv_frame(6, 40)
    forecast, late = combiner(loss=loss).fit_predict(cv).skagg, cv.cutoff > 20
    score = skagg.losses._resolve(loss)
    own, mean = (
        score(cv.y, f)[late].mean() for f in (forecast, cv[MODELS].mean(axis=1))
    )
    assert own < mean


def test_faults_and_y_range():
    cv = cv_frame(3, 40)
    dirty = cv.assign(y=cv.y.mask((cv.ds == 20) & (cv.unique_id == "s1"), 999999))
    dirty["good"] = cv.good.mask(cv.cutoff == 25, -9999)
    with pytest.warns(
        UserWarning, match=r"1 outcome.s., 9 forecast.s. of 'good'; in series"
    ):
        forecast = ForecastCombiner().fit_predict(dirty).skagg
    missing = ForecastCombiner().fit_predict(dirty.replace([999999, -9999], np.nan))
    assert_allclose(forecast, missing.skagg, rtol=1e-3)
    assert combiner(y_range=(0, 4000)).fit_predict(cv).skagg.max() == 4000


def test_a_correction_that_a_short_history_cannot_teach_warns_once():
    model, actuals = combiner(revisable=2, history=54).fit(CV), actuals_of(CV)
    before, future = model.issued_, CV[CV.cutoff == 11]
    expected = model.predict(future)
    actuals["y"] += actuals.ds == 9
    with pytest.warns(
        UserWarning, match="series 's0', time 9 was corrected.*revisable=2"
    ):
        model.observe(actuals)
    assert model.predict(future).equals(expected)
    assert model.issued_.skagg.equals(before.skagg)
    assert_allclose(model.issued_.y - before.y, before.ds == 9)
    state = pickle.dumps(model)
    model.observe(
        pd.concat(
            [actuals, actuals.assign(unique_id=actuals.unique_id + "x")[actuals.ds < 9]]
        )
    )
    assert pickle.dumps(model) == state


def test_outcomes_passed_before_any_forecast_wait_for_their_time():
    model = ForecastCombiner().observe(actuals_of(CV))
    issued = model.issue(CV.drop(columns="y"))
    assert issued.skagg.equals(ForecastCombiner().fit_predict(CV).skagg)


def test_forecasts_without_outcomes_do_not_pile_up():
    sizes = [
        len(pickle.dumps(combiner(history=0).fit(cv_frame(300, n).assign(y=np.nan))))
        for n in (50, 100)
    ]
    assert sizes[1] < 1.1 * sizes[0]


def test_predict_stores_nothing_and_order_does_not_matter():
    model, future = ForecastCombiner().fit(CV[CV.cutoff < 11]), CV[CV.cutoff == 11]
    state, expected = pickle.dumps(model), model.predict(future)
    assert pickle.dumps(model) == state
    backwards = model.issue(future.iloc[::-1, ::-1].drop(columns="cutoff"))
    assert_allclose(backwards.skagg[::-1], expected.skagg)


def test_a_cutoff_may_be_issued_in_parts_and_a_series_may_lag_behind():
    past, now = CV[CV.cutoff < 11], CV[CV.cutoff == 11]
    model, expected = ForecastCombiner().fit(past), ForecastCombiner().fit_predict(CV)
    parts = [model.issue(rows) for _, rows in now.groupby("unique_id")]
    assert_allclose(pd.concat(parts).skagg, expected.skagg[now.index])
    behind = CV.assign(lag=3 * (CV.unique_id == "s2"))
    model = ForecastCombiner()
    for month in range(3, 9):
        rows = CV[behind.cutoff + behind.lag == month]
        model.observe(actuals_of(CV[behind.ds + behind.lag <= month]))
        assert model.issue(rows).equals(model.issue(rows))
    assert len(model.issued_) == 6 * 9
    assert_refused(model, lambda: model.issue(CV[CV.cutoff == 4]), "has moved on")


def test_summary():
    model = ForecastCombiner()
    cv = model.fit_predict(CV).assign(median=CV[MODELS].median(axis=1))
    table = model.summary()
    assert list(table.index) == ["skagg", "mean", "median", "best so far", *MODELS]
    assert table.rmse["skagg"] == pytest.approx(rmse(cv.skagg, cv.y))
    assert table.bias["biased"] == pytest.approx((cv.biased - cv.y).mean())
    scales = actuals_of(CV).groupby("unique_id").y.agg(lambda y: y.diff().abs().mean())
    scaled = (cv["median"] - cv.y).abs() / cv.unique_id.map(scales)
    by_horizon = model.summary(by="horizon", last=4).scaled_mae.xs("median", level=1)
    assert_allclose(by_horizon, scaled[cv.cutoff > 7].groupby(cv.ds - cv.cutoff).mean())
    assert model.summary(by="unique_id").n_rows["s1", "good"] == 36
    assert_refused(model, lambda: model.summary(by="h"), "by must be among")


@pytest.mark.slow
def test_threads_and_dask_equal_serial(capsys):
    cv = ragged(3)
    expected = combiner(history=20).fit(cv)
    threads = combiner(history=20, n_jobs=2, verbose=True).fit(cv)
    assert "Combining" in capsys.readouterr().err
    assert threads.issued_.equals(expected.issued_)
    assert threads.history_.weights.equals(expected.history_.weights)
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1}
    with (
        distributed.Client(threads_per_worker=2, **local),
        joblib.parallel_config(backend="dask"),
    ):
        assert combiner(history=20, n_jobs=2).fit(cv).issued_.equals(expected.issued_)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 4, 11, 40])
@pytest.mark.parametrize(
    "options",
    [{"level": [80], "n_jobs": 2}, {"rule": "boa", "revisable": 3, "history": 30}],
)
def test_rounds_may_be_cut_into_chunks_and_played_side_by_side(
    size, options, monkeypatch
):
    cv = cv_frame(5)
    cv.loc[cv.cutoff < 4, "good"] = cv.loc[cv.ds == 6, "y"] = np.nan
    whole = combiner(**options | {"n_jobs": 1}).fit(cv[cv.cutoff < 11])
    expected = whole.issue(cv[cv.cutoff == 11])
    monkeypatch.setattr("skagg._schedule.arrivals.playback._CHUNK_ROWS", size)
    cut = combiner(**options).fit(cv[cv.cutoff < 11])
    assert cut.issue(cv[cv.cutoff == 11]).equals(expected)
    assert cut.issued_.equals(whole.issued_)


def test_a_failure_in_one_thread_ends_the_call(monkeypatch):
    def loss(y, forecast):
        if abs(y) > 1:
            raise KeyError("no such outcome")
        return (y - forecast) ** 2

    monkeypatch.setattr("skagg._schedule.arrivals.playback._CHUNK_ROWS", 4)
    model = combiner(loss=Custom(loss, lambda y, f: 2 * (f - y)), n_jobs=2)
    with pytest.raises(ValueError, match="custom loss"):
        model.fit(cv_frame())
    assert not hasattr(model, "issued_")
