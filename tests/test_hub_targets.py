"""A hub whose targets have rules of their own."""

import json

import pandas as pd
import pytest

from skagg import ForecastCombiner, hubverse

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TARGETS = {
    "cases": ("week", [0.1, 0.5, 0.9], "integer"),
    "rate": ("day", [0.25, 0.5, 0.75], "double"),
}


def task(name, unit, levels, kind):
    choices = {"reference_date": ["2025-01-04"], "target": [name], "horizon": [1]}
    quantile = {"output_type_id": {"required": levels}, "value": {"type": kind}}
    return {
        "task_ids": {key: {"optional": values} for key, values in choices.items()},
        "output_type": {"quantile": quantile},
        "target_metadata": [{"target_keys": {"target": [name]}, "time_unit": unit}],
    }


@pytest.fixture
def hub(tmp_path):
    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    one = {"round_id_from_variable": True, "round_id": "reference_date"}
    one["model_tasks"] = [task(name, *rules) for name, rules in TARGETS.items()]
    write("hub-config/tasks.json", json.dumps({"rounds": [one]}))
    write("hub-config/target-data.json", json.dumps({"date_col": "week_end"}))
    rows = pd.DataFrame(
        {"target": name, "output_type_id": level, "value": 90.2 + 10 * level}
        for name, (_, levels, _) in TARGETS.items()
        for level in levels
    ).assign(reference_date="2025-01-04", horizon=1, output_type="quantile")
    write("model-output/a-x/2025-01-04-a-x.csv", rows.to_csv(index=False))
    rows = rows[:3].assign(target_end_date="2025-01-11", value=rows.value + 2)
    write("model-output/b-y/2025-01-04-b-y.csv", rows.to_csv(index=False))
    counts = "date,week_end,target,observation\n2025-02-01,2025-01-11,cases,{}\n"
    counts += "2025-02-01,2025-01-05,rate,1.5\n"
    write("target-data/counts.csv", counts.format(97))
    write("target-data/archive/counts.csv", counts.format(80))
    return tmp_path


def test_each_target_is_read_and_written_by_its_own_rules(hub):
    frame = hubverse.to_frame(hub)
    assert list(frame.ds.astype(str)) == ["2025-01-11", "2025-01-05"]
    assert list(frame.y) == [97, 1.5] and list(frame["a-x"]) == [95.2, 95.2]
    combined = ForecastCombiner(level=frame.attrs["level"]).fit_predict(frame)
    table = hubverse.from_frame(combined, "hub-skagg")
    for name, rows in table.groupby("target"):
        assert list(rows.output_type_id) == TARGETS[name][1]
        assert (rows.value % 1 == 0).all() == (name == "cases")
    assert set(table.horizon) == {1} and table.target_end_date.notna().all()


def test_errors_name_the_files(hub):
    files = sorted(hub.glob("target-data/**/*.csv"))
    with pytest.raises(ValueError, match="two outcomes.*archive"):
        hubverse.to_frame(None, files)
    (hub / "hub-config/tasks.json").write_text('{\n"rounds": [,]}')
    with pytest.raises(ValueError, match="tasks.json.*line 2.*as frames"):
        hubverse.to_frame(hub)
