"""A hub's files as teams write them, and its weekly job."""

import json
import runpy

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import norm

from skagg import ForecastCombiner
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
    with pytest.warns(UserWarning, match="taken as weeks"):
        frame = to_frame(
            rows.drop(columns="target_end_date").eval("horizon = horizon - 1")
        )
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


@pytest.mark.slow
def test_the_weekly_job_equals_the_backtest(tmp_path):
    job = runpy.run_path(str(ROOT / "examples/weekly_hub.py"))
    whole = from_frame(job["new_combiner"](FRAME).fit_predict(FRAME), "skagg")
    state, submission = tmp_path / "hub.skagg", tmp_path / "submission.csv"
    for week, rows in OUTPUT.groupby("reference_date"):
        job["main"](rows, TRUTH[TRUTH.date < week], state, submission)
        written = pd.read_csv(submission)
        expected = whole.value[whole.reference_date == week.date()]
        assert_allclose(written.value, expected, rtol=1e-9)
        assert (np.diff(written.value.to_numpy().reshape(-1, 23)) >= 0).all()
    assert set(written) == set(OUTPUT) - {"model_id"}


def write_hub(root, unit):
    """A hub with no target date, whose origin is midweek. Returns its rows."""
    origins = ["2025-01-08", "2025-02-08", "2025-03-08"]
    tasks = {"origin_date": origins, "horizon": [1, 2], "location": ["NA", "1", "2000"]}
    kind = {
        "output_type_id": {"required": [0.1, 0.5, 0.9]},
        "value": {"type": "integer"},
    }
    task = {
        "task_ids": {name: {"optional": values} for name, values in tasks.items()},
        "output_type": {"quantile": kind},
        "target_metadata": [{"target_keys": None, "time_unit": unit}],
    }
    config = {
        "round_id_from_variable": True,
        "round_id": "origin_date",
        "model_tasks": [task],
    }
    rows = product(**tasks, output_type=["quantile"], output_type_id=[0.1, 0.5, 0.9])
    for folder in "hub-config", "target-data", "model-output/a-b", "model-output/c-d":
        (root / folder).mkdir(parents=True)
    (root / "hub-config/tasks.json").write_text(json.dumps({"rounds": [config]}))
    for k, team in enumerate(["a-b", "c-d"]):
        own = rows.assign(value=10 * rows.output_type_id + k, remark=rows.index)
        own.to_csv(root / f"model-output/{team}/round-1-{team}.CSV", index=False)
    truth = product(
        time_idx=pd.date_range("2025", periods=150), location=tasks["location"]
    )
    truth.assign(value=truth.index).to_csv(root / "target-data/counts.csv", index=False)
    return rows


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("unit", "first"), [("day", "01-09"), ("week", "01-15"), ("month", "02-08")]
)
def test_from_a_hubs_root_to_its_own_keys(unit, first, tmp_path):
    rows, frame = write_hub(tmp_path, unit), to_frame(tmp_path)
    assert frame.ds.min() == pd.Timestamp(f"2025-{first}") and frame.y.notna().all()
    issued = ForecastCombiner(rule="uniform", level=frame.attrs["level"]).fit_predict(
        frame
    )
    back = from_frame(issued, "mix").astype({"origin_date": str})
    assert set(back) == {*rows, "model_id", "value"} and back.value.dtype.kind == "i"
    assert len(back.merge(rows)) == len(rows) == len(back)
    with pytest.warns(UserWarning, match="requires"):
        from_frame(issued.drop(columns="skagg-lo-80"), "mix")
    (tmp_path / "model-output/a-b/notes.csv").write_text("a,b\n1,2")
    with pytest.raises(ValueError, match="whose.*notes.csv"):
        to_frame(tmp_path)


def test_midweek_origins_come_back_as_they_went_in():
    rows = OUTPUT[OUTPUT.model_id == "c-steady"].rename(
        columns={"reference_date": "origin_date"}
    )
    rows = rows.assign(
        origin_date=rows.origin_date + pd.Timedelta("3D"), horizon=rows.horizon + 1
    )
    back = from_frame(to_frame(rows), "x", alias="c-steady")
    assert set(back.horizon) == {1, 2} and set(back.origin_date) == set(
        rows.origin_date.dt.date
    )


FLU = (
    OUTPUT[OUTPUT.target == TASKS["target"][0]],
    TRUTH[TRUTH.target == TASKS["target"][0]],
)
TARGET_DATA = {
    "no target": FLU[1].drop(columns="target"),
    "further columns": FLU[1].assign(source="NHSN", week=FLU[1].date.dt.day),
    "lower case": FLU[1].assign(location=FLU[1].location.str.lower()),
    "some versions": FLU[1].assign(
        as_of=np.where(FLU[1].index % 3, "2025-05-01", None)
    ),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", TARGET_DATA)
@pytest.mark.slow
def test_target_data_are_matched_in_the_backtest_and_the_loop(name):
    expected, truth = to_frame(*FLU), TARGET_DATA[name]
    assert_frame_equal(to_frame(FLU[0], truth), expected)
    model = ForecastCombiner(rule="uniform", lag="7D")
    for week, rows in FLU[0].groupby("reference_date"):
        model.observe(to_frame(None, truth[truth.date <= week])).issue(to_frame(rows))
    assert_allclose(model.issued_.y, expected.y.where(expected.ds <= week))


@pytest.mark.parametrize("by", ["target", "date"])
def test_partitioned_target_data_beside_oracle_output(by, tmp_path):
    table = TRUTH.assign(date=TRUTH.date.dt.strftime("%F"))
    table.to_parquet(tmp_path / "time-series", partition_cols=[by])
    TRUTH.assign(oracle_value=0, output_type="pmf").to_csv(
        tmp_path / "oracle-output.csv"
    )
    assert_frame_equal(to_frame(OUTPUT, tmp_path), FRAME)


def test_scenarios_share_their_outcomes_and_a_round_id_need_be_no_date():
    rows = pd.concat([OUTPUT.assign(scenario_id=name) for name in "AB"])
    frame = to_frame(
        rows.assign(round_id=rows.reference_date.dt.strftime("r%j")), TRUTH
    )
    assert frame.y.sum() == 2 * FRAME.y.sum() and frame.unique_id.nunique() == 8


def test_a_teams_own_median_is_used():
    is_median = OUTPUT.output_type_id.round(6) == 0.5
    medians = OUTPUT[is_median].assign(
        output_type="median", output_type_id=None, value=1.0
    )
    assert (to_frame(pd.concat([OUTPUT[~is_median], medians]))["c-steady"] == 1).all()
    assert_frame_equal(to_frame(pd.concat([medians, OUTPUT]), TRUTH), FRAME)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_spreadsheets_semicolons_and_decimal_commas(encoding, tmp_path):
    path, options = tmp_path / "all.csv", {"sep": ";", "decimal": ",", "index": False}
    OUTPUT.replace("c-steady", "c-é").to_csv(path, encoding=encoding, **options)
    assert_allclose(to_frame(path)["c-é"], FRAME["c-steady"])
    OUTPUT.assign(value="4.088").to_csv(path, **options)
    with pytest.raises(ValueError, match="may mark thousands"):
        to_frame(path)


def test_dates_that_cannot_meet_draw_a_warning():
    with pytest.warns(UserWarning, match="nearest date is 2025-01-05"):
        to_frame(OUTPUT, TRUTH.assign(date=TRUTH.date + pd.Timedelta("1D")))
    early = OUTPUT.reference_date - 1 * (OUTPUT.model_id == "c-steady") * pd.Timedelta(
        "1D"
    )
    with pytest.warns(UserWarning, match="'c-steady' dates.*not mixed"):
        to_frame(OUTPUT.assign(reference_date=early))
    with pytest.warns(UserWarning, match="'note'.*tells no two"):
        to_frame(OUTPUT.assign(note=OUTPUT.model_id))
