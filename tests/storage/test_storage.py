"""Saving and loading."""

import hashlib
import json
import os
import pickle
import struct
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import ROOT, Latest, is_high
from numpy.testing import assert_array_equal
from sklearn import config_context
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.pipeline import make_pipeline
from stored_cases import in_arrow_types
from stored_models import NEXT, PAST, TIME, X, Y, models, run

from skagg import (
    AggregationTransformer,
    ForecastCombiner,
    GroupedAggregator,
    OnlineAggregator,
    load,
    save,
)
from skagg.experts import ColumnExpert, SleepingExpert
from skagg.losses import Custom

pytestmark = pytest.mark.filterwarnings("ignore:No expert is awake")
HEADER = struct.Struct("<8sIQQ")


@pytest.fixture
def path(tmp_path):
    save(OnlineAggregator(rule="mlpoly").fit(X, Y), tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize("name", models())
@pytest.mark.slow
def test_resumes_bit_for_bit_with_no_pickle_and_no_skops(name, path, monkeypatch):
    model = models()[name]
    run(name, model, PAST)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "skops.io", None)
        patch.setattr(pickle, "loads", None)
        save(model, path)
        loaded = load(path)
    assert repr(loaded) == repr(model)
    assert_array_equal(run(name, loaded, NEXT), run(name, model, NEXT))
    assert all(
        frame.equals(loaded.history_[key]) for key, frame in model.history_.items()
    )


def test_scikit_learn_experts_and_own_classes(path):
    table = X.fillna(10)
    experts = [
        ("sgd", SGDRegressor(random_state=0)),
        ("frozen", FrozenEstimator(Ridge().fit(table, Y))),
        ("high", SleepingExpert(Ridge(), is_high)),
        ("own", Latest()),
    ]
    model = OnlineAggregator(experts, delay=1, refit_every=3, revisable=1)
    save(model.fit(table[PAST], Y[PAST], time=TIME[PAST]), path)
    with pytest.raises(TypeError, match="not trusted.*Latest.*is_high"):
        load(path)
    loaded = load(path, trusted=[Latest, "helpers.is_high", FrozenEstimator])
    assert_array_equal(run("regressors", loaded, NEXT), run("regressors", model, NEXT))


def test_a_pipeline_and_an_unfitted_model(path):
    pipeline = make_pipeline(AggregationTransformer(OnlineAggregator()), Ridge()).fit(
        X, Y
    )
    save(pipeline, path)
    assert_array_equal(load(path).predict(X), pipeline.predict(X))
    save(OnlineAggregator(prior=pd.Series({"a": 1.0})), path)
    assert load(path).prior["a"] == 1


def test_kept_features_keep_their_types(path):
    frame = X.assign(
        when=TIME,
        day=TIME.tz_localize(None).to_period("D"),
        date=TIME.date,
        kind=pd.Categorical(["u", "v"] * 40, ordered=True),
        text=["x", None] * 40,
        count=pd.array([1, None] * 40, "Int32"),
    ).set_index(TIME)
    model = OnlineAggregator([("feed", ColumnExpert("a"))], revisable=40)
    save(model.fit(frame, Y, time=TIME), path)
    pd.testing.assert_frame_equal(
        load(path)._fitted.regressors.kept.X, frame, check_freq=False
    )
    frame = pl.DataFrame({"a": Y, "text": ["x", None] * 40})
    save(model.fit(frame, Y, time=TIME), path)
    assert load(path)._fitted.regressors.kept.X.equals(frame)


def test_what_cannot_be_stored_leaves_the_old_file(path):
    before = path.read_bytes()
    loss = Custom(lambda y, p: (p - y) ** 2, lambda y, p: p - y)
    with pytest.raises(ValueError, match="lambdas"):
        save(OnlineAggregator(loss=loss), path)
    assert path.read_bytes() == before and os.listdir(path.parent) == ["model"]


def test_damaged_files_are_refused(path):
    good = path.read_bytes()
    cases = {
        good + b"\0": "oversized",
        b"": "not a file written",
        pickle.dumps(1): "not a file written",
    }
    cases |= {good[:n]: "truncated" for n in (5, 30, len(good) - 1)}
    cases[good[:8] + b"\x63" + good[9:]] = "version 99, newer"
    for at in [*range(40), *range(40, len(good), 97)]:
        cases[good[:at] + bytes([good[at] ^ 0x10]) + good[at + 1 :]] = "Cannot load"
    for data, message in cases.items():
        path.write_bytes(data)
        with pytest.raises(ValueError, match=message):
            load(path)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"MLPoly"', '"os.system"'),
        ('"MLPoly"', '"MLProd"'),
        ('"<f8"', '"|O"'),
        ('"shape": [1, 1]', '"shape": [99999999999, 1]'),
        ('"shape": [1, 1]', '"shape": [2, 1]'),
        ('"shape": [80]', '"shape": [79]'),
        ('"bytes": [0,', '"bytes": [1,'),
    ],
)
def test_edited_contents_are_refused_even_with_a_right_checksum(path, old, new):
    data = path.read_bytes()
    magic, version, n_manifest, n_payload = HEADER.unpack_from(data)
    manifest = (
        json.dumps(json.loads(data[28 : 28 + n_manifest])).replace(old, new).encode()
    )
    data = (
        HEADER.pack(magic, version, len(manifest), n_payload)
        + manifest
        + data[28 + n_manifest : -32]
    )
    path.write_bytes(data + hashlib.sha256(data).digest())
    with pytest.raises(ValueError, match="Cannot load"):
        load(path)


def test_a_pickle_from_a_newer_release_is_refused():
    state = OnlineAggregator().fit(X, Y).__getstate__()
    state["_fitted"]["version"] += 1
    with pytest.raises(ValueError, match="newer"):
        OnlineAggregator().__setstate__(state)


KILLER = """
import os, sys, time, skagg
from helpers import stream
make = lambda n: skagg.OnlineAggregator(rule="mlpoly").fit(*stream(n))
models = [make(20_000), make(30_000)]
skagg.save(models[0], sys.argv[1])
for k in range(40):
    if not (child := os.fork()):
        for i in range(1000):
            skagg.save(models[(i + 1) % 2], sys.argv[1])
        os._exit(0)
    time.sleep(0.002 * k)
    os.kill(child, 9)
    os.waitpid(child, 0)
    print(skagg.load(sys.argv[1]).n_rounds_)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_killing_a_save_leaves_the_old_file_or_the_new(path):
    command = [sys.executable, "-c", KILLER, path]
    counts = subprocess.check_output(command, cwd=ROOT / "tests", text=True).split()
    assert len(counts) == 40 and set(counts) <= {"20000", "30000"}


def test_a_sparse_column_among_kept_features(path):
    table = X.fillna(10).join(pd.get_dummies(np.arange(80) % 2, "day", sparse=True))
    model = OnlineAggregator([("feed", ColumnExpert("a"))], revisable=40)
    save(model.fit(table, Y, time=TIME), path)
    pd.testing.assert_frame_equal(load(path)._fitted.regressors.kept.X, table)


def test_arrow_columns_among_kept_features(path):
    table = in_arrow_types()[:80]
    model = OnlineAggregator([("feed", ColumnExpert("a"))], revisable=40)
    save(model.fit(table, Y, time=TIME), path)
    for loaded in load(path), pickle.loads(pickle.dumps(model)):
        pd.testing.assert_frame_equal(loaded._fitted.regressors.kept.X, table)


def test_a_file_that_would_not_load_replaces_none(path, monkeypatch):
    before, model = path.read_bytes(), OnlineAggregator().fit(X, Y)
    monkeypatch.setenv("SKAGG_MAX_MEMORY_GIB", "1e-6")
    with pytest.raises(ValueError, match="would not load"):
        save(model, path)
    assert path.read_bytes() == before and os.listdir(path.parent) == ["model"]


def test_a_revisable_panel_near_the_memory_limit(path, monkeypatch):
    table = pd.concat([X[:3]] * 200).assign(id=np.arange(600) // 3)
    model = GroupedAggregator(OnlineAggregator(revisable=1, history=0), by="id")
    model.fit(table, np.tile(Y[:3], 200), time=np.tile([0, 1, 2], 200))
    size = sum(part.values.nbytes for part in model._fitted.model.parts)
    monkeypatch.setenv("SKAGG_MAX_MEMORY_GIB", str(1.1 * size / 2**30))
    save(model, path)
    assert (
        len(model._fitted.revisions.checkpoint.model.main.values) == 200
    )  # a second copy
    assert_array_equal(load(path).predict(table), model.predict(table))


@pytest.mark.parametrize("where", ["model", "pipeline", "expert"])
def test_metadata_requests_are_kept(path, where):
    with config_context(enable_metadata_routing=True):
        ridge = Ridge().set_fit_request(sample_weight=True)
        model = OnlineAggregator([("ridge", ridge)] if where == "expert" else None)
        model.set_fit_request(awake="mask").fit(X.fillna(10), Y)
        save(make_pipeline(model) if where == "pipeline" else model, path)
        loaded = load(path)[0] if where == "pipeline" else load(path)
        assert loaded.get_metadata_routing().consumes("fit", ["mask"])
        if where == "expert":
            assert loaded.estimators_[0].get_metadata_routing().fit.requests == {
                "sample_weight": True
            }


@pytest.mark.parametrize("shape", [(0,), (), (700, 3), (300, 2, 4)])
@pytest.mark.parametrize("dtype", [float, np.int64, "M8[ns]"])
def test_arrays_shrink_and_come_back_bit_for_bit(shape, dtype, path):
    rng = np.random.default_rng(0)
    values = rng.choice([0.0, -0.0, np.nan, 1.5], shape, p=[0.97, 0.01, 0.01, 0.01])
    model = OnlineAggregator()
    model.notes_ = np.array(values.view(dtype), order="F")
    save(model, path)
    assert path.stat().st_size < 600 + values.nbytes / 4
    assert load(path).notes_.shape == shape
    assert load(path).notes_.tobytes() == values.tobytes()


@pytest.mark.slow
def test_a_model_can_be_saved_and_loaded_as_python_exits(path):
    code = f"""
import atexit, numpy, skagg
model = skagg.OnlineAggregator(rule="mlpoly").fit(numpy.ones((900, 2)), range(900))
atexit.register(lambda: print(skagg.load({str(path)!r}).n_rounds_))
atexit.register(skagg.save, model, {str(path)!r})
"""
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    )
    assert result.stdout.strip() == "900", result.stderr


def test_a_catalogue_takes_under_28_kb_a_series(path):
    rng = np.random.default_rng(0)
    series, week, day = np.indices((100, 8, 28)).reshape(3, -1)
    ds = 7 * week + day + 1
    y = rng.normal(size=(100, 80))[series, ds]
    frame = pd.DataFrame(y[:, None] + rng.normal(size=(len(y), 10))).add_prefix("m")
    frame = frame.assign(unique_id=series, ds=ds, cutoff=7 * week, y=y)
    save(ForecastCombiner(history=0, revisable=0).fit(frame), path)
    assert path.stat().st_size < 28_000 * 100
