"""Believe the far forecasts of an expert who has been right there, on any series."""

import numpy as np

from .._input.rows import Rows
from .._input.types import Bools, Floats
from ..rules._default.credit import believed_in
from .base import Run
from .rule_state import RuleState

#: A record is kept in each series' scale, so one that was earned on quiet series would
#: reach wrong units on a noisy one. None reaches past so many times a series' size.
_MOST_TIMES = 90.0
#: Among many series, some scales are tiny by luck, and an ordinary hit there would seem
#: very far out. So a scale counts as at least this share of the row's median.
_LEAST_SCALE = 0.05


def believed_by_record(
    run: Run,
    credit: RuleState,
    rows: Rows,
    among: Bools,
    centre: Floats,
    inverse: Floats,
) -> Bools:
    """Run `credit`, and mark those `among` the forecasts that it believes.

    `centre` is each row's median, and `inverse` is 1 / its scale, or 0 with no scale.
    """
    inverse = inverse / np.maximum(_LEAST_SCALE * abs(centre) * inverse, 1)
    gaps, error = rows.F - centre[:, None], rows.y - centre
    gaps *= inverse[:, None]
    scaled = Rows(gaps, error * inverse, rows.awake, rows.weight, rows.times)
    marks = run(credit, scaled).report
    believed, at = np.zeros(gaps.shape, bool), np.flatnonzero(marks.any(axis=1))
    at = at[(inverse[at] > 0) & among[at].any(axis=1)]
    limit = _MOST_TIMES * np.maximum(abs(centre[at]) * inverse[at], 1)
    is_within = among[at] & (abs(gaps[at]) < limit[:, None])
    believed[at] = believed_in(marks[at], gaps.shape[1]) & is_within
    return believed
