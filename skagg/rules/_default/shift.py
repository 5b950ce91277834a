"""Tell a lasting shift from a run of bad outcomes, and follow it without learning it.

After `patience` wild rounds in a row, the guard finds the shift or the gain that takes
its forecasts to those outcomes, and applies it outside the rule. The rule goes on in
the experts' units, so if the outcomes come back, nothing has to be unlearnt.
"""

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, scratch, state
from ..._input.types import Floats

# What is summed over a run, of the forecasts g and their errors e.
COUNT, E, EE, GG, GE, MOVES, FOLLOWED = range(7)


class ShiftFields(Kernel):
    patience = constant()
    shift = state()  # outcome = shift + gain * forecast
    gain = state(start=1.0)
    last_raw = state()
    next_raw = memory()
    run = memory()  # wild rounds in a row, before this one
    in_round = memory()
    n_rows = memory()  # of this round
    n_wild = memory()
    n_back = memory()  # rows nearer the experts than the shift puts them
    sums = memory(7)
    since = memory(7)  # the same, over all the rows of the shift that is followed
    moved_on = scratch()  # the outcome differs from the one before


@compiled
def _forget_run(s: ShiftFields) -> None:
    s.run = s.n_wild = 0.0
    for k in range(len(s.sums)):
        s.sums[k] = 0.0


@compiled
def start_round(s: ShiftFields) -> bool:
    """Close the last round's tally, if this row is the first of a new one."""
    if not s.new_round or s.in_round:
        return False
    if 2 * s.n_wild > s.n_rows:
        s.run += 1
    else:
        _forget_run(s)
    s.in_round, s.n_rows, s.n_wild, s.n_back = 1.0, 0.0, 0.0, 0.0
    return True


@compiled
def unshifted(s: ShiftFields, raw: float, forecast: float, width: float) -> float:
    """The outcome in the experts' units; NaN while it has collapsed to 0."""
    s.moved_on, s.next_raw = raw != s.next_raw, raw
    if not s.shift and s.gain == 1:
        return raw
    if not s.gain and not raw:
        s.n_rows += 1
        s.n_back += abs(forecast) <= 2 * width  # the experts have seen the stop too
        return np.nan
    y = (raw - s.shift) / s.gain
    back = abs(raw - forecast) < abs(y - forecast)
    s.n_back += back
    return raw if back else y


@compiled
def _add(sums: Floats, raw: float, forecast: float) -> None:
    error = raw - forecast
    sums[COUNT] += 1
    sums[E] += error
    sums[EE] += error * error
    sums[GG] += forecast * forecast
    sums[GE] += forecast * error


@compiled
def note_shifted(s: ShiftFields, raw: float, forecast: float) -> None:
    """Go on refining the shift, or the rule would learn what is left of it."""
    _add(s.since, raw, forecast)


@compiled
def note_in_run(s: ShiftFields, raw: float, forecast: float) -> None:
    error, sums, followed = raw - forecast, s.sums, False
    for j in range(len(s.f)):
        followed |= s.awake[j] > 0 and abs(raw - s.f[j]) < abs(error) / 2
    s.n_wild += 1
    sums[MOVES] += s.moved_on if sums[COUNT] else 0.0
    sums[FOLLOWED] += followed
    _add(sums, raw, forecast)


@compiled
def _follow(s: ShiftFields, sums: Floats) -> float:
    """Take the shift or gain that fits better; return the share of error it leaves."""
    after_shift = sums[EE] - sums[E] ** 2 / sums[COUNT]
    after_gain = sums[EE] - sums[GE] ** 2 / sums[GG]
    gain = 1 + sums[GE] / sums[GG]
    if gain > 0 and after_gain < after_shift * gain**2:  # both in the experts' units
        s.shift, s.gain = 0.0, gain
        return after_gain / sums[EE]
    s.shift, s.gain = sums[E] / sums[COUNT], 1.0
    return after_shift / sums[EE]


@compiled
def end_of_run(s: ShiftFields) -> float:
    """Take up or drop a shift. If none explains a long run, return its errors' size."""
    s.in_round, s.last_raw, sums, size = 0.0, s.next_raw, s.sums, 0.0
    if 2 * s.n_back > s.n_rows:
        s.shift, s.gain = 0.0, 1.0
    elif s.gain and (s.shift or s.gain != 1):
        _follow(s, s.since)
    if 2 * s.n_wild <= s.n_rows or s.run + 1 < s.patience:
        return 0.0
    if not sums[MOVES]:
        if s.last_raw:
            return 0.0  # one value over and over is a code for "missing"
        s.shift = s.gain = 0.0
    elif 2 * sums[FOLLOWED] > sums[COUNT] or not _follow(s, sums) < 0.2:
        s.shift, s.gain, size = 0.0, 1.0, np.sqrt(sums[EE] / sums[COUNT])
    for k in range(len(sums)):
        s.since[k] = sums[k]
    _forget_run(s)
    return size
