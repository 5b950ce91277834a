"""The examples, and the code in the README and the manual."""

import re
import runpy
import sys
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, rmse, stream
from numpy.testing import assert_allclose

from skagg import oracles
from skagg.datasets import load_electricity

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {
    p.name: re.findall(r"```python\n(.*?)```", p.read_text("utf-8"), re.S)
    for p in PAGES
}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
def test_page_runs(page, tmp_path):
    if page == "libraries.md":
        pytest.importorskip("darts")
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


@pytest.mark.slow
def test_quickstart(example):
    errors = dict(
        line.strip().rsplit(maxsplit=1)
        for line in example("quickstart").splitlines()[1:]
    )
    assert (
        len(errors) == 8
        and min(errors, key=lambda name: float(errors[name])) == "OnlineAggregator"
    )


def figures(output, label):
    """The numbers on the first line that starts with this label."""
    rest = re.search(rf"^{re.escape(label)}( .*)$", output, re.M)[1]
    return [float(x) for x in re.findall(r"-?\d+\.?\d*", rest)]


@pytest.mark.slow
def test_electricity_study(example):
    output = example("electricity_study")
    fixed, tuned, _ = figures(output, "FixedShare, gradient")
    assert tuned < 1.03 * fixed < figures(output, "best convex weights")[0]


def test_station_study(example):
    output = example("station_study")
    convex, auto = (figures(output, name)[0] for name in ("best_convex", "auto"))
    assert convex < auto < figures(output, "best_expert")[0]


@pytest.mark.slow
def test_kao_study(example):
    output = example("kao_study")
    assert max(figures(output, "KAO, selection")) < 1.05  # it finds the true model
    assert max(figures(output, "KAO, adaptive")) < min(figures(output, "ML-Poly ")) / 2
    raw, *_, corrected = figures(output.partition("Correction")[2], "ML-Poly ")
    assert corrected < 0.95 * raw


@pytest.mark.slow
def test_daily_job(example):
    output = example("daily_job")
    assert "{'forest': 'frozen'}" in output and "changed nothing: True" in output
    job, mean = (figures(output, f"RMSE of the {x}:")[0] for x in ("job", "mean"))
    assert job < 0.9 * mean


@pytest.mark.slow
def test_uncertainty_example(example, tmp_path):
    output = example("uncertainty", "figure.png").splitlines()
    for stated, observed in output[1:3], output[4:6]:
        stated, observed = (re.findall(r"\d\.\d+", line) for line in (stated, observed))
        assert len(observed) >= 5
        assert_allclose(np.array(observed, float), np.array(stated, float), atol=0.07)
    assert (tmp_path / "figure.png").stat().st_size > 10_000


@pytest.mark.slow
def test_explain_example(example, tmp_path):
    output = example("explain", "figure.png")
    assert figures(output, "aggregate")[2] < 0.8 * figures(output, "mean")[2]
    assert (tmp_path / "figure.png").stat().st_size > 10_000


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
    output = example(name, "table.csv", "--delay", "1")
    label = "best_convex" if name == "station_study" else "best convex weights"
    assert_allclose(
        figures(output, label)[0], oracles.best_convex(X, y).loss ** 0.5, atol=0.01
    )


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


@pytest.mark.slow
def test_the_service_learns_on_threads_and_through_a_restart(tmp_path):
    TestClient = pytest.importorskip("fastapi.testclient").TestClient
    make_app = runpy.run_path(str(ROOT / "examples" / "service.py"))["make_app"]
    y = load_electricity()[1].to_numpy()[:700]

    def ask(i):
        row = {"yesterday": y[i - 48], "temperature": 20, "hour": i % 48 / 2}
        return client.post("/forecast", json={"id": str(i)} | row).json()["forecast"]

    def tell(i):
        return client.post("/outcome", json={"id": str(i), "demand": y[i]}).status_code

    served, batches = [], np.arange(100, 700).reshape(-1, 6).tolist()
    for half in range(50), range(50, 100):
        app = make_app(tmp_path / "model.pickle")
        with TestClient(app) as client, ThreadPoolExecutor(3) as pool:
            for k in half:
                served += pool.map(ask, batches[k])
                assert not k or set(pool.map(tell, batches[k - 1])) == {200}
            errors = client.get("/errors").json()
            assert tell(0) == 409
    assert errors["aggregate"] == pytest.approx(rmse(np.array(served[:-6]), y[100:-6]))
    assert errors["aggregate"] < errors["yesterday"]
