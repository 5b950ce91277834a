"""What the screen makes of outcomes that lie far from every forecast.

One such outcome is learnt from with a limited pull. If they go on for `PATIENCE`
rounds, the screen fits the shift or the factor that takes the forecasts to them, and
applies it outside the rule. The rule goes on in the experts' units, so if the outcomes
come back, nothing has to be unlearnt.
"""

from typing import Any

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import constant, memory, scratch, state
from ..._engine.lanes import maximum, minimum
from .constants import PATIENCE, SHARE_OF_LEVEL, WILD
from .scale import (
    HIGH,
    LOW,
    N_MOVES,
    ScaleFields,
    caution,
    cautious_unit,
    has_levels,
    note_outcome,
    restart_scale,
    unit_of,
)

# What is summed over a run of far outcomes, of the forecasts g and their errors e.
COUNT, E, EE, GG, GE, MOVES = range(6)
# What is counted in a round: its rows, the far ones, and those that need no shift.
ROWS, FAR, BACK = range(3)
#: A shift or a factor is followed if it leaves at most this share of the squared error.
_UNEXPLAINED = 0.2


class OutcomeFields(ScaleFields):
    pull = constant()
    impossible = constant()

    shift = state()  # outcome = shift + factor * forecast
    factor = state(start=1.0)
    last_raw = state()  # the latest outcome, as it came
    next_raw = memory(2)  # the same, and whether it differed from the one before
    n_far_rounds = memory()  # in a row, before this round
    counts = memory(3)
    run = memory(6)
    in_round = memory()

    centre = scratch()  # the median of the forecasts that take part
    ends = scratch(2)  # the least and the greatest of them


@compiled
def pull_of(distance: Any, limit: Any) -> Any:
    """Return the factor on the error and the weight of an outcome past the limit.

    It falls fast, since the further out an outcome is, the less it says of the next.
    """
    return (limit / distance) ** 3


@compiled
def pull_limit(s: OutcomeFields) -> float:
    """Return how far past the row's forecasts an outcome is learnt in full."""
    spread = (s.ends[1] - s.ends[0]) / 10
    if cautious_unit(s, s.centre, spread) == np.inf:
        return np.inf
    unit = unit_of(s, s.centre, spread) * np.sqrt(caution(s.seen[N_MOVES]))
    least = 0.0 if s.seen[N_MOVES] else SHARE_OF_LEVEL * abs(s.centre)
    return s.pull * maximum(unit, least)


@compiled
def _is_impossible(s: OutcomeFields, y: float, gap: float) -> bool:
    """Tell whether an outcome this far from the nearest forecast cannot be real."""
    unit = cautious_unit(s, s.centre, (s.ends[1] - s.ends[0]) / 2)
    span = (s.seen[HIGH] - s.seen[LOW]) * caution(s.seen[N_MOVES])
    limit = s.impossible * maximum(span, WILD / 2 * unit)
    # A series that has never been negative does not plunge far below 0.
    return gap > limit or (has_levels(s) and minimum(gap, -y) > 2 * s.impossible * unit)


@compiled
def pull_of_outcome(s: OutcomeFields, raw: float, y: float) -> float:
    """Return the share of an outcome that is learnt; 0 if it cannot be real."""
    gap, limit = maximum(s.ends[0] - y, y - s.ends[1]), pull_limit(s)
    is_impossible = gap > 0 and _is_impossible(s, y, gap)
    if gap > limit or is_impossible:
        _note_far(s, raw)
    if is_impossible:
        s.outcome_aside = 1.0
        return 0.0
    note_outcome(s, y)
    return pull_of(gap, limit) if gap > limit else 1.0


@compiled
def _is_mostly_far(s: OutcomeFields) -> bool:
    return 2 * s.counts[FAR] > s.counts[ROWS]


@compiled
def _end_run(s: OutcomeFields) -> None:
    s.n_far_rounds = s.counts[FAR] = 0.0
    for k in range(len(s.run)):
        s.run[k] = 0.0


@compiled
def is_in_run(s: OutcomeFields) -> bool:
    return s.n_far_rounds > 0 or _is_mostly_far(s)


@compiled
def unshifted(s: OutcomeFields, raw: float) -> float:
    """Count an outcome, and return it in the experts' units; NaN if that is unknown."""
    if s.new_round and not s.in_round:
        s.n_far_rounds += 1
        if not _is_mostly_far(s):
            _end_run(s)
        s.in_round, s.counts[ROWS], s.counts[FAR], s.counts[BACK] = 1.0, 0.0, 0.0, 0.0
    s.counts[ROWS] += 1
    s.next_raw[0], s.next_raw[1] = raw, raw != s.next_raw[0]
    y = (raw - s.shift) / s.factor
    if np.isnan(y):  # the series has stopped, and the experts may have seen that too
        s.counts[BACK] += abs(s.centre) <= s.error
    elif abs(raw - s.centre) < abs(y - s.centre):
        s.counts[BACK] += 1
        return raw
    return y


@compiled
def _note_far(s: OutcomeFields, raw: float) -> None:
    centre, error, run = s.centre, raw - s.centre, s.run
    s.counts[FAR] += 1
    run[MOVES] += s.next_raw[1] if run[COUNT] else 0.0
    run[COUNT] += 1
    run[E] += error
    run[EE] += error * error
    run[GG] += centre * centre
    run[GE] += centre * error


@compiled
def update_shift(s: OutcomeFields) -> None:
    """Drop a shift that has ended, or take one up after a long run of far outcomes."""
    s.in_round, s.last_raw, run = 0.0, s.next_raw[0], s.run
    if 2 * s.counts[BACK] > s.counts[ROWS]:
        s.shift, s.factor = 0.0, 1.0
    # One value over and over, other than 0, is a code for "missing".
    is_code = not run[MOVES] and s.last_raw != 0
    if is_code or not _is_mostly_far(s) or s.n_far_rounds + 1 < PATIENCE:
        return
    factor = 1 + run[GE] / run[GG]
    after_shift = run[EE] - run[E] ** 2 / run[COUNT]
    after_factor = run[EE] - run[GE] ** 2 / run[GG]
    s.shift, s.factor = 0.0, 1.0
    if not run[MOVES]:
        s.factor = 0.0
    elif factor > 0 and after_factor < min(
        after_shift * factor**2, _UNEXPLAINED * run[EE]
    ):
        s.factor = factor
    elif after_shift < _UNEXPLAINED * run[EE]:
        s.shift = run[E] / run[COUNT]
    else:  # the errors have grown for good
        restart_scale(s, np.sqrt(run[EE] / run[COUNT]))
    _end_run(s)
