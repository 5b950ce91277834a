"""What happens to a combiner in a planner's year: slips, restatements, new models."""

import warnings

import numpy as np
import pandas as pd
import pytest
from frames import actuals_of, cv_frame, saved_and_loaded
from helpers import assert_refused
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import skagg
from skagg import ForecastCombiner
from skagg.rules import Auto

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MONTHS = pd.date_range("2022-01", periods=40, freq="MS")
CV = cv_frame(4, 14, 3).assign(
    ds=lambda cv: MONTHS[cv.ds], cutoff=lambda cv: MONTHS[cv.cutoff]
)
ACTUALS = actuals_of(CV)


def forecasts(month):
    return CV[CV.cutoff == MONTHS[month]].drop(columns=["y", "cutoff"])


def known(month):
    return ACTUALS[ACTUALS.ds <= MONTHS[month]]


def run(model, months, actuals=known, change=lambda rows: rows):
    for month in months:
        model.observe(actuals(month)).issue(change(forecasts(month)))
    return model


def assert_same_future(model, expected, start, change=lambda rows: rows):
    months = range(start, 14)
    got = run(saved_and_loaded(model), months, change=change).issued_
    late = got.cutoff >= MONTHS[start]
    assert_allclose(got.skagg[late], run(expected, months).issued_.skagg[late], 1e-10)


MISMATCHES = {
    "month ends": lambda rows: rows.assign(ds=rows.ds + pd.offsets.MonthEnd(0)),
    "a day early": lambda rows: rows.assign(ds=rows.ds - pd.Timedelta(days=1)),
    "a prefix": lambda rows: rows.assign(unique_id="SKU-" + rows.unique_id),
}


@pytest.mark.parametrize("start", [1, 8])
@pytest.mark.parametrize("name", MISMATCHES)
def test_actuals_that_do_not_match_draw_a_warning_at_once(name, start):
    model = run(ForecastCombiner(), range(start))
    with pytest.warns(UserWarning, match="forecast of series 's0'.*actual of.*s0'"):
        run(model, [start], lambda month: MISMATCHES[name](known(month)))
    assert (model.health().status == "unscored").all() == (start == 1)


def test_late_actuals_and_those_never_forecast_are_quiet():
    def late(month):
        others = known(month).query("unique_id == 's0'").assign(unique_id="other")
        return pd.concat([known(max(month - 2, 0)), others])

    assert run(ForecastCombiner(), range(14), late).issued_.y.notna().sum() == 4 * 30


def test_a_restatement_counts_by_default():
    def provisional(month):
        rows = known(month)
        return rows.assign(y=rows.y.mask(rows.ds == MONTHS[month], 0.9 * rows.y))

    clean = run(ForecastCombiner(), range(9))
    assert_same_future(run(ForecastCombiner(), range(9), provisional), clean, 9)


@pytest.mark.parametrize("days", [9, 3000])
@pytest.mark.parametrize("lag", [0, 1])
def test_forget_leaves_no_trace(lag, days):
    model, clean = (run(ForecastCombiner(lag=lag), range(8)) for _ in range(2))
    slip = forecasts(8).rename(columns={"good": "god"}).replace("s1", "typo")
    slip = slip.assign(ds=slip.ds + pd.Timedelta(days=days))
    cutoff = MONTHS[8] + pd.Timedelta(days=days)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*mistyped")
        model.observe(ACTUALS).issue(slip, cutoff)
    model.forget(cutoff), clean.observe(ACTUALS)
    assert_frame_equal(model.issued_, clean.issued_)
    assert_frame_equal(model.health(), clean.health())
    assert_frame_equal(model.weights_, clean.weights_)
    # Even the oldest outcome that could be revised before the slip still can.
    restated = known(7).assign(y=lambda rows: rows.y + (rows.ds == MONTHS[6 - lag]))
    issued = (each.observe(restated).predict(forecasts(8)) for each in (model, clean))
    assert_frame_equal(*issued)
    assert_same_future(model, clean, 8)


@pytest.mark.parametrize("series", [["s1"], ["s0", "s1", "s2", "s3"]])
def test_a_mistyped_year_draws_a_warning_and_can_be_taken_back(series):
    model, clean = (run(ForecastCombiner(), range(8)) for _ in range(2))
    rows = forecasts(8)
    mistyped = rows.ds.mask(
        rows.unique_id.isin(series), rows.ds + pd.DateOffset(years=9)
    )
    with pytest.warns(UserWarning, match="mistyped.*`forget`"):
        model.observe(known(8)).issue(rows.assign(ds=mistyped))
    assert_same_future(model.forget(model.issued_.cutoff.max()), clean, 8)
    assert_refused(model, lambda: model.forget(MONTHS[2]), "these can")


def test_a_retracted_outcome_was_never_passed():
    is_out = (ACTUALS.unique_id == "s1") & (ACTUALS.ds == MONTHS[7])
    model = run(ForecastCombiner(), range(9)).retract(ACTUALS[is_out])
    clean = run(
        ForecastCombiner(), range(9), lambda m: known(m)[~is_out[known(m).index]]
    )
    assert_frame_equal(model.predict(forecasts(9)), clean.predict(forecasts(9)))
    assert model.issued_.y.isna().equals(clean.issued_.y.isna())
    clean = run(
        ForecastCombiner(), range(9), lambda m: known(m).query("ds > @MONTHS[2]")
    )
    model = run(ForecastCombiner(), range(9)).retract(known(2))
    assert_frame_equal(model.predict(forecasts(9)), clean.predict(forecasts(9)))
    with pytest.warns(UserWarning, match="nothing to retract"):
        model.retract(known(8).assign(unique_id="other"))


def test_a_renamed_model_keeps_what_it_learnt_and_its_settings():
    def start():
        rule = Auto(bounds={"good": (0, 0.3)}, trusted=["good"])
        prior = {"good": 3, "naive": 1, "biased": 1}
        options = {"rule": rule, "prior": prior, "models": list(prior), "level": [80]}
        return run(ForecastCombiner(**options), range(8))

    def change(rows):
        return rows.rename(columns={"good": "v2"})

    model = start().rename_expert("good", "v2")
    assert model.expert_names_ == model.models == list(model.prior)
    assert_same_future(model, start(), 8, change)
    assert_same_future(model.replay(), start(), 8, change)
    assert_refused(model, lambda: model.rename_expert("v2", "naive"), "already has")
    assert_refused(model, lambda: model.rename_expert("good", "v3"), "not among")


def test_an_old_name_may_be_used_again():
    model = run(ForecastCombiner(), range(8)).rename_expert("good", "v2")
    other = run(ForecastCombiner(), range(8))
    got = model.issue(
        forecasts(8).assign(v2=lambda r: r.good, good=lambda r: r.naive + 1)
    )
    expected = other.issue(forecasts(8).assign(new=lambda r: r.naive + 1))
    assert_allclose(got.skagg, expected.skagg)


@pytest.mark.parametrize("listed", [False, True])
def test_a_backfilled_model_was_there_all_along(listed):
    options = {"level": [80], "models": ["naive", "biased"] if listed else None}
    past = CV[CV.cutoff < MONTHS[8]].assign(**{"good-lo-80": CV.good - 1})
    model = ForecastCombiner(**options).fit(past.drop(columns=["good", "good-lo-80"]))
    issued = model.issued_.skagg
    model.add_expert("good", past=past.drop(columns=["y", "naive"]).sample(frac=1))
    assert model.issued_.skagg.equals(issued)
    assert_same_future(model, ForecastCombiner(level=[80]).fit(past), 8)
    wrong = past.assign(unique_id="x" + past.unique_id, new=1.0)
    assert_refused(model, lambda: model.add_expert("new", wrong), "shares no row")


def test_a_removed_model_is_ignored():
    model, other = (run(ForecastCombiner(), range(8)) for _ in range(2))
    expected = other.predict(forecasts(8).drop(columns="good")).skagg
    assert_allclose(model.remove_expert("good").issue(forecasts(8)).skagg, expected)
    assert (
        list(model.health().index)
        == model.replay().expert_names_
        == ["naive", "biased"]
    )


def test_a_prior_need_not_name_a_backfilled_model():
    past, prior = CV[CV.cutoff < MONTHS[8]], {"naive": 3, "biased": 1}
    model = ForecastCombiner(prior=prior).fit(past.drop(columns="good"))
    assert len(model.add_expert("good", past).importance()) == 3
    assert_same_future(model, ForecastCombiner(prior=prior | {"good": 2}).fit(past), 8)


def test_the_memory_limit_counts_all_parts_together(monkeypatch):
    parts = ForecastCombiner().fit(CV)._fitted.progress.checkpoint.learnt.model.parts
    size = sum(p.values[0].nbytes * (3000 if p.by == "series" else 1) for p in parts)
    monkeypatch.setenv("SKAGG_MAX_MEMORY_GIB", str(0.9 * size / 2**30))
    model = ForecastCombiner()
    message = f"3,000 series would need {size / 2**20:.1f} MiB"
    assert_refused(model, lambda: model.fit(cv_frame(3000, 1, 1)), message)


def test_the_default_history_scores_every_horizon(monkeypatch, tmp_path):
    monkeypatch.setattr("skagg._schedule.arrivals.history._FEWEST_ROWS", 20)
    model = run(ForecastCombiner(), range(14))
    assert model.issued_.groupby("cutoff").size().tolist() == [12] * 11
    assert model.issued_.skagg.equals(ForecastCombiner().fit(CV).issued_.skagg)
    assert model.summary(by="horizon", last=9).mae.notna().all()
    monkeypatch.setattr("skagg._schedule.arrivals.history._SHARE_OF_MEMORY", 1e-6)
    skagg.save(small := run(ForecastCombiner(), range(14)), tmp_path / "model")
    with pytest.warns(UserWarning, match="only the last 24 of 168 rows, from 2 of 14"):
        small.health()


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"models": ["naive", "god"]}, {}, "'god'.*spelling"),
        ({"level": [0.8]}, {}, "in percent"),
        ({}, {"s0": "north", "s1": " north "}, "case or spaces"),
        ({}, {"s0": "north", "s1": "North"}, "case or spaces"),
    ],
)
def test_slips_in_a_first_frame(options, change, message):
    with pytest.warns(UserWarning, match=message):
        ForecastCombiner(**options).fit(CV.replace(change))


def test_codes_that_differ_in_case_are_quiet_and_a_fold_is_no_time():
    model = ForecastCombiner().fit(CV.replace({"s0": "S1"}))
    folds = CV.assign(fold=np.arange(len(CV)) % 3).drop(columns="cutoff")
    model.set_params(cutoff_col="fold")
    assert_refused(model, lambda: model.fit(folds), "fold's number is no time")
