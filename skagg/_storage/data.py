"""Arrays, frames and dates as trees of plain values."""

import datetime
from collections.abc import Callable, Iterator
from decimal import Decimal
from importlib import import_module
from io import BytesIO
from typing import TYPE_CHECKING, Any, TypeAlias
from uuid import UUID

import numpy as np
import pandas as pd
from narwhals.dependencies import is_polars_dataframe, is_pyarrow_table
from scipy import sparse

from .._input.times import Clock, read_times

if TYPE_CHECKING:
    import pyarrow as pa

#: A stored value: JSON's own kinds, arrays, lists, and dicts with a "type". It comes
#: from a file, so its shape is known only as it is read.
Tree: TypeAlias = Any

PLAIN_KINDS = "biufmMUS"
_DATES = {"date": datetime.date, "time": datetime.time, "datetime": datetime.datetime}
#: These types are stored as their text, from which they can be made again exactly.
_FROM_TEXT = {"UUID": UUID, "Decimal": Decimal}


def record(kind: str, /, **fields: Tree) -> Tree:
    return {"type": kind, "fields": fields}


def rewritten(tree: Tree, change: Callable[[dict[str, Tree]], Tree]) -> Tree:
    """Return a copy with each dict passed through `change`, innermost first."""
    if isinstance(tree, list):
        return [rewritten(item, change) for item in tree]
    if not isinstance(tree, dict) or tree.get("type") == "foreign":
        return tree
    return change({key: rewritten(value, change) for key, value in tree.items()})


def nodes_in(tree: Tree) -> Iterator[dict[str, Tree]]:
    """Yield each dict of a tree, outermost first."""
    if isinstance(tree, dict) and tree.get("type") != "foreign":
        yield tree
        tree = list(tree.values())
    for item in tree if isinstance(tree, list) else ():
        yield from nodes_in(item)


def encode(value: Tree, inner: Callable[[Tree], Tree]) -> Tree:
    """Return the tree of a value, or None if the value is not plain data."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind in PLAIN_KINDS:
            return np.asarray(value)
        if value.dtype == object:
            items = inner(list(value.ravel()))
            return {"type": "objects", "shape": list(value.shape), "items": items}
    if isinstance(value, np.generic) and value.dtype.kind in PLAIN_KINDS:
        return {"type": "scalar", "array": np.array([value])}
    if value is pd.NA or value is pd.NaT:
        return {"type": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period):
        return {"type": "instant", "index": inner(pd.Index([value]))}
    if type(value) is datetime.timedelta:
        lengths = [value.days, value.seconds, value.microseconds]
        return {"type": "timedelta", "parts": lengths}
    if type(value) in _DATES.values():
        return {"type": type(value).__name__, "iso": value.isoformat()}
    if type(value) in _FROM_TEXT.values():
        return {"type": type(value).__name__, "text": str(value)}
    if isinstance(value, pd.offsets.BaseOffset) and _is_pandas_offset(type(value)):
        # The calendar is only a table that pandas makes of the holidays and weekdays.
        settings = {k: v for k, v in value.kwds.items() if k != "calendar"}
        settings |= {"n": value.n, "normalize": value.normalize}
        return {"type": "Offset", "kind": type(value).__name__, "of": inner(settings)}
    if type(value) is bytes:
        return {"type": "bytes", "hex": value.hex()}
    if isinstance(value, pd.Interval):
        ends = inner([value.left, value.right])
        return {"type": "Interval", "ends": ends, "closed": value.closed}
    return _encode_table(value, inner)


def _encode_table(value: Tree, inner: Callable[[Tree], Tree]) -> Tree:
    if isinstance(value, pd.MultiIndex):
        levels = [value.get_level_values(k) for k in range(value.nlevels)]
        return {"type": "MultiIndex", "levels": inner(levels)}
    if isinstance(value, pd.Index):
        return {
            "type": "Index",
            "name": inner(value.name),
            **encode_column(value, inner),
        }
    if isinstance(value, pd.Series):
        parts = {"index": inner(value.index), "name": inner(value.name)}
        return {"type": "Series", **parts, **encode_column(value, inner)}
    if isinstance(value, pd.DataFrame):
        columns = [
            encode_column(value.iloc[:, j], inner) for j in range(value.shape[1])
        ]
        axes = {"index": inner(value.index), "columns": inner(value.columns)}
        return {"type": "DataFrame", **axes, "data": columns}
    if is_polars_dataframe(value):
        return {
            "type": "polars",
            "ipc": np.frombuffer(value.write_ipc(None).getvalue(), "u1"),
        }
    if is_pyarrow_table(value):
        return {"type": "pyarrow", "ipc": _arrow_to_bytes(value)}
    if sparse.issparse(value):
        csr = value.tocsr()
        parts = {
            "arrays": [csr.data, csr.indices, csr.indptr],
            "shape": list(map(int, csr.shape)),
        }
        return {
            "type": "csr_matrix" if sparse.isspmatrix(value) else "csr_array",
            **parts,
        }
    return None


def _is_pandas_offset(kind: type) -> bool:
    is_own = getattr(pd.offsets, kind.__name__, None) is kind
    return is_own and issubclass(kind, pd.offsets.BaseOffset)


def _arrow_to_bytes(table: "pa.Table") -> np.ndarray:
    ipc, sink = import_module("pyarrow.ipc"), BytesIO()
    # A file may hold only one dictionary for a column, where chunks may each have one.
    options = ipc.IpcWriteOptions(unify_dictionaries=True)
    with ipc.new_file(sink, table.schema, options=options) as file:
        file.write_table(table)
    return np.frombuffer(sink.getvalue(), "u1")


def _arrow_from_bytes(data: np.ndarray) -> "pa.Table":
    return import_module("pyarrow.ipc").open_file(data.tobytes()).read_all()


def encode_column(values: Tree, inner: Callable[[Tree], Tree]) -> dict[str, Tree]:
    kind = values.dtype
    if isinstance(kind, pd.CategoricalDtype):
        parts = {"categories": inner(kind.categories), "ordered": bool(kind.ordered)}
        return {"codes": np.asarray(values.array.codes), **parts}
    if isinstance(kind, pd.ArrowDtype):
        table = import_module("pyarrow").table({"values": values.array})
        return {"arrow": _arrow_to_bytes(table)}
    if isinstance(kind, pd.DatetimeTZDtype):
        _, clock = read_times(pd.Timestamp(0, tz=kind.tz), 1, None)
        utc = pd.DatetimeIndex(values).tz_convert(None).to_numpy()
        return {"utc": utc, "zone": clock.detail}
    if isinstance(kind, pd.PeriodDtype):
        return {"ordinals": values.array.asi8, "dtype": values.array.freqstr}
    if isinstance(kind, pd.SparseDtype):
        return {"dense": inner(values.array.to_dense()), "fill": inner(kind.fill_value)}
    plain = values.to_numpy() if isinstance(kind, np.dtype) else values.to_numpy(object)
    return {"values": inner(plain), "dtype": str(kind)}


def _array(tree: dict[str, Tree], inner: Callable[[Tree], Tree]) -> Tree:
    if "codes" in tree:
        return pd.Categorical.from_codes(
            tree["codes"], inner(tree["categories"]), tree["ordered"]
        )
    if "arrow" in tree:
        return pd.arrays.ArrowExtensionArray(_arrow_from_bytes(tree["arrow"])["values"])
    if "utc" in tree:
        return pd.DatetimeIndex(tree["utc"]).tz_localize("UTC").tz_convert(tree["zone"])
    if "ordinals" in tree:
        return Clock("periods", tree["dtype"]).labels(tree["ordinals"]).rename(None)
    if "dense" in tree:
        return pd.arrays.SparseArray(
            inner(tree["dense"]), fill_value=inner(tree["fill"])
        )
    return pd.Series(inner(tree["values"]), dtype=tree["dtype"])


def decode(tree: dict[str, Tree], inner: Callable[[Tree], Tree]) -> Tree:
    name = tree["type"]
    if name == "objects":
        items = inner(tree["items"])
        return np.fromiter(items, object, len(items)).reshape(tree["shape"])
    if name == "scalar":
        return tree["array"][0]
    if name in ("NA", "NaT"):
        return getattr(pd, name)
    if name == "instant":
        return inner(tree["index"])[0]
    if name == "timedelta":
        return datetime.timedelta(*tree["parts"])
    if name in _DATES:
        return _DATES[name].fromisoformat(tree["iso"])  # type: ignore[attr-defined]
    if name in _FROM_TEXT:
        return _FROM_TEXT[name](tree["text"])
    if name == "Offset" and _is_pandas_offset(
        kind := getattr(pd.offsets, tree["kind"])
    ):
        return kind(**inner(tree["of"]))
    if name == "bytes":
        return bytes.fromhex(tree["hex"])
    if name == "Interval":
        return pd.Interval(*inner(tree["ends"]), tree["closed"])
    return _decode_table(tree, inner)


def _decode_table(tree: dict[str, Tree], inner: Callable[[Tree], Tree]) -> Tree:
    if (name := tree["type"]) == "MultiIndex":
        return pd.MultiIndex.from_arrays(inner(tree["levels"]))
    if name == "Index":
        return pd.Index(
            _array(tree, inner), name=inner(tree["name"]), tupleize_cols=False
        )
    if name == "Series":
        return pd.Series(_array(tree, inner), name=inner(tree["name"])).set_axis(
            inner(tree["index"])
        )
    if name == "DataFrame":
        frame = pd.DataFrame(
            {j: pd.Series(_array(c, inner)) for j, c in enumerate(tree["data"])}
        )
        return frame.set_axis(inner(tree["index"])).set_axis(
            inner(tree["columns"]), axis=1
        )
    if name == "polars":
        return import_module("polars").read_ipc(BytesIO(tree["ipc"].tobytes()))
    if name == "pyarrow":
        return _arrow_from_bytes(tree["ipc"])
    if name in ("csr_matrix", "csr_array"):
        table = getattr(sparse, name)(tuple(tree["arrays"]), shape=tuple(tree["shape"]))
        table.check_format(full_check=True)
        return table
    raise ValueError(f"it holds an unknown type, {name!r}")
