"""Find and reduce rows by integer columns, quickly even among millions."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

Columns = tuple[np.ndarray, ...]

#: For up to so many rows, a dict is quicker than setting up pandas' hash tables.
_FEW = 200


def _numbered_column(
    column: np.ndarray, wanted: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None, int]:
    """Number a column's values, and the wanted ones alike, with -1 for any other."""
    if len(column) and column.dtype == np.int64 == getattr(wanted, "dtype", np.int64):
        low = int(column.min())
        if (n := int(column.max()) - low + 1) <= len(column):  # they need no hashing
            if wanted is not None:
                is_inside = (wanted >= low) & (wanted <= low + n - 1)
                wanted = np.where(is_inside, wanted - low, -1)
            return column - low, wanted, n
    codes, values = pd.factorize(column)
    found = None if wanted is None else pd.Index(values).get_indexer(wanted)
    return codes, found, len(values)


def _codes(among: Columns, wanted: Columns = ()) -> tuple[np.ndarray, np.ndarray, int]:
    """A number under the returned limit for each row; -1 for one not `among` them."""
    own = np.zeros(len(among[0]), np.int64)
    other, limit = np.zeros(len(wanted[0]) if wanted else 0, np.int64), 1
    for k, column in enumerate(among):
        codes, found, n = _numbered_column(column, wanted[k] if wanted else None)
        own, limit = own * n + codes, limit * n
        if found is not None:
            other = np.where((other < 0) | (found < 0), -1, other * n + found)
        if limit > 4 * len(own):  # too sparse for a table, so they are numbered again
            own, pairs = pd.factorize(own)
            other, limit = pd.Index(pairs).get_indexer(other), len(pairs)
    return own, other, limit


def _rows(columns: Columns) -> list[tuple]:
    return list(zip(*(column.tolist() for column in columns)))


def first_rows(*columns: np.ndarray) -> np.ndarray:
    """For each row, the position of the first that equals it."""
    if len(columns[0]) <= _FEW:
        first: dict[tuple, int] = {}
        found = [first.setdefault(row, k) for k, row in enumerate(_rows(columns))]
        return np.array(found, np.int64)
    codes, _, limit = _codes(columns)
    rows = np.arange(len(codes), dtype=np.min_scalar_type(len(codes)))
    table = np.full(limit, len(codes), rows.dtype)
    np.minimum.at(table, codes, rows)
    return table[codes]


def are_distinct(*columns: np.ndarray) -> bool:
    """Tell whether no row equals another."""
    codes, _, limit = _codes(columns)
    is_seen = np.zeros(limit, bool)
    is_seen[codes] = True
    return np.count_nonzero(is_seen) == len(codes)


def positions(wanted: Columns, among: Columns) -> np.ndarray:
    """Where each row of the `wanted` columns stands `among` the others, or -1."""
    if len(wanted[0]) + len(among[0]) <= _FEW:
        return numbered(_rows(wanted), _rows(among))
    codes, found, limit = _codes(among, wanted)
    table = np.full(limit + 1, -1)
    table[codes] = np.arange(len(codes))
    return table[found]


def numbered(labels: Iterable[Hashable], among: Sequence[Hashable]) -> np.ndarray:
    """Return each label's position among the others, or -1."""
    position = {label: k for k, label in enumerate(among)}
    return np.array([position.get(label, -1) for label in labels], np.int64)


def least_by(codes: np.ndarray, values: np.ndarray, n: int) -> np.ndarray:
    """Return the least value for each of n codes, or the largest integer if none."""
    least = np.full(n, np.iinfo(np.int64).max)
    np.minimum.at(least, codes, values)
    return least


def greatest_by(codes: np.ndarray, values: np.ndarray, n: int) -> np.ndarray:
    """Return the greatest value for each of n codes, or the least integer if none."""
    return ~least_by(codes, ~values, n)


def running(combine: np.ufunc, values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Accumulate the values within each run of equal codes.

    Each pass doubles how far back a row has looked, so no loop is over the runs.
    """
    values, shift = values.copy(), 1
    while (same := codes[shift:] == codes[:-shift]).any():
        combine(values[shift:], values[:-shift].copy(), out=values[shift:], where=same)
        shift *= 2
    return values


def previous_rows(
    series: np.ndarray, time: np.ndarray, cutoff: np.ndarray
) -> np.ndarray:
    """Return the row of the latest earlier forecast of the same outcome, or -1."""
    order, found = np.lexsort((cutoff, time, series)), np.full(len(time), -1)
    is_same = (np.diff(series[order]) == 0) & (np.diff(time[order]) == 0)
    found[order[1:][is_same]] = order[:-1][is_same]
    return found
