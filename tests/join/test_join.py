"""`join_forecasts` on tables in each library's shape, and the combiner's spellings."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from frames import actuals_of, cv_frame
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skagg import ForecastCombiner, OnlineAggregator, join_forecasts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DAYS = pd.bdate_range("2024-01-01", periods=30).as_unit("ns")
CV = cv_frame(2, 8, 3).assign(ds=lambda f: DAYS[f.ds], cutoff=lambda f: DAYS[f.cutoff])
KEYS = CV[["unique_id", "ds", "cutoff", "y"]]
LOW, HIGH = CV.good - 1, CV.good + 2
EXPECTED = KEYS.assign(m=CV.good, **{"m-lo-80": LOW, "m-hi-80": HIGH})
ACTUALS = pd.concat(
    [actuals_of(CV), pd.DataFrame({"unique_id": ["s0", "s1"], "ds": DAYS[0], "y": 1.0})]
)


def windows(table):
    return [rows for _, rows in table.groupby(CV.cutoff)]


def shapes():
    levels = {"0.1": LOW, "0.5": CV.good, "0.9": HIGH}
    gluon = pd.DataFrame({"mean": CV.good, **levels})
    gluon.index = pd.MultiIndex.from_arrays(
        [CV.unique_id, CV.ds], names=["item_id", "timestamp"]
    )
    chronos = pd.DataFrame({"shop": CV.unique_id, "day": CV.ds, "target_name": "y"})
    prophet = KEYS.assign(yhat=CV.good, yhat_lower=LOW, yhat_upper=HIGH)
    prophet["cutoff"] += pd.Timedelta("6h")
    folds = pd.DataFrame({"level": CV.unique_id, "fold": CV.cutoff.factorize()[0]})
    folds = folds.assign(pred=CV.good, **{f"q_{k}": v for k, v in levels.items()})
    return {
        "neuralforecast": KEYS.assign(
            **{"N-median": CV.good, "N-lo-80.0": LOW, "N-hi-80.0": HIGH}
        ),
        "polars": pl.from_pandas(EXPECTED),
        "autogluon": [gluon[(CV.cutoff == c).to_numpy()] for c in CV.cutoff.unique()],
        "chronos": windows(chronos.assign(predictions=CV.good, **levels)),
        "prophet": {
            k: t.drop(columns="unique_id") for k, t in prophet.groupby("unique_id")
        },
        "skforecast": folds.set_axis(CV.ds.to_numpy()),
    }


SHAPES = shapes()


@pytest.mark.parametrize("name", SHAPES)
def test_each_shape(name):
    frame = join_forecasts({"m": SHAPES[name]}, ACTUALS)
    assert_frame_equal(frame, EXPECTED, check_dtype=False)
    assert_frame_equal(join_forecasts([SHAPES[name]]).iloc[:, :3], frame.iloc[:, :3])


def test_names_and_partial_overlap():
    sources = [CV[CV.cutoff > DAYS[2]], {"A": SHAPES["autogluon"]}, SHAPES["chronos"]]
    frame = join_forecasts(sources)
    assert [c for c in frame if "-" not in c][4:] == [*CV.columns[4:], "A", "Chronos"]
    assert_allclose(frame.naive, CV.naive.where(CV.cutoff > DAYS[2]))


def test_prophets_plain_forecast_loses_its_past():
    table = pd.DataFrame({"ds": DAYS[:8], "trend": 0.0, "yhat": np.arange(8.0)})
    frame = join_forecasts([table], pd.Series(1.0, DAYS[:5]))
    assert list(frame.Prophet) == [5, 6, 7] and set(frame.cutoff) == {DAYS[4]}


def test_bounds_of_no_stated_level_are_left_out_with_a_word():
    table = SHAPES["skforecast"].rename(columns={"q_0.1": "lower_bound"})
    with pytest.warns(UserWarning, match="lower_bound"):
        assert "m-lo-80" not in join_forecasts({"m": table})


BAD = {
    r"backtests\[1\].*no column 'ds'": EXPECTED.rename(columns=str.upper),
    r"backtests\[1\].*missing in row 0": EXPECTED.assign(unique_id=None),
    r"backtests\[0\] and backtests\[1\] disagree.*'s0'": EXPECTED.assign(y=CV.y + 1),
    r"shares no row.*'s0'.*'xs0'": EXPECTED.assign(unique_id="x" + CV.unique_id),
    r"backtests\[1\] has a model 'naive'": CV,
    r"backtests\[1\] does not say from which cutoff": pd.concat(SHAPES["chronos"]),
    r"backtests\[1\].*does not name its 1 series": SHAPES["prophet"]["s0"],
    r"backtests\[1\].*return_data=True": pd.DataFrame({"len_train_window": [3]}),
    r"backtests\[1\].*holds the text": EXPECTED.assign(m="high"),
    r"backtests\[1\].*holds numbers": EXPECTED.assign(ds=1, cutoff=0),
    r"backtests\[1\].*got ndarray": np.ones(3),
    r"backtests\[1\].*collect": pl.from_pandas(EXPECTED).lazy(),
}


@pytest.mark.parametrize("message", BAD)
def test_errors_name_the_source(message):
    with pytest.raises((ValueError, TypeError), match=message):
        join_forecasts([CV, BAD[message]])


SPELLINGS = [
    ("m-median", "m-lo-80", "m-hi-80"),
    ("m", "m_ql0.1", "m_ql0.9"),
    ("m_q0.500", "m_q0.100", "m_q0.900"),
    ("predictions", "0.1", "0.9"),
    ("pred", "q_0.1", "q_0.9"),
]


@pytest.mark.parametrize("names", SPELLINGS, ids="|".join)
def test_the_combiner_reads_each_spelling(names):
    cv = EXPECTED.assign(other=CV.naive)
    expected = ForecastCombiner(level=[80]).fit_predict(cv).filter(like="skagg")
    cv = cv.rename(columns=dict(zip(SPELLINGS[0], names)) | {"m": names[0]})
    model = ForecastCombiner(level=[80])
    assert_allclose(model.fit_predict(cv).filter(like="skagg"), expected)
    assert model.expert_names_ == [names[0], "other"]
    assert_allclose(
        model.replay().issued_.filter(like="skagg"), model.issued_.filter(like="skagg")
    )


@pytest.mark.parametrize(
    "name", ["good-loc", "good_lower", "lower_bound", "0.1", "y_q0.100"]
)
def test_other_outputs_are_no_models(name):
    cv = CV.assign(**{name: CV.naive})
    with pytest.warns(UserWarning, match=f"'{name}'.*not taken as models"):
        assert name not in ForecastCombiner().fit(cv).expert_names_
    assert name in ForecastCombiner(models=[name]).fit(cv).expert_names_


def test_models_that_only_resemble_those_stay():
    cv = CV.rename(columns={"good": "auto-scale", "biased": "rolling-median"})
    assert (
        len(ForecastCombiner().fit(cv.assign(**{"naive-median": 1.0})).expert_names_)
        == 3
    )


def test_the_outcome_as_a_model_draws_a_warning():
    with pytest.warns(UserWarning, match="'y_y' is identical to the outcome"):
        ForecastCombiner().fit(CV.assign(y_y=CV.y.astype("float32").mask(CV.index < 4)))


def test_missing_values_keep_each_librarys_form():
    cv = CV.mask((CV.index == 9)[:, None] & CV.columns.isin(CV.columns[4:]))
    with pytest.warns(UserWarning, match="No expert"):
        result = ForecastCombiner().fit_predict(pl.from_pandas(cv))
    assert result["skagg"].null_count() == 1
    rows = [np.ma.array([1.0, 99.0], mask=[0, 1]), np.ma.array([1.0, 3.0])]
    assert list(OnlineAggregator(rule="uniform").fit_predict(rows, [1, 2])) == [1, 2]


def test_lazy_tables_are_told_what_to_do():
    dask = pytest.importorskip("dask.dataframe")
    for table, way in (
        (pl.from_pandas(CV).lazy(), "collect"),
        (dask.from_pandas(CV), "compute"),
    ):
        for model in ForecastCombiner(), OnlineAggregator():
            with pytest.raises(TypeError, match=way):
                model.fit(table, CV.y)


def dated(freq, periods=False):
    """The frame on another calendar, with its ids as numbers."""
    times = pd.date_range("2020-03-01", periods=30, freq=freq).as_unit("ns")
    times = times.to_period(periods) if periods else times
    numbers = EXPECTED.unique_id.map({"s0": 7, "s1": 101})
    at = {k: times[DAYS.get_indexer(EXPECTED[k])] for k in ("ds", "cutoff")}
    return EXPECTED.assign(unique_id=numbers, **at)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("freq", "period"),
    [
        ("MS", "M"),
        ("ME", "M"),
        ("QS-MAR", "Q"),
        ("QE-FEB", "Q"),
        ("W-WED", "W"),
        ("YS-JUL", "Y"),
    ],
)
def test_order_types_and_periods_never_change_the_frame(freq, period, seed):
    expected, other = dated(freq), dated(freq, period).drop(columns="y")
    other["unique_id"] = other.unique_id.astype([str, float, "category"][seed])
    actuals = actuals_of(expected).sample(frac=1, random_state=seed)
    frame = join_forecasts([other.sample(frac=1, random_state=seed)], actuals)
    frame = frame.sort_values(["unique_id", "cutoff", "ds"], ignore_index=True)
    assert_frame_equal(frame, expected, check_dtype=False)


def test_actuals_that_match_nothing_are_refused():
    forecasts, actuals = dated("MS").drop(columns="y"), actuals_of(dated("ME"))
    with pytest.raises(ValueError, match="No outcome matches.*04-01.*actuals.*04-30"):
        join_forecasts([forecasts], actuals)
    with pytest.raises(ValueError, match="series 7.*actuals have series 8"):
        join_forecasts([forecasts], actuals_of(dated("MS")).replace({7: 8, 101: 9}))


def test_a_combiner_matches_ids_of_another_type():
    cv = dated("MS").assign(n=CV.naive)
    actuals = actuals_of(cv).astype({"unique_id": str})
    expected, last = (
        ForecastCombiner().fit_predict(cv).skagg,
        cv.cutoff == cv.cutoff.max(),
    )
    early = ForecastCombiner().observe(actuals).issue(cv.drop(columns="y"))
    assert_allclose(early.skagg, expected)
    model = ForecastCombiner().fit(cv[~last].assign(y=np.nan)).observe(actuals)
    assert_allclose(model.issued_.y, cv[~last].sort_values("cutoff", kind="stable").y)


def test_weekly_periods_have_their_horizons():
    model = ForecastCombiner(freq="W").fit(dated("W-WED", "W").assign(n=CV.naive))
    assert list(model.summary(by="horizon").index.unique("horizon")) == [1, 2, 3]


def test_the_keys_may_have_other_names():
    names = {"unique_id": "shop", "ds": "day", "cutoff": "made", "y": "sales"}
    frame, actuals = (
        each.rename(columns=names).assign(item=1) for each in (EXPECTED, ACTUALS)
    )
    keys = {"time_col": "day", "cutoff_col": "made", "target_col": "sales"}
    found = join_forecasts(
        [frame.drop(columns="sales")], actuals, id_col=["shop", "item"], **keys
    )
    assert_frame_equal(found, frame, check_dtype=False, check_like=True)
    with pytest.raises(ValueError, match="id_col, time_col"):
        join_forecasts([frame.iloc[:, :5]])


def test_covariates_parameters_and_predictors_are_no_models():
    keys = {"unique_id": "item_id", "ds": "timestamp", "y": "target"}
    data = ACTUALS.rename(columns=keys).set_index(["item_id", "timestamp"])
    table = SHAPES["skforecast"].assign(loc=1.0, scale=2.0, lag_1=3.0)
    frame = join_forecasts({"m": table}, data.assign(price=1.0, kind="a"))
    assert_frame_equal(frame, EXPECTED, check_dtype=False)
