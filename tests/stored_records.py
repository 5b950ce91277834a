"""What users can read back from a stored model, in a form that a small file can keep.

    python tests/stored_records.py

adds the fixtures that `fixtures/records.json` lacks. Run it under the release
that wrote them, or under one that is known to open them whole.
"""

import json
import warnings
import zlib

import numpy as np
import pandas as pd
from stored_cases import read
from stored_models import FIXTURES

MODELS = sorted(f for f in FIXTURES.glob("v*/**/*.[sp]*") if f.stem != "unfitted")
RECORDS = FIXTURES / "records.json"


def name_of(file):
    return file.relative_to(FIXTURES).as_posix()


def digest(table):
    """The table's shape, a checksum of its text, and a weighted sum of its numbers."""
    table = pd.DataFrame(table)
    numbers = table.select_dtypes(["number", "bool"]).to_numpy(float).ravel()
    others = table.select_dtypes(exclude=["number", "bool"]).to_numpy().ravel()
    text = " ".join(map(str, [*table.index, *table.columns, *others]))
    weights = np.cos(np.arange(len(numbers)))
    total = np.arcsinh(np.nan_to_num(numbers, nan=0.5)) @ weights
    return [*table.shape, zlib.crc32(text.encode()), round(float(total), 9)]


def record(model):
    model = model[-1] if hasattr(model, "steps") else model
    if not model.__sklearn_is_fitted__():
        return {}
    tables = {"set_aside_": model.set_aside_, "expert_names_": model.expert_names_}
    tables |= {"n_rounds_": [model.n_rounds_], **model.history_}
    if hasattr(model, "issued_"):
        tables["issued_"] = model.issued_
    return {name: digest(table) for name, table in tables.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    known = json.loads(RECORDS.read_text()) if RECORDS.exists() else {}
    for file in MODELS:
        if name_of(file) not in known:
            known[name_of(file)] = record(read(file))
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in known.items())
    RECORDS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
