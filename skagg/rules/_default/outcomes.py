"""The half of a guard that judges outcomes, and keeps the record of those it believed.

Distances are counted in *widths*: the larger of the typical error and the experts'
spread on the row. `shift.py` deals with wild outcomes that go on and on.
"""

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, scratch, state
from ..._engine.lanes import maximum, minimum, where
from ..._engine.loss import difference
from ..._engine.view import child, issue, observe, step
from .._shared.middle import extremes, middle
from .shift import (
    ShiftFields,
    end_of_run,
    note_in_run,
    note_shifted,
    start_round,
    unshifted,
)

QUICK, SLOW = 0, 1  # the rows of `squares`
_QUICK_DISCOUNT, _SLOW_DISCOUNT, _DISTANCE_DISCOUNT = 0.8, 0.99, 0.98
#: An expert whom the last outcome showed to be wild only breaks ties for the median.
_SUSPECTS_VOTE = 1e-6
#: This turns a median absolute deviation into a standard deviation.
_MAD_TO_DEVIATION = 1.48
#: With no record, a value is wild only if it is so many spreads off; a 0 needs fewer.
_SPREADS_OFF, _SPREADS_OFF_FOR_0 = 50.0, 10.0
#: Experts who agree to this share of their size are tied, which shows nothing of how
#: far off they may be. Only a value so many times their size is then wild.
_TIE, _TIMES_A_TIE = 1e-6, 20.0
#: Beside forecasts near 0 a first sale may be anything, short of so many spreads.
_SPREADS_FROM_NOTHING = 1e9
#: While a run of wild outcomes lasts, one is back to normal within so many widths.
_WIDTHS_IN_RUN = 3.0


class OutcomeFields(ShiftFields):
    refresh = False
    convex = constant()
    record = constant()
    remote = constant()
    caution = constant()
    ratios = constant(2)  # to the centre: of a value near 0, and of a gap out of scale
    is_trusted = constant("expert")

    # Of the outcomes that were believed. Each has a `next_` twin that a step publishes.
    low = state(start=np.inf)
    high = state(start=-np.inf)
    last = state(start=np.nan)
    n_moves = state()  # how many differed from the one before
    suspect = state("expert")  # the last outcome showed it to be wild
    distance = state("expert")  # its usual distance from the others
    error = state()  # the root mean square error of the believed forecasts' mean
    next_low = memory(start=np.inf)
    next_high = memory(start=-np.inf)
    next_last = memory(start=np.nan)
    next_n_moves = memory()
    next_suspect = memory("expert")
    distances = memory(2, "expert")
    squares = memory(2, 2)  # discounted sums and counts
    bias = memory()  # of the believed forecasts' mean, on outcomes with no shift
    n_plain = memory()
    taught = memory()  # since the last step
    taught_in_round = memory()

    gaps = scratch("expert")  # from the row's median
    votes = scratch("expert")
    unshifted_forecast = scratch()


@compiled
def width_of(s: OutcomeFields, spread: float) -> float:
    """Return the width on a row with this spread; 0 until the outcomes have moved."""
    if not s.n_moves or not s.error:
        return 0.0
    return maximum(maximum(spread, s.error), (s.high - s.low) / s.n_moves)


@compiled
def _is_out_of_scale(
    s: OutcomeFields, value: float, gap: float, centre: float, spread: float
) -> bool:
    """Judge with little or no record, by the size that the experts agree on."""
    size, doubt = abs(centre), maximum(spread, s.error)
    if size <= 2 * doubt:
        return gap > _SPREADS_FROM_NOTHING * doubt > 0
    if doubt < _TIE * size:
        return gap > _TIMES_A_TIE * size
    is_odd = abs(value) < s.ratios[0] * size or gap > s.ratios[1] * size
    spreads = _SPREADS_OFF_FOR_0 if s.low > value == 0 else _SPREADS_OFF
    return is_odd and gap > spreads * doubt


@compiled
def is_wild(
    s: OutcomeFields,
    value: float,
    gap: float,
    centre: float,
    spread: float,
    limit: float,
) -> bool:
    """Tell if a value `gap` from the believed ones is wild; `limit` is in widths."""
    width = width_of(s, spread)
    if (limit < np.inf or not width) and _is_out_of_scale(
        s, value, gap, centre, spread
    ):
        return True
    if not width:
        return False
    width *= 1 + s.caution / s.n_moves
    beyond = maximum(s.low - value, value - s.high)
    if gap > limit * width or minimum(beyond, gap) > s.record * width:
        return True
    # A series that has always kept well clear of 0 does not collapse to it by chance.
    clear = maximum(s.low, -s.high)
    if not value:
        return clear > width / 2 and gap > 2 * width
    return abs(value) < clear and beyond > 0.8 * clear > 4 * width and gap > 3 * width


@compiled
def find_centre(s: OutcomeFields) -> tuple[float, float, int]:
    """Write `gaps`, and return the row's median, its spread and the count awake."""
    count = 0
    for j in range(len(s.f)):
        s.votes[j] = s.awake[j] * (_SUSPECTS_VOTE if s.suspect[j] else 1.0)
        count += s.awake[j] > 0
    low, high = middle(s.f, s.votes, s.prior)
    centre = high if abs(high - s.last) < abs(low - s.last) else low
    for j in range(len(s.f)):
        s.gaps[j] = abs(difference(s.f[j], centre))
    return centre, _MAD_TO_DEVIATION * middle(s.gaps, s.votes, s.prior)[0], count


@compiled
def _issue_inner(s: OutcomeFields, inner: Kernel, reach: float) -> None:
    low, high = extremes(inner.f, inner.awake)
    s.floor, s.ceiling = low, high
    if not s.convex:
        s.floor = maximum(minimum(s.low, low), low - reach)
        s.ceiling = minimum(maximum(s.high, high), high + reach)
    issue(inner)


@compiled
def issue_believed(s: OutcomeFields, reach: float) -> None:
    """Issue the rule's forecast from the experts who are left, with any lasting shift.

    It may pass those experts by `reach` at most, and only as far as outcomes have been.
    """
    inner = child(s, 0)
    _issue_inner(s, inner, reach)
    forecast = minimum(maximum(inner.forecast, s.floor), s.ceiling)
    s.unshifted_forecast, gain = forecast, 1.0
    s.shifted = s.shift != 0 or s.gain != 1
    if s.shifted and not s.convex:
        moved = s.shift + s.gain * forecast
        if abs(moved - s.last_raw) <= abs(forecast - s.last_raw):
            forecast, gain = moved, s.gain  # or else the experts have caught up
            s.floor, s.ceiling = -np.inf, np.inf
    mixed = 0.0
    for j in range(len(s.f)):
        s.weights[j] = gain * inner.weights[j]
        mixed += s.weights[j] * inner.f[j]
    s.forecast = forecast
    s.offset = 0.0 if s.convex else difference(forecast, mixed)


@compiled
def _share(s: OutcomeFields, inner: Kernel, j: int) -> float:
    return inner.awake[j] * maximum(s.prior[j], 1e-200)


@compiled
def believed_mean(s: OutcomeFields, inner: Kernel) -> float:
    mass = total = 0.0
    for j in range(len(s.f)):
        mass += _share(s, inner, j)
        total += _share(s, inner, j) * inner.f[j]
    return total / mass


@compiled
def believed(s: OutcomeFields, inner: Kernel, y: float) -> tuple[float, float, float]:
    """Return the believed forecasts' mean and deviation, and their least gap to y."""
    mean, mass, square, gap = believed_mean(s, inner), 0.0, 0.0, np.inf
    for j in range(len(s.f)):
        mass += _share(s, inner, j)
        square += _share(s, inner, j) * (inner.f[j] - mean) ** 2
    for j in range(len(s.f)):  # apart, since a running minimum is not vectorised
        gap = minimum(where(inner.awake[j] > 0, abs(y - inner.f[j]), np.inf), gap)
    return mean, np.sqrt(square / mass), gap


@compiled
def _wake_if_right(s: OutcomeFields, inner: Kernel, y: float, gap: float) -> bool:
    """Wake those set aside who were much nearer the outcome than anyone believed."""
    found = False
    for j in range(len(s.f)):
        if s.awake[j] and not inner.awake[j] and abs(y - s.f[j]) < gap / 2:
            inner.f[j], inner.awake[j] = s.f[j], s.awake[j]
            s.aside[j], found = 0.0, True
    return found


@compiled
def _blame_forecasts(
    s: OutcomeFields, inner: Kernel, y: float, gap: float, spread: float
) -> bool:
    """With the outcome believed, set aside those that only it shows to be wild."""
    found = False
    for j in range(len(s.f)):
        error = abs(y - s.f[j])
        odd = inner.awake[j] and error > 10 * gap and not s.low <= s.f[j] <= s.high
        if odd and not s.is_trusted[j] and is_wild(s, s.f[j], error, y, spread, np.inf):
            s.aside[j] = s.forecast_aside = s.next_suspect[j] = 1.0
            found = True
    return found


@compiled
def _is_event(s: OutcomeFields, y: float, forecast: float) -> bool:
    """Tell whether this is the 0 or 1 that a probability was given for."""
    return (y == 0 or y == 1) and 0 <= forecast <= 1 and s.low >= 0 and s.high <= 1


@compiled
def _set_aside(s: OutcomeFields, y: float, mean: float) -> bool:
    """Blame the outcome or all the forecasts for their gap; return whether it did."""
    if s.low <= mean <= s.high or not s.low <= y <= s.high:
        s.outcome_aside = 1.0
        return True
    for j in range(len(s.f)):
        if s.awake[j] and s.is_trusted[j]:
            return False
    for j in range(len(s.f)):
        s.aside[j] = s.awake[j] > 0
    s.forecast_aside = s.untaught = 1.0
    return True


@compiled
def _accept(s: OutcomeFields, inner: Kernel, y: float, mean: float) -> None:
    error, keep = mean - y, 1.0 if s.taught_in_round else _DISTANCE_DISCOUNT
    s.next_low, s.next_high = minimum(y, s.next_low), maximum(y, s.next_high)
    if y != s.next_last:  # a run of zeros says nothing of the size of errors
        if not s.taught_in_round:
            for k in range(2):
                s.squares[QUICK, k] *= _QUICK_DISCOUNT
                s.squares[SLOW, k] *= _SLOW_DISCOUNT
        for k in range(2):
            s.squares[k, 0] += error * error
            s.squares[k, 1] += 1
        for j in range(len(s.f)):
            counts = 1.0 if inner.awake[j] else 0.0
            distance = counts * abs(inner.f[j] - mean)
            s.distances[0, j] = keep * s.distances[0, j] + distance
            s.distances[1, j] = keep * s.distances[1, j] + counts
        s.next_n_moves += not np.isnan(s.next_last)
        s.taught_in_round = 1.0
    s.next_last = y


@compiled
def judge_outcome(
    s: OutcomeFields, raw: float, weight: float, least_width: float
) -> tuple[float, float]:
    """Teach the rule an outcome, unless it is wild.

    Returns the outcome in the experts' units, or NaN if it taught nothing; and the
    believed forecasts' mean.
    """
    inner = child(s, 0)
    if start_round(s):
        s.taught_in_round = 0.0
    y = unshifted(s, raw, s.unshifted_forecast, width_of(s, 0.0))
    if np.isnan(y):
        return np.nan, np.nan
    mean, spread, gap = believed(s, inner, y)
    in_run = s.run > 0 or 2 * s.n_wild > s.n_rows
    s.n_rows += 1
    for j in range(len(s.f)):
        s.next_suspect[j] = s.aside[j] if s.awake[j] else s.next_suspect[j]
    again = s.forecast_aside > 0 and not in_run and _wake_if_right(s, inner, y, gap)
    if again:
        gap = believed(s, inner, y)[2]
        for j in range(len(s.f)):
            s.next_suspect[j] = s.aside[j]
    elif not _is_event(s, y, mean):
        limit = _WIDTHS_IN_RUN if in_run else s.remote
        wild = is_wild(s, y, gap, mean, maximum(spread, least_width), limit)
        if wild and _set_aside(s, y, mean):
            note_in_run(s, raw, mean + s.bias)
            return np.nan, mean
    if (again or not s.n_moves) and _blame_forecasts(s, inner, y, gap, least_width):
        s.untaught = 1.0
        return np.nan, mean
    if again:
        _issue_inner(s, inner, np.inf)
    if y != raw:
        note_shifted(s, raw, mean + s.bias)
    else:
        s.n_plain += 1
        s.bias += (y - mean - s.bias) * maximum(1 / s.n_plain, 0.002)
    _accept(s, inner, y, mean)
    s.taught = 1.0
    observe(inner, y, weight)
    return y, mean


@compiled
def publish_outcomes(s: OutcomeFields) -> None:
    """Let the rule step, and let forecasts see the record of the round's outcomes."""
    if s.taught:
        step(child(s, 0))
    s.taught, squares = 0.0, s.squares
    size = end_of_run(s)
    if size > 0:  # the errors have grown for good
        for k in range(2):
            squares[k, 0], squares[k, 1] = size * size, 1.0
        for j in range(len(s.f)):
            s.next_suspect[j] = 0.0
    s.low, s.high = s.next_low, s.next_high
    s.last, s.n_moves = s.next_last, s.next_n_moves
    if squares[SLOW, 1]:
        quick = squares[QUICK, 0] / squares[QUICK, 1]
        s.error = np.sqrt(maximum(quick, squares[SLOW, 0] / squares[SLOW, 1]))
    for j in range(len(s.f)):
        s.distance[j] = s.distances[0, j] / (s.distances[1, j] + 1)
        s.suspect[j] = s.next_suspect[j]
