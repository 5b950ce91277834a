"""Files edited at random, with a right checksum, never reach compiled code unchecked.

CI also runs this with bounds checking, where a stray read is an IndexError.
"""

import hashlib
import json
import struct
import warnings

import numpy as np
import pytest
import zstandard
from stored_cases import cases

import skagg

HEADER = struct.Struct("<8sIQQ")
NUMBERS = [0, 1, 2, -1, 7, 1000, 2**40, -(2**40), 0.5, np.nan, np.inf, 1e300]
VALUES = [*NUMBERS, None, "", "round", [], True, {"type": "tuple", "items": []}]
FUZZED = ["Auto", "EWA", "FixedShare", "OnlineLasso", "OnlineGridSearch", "KAO"]
FUZZED += ["changing-panel", "panel-apart", "quantiles-boa", "by-row"]


def opened(path):
    data = path.read_bytes()
    end = HEADER.size + HEADER.unpack_from(data)[2]
    return json.loads(data[HEADER.size : end]), bytearray(data[end:-32])


def write_back(path, manifest, payload):
    magic, version, *_ = HEADER.unpack_from(path.read_bytes())
    text = json.dumps(manifest).encode()
    data = HEADER.pack(magic, version, len(text), len(payload)) + text + payload
    path.write_bytes(data + hashlib.sha256(data).digest())


def places(tree):
    """Every (container, key) of a tree."""
    keys = tree if isinstance(tree, dict) else range(len(tree))
    for key in keys:
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from places(tree[key])


def arrays(tree):
    items = (parent[key] for parent, key in places(tree))
    return [x for x in items if isinstance(x, dict) and x.get("type") == "array"]


def put(array, values, payload):
    data = zstandard.compress(values.tobytes())
    array["shape"], array["bytes"] = (
        [*values.shape],
        [len(payload), len(payload + data)],
    )
    payload += data


def damage(manifest, payload, rng):
    def pick(items):
        return items[rng.integers(len(items))]

    state, way = manifest["model"]["attributes"], rng.integers(5)
    parent, key = pick(list(places(state)))
    if way == 0:
        del parent[key]
    elif way == 1:
        other, other_key = pick(list(places(state)))
        parent[key] = json.loads(json.dumps(other[other_key]))
    elif way == 2:
        numbers = [(p, k) for p, k in places(state) if isinstance(p[k], int | float)]
        parent, key = pick(numbers)
        parent[key] = pick(VALUES)
    else:
        for array in pick(arrays(state)), pick(arrays(state)), pick(arrays(state)):
            with np.errstate(all="ignore"):
                values = np.full(array["shape"], pick(NUMBERS)).astype(array["dtype"])
            put(array, values, payload)


@pytest.mark.slow
@pytest.mark.parametrize("name", FUZZED)
def test_random_edits(name, tmp_path):
    case, path, rng = cases()[name], tmp_path / "model", np.random.default_rng(0)
    skagg.save(case.make(), path)
    good, n_refused, n_edits = path.read_bytes(), 0, 60
    for _ in range(n_edits):
        path.write_bytes(good)
        manifest, payload = opened(path)
        damage(manifest, payload, rng)
        write_back(path, manifest, payload)
        with warnings.catch_warnings(action="ignore"):
            try:
                model = skagg.load(path)
            except ValueError:
                n_refused += 1
                continue
            try:
                case.resume(model)
            except Exception as error:  # nonsense may fail, but only in Python
                assert "index is out of bounds" not in str(error)
    assert 0 < n_refused < n_edits


def emptied(manifest, payload):
    state = manifest["model"]["attributes"]["_fitted"]["fields"]["revisions"]["fields"]
    for array in arrays(state["live"]["fields"]["model"]["fields"]["main"]):
        if len(array["shape"]) > 1:
            put(array, np.empty((0, *array["shape"][1:])), payload)


def widened(manifest, payload):
    manifest["model"]["attributes"]["_fitted"]["fields"]["n_features"] += 1


@pytest.mark.parametrize("name", ["MLPoly", "panel-mlpoly"])
@pytest.mark.parametrize("change", [emptied, widened])
def test_no_series_or_a_wrong_width(name, change, tmp_path):
    skagg.save(cases()[name].make(), path := tmp_path / "model")
    manifest, payload = opened(path)
    change(manifest, payload)
    write_back(path, manifest, payload)
    with pytest.raises(ValueError, match="do not fit"):
        skagg.load(path)
