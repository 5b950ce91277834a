"""Input as people have it gives the clean result; bad input is refused, harmlessly."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_refused, backtest, stream
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler

import skagg
from skagg import OnlineAggregator
from skagg.experts import ColumnExpert
from skagg.losses import Huber, Pinball
from skagg.rules import EWA, FTRL, KAO, FixedShare, KalmanCorrected, Sparse

X, Y = (np.round(8 * a) / 8 for a in stream(24, 3, asleep=0.2))
FRAME = pd.DataFrame(X, columns=list("abc"))
ROUND = np.arange(24) // 2
DAYS = pd.date_range("2024-03-25", periods=12).repeat(2)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


TABLES = {
    "list": X.tolist(),
    "none": np.where(np.isnan(X), None, X).tolist(),
    "float32": X.astype("f4"),
    "big-endian": X.astype(">f8"),
    "fortran": np.asfortranarray(X),
    "strided": np.repeat(X, 2, axis=1)[:, ::2],
    "read-only": read_only(X),
    "masked": np.ma.masked_equal(np.nan_to_num(X, nan=-999), -999),
    "frame": FRAME.set_axis(list("zyx") * 8),
    "nullable": FRAME.astype("Float64"),
    "object": FRAME.astype("Float64").astype(object),
    "decimal": FRAME.assign(a=FRAME.a.map(Decimal)),
    "polars": pl.DataFrame(X, list("abc")).fill_nan(None),
}


@pytest.mark.parametrize("form", TABLES)
def test_forms_of_x(form):
    assert_array_equal(backtest("auto", TABLES[form], Y), backtest("auto", X, Y))


@pytest.mark.parametrize(
    "form",
    [list, read_only, pl.Series, lambda y: pd.Series(y, range(24, 0, -1), "Float32")],
)
def test_forms_of_y(form):
    assert_array_equal(backtest("mlpoly", FRAME, form(Y)), backtest("mlpoly", X, Y))


TIMES = {
    "floats": ROUND / 3,
    "nullable": pd.array(ROUND, "Int64"),
    "objects": ROUND.astype(object),
    "large": ROUND + 2**60,
    "index": DAYS,
    "days": DAYS.to_numpy().astype("M8[D]"),
    "ancient": np.datetime64("1500-01-01") + ROUND,
    "zoned": pd.Series(DAYS.tz_localize("Europe/Paris")),
    "offsets": [day.isoformat() for day in DAYS.tz_localize("Europe/Paris")],
    "strings": DAYS.strftime("%Y-%m-%d").tolist(),
    "categories": pd.Series(DAYS.strftime("%Y-%m-%d"), dtype="category"),
    "dates": DAYS.date,
    "periods": DAYS.to_period("D"),
    "durations": DAYS - DAYS[0],
    "polars": pl.Series(DAYS.to_numpy()).dt.replace_time_zone("Asia/Tokyo"),
    "polars dates": pl.Series(DAYS.date.tolist()),
    "polars strings": pl.Series(DAYS.strftime("%Y-%m-%d").tolist()),
}


@pytest.mark.parametrize("form", TIMES)
def test_forms_of_time(form):
    time, model = TIMES[form], OnlineAggregator(rule="mlpoly")
    parts = [
        model.partial_fit_predict(X[s], Y[s], time=time[s])
        for s in (slice(8), slice(8, 24))
    ]
    assert_array_equal(np.concatenate(parts), backtest("mlpoly", X, Y, time=ROUND))
    assert model.n_rounds_ == model.history_.forecast.index.nunique() == 12
    assert_refused(
        model, lambda: model.partial_fit(X[22:], Y[22:], time=time[22:]), "already"
    )


def test_history_keeps_the_zone_and_compares_instants():
    paris = DAYS.tz_localize("Europe/Paris")
    model = OnlineAggregator().fit(X[:12], Y[:12], time=paris[:12])
    model.partial_fit(X[12:], Y[12:], time=paris[12:].tz_convert("UTC"))
    pd.testing.assert_index_equal(model.history_.outcome.index, paris.rename("time"))


def with_value(table, column, value):
    table = table.astype({column: object} if isinstance(value, str) else {})
    table.loc[3, column] = value
    return table


BAD_CALLS = {
    "'b'.*'n/a' in row 3": {"X": with_value(FRAME, "b", "n/a")},
    "'a'.*text": {"X": FRAME.astype({"a": str})},
    "'c'.*dates": {"X": FRAME.assign(c=DAYS)},
    "'c' of X holds dates": {
        "X": pl.DataFrame({"a": Y, "b": Y, "c": DAYS.date.tolist()})
    },
    "'c' is infinite in row 3": {"X": with_value(FRAME, "c", np.inf)},
    "same order": {"X": FRAME[list("cba")]},
    "unseen at fit time:\n- z": {"X": FRAME.rename(columns={"a": "z"})},
    "missing:\n- c": {"X": FRAME[list("ab")]},
    "Reshape": {"X": Y},
    "0 sample": {"X": FRAME[:0], "y": []},
    "differ in length": {"X": [[1, 2, 3], [1, 2]]},
    "y is infinite in row 2": {"y": np.where(np.arange(24) == 2, np.inf, Y)},
    "y must have one value.*24": {"y": Y[1:]},
    "y holds the text": {"y": ["high"] * 24},
    "sample_weight.*row 0": {"sample_weight": -np.ones(24)},
    "awake must lie.*'a'": {"awake": np.full((24, 3), 2)},
    "awake must have shape": {"awake": np.ones((24, 2))},
    "time must have one value": {"time": DAYS[1:]},
    "time is beyond": {"time": np.full(24, 2**63, np.uint64)},
    "or DataFrame; got dict": {"X": dict(FRAME)},
    "'01/02/2025'.*ambiguous": {"time": ["01/02/2025"] * 24},
    "time is missing in row 23": {"time": [datetime.date(2025, 1, 1)] * 23 + [None]},
    "with a zone.*without": {"time": ["2025-01-01T00:00Z", "2025-01-02"] * 12},
    "numbers, but earlier calls gave dates": {"time": ROUND},
    "zone.*but earlier calls": {"time": DAYS.tz_localize("UTC")},
    "2024-03-25.*already learnt": {"time": DAYS},
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_calls(message):
    model = OnlineAggregator(delay=1).fit(FRAME, Y, time=DAYS)
    arguments = {"X": FRAME, "y": Y, **BAD_CALLS[message]}
    assert_refused(model, lambda: model.partial_fit(**arguments), message)


def test_a_failed_fit_keeps_the_old_model():
    model = OnlineAggregator().fit(X, Y)
    assert_refused(model, lambda: model.fit(X, Y * np.nan), "at least one outcome")
    assert_refused(model, lambda: model.fit(sparse.csr_array(X), Y), "Sparse")
    assert_refused(
        model, lambda: model.fit(FRAME.set_axis(list("aab"), axis=1), Y), "duplicate"
    )
    assert_refused(
        model, lambda: model.partial_fit([[1, 2, np.inf]], [1]), "'x2' is infinite"
    )
    assert_refused(model, lambda: model.predict([[1, 2]]), "2 features")


@pytest.mark.parametrize(
    ("name", "value", "match"),
    [
        ("rule", "best", "rule must be.*'mlpoly'"),
        ("rule", EWA, "rule must be"),
        ("rule", EWA(-1), "eta"),
        ("rule", EWA(window=0), "window"),
        ("rule", EWA(discount=2), "discount"),
        ("rule", EWA(gradient="no"), "gradient"),
        ("rule", FixedShare(alpha=1.5), "alpha"),
        ("rule", FTRL(bounds=(0, 0.2)), "bounds.*sum to 1"),
        ("rule", FTRL(bounds={"z": (0, 0.2)}), "bounds.*'z'"),
        ("rule", KAO("best"), "variant"),
        ("rule", Sparse("ridge", top_k=1), "convex"),
        ("rule", KalmanCorrected("mlpoly", "ml"), "method"),
        ("loss", "mse", "loss must be"),
        ("loss", Pinball(1), "quantile"),
        ("loss", Huber(0), "delta"),
        ("loss", "log_loss", "between 0 and 1; row 0"),
        ("prior", [1, 2], "prior.*3 experts"),
        ("prior", [1, -1, 1], "prior"),
        ("prior", {"a": 1, "b": 1}, "leaves out.*'c'"),
        ("prior", {"x": ["a", "z"], "y": ["b", "c"]}, "unknown.*'z'"),
        ("delay", -1, "delay"),
        ("delay", 1.5, "delay"),
        ("delay", 10**12, "memory"),
        ("update", "day", "update"),
        ("cv", "kfold", "cv"),
        ("refit_every", 0, "refit_every"),
        ("on_error", "ignore", "on_error"),
        ("revisable", True, "revisable"),
        ("history", -1, "history"),
        ("n_jobs", 0, "n_jobs"),
        ("estimators", [], "estimators"),
        ("estimators", [("a", "ridge")], "'a' must be a regressor"),
    ],
)
def test_bad_parameters(name, value, match):
    model = OnlineAggregator(**{name: value})
    assert_refused(model, lambda: model.fit(FRAME, Y), match)


def test_parameters_set_after_fit_are_not_ignored():
    model = OnlineAggregator(rule=EWA(0.1)).fit(X, Y)
    model.set_params(history=5, delay=0).partial_fit(X, Y)
    assert len(model.history_.forecast) == 5
    model.set_params(rule__eta=0.2)
    assert_refused(model, lambda: model.partial_fit(X, Y), "rule changed")
    assert model.set_params(rule__eta=0.1).partial_fit(X, Y).n_rounds_ == 26


def test_priors():
    expected = [0.25, 0.5, 0.25]
    for prior in [1, 2, 1], {"c": 1, "b": 2, "a": 1}, {"one": ["b"], "two": ["a", "c"]}:
        assert_allclose(
            OnlineAggregator(rule="uniform", prior=prior).fit(FRAME, Y).weights_,
            expected,
        )


def test_awake_zero_is_nan_and_a_frame_is_matched_by_name():
    forecast = backtest("auto", FRAME.fillna(1e9), Y, awake=FRAME.notna()[list("cab")])
    assert_array_equal(forecast, backtest("auto", X, Y))


def test_no_one_awake():
    model = OnlineAggregator()
    with pytest.warns(UserWarning, match="No expert is awake on 1 row"):
        forecast = model.fit_predict(
            np.insert(X, 5, np.nan, axis=0), np.insert(Y, 5, 1)
        )
    assert_array_equal(forecast, np.insert(backtest("auto", X, Y), 5, np.nan))


@pytest.mark.parametrize("scaler", [StandardScaler(), MinMaxScaler()], ids=str)
def test_scaled_forecasts_draw_a_warning(scaler):
    with pytest.warns(UserWarning, match="different scales"):
        make_pipeline(scaler, OnlineAggregator()).fit(*stream())


def test_later_changes_to_the_input_do_not_reach_the_model():
    table, y, model = X.copy(), Y.copy(), OnlineAggregator(revisable=3)
    model.fit_predict(table, y, time=ROUND)[:] = table[:] = y[0] = y[-3] = 0
    model.partial_fit(X[22:], Y[22:], time=11)
    assert_array_equal(model.history_.experts, X)
    assert_array_equal(model.history_.forecast, backtest("auto", X, Y, time=ROUND))


@pytest.mark.parametrize("name", ["y", "time", "sample_weight", "awake"])
def test_labels_in_another_order_draw_a_warning(name):
    table, column = pd.DataFrame(np.eye(4), list("wxyz")), pd.Series(1.0, list("wxyz"))
    arguments = {"y": column, name: (table if name == "awake" else column)[::-1]}
    with pytest.warns(UserWarning, match=f"{name} has the index of X in another order"):
        OnlineAggregator(rule="uniform").fit(table, **arguments)


@pytest.mark.parametrize(
    "awake",
    [
        pd.Series({"c": 0, "a": 1, "b": 1}),
        {"c": 0},
        {"b": [1], "c": [False]},
        pd.DataFrame({"c": [0]}),
    ],
)
def test_awake_by_name(awake):
    table = pd.DataFrame({"a": [1.0], "b": [3.0], "c": [50.0]})
    model = OnlineAggregator(rule="uniform")
    assert model.fit_predict(table, [2], awake=awake) == 2
    assert_refused(model, lambda: model.predict(table, awake={"d": 0}), "names ..d..")


def test_an_arrow_table_is_read_by_its_names(tmp_path):
    table = pytest.importorskip("pyarrow").table({"a": [1.0, 2.0], "b": [3, None]})
    model = OnlineAggregator(rule="uniform")
    assert model.fit_predict(table, [1, 2]).tolist() == [2, 2]
    assert_refused(model, lambda: model.predict(table.select(["b", "a"])), "same order")
    model = OnlineAggregator([("a", ColumnExpert("a"))], revisable=2)
    skagg.save(model.fit(table, [1, 2], time=[0, 1]), tmp_path / "model")
    again = skagg.load(tmp_path / "model").partial_fit(table, [1, 3], time=[0, 1])
    assert again.history_.outcome.tolist() == [1, 3]


def test_a_polars_frame_of_mixed_types_may_be_passed_again():
    days = pd.date_range("2024-01-01", periods=2).date.tolist()
    table = pl.DataFrame({"on": [True, False], "day": days, "f": [1, 2]})
    model = OnlineAggregator([("f", ColumnExpert("f"))], revisable=2, rule="uniform")
    model.fit(table, [1, 2], time=table["day"])
    table = table.with_columns(f=pl.Series([1.0, 2.5]))
    assert model.partial_fit_predict(table, [1, 3], time=days).tolist() == [1, 2.5]


@pytest.mark.parametrize(("by", "leaver"), [(2, "x0"), (-2, "x2"), (2, "x2")])
def test_a_key_given_by_place_stays_the_key_when_an_expert_leaves(by, leaver):
    table = np.array([[1.0, 2, 7, 3], [4, 5, 8, 6]])
    model = skagg.GroupedAggregator(by=by).fit(table, [2, 5]).remove_expert(leaver)
    model.partial_fit(np.delete(table, {"x0": 0, "x2": 3}[leaver], axis=1), [2, 5])
    assert model.series_ == [7, 8]


def test_percentages_and_several_outputs_are_refused():
    table = pd.DataFrame({"share": [0.2, 0.7], "percent": [20, 70]})
    with pytest.raises(ValueError, match="'percent' reaches 70"):
        OnlineAggregator(loss="log_loss").fit(table, [0, 1])
    with pytest.raises(ValueError, match="MultiOutputRegressor"):
        OnlineAggregator().fit(table, table)
