"""Keep wild forecasts from the result, and wild outcomes from the learning.

Distances are counted in *widths*: the larger of the typical error and the experts'
spread on the row. `shift.py` deals with wild outcomes that go on and on.
"""

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, scratch, state
from ..._engine.lanes import maximum, minimum
from ..._engine.loss import difference
from ..._engine.node import Node, Setup
from ..._engine.view import child, issue, observe, step
from .._shared.base import Rule
from .._shared.middle import extremes, middle
from .._shared.wrap import Outermost, wrap
from .shift import (
    ShiftFields,
    end_of_run,
    note_in_run,
    note_shifted,
    start_round,
    unshifted,
)

QUICK, SLOW = 0, 1  # the rows of `squares`


@compiled
def _width(s: "GuardKernel", spread: float) -> float:
    """0 until the outcomes have moved."""
    if not s.n_moves or not s.error:
        return 0.0
    return maximum(maximum(spread, s.error), (s.high - s.low) / s.n_moves)


@compiled
def _is_absurd(
    s: "GuardKernel", value: float, gap: float, centre: float, spread: float
) -> bool:
    """Judge with little or no record, by the size that the experts agree on."""
    size, doubt = abs(centre), maximum(spread, s.error)
    if size <= 2 * doubt:  # they cannot tell it from 0, so a first sale may be anything
        return gap > 1e9 * doubt > 0
    if doubt < 1e-6 * size:  # a tie shows nothing of how far off they may be
        return gap > 20 * size
    return gap > maximum(0.9 * size, (10 if s.low > value == 0 else 50) * doubt)


@compiled
def _is_event(s: "GuardKernel", y: float, forecast: float) -> bool:
    """Whether this is the 0 or 1 that a probability was given for, however small."""
    return (y == 0 or y == 1) and 0 <= forecast <= 1 and s.low >= 0 and s.high <= 1


@compiled
def _is_wild(
    s: "GuardKernel",
    value: float,
    gap: float,
    centre: float,
    spread: float,
    limit: float,
) -> bool:
    """Whether a value `gap` from the believed ones is wild; `limit` is in widths."""
    width = _width(s, spread)
    if (limit < np.inf or not width) and _is_absurd(s, value, gap, centre, spread):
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
def _screen(s: "GuardKernel", inner: Kernel) -> None:
    """Put wild forecasts to sleep, and lower the confidence in doubtful ones."""
    count = 0
    for j in range(len(s.f)):
        s.votes[j] = s.awake[j] * (1e-6 if s.suspect[j] else 1.0)
        count += s.awake[j] > 0
    low, high = middle(s.f, s.votes, s.prior)
    centre = high if abs(high - s.last) < abs(low - s.last) else low
    for j in range(len(s.f)):
        s.gaps[j] = abs(difference(s.f[j], centre))
    spread = 1.48 * middle(s.gaps, s.votes, s.prior)[0]
    if np.isnan(s.last) and count == 2:
        return  # nothing tells which of the two is off
    width = _width(s, spread) or spread
    for j in range(len(s.f)):
        gap = s.gaps[j] if s.awake[j] else 0.0
        if s.awake[j] and s.is_trusted[j]:
            continue
        own = maximum(spread, s.habit[j])
        usual = maximum(s.doubtful * maximum(width, own), s.leash[j])
        limit = s.far if gap > s.leash[j] else np.inf
        if _is_wild(s, s.f[j], gap, centre, own, limit):
            s.aside[j] = s.forecast_aside = 1.0
            inner.awake[j] = 0.0
        elif count >= 5 and gap > usual > 0:
            inner.awake[j] *= (usual / gap) ** 2
        if not inner.awake[j]:
            inner.f[j] = centre


@compiled
def _issue_inner(s: "GuardKernel", inner: Kernel) -> None:
    s.floor, s.ceiling = extremes(inner.f, inner.awake)
    if not s.convex:
        s.floor, s.ceiling = minimum(s.low, s.floor), maximum(s.high, s.ceiling)
    issue(inner)


@compiled
def _believed(s: "GuardKernel", inner: Kernel, y: float) -> tuple[float, float, float]:
    """The believed forecasts' mean and deviation, and the nearest one's gap to y."""
    mass = mean = square = 0.0
    gap = np.inf
    for j in range(len(s.f)):
        share = inner.awake[j] * maximum(s.prior[j], 1e-200)
        mass, mean = mass + share, mean + share * inner.f[j]
        gap = minimum(abs(y - inner.f[j]), gap) if inner.awake[j] else gap
    mean /= mass
    for j in range(len(s.f)):
        share = inner.awake[j] * maximum(s.prior[j], 1e-200)
        square += share / mass * (inner.f[j] - mean) ** 2
    return mean, np.sqrt(square), gap


@compiled
def _vindicate(s: "GuardKernel", inner: Kernel, y: float, gap: float) -> bool:
    """Wake those set aside who were much nearer the outcome than anyone believed."""
    found = False
    for j in range(len(s.f)):
        if s.awake[j] and not inner.awake[j] and abs(y - s.f[j]) < gap / 2:
            inner.f[j], inner.awake[j], s.aside[j], found = (
                s.f[j],
                s.awake[j],
                0.0,
                True,
            )
            s.next_leash[j] = maximum(s.next_leash[j], 2 * s.gaps[j])
    return found


@compiled
def _blame_forecasts(s: "GuardKernel", inner: Kernel, y: float, gap: float) -> bool:
    """With the outcome believed, set aside those that only it shows to be wild."""
    found = False
    for j in range(len(s.f)):
        error = abs(y - s.f[j])
        odd = inner.awake[j] and error > 10 * gap and not s.low <= s.f[j] <= s.high
        if odd and not s.is_trusted[j] and _is_wild(s, s.f[j], error, y, 0.0, np.inf):
            s.aside[j] = s.forecast_aside = s.next_suspect[j] = 1.0
            found = True
    return found


@compiled
def _anyone_trusted(s: "GuardKernel") -> bool:
    found = False
    for j in range(len(s.f)):
        found = found or s.awake[j] * s.is_trusted[j] > 0
    return found


@compiled
def _accept(s: "GuardKernel", inner: Kernel, y: float, mean: float) -> None:
    error, keep = mean - y, 1.0 if s.taught_in_round else 0.98
    s.next_low, s.next_high = minimum(y, s.next_low), maximum(y, s.next_high)
    s.next_worst = maximum(abs(error), s.next_worst)
    if y != s.next_last:  # a run of zeros says nothing of the size of errors
        if not s.taught_in_round:
            for k in range(2):
                s.squares[QUICK, k] *= 0.8
                s.squares[SLOW, k] *= 0.99
        for k in range(2):
            s.squares[k, 0] += error * error
            s.squares[k, 1] += 1
        for j in range(len(s.f)):
            counts = 1.0 if inner.awake[j] else 0.0
            s.distances[0, j] = keep * s.distances[0, j] + counts * abs(
                inner.f[j] - mean
            )
            s.distances[1, j] = keep * s.distances[1, j] + counts
        s.next_n_moves += not np.isnan(s.next_last)
        s.taught_in_round = 1.0
    s.next_last = y


class GuardKernel(ShiftFields):
    refresh = False
    convex = constant()
    doubtful = constant()
    far = constant()
    record = constant()
    remote = constant()
    caution = constant()
    tail = constant()
    is_trusted = constant("expert")

    # Of the outcomes that were believed. Each has a `next_` twin that a step publishes.
    low = state(start=np.inf)
    high = state(start=-np.inf)
    last = state(start=np.nan)
    n_moves = state()  # how many differed from the one before
    leash = state("expert")  # how far out each may go, having been right out there
    suspect = state("expert")  # the last outcome showed it to be wild
    habit = state("expert")  # its usual distance from the others
    error = state()  # the root mean square error of the believed forecasts' mean
    worst = state()  # and its largest error
    next_worst = memory()
    next_low = memory(start=np.inf)
    next_high = memory(start=-np.inf)
    next_last = memory(start=np.nan)
    next_n_moves = memory()
    next_leash = memory("expert")
    next_suspect = memory("expert")
    distances = memory(2, "expert")
    squares = memory(2, 2)  # discounted sums and counts
    bias = memory()  # of the believed forecasts' mean, on outcomes with no shift
    n_plain = memory()
    taught = memory()  # since the last step
    taught_in_round = memory()

    gaps = scratch("expert")
    votes = scratch("expert")
    unshifted_forecast = scratch()

    def issue(self) -> None:
        inner = child(self, 0)
        for j in range(len(self.f)):
            inner.f[j], inner.awake[j] = self.f[j], self.awake[j]
        low, high = extremes(self.f, self.awake)
        if high - low > 3 * _width(self, 0.0):
            _screen(self, inner)
        _issue_inner(self, inner)
        forecast = minimum(maximum(inner.forecast, self.floor), self.ceiling)
        self.unshifted_forecast, gain = forecast, 1.0
        self.shifted = self.shift != 0 or self.gain != 1
        if self.shifted and not self.convex:
            moved = self.shift + self.gain * forecast
            if abs(moved - self.last_raw) <= abs(forecast - self.last_raw):
                forecast, gain = moved, self.gain  # or else the experts have caught up
                self.floor, self.ceiling = -np.inf, np.inf
        mixed = 0.0
        for j in range(len(self.f)):
            self.weights[j] = gain * inner.weights[j]
            mixed += self.weights[j] * inner.f[j]
        self.forecast = forecast
        self.offset = 0.0 if self.convex else difference(forecast, mixed)

    def observe(self, raw: float, weight: float) -> None:
        inner = child(self, 0)
        if start_round(self):
            self.taught_in_round = 0.0
        y = unshifted(self, raw, self.unshifted_forecast)
        if np.isnan(y):
            return
        mean, spread, gap = _believed(self, inner, y)
        spread = maximum(spread, self.tail * self.worst)
        in_run = self.run > 0 or 2 * self.n_wild > self.n_rows
        self.n_rows += 1
        for j in range(len(self.f)):
            self.next_suspect[j] = (
                self.aside[j] if self.awake[j] else self.next_suspect[j]
            )
        again = (
            self.forecast_aside > 0 and not in_run and _vindicate(self, inner, y, gap)
        )
        if again:
            gap = _believed(self, inner, y)[2]
            for j in range(len(self.f)):
                self.next_suspect[j] = self.aside[j]
        elif not _is_event(self, y, mean) and _is_wild(
            self, y, gap, mean, spread, 3.0 if in_run else self.remote
        ):
            if self.low <= mean <= self.high or not self.low <= y <= self.high:
                self.outcome_aside = 1.0
            elif not _anyone_trusted(self):
                for j in range(len(self.f)):  # the experts are all wild together
                    self.aside[j] = self.awake[j] > 0
                self.forecast_aside = self.untaught = 1.0
            if self.outcome_aside or self.untaught:
                note_in_run(self, raw, mean + self.bias)
                return
        if (again or not self.n_moves) and _blame_forecasts(self, inner, y, gap):
            self.untaught = 1.0
            return
        if again:
            _issue_inner(self, inner)
        if y != raw:
            note_shifted(self, raw, mean + self.bias)
        else:
            self.n_plain += 1
            self.bias += (y - mean - self.bias) * maximum(1 / self.n_plain, 0.002)
        _accept(self, inner, y, mean)
        self.taught = 1.0
        observe(inner, y, weight)

    def step(self) -> None:
        if self.taught:
            step(child(self, 0))
        self.taught = 0.0
        size = end_of_run(self)
        if size > 0:  # the errors have grown for good
            for k in range(2):
                self.squares[k, 0], self.squares[k, 1] = size * size, 1.0
            for j in range(len(self.f)):
                self.next_suspect[j] = 0.0
        self.low, self.high = self.next_low, self.next_high
        self.last, self.n_moves = self.next_last, self.next_n_moves
        self.worst = self.next_worst
        squares = self.squares
        if squares[SLOW, 1]:
            quick, slow = (
                squares[QUICK, 0] / squares[QUICK, 1],
                squares[SLOW, 0] / squares[SLOW, 1],
            )
            self.error = np.sqrt(maximum(quick, slow))
        for j in range(len(self.f)):
            self.habit[j] = self.distances[0, j] / (self.distances[1, j] + 1)
            self.leash[j], self.suspect[j] = self.next_leash[j], self.next_suspect[j]


class Guard(Outermost):
    """The limits are in widths, and `patience` in rounds.

    Beyond `doubtful` from the median, a forecast among five or more counts for less,
    and beyond `far` it is wild. An outcome is wild beyond `remote` from every forecast,
    or beyond `record` from them and from all earlier outcomes. Widths are multiplied by
    1 + `caution` / the number of outcomes known. For outcomes a width is at least
    `tail` times the largest error that was believed, as a long tail has larger to come.
    """

    def __init__(
        self,
        rule: Rule,
        doubtful: float = 3.0,
        far: float = 10.0,
        record: float = 12.0,
        remote: float = 40.0,
        caution: float = 50.0,
        patience: int = 10,
        tail: float = 0.0,
    ) -> None:
        self.rule = rule
        self.doubtful = doubtful
        self.far = far
        self.record = record
        self.remote = remote
        self.caution = caution
        self.patience = patience
        self.tail = tail

    def _node(self, setup: Setup) -> Node:
        inner = self.rule._node(setup)
        inner.own = ("f", "awake")
        values = self.get_params(deep=False) | {"convex": inner.convex}
        values["is_trusted"] = np.array(setup.trusted or False, float)
        del values["rule"]
        node = wrap(GuardKernel, setup, inner, values)
        node.guards = True
        return node


def behind_guard(rule: Rule, doubtful: float = 3.0) -> Guard:
    """Return the rule behind a guard. `Guard`'s own defaults are for old files."""
    return Guard(rule, doubtful, tail=0.25)
