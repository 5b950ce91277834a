"""Each expert's record: its recent errors, beside the best ones on the same rows.

The *leader* of a row is the awake expert who had the best record before it. An expert's
squared errors and the leaders' are summed over the expert's own rows, so experts who
sleep at different times are compared fairly.

The record also holds how the expert did on the rows where it was an outlier. Its
outliers are accepted once they have mostly been *hits*, which pointed the right way.
"""

import numpy as np

from ..._engine.blocks import blocks
from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, scratch, state
from ..._engine.lanes import lane_min, maximum, minimum, sqrt, where
from ..._input.types import Floats
from .constants import DISCOUNT, MOST_EXCESS, TRIAL_SHARE, WILD
from .scale import caution

# The rows of `sums`. The first two are the squared errors that are compared.
OWN, REFERENCE, COUNT, ERRORS, SQUARES = range(5)


class RecordFields(Kernel):
    record = constant()  # how many times the leaders' an expert's errors may be
    is_lenient = constant()
    n_first_rows = constant(start=1.0)
    evidence = constant()  # the gains beyond which its outliers are accepted

    # The ratio of the two sums, at its least and its most, given so few rows.
    ratio = state(2, "expert")
    size = state("expert")  # the root mean square of its errors
    cautious_size = state("expert", start=np.inf)
    reach = state(2, "expert")  # how far its outliers are accepted: below, and above
    sums = memory(5, "expert")
    new_sums = memory(5, "expert")  # since the last step
    gains = memory("expert")  # from +1 for a round of hits to -1, discounted
    new_gains = memory(2, "expert")  # its outliers' gains, and their absolute values
    farthest = memory(2, "expert")  # on each side, twice as far as it was right
    streak = state("expert")  # rounds in a row in which its outliers came true
    next_streak = memory("expert")
    scored = scratch("expert")  # 1 for the forecasts that enter the record


@compiled
def allowance(s: RecordFields, n: float) -> float:
    """Return the factor on the squared errors that chance may explain in n rows."""
    excess = caution(n) - 1
    return 1 + excess * where(s.is_lenient > 0, excess * excess, 1.0)


@compiled
def is_excluded(s: RecordFields, j: int) -> bool:
    return s.ratio[0, j] > s.record * s.record


@compiled
def is_far_the_best(s: RecordFields, j: int) -> bool:
    """Tell whether expert j has surely had under half the loss of each other one."""
    for k in range(len(s.f)):
        if k != j and s.awake[k] and not 0 < 2 * s.ratio[1, j] < s.ratio[0, k]:
            return False
    return True


@compiled
def best_missing(s: RecordFields, awake: Floats) -> float:
    """Return the factor by which errors should grow, if the best experts are away."""
    of_all = of_awake = np.inf
    for j in blocks(len(s.f)):
        size = s.cautious_size[j]
        of_all = minimum(where(size > 0, size, np.inf), of_all)
        of_awake = minimum(where(awake[j] > 0, size, np.inf), of_awake)
    best, there = lane_min(of_all), lane_min(of_awake)
    return minimum(there / best, s.record) if 0 < best <= there < np.inf else 1.0


@compiled
def moments_of(s: RecordFields, j: int) -> tuple[float, float]:
    """Return the mean of expert j's errors, and a cautious guess of their variance."""
    n = s.sums[COUNT, j]
    mean = s.sums[ERRORS, j] / n
    # The subtraction is only so exact, and a few errors may be alike by luck.
    variance = maximum(s.size[j] * s.size[j] - mean * mean, 1e-12 * mean * mean)
    return mean, where(n > 3, variance * caution(n), np.inf)


@compiled
def is_within_reach(s: RecordFields, j: int, gap: float) -> bool:
    """Tell whether expert j has been right about outliers of this signed size."""
    return abs(gap) < s.reach[int(gap > 0), j]


@compiled
def note_outlier(s: RecordFields, j: int, gap: float, error: float) -> None:
    """Score an outlier. It and the outcome are measured from the row's median."""
    gain, side = abs(error) - abs(error - TRIAL_SHARE * gap), int(gap > 0)
    if gain > 0:
        s.farthest[side, j] = maximum(
            s.farthest[side, j], 2 * minimum(abs(gap), abs(error))
        )
    # A code or a wrong unit is out of reach anyway, so it does not count as a miss.
    if abs(gap) < s.farthest[side, j]:
        s.new_gains[0, j] += gain
        s.new_gains[1, j] += abs(gain)
        came_true = abs(error - gap) < TRIAL_SHARE * abs(gap)
        s.next_streak[j] = (
            minimum(s.next_streak[j], s.streak[j]) + 1 if came_true else 0.0
        )


@compiled
def first_reference(s: RecordFields, awake: Floats, y: float, centre: float) -> float:
    """Guess a good expert's error from one row: the least of n is about 1/n of it."""
    least, n = np.inf, 0.0
    for j in range(len(s.f)):
        least = minimum(where(awake[j] > 0, abs(y - s.f[j]), np.inf), least)
        n += awake[j] > 0
    return minimum(n * least, abs(y - centre))


@compiled
def note_errors(s: RecordFields, awake: Floats, y: float, centre: float) -> None:
    """Add the row to the records. The leader is chosen among those `awake`."""
    least, reference, unit, sums = np.inf, np.nan, 0.0, s.new_sums
    for k in range(len(s.f)):
        if awake[k] and 0 < s.ratio[1, k] < least:
            least, reference, unit = s.ratio[1, k], abs(y - s.f[k]), s.size[k]
    most = np.inf
    if np.isnan(reference):
        reference = first_reference(s, awake, y, centre)
        # Faults cannot be told yet, and a few among many rows must exclude no one.
        most = WILD * s.record**2 * allowance(s, s.n_first_rows) * reference
    # Dividing by this keeps one stormy row from hiding many ordinary ones.
    unit = maximum(reference, unit)
    for j in blocks(len(s.f) if unit > 0 else 0):
        error = s.scored[j] * minimum(maximum(s.f[j] - y, -1e100), 1e100)
        sums[OWN, j] += minimum(error * error / unit, most)
        sums[REFERENCE, j] += s.scored[j] * (reference * reference / unit + 1e-9 * unit)
        sums[COUNT, j] += s.scored[j]
        sums[ERRORS, j] += error
        sums[SQUARES, j] += error * error


@compiled
def update_record(s: RecordFields) -> None:
    sums, discount = s.sums, DISCOUNT if s.new_round else 1.0
    for j in blocks(len(s.f)):
        # A sleeper's record waits for it.
        keep = where(s.new_sums[COUNT, j] > 0, discount, 1.0)
        for k in range(len(sums)):
            sums[k, j], s.new_sums[k, j] = keep * sums[k, j] + s.new_sums[k, j], 0.0
        n, factor = sums[COUNT, j], allowance(s, sums[COUNT, j])
        # The cap lets a mended expert back in soon, however bad it was.
        most = MOST_EXCESS * s.record * s.record * factor * sums[REFERENCE, j]
        sums[OWN, j] = own = where(n > 0, minimum(sums[OWN, j], most), 0.0)
        ratio = where(n > 0, own / sums[REFERENCE, j] + 1e-300, 0.0)
        s.ratio[0, j], s.ratio[1, j] = ratio / factor, ratio * factor
        s.size[j] = size = where(n > 0, sqrt(sums[SQUARES, j] / n), 0.0)
        s.cautious_size[j] = where(n > 0, size * sqrt(factor), np.inf)

        gain = discount * s.gains[j] + s.new_gains[0, j] / s.new_gains[1, j]
        s.gains[j] = gains = where(s.new_gains[1, j] > 0, gain, s.gains[j])
        s.streak[j] = s.next_streak[j]
        for side in range(2):
            s.new_gains[side, j] = 0.0
            s.reach[side, j] = where(gains > s.evidence, s.farthest[side, j], 0.0)
