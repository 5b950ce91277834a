"""Each series keeps to its own calendar, with or without `freq` and cutoffs."""

import warnings

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from frames import actuals_of, cv_frame, saved_and_loaded
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.tseries import offsets

from skagg import ForecastCombiner

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HOLIDAYS = ["2024-03-29", "2024-04-01", "2024-04-10", "2024-04-25", "2024-05-01"]
FREQS = {
    "days": "D",
    "weeks": "W-SAT",
    "30 days": "30D",
    "trading days": offsets.CustomBusinessDay(holidays=HOLIDAYS),
    "six-day weeks": offsets.CustomBusinessDay(weekmask="1111110"),
    "business hours": "bh",
    "half months": "SMS",
    "month starts": "MS",
    "month ends": "ME",
    "business month ends": "BME",
    "business month starts": "BMS",
    "retail quarters": offsets.FY5253Quarter(weekday=5, startingMonth=1),
    "4-4-5 months": None,
}
CV = cv_frame(2, 14, 3)


def times_of(kind, skip=0, zone=None):
    if FREQS[kind] is None:
        weeks = np.tile([4, 4, 5], 20).cumsum()
        return (pd.Timestamp("2023-12-30") + pd.to_timedelta(7 * weeks, "D"))[skip:]
    times = pd.date_range("2024-03-20", periods=60, freq=FREQS[kind])
    return times[skip:].tz_localize(zone)


def on(times, cv=CV):
    return cv.assign(ds=times[cv.ds], cutoff=times[cv.cutoff])


def loop(model, cv, with_cutoffs=True):
    """Every outcome is passed at once, so only `lag` keeps it from being used."""
    model, parts = model.observe(actuals_of(cv)), []
    for _, rows in cv.groupby("cutoff"):
        dropped = ["y"] if with_cutoffs else ["y", "cutoff"]
        parts.append(model.issue(rows.drop(columns=dropped)))
    return pd.concat(parts).loc[cv.index].skagg


@pytest.mark.parametrize("with_freq", [False, True])
@pytest.mark.parametrize("kind", FREQS)
@pytest.mark.slow
def test_a_calendar_gives_the_forecasts_of_step_numbers(kind, with_freq):
    expected = ForecastCombiner(lag=2).fit_predict(CV).skagg
    freq = FREQS[kind] if with_freq else None
    cv, model = on(times_of(kind)), ForecastCombiner(lag=2, freq=freq)
    past = CV.cutoff < 13
    assert_allclose(model.fit_predict(cv[past]).skagg, expected[past])
    model = saved_and_loaded(model)
    assert_allclose(
        model.issue(cv[~past].drop(columns="cutoff")).skagg, expected[~past]
    )
    assert_array_equal(model.history_.horizon, np.tile([1, 2, 3], 28))
    assert model.issued_.cutoff.max() == cv.cutoff.max()


@pytest.mark.parametrize("freq", [None, "D"])
@pytest.mark.parametrize("zone", ["Europe/Paris", tz.gettz("Europe/Paris")], ids=type)
def test_days_across_a_clock_change(zone, freq):
    expected = ForecastCombiner(lag=2).fit_predict(CV).skagg
    model = ForecastCombiner(lag=2, freq=freq)
    assert_allclose(loop(model, on(times_of("days", 3, zone)), False), expected)


@pytest.mark.parametrize("form", ["%Y%m", "%Y%m%d"])
def test_dates_written_as_integers(form):
    months = pd.date_range("2023-08", periods=30, freq="MS").strftime(form).astype(int)
    model = ForecastCombiner(lag=2)
    expected = ForecastCombiner(lag=2).fit_predict(CV).skagg
    assert_allclose(model.fit_predict(on(months)).skagg, expected)
    assert set(model.history_.horizon) == {1, 2, 3}


@pytest.mark.slow
@settings(max_examples=25)
@given(
    kinds=st.lists(st.sampled_from(list(FREQS)), min_size=1, max_size=3),
    skip=st.integers(0, 9),
    lag=st.integers(0, 3),
    horizon=st.integers(1, 4),
    revisable=st.integers(0, 2),
    with_freq=st.booleans(),
)
def test_mixed_calendars(kinds, skip, lag, horizon, revisable, with_freq):
    plain = [cv_frame(1, 10, horizon, seed=k) for k in range(len(kinds))]
    parts = [
        on(times_of(kind, skip + k), cv).assign(unique_id=f"s{k}", step=cv.cutoff)
        for k, (kind, cv) in enumerate(zip(kinds, plain))
    ]
    cv = pd.concat(parts, ignore_index=True)
    step, freq = (
        cv.pop("step"),
        FREQS[kinds[0]] if len(set(kinds)) == with_freq else None,
    )

    def model():
        return ForecastCombiner(rule="ewa", lag=lag, freq=freq, revisable=revisable)

    whole = model()
    expected = whole.fit_predict(cv).skagg
    assert_allclose(loop(model(), cv), expected, rtol=1e-12)
    assert_array_equal(
        whole.history_.horizon, np.resize(np.arange(horizon) + 1, len(cv))
    )
    if len(kinds) == 1 and (horizon > 2 or freq):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*the cutoff is a guess")
            assert_allclose(loop(model(), cv, False), expected, rtol=1e-12)

    # The first series' fifth outcome changes nothing before its own `lag` is over.
    times = times_of(kinds[0], skip)
    is_changed = (cv.unique_id == "s0") & (cv.ds == times[5])
    differs = model().fit_predict(cv.assign(y=cv.y + is_changed)).skagg != expected
    assert cv.cutoff[differs].min() >= times[5 + lag]
    assert step[differs & (cv.unique_id == "s0")].min() == 5 + lag


def test_chosen_horizons_keep_their_numbers():
    cv = cv_frame(2, 6, 7)
    cv = cv[(cv.ds - cv.cutoff).isin([2, 7])]
    for kind, freq in ("days", None), ("month ends", None), ("business hours", "bh"):
        model = ForecastCombiner(freq=freq).fit(on(times_of(kind), cv))
        assert_array_equal(model.history_.horizon, np.tile([2, 7], 12))


def test_in_doubt_an_outcome_is_late_and_freq_settles_it():
    sparse = CV[CV.cutoff % 6 == 0]
    expected = ForecastCombiner(lag=2).fit_predict(sparse).skagg
    with pytest.warns(UserWarning, match="later than lag=2.*`freq`"):
        doubtful = ForecastCombiner(lag=2).fit_predict(on(times_of("days"), sparse))
    assert (doubtful.skagg != expected).any()
    for kind, freq in ("days", "1d"), ("month starts", None), ("month starts", "1mo"):
        model = ForecastCombiner(lag=2, freq=freq)
        assert_allclose(model.fit_predict(on(times_of(kind), sparse)).skagg, expected)


@pytest.mark.parametrize(
    ("freq", "message"), [("often", "freq must"), (0, "positive"), (7, "frequency")]
)
def test_a_bad_freq(freq, message):
    with pytest.raises(ValueError, match=message):
        ForecastCombiner(freq=freq).fit(on(times_of("days")))


def test_times_that_are_not_on_freq_keep_their_own_step():
    with pytest.warns(UserWarning, match="not all on freq"):
        result = ForecastCombiner(lag=1, freq="M").fit_predict(
            on(times_of("month starts"))
        )
    assert_allclose(result.skagg, ForecastCombiner(lag=1).fit_predict(CV).skagg)


def test_one_issue_for_each_series_equals_the_backtest():
    cv = on(times_of("days"), CV[(CV.unique_id == "s1") | (CV.ds - CV.cutoff != 2)])
    model, parts = ForecastCombiner(lag=1).observe(actuals_of(cv)), []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*later than lag")
        expected = ForecastCombiner(lag=1).fit_predict(cv).skagg
        parts = [model.issue(rows) for _, rows in cv.groupby(["cutoff", "unique_id"])]
    assert_allclose(pd.concat(parts).skagg[cv.index], expected)


@pytest.mark.parametrize("kind", ["month starts", "days"])
def test_a_future_launch_or_a_monthly_series_delays_no_other(kind):
    times, model = times_of(kind), ForecastCombiner()
    cv, later = on(times), times_of("month ends")[24 if kind != "days" else 1 :][:3]
    other = pd.DataFrame({"unique_id": "new", "ds": later, "good": 1.0, "naive": 2.0})
    for cutoff, rows in cv.groupby("cutoff"):
        model.observe(actuals_of(cv[cv.ds <= cutoff]))
        frame = pd.concat([rows.drop(columns=["y", "cutoff"]), other])
        assert model.issue(frame).equals(model.issue(frame))
    issued = model.issued_.query("unique_id != 'new'")
    expected = ForecastCombiner().fit(cv).issued_
    assert_array_equal(issued.cutoff, expected.cutoff)
    assert_allclose(issued.skagg, expected.skagg)
