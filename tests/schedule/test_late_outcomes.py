"""Outcomes that come late or are restated, long after their forecasts."""

import numpy as np
import pandas as pd
import pytest
from frames import actuals_of, cv_frame
from helpers import rmse, stream
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import SGDRegressor

from skagg import ForecastCombiner, OnlineAggregator

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:No expert is awake", "ignore:Wild"
)
X, Y = stream()


def test_a_revision_never_rewrites_what_was_issued():
    due = np.arange(90) + np.random.default_rng(0).integers(0, 9, 90)
    model, served = OnlineAggregator(revisable=12), []
    for t in range(90):
        served += list(model.partial_fit_predict(X[t : t + 1], [np.nan], time=t))
        for row in np.flatnonzero(due == t):
            model.partial_fit(X[row : row + 1], Y[row : row + 1], time=row)
    assert_array_equal(model.history_.forecast, served)
    known = due < 90
    expected = rmse(np.array(served)[known], Y[known])
    assert model.summary().rmse["aggregate"] == pytest.approx(expected)


def test_another_row_under_the_same_time_draws_a_warning():
    model = OnlineAggregator(revisable=3).partial_fit(X[:1], Y[:1], time=0)
    with pytest.warns(UserWarning, match="learnt with other rows"):
        model.partial_fit(X[1:2], Y[:1], time=0)


@pytest.mark.parametrize("trains", [False, True])
@pytest.mark.parametrize("change", ["add", "remove"])
def test_the_last_week_is_passed_again_after_a_change_of_experts(trains, change):
    table, y, day = (
        pd.DataFrame(X - 20, columns=list("abcd")),
        Y - 20,
        np.arange(90) // 3,
    )
    experts = [(k, SGDRegressor(eta0=0.01 * ord(k) / 99, shuffle=False)) for k in "ab"]
    later = table
    if not trains:
        later = (
            table.assign(e=table.a + 1) if change == "add" else table.drop(columns="b")
        )
    forecasts = []
    for first, again in (y, day >= 27), (np.where(day > 24, y + 1, y), day >= 22):
        model = OnlineAggregator(experts if trains else None, revisable=7)
        model.partial_fit(table[day < 27], first[day < 27], time=day[day < 27])
        if change == "add":
            model.add_expert("e", SGDRegressor(shuffle=False) if trains else None)
        else:
            model.remove_expert("b")
        model.partial_fit(later[again], y[again], time=day[again])
        forecasts.append(model.predict(later[:3]))
    assert_allclose(*forecasts, atol=0.2 if trains else 1e-9)


def live(cv, actuals_at, **options):
    model = ForecastCombiner(**options)
    for cutoff, rows in cv.groupby("cutoff"):
        model.observe(actuals_at(cutoff)).issue(rows.drop(columns="y"))
    return model


def test_a_restatement_reaches_as_far_as_the_history():
    cv = cv_frame(4, 21)
    past, last, actuals = cv[cv.cutoff < 20], cv[cv.cutoff == 20], actuals_of(cv)
    short = actuals.assign(y=actuals.y * np.where(actuals.ds > 10, 0.9, 1))
    wrong, right = (live(past, lambda t, a=a: a[a.ds <= t]) for a in (short, actuals))
    issued = wrong.issued_.skagg
    for model in wrong, right:
        model.observe(actuals[actuals.ds <= 20])
    assert_allclose(wrong.predict(last).skagg, right.predict(last).skagg)
    assert_array_equal(wrong.issued_.skagg, issued)


def test_outcomes_48_cutoffs_late_are_learnt_and_a_replay_waits_for_them():
    cv = cv_frame(2, 70, 1)
    cv[["naive", "biased"]] *= 1.05
    actuals = actuals_of(cv)
    model = live(cv, lambda t: actuals[actuals.ds <= t - 48])
    assert model.weights_.good.min() > 0.6
    for replayed in model.replay(), model.replay().replay():
        assert_array_equal(replayed.issued_.skagg[:98], model.issued_.skagg[:98])


def test_outcomes_that_never_reach_observe_draw_a_warning():
    model, cv = ForecastCombiner(), cv_frame()
    model.issue(cv[cv.cutoff == 0])
    with pytest.warns(UserWarning, match="Nothing is being learnt"):
        model.issue(cv[cv.cutoff == 1])
    model.observe(actuals_of(cv)).issue(cv[cv.cutoff == 2])


@pytest.mark.parametrize("start", ["2024-03-25", "2024-10-21"])
def test_a_lag_in_days_holds_across_a_clock_change(start):
    cv, days = cv_frame(), pd.date_range(start, periods=20, tz="Europe/Paris")
    cv = cv.assign(ds=days[cv.ds], cutoff=days[cv.cutoff])
    assert_array_equal(
        *(ForecastCombiner(lag=k).fit_predict(cv).skagg for k in (2, "2D"))
    )


def test_a_past_needs_a_history():
    cv = cv_frame()
    model = ForecastCombiner(history=0).fit(cv.drop(columns="good"))
    with pytest.raises(ValueError, match="history"):
        model.add_expert("good", past=cv)
