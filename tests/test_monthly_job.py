"""The monthly job, through a year of real sales and ordinary mishaps."""

import runpy

import pandas as pd
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose

import skagg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MONTHS = pd.date_range("2014-01", periods=12, freq="MS")


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_year(suffix, tmp_path):
    job = runpy.run_path(str(ROOT / "examples/monthly_job.py"))["main"]
    cv, actuals = skagg.datasets.load_housing_forecasts()
    cv = cv[cv.unique_id.str.startswith("A") & cv.cutoff.between("2012", MONTHS[-1])]
    stockout = pd.DataFrame({"unique_id": ["Austin"], "ds": MONTHS[2]})

    def write(**tables):
        for name, table in tables.items():
            getattr(table, f"to_{suffix}")(tmp_path / f"{name}.{suffix}", index=False)

    past = cv[cv.cutoff < MONTHS[0]].drop(columns="drift")
    write(backtest=past.assign(y=past.y.where(past.ds < MONTHS[0])))
    for k, month in enumerate(MONTHS):
        rows, known = cv[cv.cutoff == month], actuals[actuals.ds <= month]
        rows = rows.drop(columns=["y", "cutoff", *["drift"] * (k < 8)])
        if k < 11:  # the first release is low, and is restated a month later
            known = known.assign(y=known.y.mask(known.ds == month, 0.9 * known.y))
        if k == 3:
            write(stockouts=stockout)
        if k >= 5:
            names = {"old": ["naive", "naive_v1"], "new": ["naive_v1", "naive_v2"]}
            write(renamed=pd.DataFrame(names))
            rows = rows.rename(columns={"naive": "naive_v2"})
        if k == 6:  # a run with a mistyped year, which is then taken back
            write(
                actuals=known,
                forecasts=rows.assign(ds=rows.ds + pd.DateOffset(years=9)),
            )
            with pytest.warns(UserWarning, match="mistyped"):
                job(tmp_path)
            model = skagg.load(tmp_path / "combiner.skagg")
            skagg.save(
                model.forget(model.issued_.cutoff.max()), tmp_path / "combiner.skagg"
            )
        if k == 7:  # an export with the wrong dates, which is then mended
            shifted = known.assign(ds=known.ds + pd.offsets.MonthEnd(0))
            write(actuals=shifted, forecasts=rows)
            with pytest.warns(UserWarning, match="do not match"):
                job(tmp_path)
        if k == 8:
            past = cv[cv.cutoff < month][["unique_id", "ds", "cutoff", "drift"]]
            write(newcomers=past.assign(**{"drift-lo-95": 0.0}))
        write(actuals=known, forecasts=rows)
        plans = [job(tmp_path) or (tmp_path / "plan.csv").read_text() for _ in range(2)]
        assert plans[0] == plans[1]

    assert "<h2>Weights" in (tmp_path / "report.html").read_text("utf-8")
    is_out = (cv.unique_id == "Austin") & (cv.ds == MONTHS[2])
    clean = skagg.ForecastCombiner(level=[80], y_range=(0, None))
    expected = clean.fit_predict(cv.assign(y=cv.y.mask(is_out))).filter(like="skagg")
    plan = pd.read_csv(tmp_path / "plan.csv").filter(like="skagg")
    assert_allclose(plan, expected[cv.cutoff == MONTHS[-1]], rtol=1e-8)


def test_files_as_people_save_them(tmp_path):
    read = runpy.run_path(str(ROOT / "examples/monthly_job.py"))["read"]
    text = "UNIQUE_ID, DS , ETS\n 007 , 2024-01-01, 1.5\n,,\nNA,2024-01-01,2\n"
    (tmp_path / "Forecasts.CSV").write_text(text)
    expected = {"unique_id": ["007", "NA"], "ds": ["2024-01-01"] * 2, "ETS": [1.5, 2]}
    assert read(tmp_path, "forecasts").to_dict("list") == expected
    (tmp_path / "actuals.csv").touch()
    with pytest.raises(SystemExit, match="actuals.csv is empty"):
        read(tmp_path, "actuals")
