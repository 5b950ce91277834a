"""`DistributedCombiner` against plain combiners, and on a real local cluster."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.exceptions import NotFittedError

from skagg import ForecastCombiner
from skagg.distributed import DistributedCombiner

dd = pytest.importorskip("dask.dataframe")
KEYS = ["unique_id", "cutoff", "ds"]


def sales(n_series=12, n_cutoffs=8, n_horizons=3, first=0):
    rng = np.random.default_rng(first)
    shape = n_series, n_cutoffs, n_horizons
    series, cutoff, horizon = np.indices(shape).reshape(3, -1)
    day = cutoff + horizon + 1
    y = 20 + rng.normal(size=(n_series, n_cutoffs + n_horizons + 1))[series, day]
    days = pd.date_range("2024-01-01", periods=day.max() + 1)
    frame = pd.DataFrame(
        {"unique_id": first + series, "ds": days[day], "cutoff": days[cutoff], "y": y}
    )
    noise = rng.normal(size=(3, len(y)))
    return frame.assign(a=y + noise[0], b=y + 2 * noise[1], c=y + 1 + noise[2])


CV = sales()
NOW = CV.cutoff.max()
PAST = CV[CV.cutoff < NOW].assign(y=lambda f: f.y.where(f.ds < NOW))
TODAY = CV[CV.cutoff == NOW].drop(columns="y")
ACTUALS = CV.loc[CV.ds <= NOW, ["unique_id", "ds", "y"]]


def lazy(frame, n=3):
    return dd.from_pandas(frame, n, sort=False)


def fitted(folder, n_parts=3, **settings):
    model = DistributedCombiner(ForecastCombiner(**settings), folder, n_parts)
    model.fit_predict(lazy(PAST))
    return model


def contents(folder):
    return {p: p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


def test_one_part_equals_the_plain_combiner(tmp_path):
    plain = ForecastCombiner(level=[80])
    model = DistributedCombiner(plain, tmp_path, 1)
    backtest = model.fit_predict(lazy(PAST))
    plan = model.observe(lazy(ACTUALS)).issue(lazy(TODAY))
    assert_frame_equal(backtest.compute(), plain.fit_predict(PAST))
    assert_frame_equal(plan.compute(), plain.observe(ACTUALS).issue(TODAY))
    for by in None, "horizon", "unique_id":
        assert_frame_equal(model.summary(by), plain.summary(by))


def test_each_part_is_a_combiner_of_its_own_series(tmp_path):
    model = DistributedCombiner(ForecastCombiner(), tmp_path, 3)
    result = model.fit_predict(lazy(CV.sample(frac=1, random_state=0), 5))
    parts = [part.compute() for part in result.partitions]
    assert sum(part.unique_id.nunique() for part in parts) == 12 and len(parts) == 3
    for part in parts:
        alone = ForecastCombiner().fit_predict(part.drop(columns="skagg"))
        assert_frame_equal(part, alone)


def test_the_summary_is_that_of_all_the_rows(tmp_path):
    model = DistributedCombiner(ForecastCombiner(), tmp_path, 3)
    rows = model.fit_predict(lazy(CV.assign(b=CV.b.where(CV.unique_id > 4)))).compute()
    table, errors = model.summary(), rows[["skagg", "a", "b"]].sub(rows.y, axis=0)
    table = table.loc[errors.columns]
    assert_allclose(table.rmse, np.sqrt((errors**2).mean()))
    assert_allclose(table.bias, errors.mean())
    assert_allclose(table.awake, errors.notna().mean())
    assert_allclose(
        table.wape, errors.abs().sum() / (1.0 * errors.notna()).T.dot(rows.y)
    )
    by_series = (errors**2).groupby(rows.unique_id).mean()
    assert_allclose(table.wins["a"], (by_series.skagg < by_series.a).mean())
    assert table.n_rows.tolist() == errors.count().tolist()
    assert model.summary("horizon").abs_error_q50.isna().all()


def test_a_new_object_goes_on_and_equals_the_backtest(tmp_path):
    fitted(tmp_path / "live")
    again = DistributedCombiner(ForecastCombiner(), str(tmp_path / "live"), 3)
    # Ids that come back from a file as text still find their parts.
    again.observe(lazy(ACTUALS.astype({"unique_id": str}), 2))
    plan = again.issue(lazy(TODAY.drop(columns="cutoff"))).compute()
    whole = DistributedCombiner(ForecastCombiner(), tmp_path / "whole", 3)
    backtest = whole.fit_predict(lazy(CV)).compute()
    assert_allclose(plan.skagg, backtest.skagg[plan.index])
    assert_frame_equal(again.issue(lazy(TODAY), NOW).compute()[plan.columns], plan)
    assert len(list((tmp_path / "live").glob("*.skagg"))) == 3


def test_a_plan_has_only_its_own_rows(tmp_path):
    model, one = fitted(tmp_path), TODAY[TODAY.unique_id == 0]
    first = model.observe(lazy(ACTUALS)).issue(lazy(TODAY))
    day = pd.Timedelta(days=1)
    later = one.assign(ds=one.ds + day, cutoff=one.cutoff + day)
    assert_frame_equal(model.issue(lazy(later, 1)).compute()[later.columns], later)
    assert len(first.compute()) == len(TODAY)


@pytest.mark.parametrize("form", ["index", "category", "two columns"])
def test_ids_as_dask_frames_hold_them(tmp_path, form):
    named = CV.assign(unique_id="shop " + CV.unique_id.astype(str))
    frame, settings = lazy(named), {}
    expected = DistributedCombiner(ForecastCombiner(), tmp_path / "plain", 1)
    expected = expected.fit_predict(frame).compute().sort_values(KEYS)
    if form == "index":
        frame = frame.set_index("unique_id")
    elif form == "category":
        frame = frame.categorize(["unique_id"])
    else:
        frame, settings = frame.assign(state="WA"), {"id_col": ["state", "unique_id"]}
    model = DistributedCombiner(ForecastCombiner(**settings), tmp_path / "other", 1)
    result = model.fit_predict(frame).compute().reset_index()
    assert_allclose(result.sort_values(KEYS).skagg, expected.skagg)


@pytest.mark.parametrize(
    "column, value, match",
    [
        ("a", np.inf, "infinite in row 20.*unique_id=6.0, ds=2024-01-11"),
        ("unique_id", np.nan, "'unique_id' is missing in row 20"),
        ("ds", NOW + pd.Timedelta(days=1), "Rows 18 and 20 both forecast"),
    ],
)
def test_a_bad_row_is_named_and_changes_no_part(tmp_path, column, value, match):
    model, rows = fitted(tmp_path), TODAY.astype({"unique_id": float})
    before = contents(tmp_path)
    rows.loc[rows.index[20], column] = value
    with pytest.raises(ValueError, match=match):
        model.issue(lazy(rows))
    assert contents(tmp_path) == before


def test_warnings_reach_the_caller_and_clean_data_draws_none(tmp_path):
    with warnings.catch_warnings(action="error", category=UserWarning):
        model = fitted(tmp_path).observe(lazy(ACTUALS))
    rows = TODAY.copy()
    rows.loc[rows.index[20], "a"] = -9999
    with pytest.warns(UserWarning, match="Wild values.*row 20.*unique_id=6"):
        model.issue(lazy(rows))


def test_mistakes_are_refused(tmp_path):
    with pytest.raises(NotFittedError):
        DistributedCombiner(ForecastCombiner(), tmp_path, 3).summary()
    model, before = fitted(tmp_path), contents(tmp_path)
    with pytest.raises(ValueError, match="holds 3 parts, but n_parts is 4"):
        DistributedCombiner(ForecastCombiner(), tmp_path, 4)
    with pytest.raises(ValueError, match="lag changed"):
        DistributedCombiner(ForecastCombiner(lag=1), tmp_path, 3).issue(lazy(TODAY))
    with pytest.raises((TypeError, ValueError), match="a Dask DataFrame"):
        model.issue(TODAY)
    with pytest.raises(ValueError, match="no column 'unique_id'"):
        model.issue(lazy(TODAY.drop(columns="unique_id")))
    with pytest.raises(ValueError, match="no rows"):
        model.fit_predict(lazy(PAST[:0], 1))
    assert contents(tmp_path) == before


def test_two_jobs_on_one_folder_cannot_undo_each_other(tmp_path, monkeypatch):
    model, other = (
        fitted(tmp_path),
        DistributedCombiner(ForecastCombiner(), tmp_path, 3),
    )
    commit = model._commit

    def after_the_other(*arguments):
        other.observe(lazy(ACTUALS))
        commit(*arguments)

    monkeypatch.setattr(model, "_commit", after_the_other)
    with pytest.raises(RuntimeError, match="Another process"):
        model.issue(lazy(TODAY))
    assert other.summary().n_rows.iloc[0] == (PAST.ds <= NOW).sum()


@pytest.mark.slow
@pytest.mark.parametrize("allowed_failures", [3, 0])
def test_a_worker_is_killed_after_saving_its_part(tmp_path, allowed_failures):
    """With no retries the call fails, and is run again."""
    import dask
    import distributed

    def die_once_after_saving(marker=tmp_path / "killed"):
        from skagg.distributed import _parts

        def save(*arguments, save=_parts.save):
            save(*arguments)
            if not marker.exists():
                marker.touch()
                os._exit(1)

        _parts.save = save

    expected = fitted(tmp_path / "calm").observe(lazy(ACTUALS)).issue(lazy(TODAY))
    model = fitted(tmp_path / "job").observe(lazy(ACTUALS))
    before = contents(tmp_path / "job")
    local = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 2}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": allowed_failures}),
        distributed.Client(**local, local_directory=tmp_path) as client,
    ):
        client.run(die_once_after_saving)
        if not allowed_failures:
            with pytest.raises(distributed.KilledWorker):
                model.issue(lazy(TODAY))
            assert before.items() <= contents(tmp_path / "job").items()
        plan = model.issue(lazy(TODAY)).compute()
    assert (tmp_path / "killed").exists()
    assert_frame_equal(plan, expected.compute())
