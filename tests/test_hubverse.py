"""A hub's files as teams write them, and its weekly job."""

import runpy

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import norm

from skagg.hubverse import from_frame, to_frame

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) * 0.05, 0.975, 0.99])  # with noise
WEEKS = pd.date_range("2025-01-04", periods=8, freq="7D")
TASKS = {"location": ["06", "US"], "target": ["wk inc flu hosp", "a=b; c"]}
TEAMS = ["b-early", "c-steady", "a-late"]


def product(**columns):
    index = pd.MultiIndex.from_product(list(columns.values()), names=list(columns))
    return index.to_frame(index=False)


def hub():
    rng = np.random.default_rng(0)
    truth = product(date=pd.date_range("2024-12-28", periods=12, freq="7D"), **TASKS)
    truth["observation"] = rng.poisson(100, len(truth))
    rows = product(model_id=TEAMS, reference_date=WEEKS, horizon=[0, 1], **TASKS)
    rows = rows[(rows.model_id != "a-late") | (rows.reference_date > WEEKS[2])]
    rows = rows[(rows.model_id != "b-early") | (rows.reference_date < WEEKS[5])]
    ahead = pd.to_timedelta(7 * rows.horizon, "D")
    rows = rows.assign(target_end_date=rows.reference_date + ahead)
    rows = rows.assign(output_type="quantile", value=rng.normal(100, 5, len(rows)))
    rows = rows.merge(pd.Series(LEVELS, name="output_type_id"), how="cross")
    spread = 9 * norm.ppf(rows.output_type_id)
    return rows.assign(value=(rows.value + spread).round(2)), truth


OUTPUT, TRUTH = hub()
FRAME = to_frame(OUTPUT, TRUTH)


def test_there_and_back():
    own = OUTPUT[OUTPUT.model_id == "c-steady"].round({"output_type_id": 6})
    back = from_frame(FRAME, "c-steady", alias="c-steady")
    for table in own, back:
        for name in "reference_date", "target_end_date":
            table[name] = table[name].astype(str)
    both = own.merge(back, on=[*own.columns.drop("value")])
    assert len(both) == len(own) == len(back) and both.value_x.equals(both.value_y)


def test_outcomes_are_those_of_the_series_and_date():
    row = FRAME[FRAME.unique_id == "location=06; target=wk inc flu hosp"].iloc[3]
    truth = TRUTH.set_index(["date", "location", "target"]).observation
    assert row.y == truth[row.ds, "06", "wk inc flu hosp"]
    assert FRAME.merge(to_frame(None, TRUTH)).y.equals(FRAME.y)


def test_a_folder_as_teams_write_it(tmp_path):
    for (team, week), rows in OUTPUT.groupby(["model_id", "reference_date"]):
        path = tmp_path / team / f"{week:%Y-%m-%d}-{team}"
        path.parent.mkdir(exist_ok=True)
        rows = rows.drop(columns="model_id")
        if team == "a-late":
            rows.astype({"output_type_id": str}).to_parquet(f"{path}.parquet")
        elif team == "b-early":
            rows = rows.replace({"location": {"06": "6"}}).rename(columns=str.upper)
            rows.to_csv(f"{path}.csv", sep=";", encoding="utf-8-sig")
        else:
            rows.iloc[::-1, ::-1].to_csv(f"{path}.csv", index=False, quoting=1)
    TRUTH.to_csv(tmp_path / "truth.txt", index=False)
    assert_frame_equal(to_frame(tmp_path, tmp_path / "truth.txt"), FRAME)


def test_the_latest_version_of_an_outcome_counts():
    first = TRUTH.assign(as_of="2025-03-01", observation=1)
    versions = pd.concat([TRUTH.assign(as_of="2025-04-01"), first])
    assert_frame_equal(to_frame(OUTPUT, versions), FRAME)


def test_other_output_types_are_passed_over():
    other = OUTPUT[:3].assign(output_type="pmf", output_type_id="increase")
    with pytest.warns(UserWarning, match="pmf"):
        assert_frame_equal(to_frame(pd.concat([other, OUTPUT]), TRUTH), FRAME)


def test_stray_text_does_not_split_a_series_silently():
    late = OUTPUT.model_id == "a-late"
    spaced = OUTPUT.target.mask(late, OUTPUT.target.str.replace(" ", "\xa0"))
    assert_frame_equal(to_frame(OUTPUT.assign(target=spaced), TRUTH), FRAME)
    with pytest.warns(UserWarning, match="'remark'.*'b-early' lacks it"):
        to_frame(OUTPUT.assign(remark=np.where(late, "checked", None)))


def test_missing_levels_and_horizons_below_zero():
    rows = OUTPUT[OUTPUT.output_type_id.round(2).isin([0.25, 0.75])]
    frame = to_frame(rows.drop(columns="target_end_date").eval("horizon = horizon - 1"))
    assert set((frame.ds - frame.cutoff).dt.days) == {-7, 0}
    assert_allclose(frame["c-steady"], frame.filter(like="c-steady-").mean(axis=1))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (OUTPUT.drop(columns="reference_date"), "reference_date"),
        (OUTPUT.assign(output_type_id=25), "not between 0 and 1"),
        (OUTPUT.assign(value="1,5"), "'b-early' holds '1,5'"),
        (pd.concat([OUTPUT, OUTPUT[:1].assign(value=0)]), "'b-early' has two values"),
    ],
)
def test_bad_tables_are_named(rows, message):
    with pytest.raises(ValueError, match=message):
        to_frame(rows)


def test_the_weekly_job_equals_the_backtest(tmp_path):
    job = runpy.run_path(str(ROOT / "examples/weekly_hub.py"))
    whole = from_frame(job["new_combiner"]().fit_predict(FRAME), "skagg")
    state, submission = tmp_path / "hub.skagg", tmp_path / "submission.csv"
    for week, rows in OUTPUT.groupby("reference_date"):
        job["main"](rows, TRUTH[TRUTH.date < week], state, submission)
        written = pd.read_csv(submission)
        expected = whole.value[whole.reference_date == week.date()]
        assert_allclose(written.value, expected, rtol=1e-9)
        assert (np.diff(written.value.to_numpy().reshape(-1, 23)) >= 0).all()
    assert set(written) == set(OUTPUT) - {"model_id"}
