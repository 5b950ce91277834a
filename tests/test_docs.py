"""The examples, and the code in the README and the manual."""

import re
import runpy
import sys

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from helpers import ROOT, stream

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {
    p.name: re.findall(r"```python\n(.*?)```", p.read_text("utf-8"), re.S)
    for p in PAGES
}
# Programs written against a released manual must keep working.
BLOCKS |= {
    f"{p.parents[1].name}/{p.stem}": [p.read_text("utf-8")]
    for p in sorted((ROOT / "tests/fixtures").glob("v*/manual/*.txt"))
}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
def test_page_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(BLOCKS[page]), "utf-8")
    runpy.run_path(str(script))


@pytest.fixture
def example(capsys, monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_quickstart(example):
    errors = dict(
        line.strip().rsplit(maxsplit=1)
        for line in example("quickstart").splitlines()[1:]
    )
    assert (
        len(errors) == 8
        and min(errors, key=lambda name: float(errors[name])) == "OnlineAggregator"
    )


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("electricity_study", [], "FixedShare, gradient"),
        ("station_study", [], "Weights per station"),
        ("kao_study", [], "autoregressive"),
        ("daily_job", [], "changed nothing: True"),
        ("uncertainty", ["figure.png"], "quantile level"),
        ("explain", ["figure.png"], "aggregate"),
    ],
)
def test_example(example, name, arguments, expected):
    assert expected in example(name, *arguments)


def test_statsforecast_example():
    pytest.importorskip("statsforecast")
    scores, plan = runpy.run_path(str(ROOT / "examples/combine_statsforecast.py"))[
        "main"
    ]()
    assert scores.skagg < scores.drop("skagg").median() and plan.skagg.notna().all()


@pytest.mark.parametrize("name", ["electricity_study", "station_study"])
def test_study_of_a_file(example, name):
    X, y = stream(120, asleep=0.1)
    table = pd.DataFrame(X, columns=list("abcd")).assign(y=y, series=[0, 1, 2] * 40)
    table.assign(round=table.index // 3).to_csv("table.csv", index=False)
    assert "rmse" in example(name, "table.csv", "--delay", "1")


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffround,series,y,a,b\n0,s,1,2,\n1,s,2,3,4\n",
        "Round;Series;Y;a;b;\r\n0;s;1;2;;\r\n;;;;;\r\n1;s;2;3;4;\r\n",
        "round, series, y, a, b\n0, s, 1, 2, \n1, s , 2, 3, 4\n",
    ],
)
def test_tables_as_spreadsheets_write_them(text, tmp_path):
    from forecast_tables import read_table

    (tmp_path / "table.csv").write_bytes(text.encode())
    X, y, time, series = read_table("table.csv")
    assert X.fillna(-1).to_dict("list") == {"a": [2, 3], "b": [-1, 4]}
    assert (list(y), list(time), list(series)) == ([1, 2], [0, 1], ["s", "s"])


def test_a_saved_index_is_not_taken_for_an_expert():
    from forecast_tables import read_table

    pd.DataFrame({"round": [0, 1], "y": 1, "a": 2}).to_csv("table.csv")
    with pytest.raises(SystemExit, match="column without a name"):
        read_table("table.csv")
