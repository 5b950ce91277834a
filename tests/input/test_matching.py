"""Finding rows by integer columns, against Python's own dict."""

import numpy as np
import pytest

from skagg._input.matching import are_distinct, first_rows, positions

EXTREME = np.iinfo(np.int64)


def columns(seed, n, step):
    """Steps of 1 are numbered by their values, and larger ones through a hash table."""
    rng = np.random.default_rng(seed)
    return tuple(step * rng.integers(-high, high, n) for high in (3, 20, 9))


@pytest.mark.parametrize("step", [1, 10**15])
@pytest.mark.parametrize("n", [5, 700])
def test_rows_are_found_as_a_dict_finds_them(n, step):
    among, wanted = columns(0, n, step), columns(1, n, step)
    wanted[1][:2] = EXTREME.min, EXTREME.max
    rows, first = list(zip(*among)), {}
    assert first_rows(*among).tolist() == [
        first.setdefault(row, k) for k, row in enumerate(rows)
    ]
    assert are_distinct(*among) == (len(first) == n)
    assert are_distinct(*among, np.arange(n))
    found = [rows[k] if k >= 0 else None for k in positions(wanted, among)]
    assert found == [row if row in first else None for row in zip(*wanted)]
