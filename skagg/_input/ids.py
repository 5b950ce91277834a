"""The ids of requests, and digests by which a retry is told from another request."""

from collections import Counter
from collections.abc import Hashable
from hashlib import blake2b
from numbers import Real

import numpy as np
import pandas as pd

from .tables import row_keys
from .types import Indexable


def read_ids(ids: object, n_rows: int | None = None) -> list[Hashable]:
    """Return plain values. With `n_rows` there must be so many, all different."""
    if type(ids) is not list:
        ids = list(ids) if pd.api.types.is_list_like(ids) else [ids]  # type: ignore[call-overload]
    found = [key.item() if isinstance(key, np.number | np.str_) else key for key in ids]
    for key in found:
        if type(key) not in (int, str) and (
            not isinstance(key, Hashable) or pd.isna(key) is True
        ):
            raise ValueError(
                f"An id must be a number, a text or the like; got {key!r}."
            )
    if n_rows is not None and len(found) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but there are {len(found)} ids.")
    if n_rows is not None and len(set(found)) < n_rows:
        raise ValueError(f"The id {Counter(found).most_common(1)[0][0]!r} is repeated.")
    return found


def row_digests(X: Indexable) -> list[int]:
    """Return a number for each row, which is the same in every process."""
    rows = X.tolist() if type(X) is np.ndarray and X.ndim == 2 else row_keys(X)
    return [_digest(row) for row in rows]


def _digest(row: object) -> int:
    try:
        data = np.array(row, float).tobytes()
    except (TypeError, ValueError):  # it holds more than numbers
        items = row if isinstance(row, list | tuple) else [row]
        plain = [float(x) if isinstance(x, Real) else str(x) for x in items]
        data = repr(plain).encode()
    return int.from_bytes(blake2b(data, digest_size=7).digest())
