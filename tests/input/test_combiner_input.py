"""A combiner's frames and times as people have them, and its refusals."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from frames import actuals_of, combiner, cv_frame
from helpers import assert_refused
from numpy.testing import assert_allclose, assert_array_equal

from skagg import ForecastCombiner, GroupedAggregator, OnlineAggregator, load, save

CV = cv_frame(2, 14, 6)
TIMES = {
    "tens": pd.Index(range(0, 300, 10)),
    "month starts": pd.date_range("2023-11", periods=30, freq="MS"),
    "month ends": pd.date_range("2023-11", periods=30, freq="ME"),
    "quarters": pd.date_range("2020", periods=30, freq="QS"),
    "years": pd.date_range("1990", periods=30, freq="YS"),
    "weeks": pd.date_range("2024-01-06", periods=30, freq="W-SAT"),
    "four weeks": pd.date_range("2024-01-06", periods=30, freq="28D"),
    "days": pd.date_range("2024-01-01", periods=30),
    "business days": pd.bdate_range("2024-01-01", periods=30),
    "zoned days": pd.date_range("2024-03-25", periods=30, tz="Europe/Paris"),
    "zoned hours": pd.date_range(
        "2024-10-26 20:00", periods=30, freq="h", tz="Europe/Paris"
    ),
    "minutes": pd.date_range("2024-01-01", periods=30, freq="15min"),
    "periods": pd.period_range("2024-01", periods=30, freq="M"),
    "strings": pd.date_range("2024-01-01", periods=30).strftime("%Y-%m-%d"),
    "dates": pd.Index(pd.date_range("2024-01-01", periods=30).date),
}


def dated(form, cv=CV):
    return cv.assign(ds=TIMES[form][cv.ds], cutoff=TIMES[form][cv.cutoff])


@pytest.mark.parametrize("lag", [0, 2])
@pytest.mark.parametrize("form", TIMES)
@pytest.mark.slow
def test_horizons_and_lags_are_in_the_datas_own_steps(form, lag):
    cv, past, model = dated(form), CV.cutoff < 13, combiner(lag)
    expected = combiner(lag).fit_predict(CV).skagg
    assert_allclose(model.fit_predict(cv[past]).skagg, expected[past])
    assert list(model.summary(by="horizon").index.unique(0)) == [1, 2, 3, 4, 5, 6]
    issued = model.issue(cv[~past].drop(columns="cutoff"))
    assert_allclose(issued.skagg, expected[~past])
    assert model.issued_.cutoff.iloc[-1] == combiner().fit(cv).issued_.cutoff.iloc[-1]


@pytest.mark.parametrize(
    "lag", ["14D", pd.Timedelta(days=8), datetime.timedelta(14)], ids=str
)
def test_a_lag_as_a_duration(lag, tmp_path):
    expected = combiner(2).fit_predict(CV).skagg
    save(ForecastCombiner(lag=lag).fit(dated("weeks")), tmp_path / "model")
    assert_allclose(
        load(tmp_path / "model").fit_predict(dated("weeks")).skagg, expected
    )


def test_one_horizon_with_a_lag_in_steps():
    rows = CV[CV.ds - CV.cutoff == 1]
    expected = combiner(1).fit_predict(rows).skagg
    assert_allclose(combiner(1).fit_predict(dated("month ends", rows)).skagg, expected)


@pytest.mark.parametrize("form", ["tens", "days", "dates", "zoned hours"])
def test_polars(form):
    cv, model = dated(form), ForecastCombiner()
    frame = pl.from_pandas(cv).with_columns(pl.col("unique_id").cast(pl.Categorical))
    result = model.fit_predict(frame)
    assert isinstance(result, pl.DataFrame) and result.drop("skagg").equals(frame)
    assert_allclose(result["skagg"], ForecastCombiner().fit_predict(CV).skagg)
    assert len(model.observe(frame).observe(cv).issued_) == len(cv)


def test_the_frame_comes_back_as_it_came():
    expected = ForecastCombiner().fit_predict(CV)
    cv = CV.assign(**{"good-lo-80": 0.0}).set_axis(["a", "b"] * 84)[::-1]
    result = ForecastCombiner(alias="mix").fit_predict(cv)
    pd.testing.assert_frame_equal(result.drop(columns="mix"), cv)
    assert_array_equal(result.mix[::-1], expected.skagg)
    assert ForecastCombiner().fit_predict(expected).equals(expected)
    in_index = ForecastCombiner().fit_predict(CV.set_index("unique_id"))
    assert_array_equal(in_index.skagg, expected.skagg)


def test_other_keys_and_chosen_models():
    expected, one = ForecastCombiner().fit_predict(CV).skagg, CV[CV.unique_id == "s0"]
    cv = CV.rename(columns={"ds": "t", "cutoff": "c", "y": "sales"}).assign(
        shop=1, note=""
    )
    model = ForecastCombiner(
        id_col=["shop", "unique_id"],
        time_col="t",
        cutoff_col="c",
        target_col="sales",
        models=["good", "naive", "biased", "absent"],
    )
    with pytest.warns(UserWarning, match="'absent'"):
        assert_array_equal(model.fit_predict(cv).skagg, expected)
    assert list(model.issued_)[:5] == ["shop", "unique_id", "t", "c", "sales"]
    alone = ForecastCombiner(id_col=None).fit_predict(one.drop(columns="unique_id"))
    assert_array_equal(alone.skagg, ForecastCombiner().fit_predict(one).skagg)


NOW = CV[CV.cutoff == 13].reset_index(drop=True)
BAD_FRAMES = {
    "Rows 1 and 12 both forecast series 's0', time 15": pd.concat([NOW, NOW[1:2]]),
    "Row 0 forecasts series 's0', time 14.*lag=0": NOW.assign(cutoff=14),
    "no column 'ds'": NOW.drop(columns="ds"),
    "'unique_id' is missing in row 2": NOW.assign(
        unique_id=NOW.unique_id.mask(NOW.index == 2)
    ),
    "'ds' is missing in row 3": NOW.assign(ds=NOW.ds.mask(NOW.index == 3)),
    "'ds' must hold dates, periods or integers": NOW.assign(ds=NOW.ds + 0.5),
    "'ds' holds dates, but earlier": dated("days", NOW),
    "'good' is infinite in row 4": NOW.assign(
        good=NOW.good.mask(NOW.index == 4, np.inf)
    ),
    "'note' holds the text.*`models`": NOW.assign(note="high"),
    "no model's column": NOW[["unique_id", "ds"]],
    "no rows": NOW[:0],
    "must be a pandas or polars DataFrame": NOW.to_numpy(),
    "duplicate column": pd.concat([NOW, NOW.good], axis=1),
    "Row 0.*cutoff 3.*moved on": CV[CV.cutoff == 3],
}


@pytest.mark.parametrize("message", BAD_FRAMES)
def test_bad_frames(message):
    model = ForecastCombiner().fit(CV[CV.cutoff < 13])
    assert_refused(model, lambda: model.issue(BAD_FRAMES[message]), message)


def test_bad_outcomes_and_calls():
    model, actuals = ForecastCombiner().fit(CV), actuals_of(CV)
    twice = pd.concat([actuals, actuals[:1].assign(y=0.0)])
    calls = {
        "Rows 0 and 38 give two outcomes for series 's0', time 1": lambda: (
            model.observe(twice)
        ),
        "'y' is infinite": lambda: model.observe(actuals.assign(y=np.inf)),
        "no column 'y'": lambda: model.observe(actuals.drop(columns="y")),
        "no column 'cutoff'": lambda: model.fit(CV.drop(columns="cutoff")),
        "cutoff differs": lambda: model.issue(NOW, cutoff=12),
    }
    for message, call in calls.items():
        assert_refused(model, call, message)
    assert_refused(model.set_params(lag=1), lambda: model.issue(NOW), "lag changed")
    with pytest.raises(ValueError, match="step is not known"):
        ForecastCombiner().issue(dated("days", NOW[::6]).drop(columns="cutoff"))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"lag": -1}, "lag must be"),
        ({"lag": "soon"}, "lag must be"),
        ({"lag": "7D"}, "lag=.*number of steps"),
        ({"scale": "size"}, "no column 'size'"),
        ({"models": "good"}, "models must be"),
    ],
)
def test_bad_parameters(params, message):
    model = ForecastCombiner().set_params(**params)
    assert_refused(model, lambda: model.fit(CV), message)


def test_suspect_columns_and_labels_draw_warnings():
    for name in "h", "months_ahead":
        with pytest.warns(UserWarning, match=f"'{name}'.*forecast"):
            ForecastCombiner().fit(CV.assign(**{name: CV.ds - CV.cutoff}))
    with pytest.warns(UserWarning, match="'S0 '.*'s0'"):
        ForecastCombiner().fit(CV).predict(NOW.replace("s0", "S0 "))


@pytest.mark.parametrize("time", ["ds", "cutoff"])
def test_the_aggregators_warn_of_several_horizons(time):
    columns = CV[["unique_id", "naive", "good"]]
    with pytest.warns(UserWarning, match="Use ForecastCombiner"):
        GroupedAggregator(by="unique_id").fit(columns, CV.y, time=CV[time])
    with pytest.warns(UserWarning, match="Use ForecastCombiner"):
        OnlineAggregator().fit(columns.drop(columns="unique_id"), CV.y, time=CV[time])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mean", [0.3, 5, 300])
@pytest.mark.parametrize("per_round", [3, 48])
def test_counts_that_repeat_by_chance_draw_no_warning(mean, per_round):
    y = np.random.default_rng(0).poisson(mean, 2000) * 1.0
    X = np.column_stack([y + 1, y - 1])
    assert OnlineAggregator(rule="uniform").fit(X, y, time=np.arange(2000) // per_round)


@pytest.mark.parametrize("name", ["h", "cutoff", "good-lo-80"])
def test_the_aggregators_warn_of_columns_that_are_no_forecasts(name):
    with pytest.warns(UserWarning, match=f"'{name}' of X"):
        OnlineAggregator(rule="uniform").fit(CV[["good"]].assign(**{name: 1}), CV.y)
