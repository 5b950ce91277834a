"""Find rows by several integer columns, quickly even among millions."""

import numpy as np
import pandas as pd

Columns = tuple[np.ndarray, ...]


def _codes(among: Columns, wanted: Columns = ()) -> tuple[np.ndarray, np.ndarray, int]:
    """A number under the returned limit for each row; -1 for one not `among` them."""
    own = np.zeros(len(among[0]), np.int64)
    other, limit = np.zeros(len(wanted[0]) if wanted else 0, np.int64), 1
    for k, column in enumerate(among):
        codes, values = pd.factorize(column)
        found = pd.Index(values).get_indexer(wanted[k]) if wanted else other
        own, limit = own * len(values) + codes, limit * len(values)
        other = np.where((other < 0) | (found < 0), -1, other * len(values) + found)
        if limit > 4 * len(own):  # too sparse for a table, so they are numbered again
            own, pairs = pd.factorize(own)
            other, limit = pd.Index(pairs).get_indexer(other), len(pairs)
    return own, other, limit


def first_rows(*columns: np.ndarray) -> np.ndarray:
    """For each row, the position of the first that equals it."""
    codes, _, limit = _codes(columns)
    rows = np.arange(len(codes), dtype=np.min_scalar_type(len(codes)))
    table = np.full(limit, len(codes), rows.dtype)
    np.minimum.at(table, codes, rows)
    return table[codes]


def positions(wanted: Columns, among: Columns) -> np.ndarray:
    """Where each row of the `wanted` columns stands `among` the others, or -1."""
    codes, found, limit = _codes(among, wanted)
    table = np.full(limit + 1, -1)
    table[codes] = np.arange(len(codes))
    return table[found]
