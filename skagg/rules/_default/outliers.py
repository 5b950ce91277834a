"""The screen's check on the row: which forecasts lie far from the others."""

from ..._engine.blocks import blocks
from ..._engine.jit import compiled
from ..._engine.kernel import LEFT_OUT, WILD_VALUE, constant, scratch, state
from ..._engine.lanes import maximum, minimum, where
from ..._engine.loss import difference
from ..._input.types import Floats
from .._shared.middle import middle
from .constants import LEADER_RANGE, STREAK, WILD
from .record import RecordFields, is_excluded, is_far_the_best, is_within_reach
from .scale import (
    HIGH,
    LAST,
    LOW,
    N_MOVES,
    ScaleFields,
    beyond_outcomes,
    cautious_unit,
    has_levels,
    unit_of,
)

#: This turns a median absolute deviation into a standard deviation.
_MAD_TO_DEVIATION = 1.48


class OutlierFields(ScaleFields, RecordFields):
    outlier = constant()
    is_trusted = constant("expert")
    lower = constant("expert")  # the bounds on the weights
    upper = constant("expert")
    bias = state("expert")  # of an expert who is precise but far off

    is_outlier = scratch("expert")
    median = scratch()  # of all who are awake
    votes = scratch("expert")
    gaps = scratch("expert")


@compiled
def _find_median(s: OutlierFields, f: Floats) -> float:
    """Write the row's median and the gaps to it, and return the row's spread."""
    for k in blocks(len(f)):
        # Experts who are known to be broken only break ties, as they may be most.
        is_broken = is_excluded(s, k) & (beyond_outcomes(s, f[k]) > WILD * s.error)
        s.votes[k] = s.awake[k] * where(is_broken, 1e-6, 1.0)
    low, high = middle(f, s.votes, s.prior)
    s.median = high if abs(high - s.seen[LAST]) < abs(low - s.seen[LAST]) else low
    median, spread = s.median, 0.0
    for k in blocks(len(f)):
        s.gaps[k] = abs(difference(f[k], median))
    for j in range(len(f)):
        if f[j] == median and s.votes[j] == s.awake[j] > 0 and not s.bias[j]:
            # The median may be off by its own expert's error.
            spread = minimum(s.size[j], s.record * s.error)
    return maximum(_MAD_TO_DEVIATION * middle(s.gaps, s.votes, s.prior)[0], spread)


@compiled
def _is_accepted(s: OutlierFields, j: int, value: float) -> bool:
    """Tell whether an outlier takes part all the same."""
    if s.is_trusted[j] or is_within_reach(s, j, value - s.median):
        return True
    beyond = beyond_outcomes(s, value)
    is_likely = beyond <= s.seen[HIGH] - s.seen[LOW]
    if has_levels(s):
        is_likely = beyond <= 0 or 1 / LEADER_RANGE < value / s.median < LEADER_RANGE
    return is_likely and is_far_the_best(s, j)


@compiled
def check_row(s: OutlierFields, f: Floats) -> None:
    """Find the outliers among the forecasts f, and leave out those not accepted."""
    n_awake = 0
    for j in range(len(f)):
        n_awake += s.awake[j] > 0
    if n_awake == 2 and not s.error:
        return  # nothing tells which of the two is off
    spread = _find_median(s, f)
    usual, cautious = unit_of(s, s.median, spread), cautious_unit(s, s.median, spread)
    usual = cautious if s.is_lenient or not usual else usual
    # Within `near` of the median, a gap is too small even if it counts double.
    near, found = s.outlier * usual / 2, False
    for j in range(len(f)):
        if s.gaps[j] <= near:
            continue
        size = 0.0 if s.bias[j] else s.size[j]
        # One who has just come back in is held to the standard of those who are in.
        size = size if s.aside[j] else minimum(size, s.record * usual)
        unit = maximum(usual, size)
        # A gap counts double if it leads to where no outcome has been.
        novelty = minimum(s.gaps[j], beyond_outcomes(s, f[j]))
        distance = s.gaps[j] * (2.0 if s.seen[N_MOVES] and novelty > unit else 1.0)
        limit = WILD * maximum(cautious, size)
        is_wild = novelty > maximum(limit, s.seen[HIGH] - s.seen[LOW])
        # A cap already holds a forecast's influence, which leaving it out makes jump.
        is_far = distance > s.outlier * unit and (is_wild or s.upper[j] >= 1)
        if not (s.awake[j] and is_far):
            continue
        s.is_outlier[j], s.aside[j], found = 1.0, 0.0, True
        if not _is_accepted(s, j, f[j]):
            s.aside[j] = WILD_VALUE if is_wild else LEFT_OUT
            # A fault leaves no mark on a record, but a record has to start somewhere.
            s.scored[j] = distance < limit / 2 or not s.size[j]
    if found:
        _follow_streak(s, f, WILD / 2 * usual)


@compiled
def _follow_streak(s: OutlierFields, f: Floats, far: float) -> None:
    """Leave the row to the far outliers of experts whose last outliers all came true.

    They foresee events that the others miss, and are too rare for a mix to learn from.
    """
    found = False
    for j in range(len(f)):
        is_known = s.is_outlier[j] > 0 and is_within_reach(s, j, f[j] - s.median)
        s.votes[j] = is_known and s.streak[j] >= STREAK and s.gaps[j] > far
        found |= s.votes[j] > 0
    for j in range(len(f) if found else 0):
        if not (s.votes[j] or s.aside[j] or s.is_trusted[j] or s.lower[j]):
            s.aside[j] = LEFT_OUT
