"""Place a row's context among knots, with no knowledge of a column's range.

A number is measured in running deviations from its running mean, and is shared between
the two knots beside it. A category takes the next free knot when it is first learnt.
"""

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, scratch, state
from ..._engine.lanes import maximum, minimum

N_KNOTS = 32
MISSING = N_KNOTS - 1  # the last knot
COUNT, MEAN, VARIANCE = range(3)
_FAR = 6.0  # in deviations; a farther value moves the knots no more than this one


class KnotFields(Kernel):
    """`given` holds the context: numbers, or a code for each category."""

    categorical = constant("column")
    spacing = constant()  # in deviations

    moments = state("column", 3)
    labels = state("column", MISSING, start=np.nan)
    next_moments = memory("column", 3)
    next_labels = memory("column", MISSING, start=np.nan)

    # Each column's two knots, and the row's share in each.
    knots = scratch("column", 2, kept=True)
    parts = scratch("column", 2, kept=True)


@compiled
def knot(s: KnotFields, c: int, side: int) -> int:
    return int(minimum(maximum(s.knots[c, side], 0.0), float(MISSING)))


@compiled
def locate(s: KnotFields, c: int) -> None:
    value, place, known = s.given[c], float(MISSING), 1.0
    if not np.isnan(value) and s.categorical[c]:
        known = 0.0
        for k in range(MISSING):
            if s.labels[c, k] == value:
                place, known = float(k), 1.0
    elif not np.isnan(value):
        deviation, middle = np.sqrt(s.moments[c, VARIANCE]), (MISSING - 1) / 2
        known = 1.0 if deviation > 0 else 0.0
        gap = (value - s.moments[c, MEAN]) / (s.spacing * deviation) if known else 0.0
        place = middle + minimum(maximum(gap, -middle), middle)
    lower = np.floor(place)
    s.knots[c, 0], s.knots[c, 1] = lower, lower + 1
    s.parts[c, 0], s.parts[c, 1] = known * (1 + lower - place), known * (place - lower)


@compiled
def note_value(s: KnotFields, c: int) -> None:
    """Count a row that has an outcome. A new category's row gets its knot at once."""
    value, moments = s.given[c], s.next_moments[c]
    if np.isnan(value):
        return
    if s.categorical[c]:
        for k in range(MISSING):
            if np.isnan(s.next_labels[c, k]) or s.next_labels[c, k] == value:
                s.next_labels[c, k], s.knots[c, 0], s.parts[c, 0] = value, k, 1.0
                break
        return
    gap, limit = value - moments[MEAN], _FAR * np.sqrt(moments[VARIANCE])
    gap = minimum(maximum(gap, -limit), limit) if limit else gap
    moments[COUNT] += 1
    rate = 1 / moments[COUNT]
    moments[MEAN] += rate * gap
    moments[VARIANCE] = (1 - rate) * (moments[VARIANCE] + rate * gap * gap)


@compiled
def publish(s: KnotFields, c: int) -> None:
    for k in range(3):
        s.moments[c, k] = s.next_moments[c, k]
    for k in range(MISSING):
        s.labels[c, k] = s.next_labels[c, k]


@compiled
def standardised(s: KnotFields, c: int) -> float:
    """A number in deviations from its mean; 0 if it is missing."""
    deviation = np.sqrt(s.moments[c, VARIANCE])
    if np.isnan(s.given[c]) or not deviation > 0:
        return 0.0
    return minimum(maximum((s.given[c] - s.moments[c, MEAN]) / deviation, -3.0), 3.0)
