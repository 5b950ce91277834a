"""Ridge regressions of the mean's error on the experts and on the recent past.

The features are a constant, the row's mean, and each expert's gap to the mean. With
`with_past` they also include the last error, a smoothed one, the mean's change, and
the row's skew and spread. A penalty is counted in rounds' worth of its feature, which
makes it free of units.
"""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._engine.blocks import blocks
from ..._engine.jit import compiled
from ..._engine.kernel import (
    Cause,
    Change,
    LaneKernel,
    constant,
    memory,
    scratch,
    state,
    without_lanes,
)
from ..._engine.lanes import (
    WIDTH,
    Number,
    lane,
    lane_max,
    lane_sum,
    maximum,
    minimum,
    where,
)
from ..._engine.loss import difference
from ..._engine.node import Node, Setup
from .._shared.base import Rule
from .._shared.linear import carry_coefficients, fill_sleepers, solve, towards_minimum
from .._shared.middle import middle

# The features before the gaps.
N_COMMON = 7
CONSTANT, LEVEL, LAST_ERROR, USUAL_ERROR, CHANGE, SKEW, SPREAD_CHANGE = range(N_COMMON)
_RECENT = 0.95  # a candidate with this discount or less knows only recent errors
# What is tracked of each round, as its rows' mean.
MEAN, ERROR, SPREAD, SQUARE, COUNT = range(5)
# `past` has the running means of those, then the latest mean and error, then `known`.
LATEST, KNOWN = 4, 6
#: Solving for the gaps' coefficients costs the cube of their number. So it is done at
#: every step at first, and one row less often after each so many steps...
_SETTLING = 300
#: ...until it is done once for a number of rows that is the experts' over this.
_GAPS_PER_ROW = 2
_KEPT = (1.0, 0.7, 1.0, 0.98)  # the discount of each one's running mean


@compiled
def _features(s: "CorrectionKernel") -> tuple[float, float]:
    """Write `z`, and return the row's mean and its largest gap."""
    mean, z, n_gaps = fill_sleepers(s), s.z, len(s.z) - N_COMMON
    squares = widest = 0.0
    for j in blocks(len(s.f)):
        gap = difference(s.f[j], mean)
        squares += s.shares[j] * gap * gap
        widest = maximum(s.awake[j] * abs(gap), widest)
        if n_gaps:
            z[N_COMMON + j] = s.awake[j] * gap
    square = lane_sum(squares)
    low, high = middle(s.f, s.awake, s.prior)
    s.row[MEAN], s.row[SPREAD], s.row[SQUARE] = mean, np.sqrt(square), square
    past = s.past
    z[CONSTANT], z[LEVEL] = 1.0, past[KNOWN] * difference(mean, past[MEAN])
    z[LAST_ERROR], z[USUAL_ERROR] = past[LATEST + ERROR], past[ERROR]
    z[CHANGE] = past[KNOWN] * difference(mean, past[LATEST + MEAN])
    z[SKEW] = difference(low / 2 + high / 2, mean)
    change = np.sqrt(square) - past[SPREAD]
    z[SPREAD_CHANGE] = past[KNOWN] * change if abs(change) > 1e-14 * abs(mean) else 0.0
    # Rows on which the experts disagree more than usual are noisier.
    s.noisiness = square / past[SQUARE] if past[SQUARE] else 0.0
    return mean, lane_max(widest)


@compiled
def _shift(s: "CorrectionKernel") -> Number:
    total = 0.0
    for i in range(len(s.z)):
        total += s.coefficients[i] * s.z[i]
    return total


@compiled
def _from_recent_errors(s: "CorrectionKernel") -> Number:
    """Return the part of the offset that `silence` would take away."""
    c = s.coefficients
    part = c[LAST_ERROR] * s.z[LAST_ERROR] + c[USUAL_ERROR] * s.z[USUAL_ERROR]
    part += c[CHANGE] * (s.running[MEAN] - s.last[MEAN])
    return part + where(s.discount <= _RECENT, c[CONSTANT], 0.0)


@compiled
def _refit(s: "CorrectionKernel", n_free: int) -> None:
    """Solve for the first `n_free` coefficients, with the others as they stand."""
    system, gram, n, at, gaps = s.system, s.gram, len(s.z), 0, 0.0
    for i in range(n_free):
        for j in range(i + 1):
            system[i, j] = gram[at + j]
        system[n_free, i] = gram[n * (n + 1) // 2 + i]
        at += i + 1
    for j in range(N_COMMON):
        explained = 0.0
        for i in range(n_free, n):
            explained += gram[i * (i + 1) // 2 + j] * s.coefficients[i]
        system[n_free, j] -= explained
    for i in range(N_COMMON, n_free):
        gaps += system[i, i]
    worth = s.penalty / s.rounds
    for i in range(n_free):
        if i >= N_COMMON:  # one penalty for all gaps, which grows as √N
            system[i, i] += worth * gaps / np.sqrt(n - N_COMMON)
        else:
            used = 1.0 if i < LAST_ERROR else s.with_past
            system[i, i] = where(used > 0, system[i, i] * (1 + worth), np.inf)
    solve(system, n_free, s.coefficients)


class CorrectionKernel(LaneKernel):
    # The features must stay those that were known when the row was issued.
    refresh = False
    penalty = constant(lanes=True)
    discount = constant(lanes=True)
    weighted = constant(lanes=True)
    with_past = constant(lanes=True)
    kept = constant(4)
    with_slopes = constant()
    for_mean = constant()  # the loss asks for the mean outcome
    keeps_past = constant()  # `past` waits with a forecast, and not its features

    coefficients = state("feature", lanes=True)
    last = state(4)
    running = state(4)
    worst = state()  # the mean's largest error
    known = state()  # 1 once there is a past

    gram = memory("packed", lanes=True)  # lower triangle, with the target's row last
    rounds = memory(lanes=True)
    sizes = memory(2, lanes=True)  # of the errors and of the loss's slopes
    this_round = memory(5)
    earlier = memory(2, 4)  # discounted sums and counts of rounds before this one
    next_worst = memory()
    aged = memory()
    unsolved = memory()  # rows since the gaps' coefficients were refitted
    n_steps = memory()

    past = scratch(KNOWN + 1)  # what the features read of the state
    z = scratch("feature")
    row = scratch(4)
    noisiness = scratch()
    filled = scratch("expert")
    shares = scratch("expert")
    system = scratch("augmented", "augmented", lanes=True, blank=True)

    def issue(self) -> None:
        for k in range(LATEST):
            self.past[k] = self.running[k]
        self.past[LATEST + MEAN] = self.last[MEAN]
        self.past[LATEST + ERROR], self.past[KNOWN] = self.last[ERROR], self.known
        mean, widest = _features(self)
        n_gaps, net, tilt = len(self.z) - N_COMMON, 0.0, 0.0
        for j in range(n_gaps):
            net += self.awake[j] * self.coefficients[N_COMMON + j]
            tilt += self.coefficients[N_COMMON + j] * self.z[N_COMMON + j]
        slope = self.coefficients[LEVEL] + self.coefficients[CHANGE]  # in the mean
        slope *= self.known * self.with_slopes
        for j in range(len(self.f)):
            self.weights[j] = (1 - net + slope) * self.shares[j]
        for j in range(n_gaps):
            self.weights[j] += self.awake[j] * self.coefficients[N_COMMON + j]
        # A mean never seen before must not be extrapolated into a large correction.
        rest = minimum(maximum(_shift(self) - tilt, -self.worst), self.worst)
        limit = self.worst + widest
        shift = minimum(maximum(tilt + rest, -limit), limit)
        self.forecast, self.offset = mean + shift, shift - tilt - slope * mean
        if len(self.report):
            self.report[0] = lane(_from_recent_errors(self), 0)

    def observe(self, y: float, weight: float) -> None:
        if self.keeps_past:
            _features(self)
        z, n, gram, keep = self.z, len(self.z), self.gram, 1.0
        if self.new_round and not self.aged:
            self.aged, keep = 1.0, self.discount
            self.rounds = keep * self.rounds + 1
            for k in range(4 if self.this_round[COUNT] else 0):
                value = self.this_round[k] / self.this_round[COUNT]
                self.earlier[0, k] = self.kept[k] * (self.earlier[0, k] + value)
                self.earlier[1, k] = self.kept[k] * (self.earlier[1, k] + 1)
            for k in range(5):
                self.this_round[k] = 0.0
        mean = self.row[MEAN]
        target = self.row[ERROR] = difference(y, mean)
        self.next_worst = maximum(abs(target), self.next_worst)
        for k in range(4):
            self.this_round[k] += weight * self.row[k]
        self.this_round[COUNT] += weight
        self.unsolved += 1

        response = target + 0 * self.penalty
        if not self.for_mean:
            shift = minimum(maximum(_shift(self), -self.next_worst), self.next_worst)
            response = towards_minimum(
                self.loss, self.sizes, keep, weight, y, mean, shift
            )
        row_weight, at = weight / (1 + self.weighted * self.noisiness), 0
        for i in range(n + 1):
            factor = row_weight * (z[i] if i < n else response)
            for j in range(minimum(i + 1, n)):
                gram[at + j] = keep * gram[at + j] + factor * z[j]
            at += i + 1

    def step(self) -> None:
        self.aged, self.known, self.worst = 0.0, 1.0, self.next_worst
        for k in range(4):
            self.last[k] = self.this_round[k] / self.this_round[COUNT]
            self.running[k] = (self.earlier[0, k] + self.last[k]) / (
                self.earlier[1, k] + 1
            )
        self.n_steps += 1
        n = len(self.z)
        wait = minimum((n - N_COMMON) / _GAPS_PER_ROW, self.n_steps / _SETTLING)
        if self.unsolved >= wait:
            _refit(self, n)
            self.unsolved = 0.0
        else:
            _refit(self, N_COMMON)

    @staticmethod
    def silence(fields: SimpleNamespace, cause: Cause) -> None:
        if cause is Cause.RECENT_ERRORS:
            fields.last[..., ERROR] = fields.running[..., ERROR] = 0
            fields.last[..., MEAN] = fields.running[..., MEAN]
            fields.coefficients[..., CONSTANT, fields.discount <= _RECENT] = 0

    @staticmethod
    def adopt(old: SimpleNamespace, new: SimpleNamespace, change: Change) -> None:
        # Re-express the past around the new mean, with a newcomer asleep throughout.
        was, now = old.coefficients.shape[2], new.coefficients.shape[2]
        basis, stayers = np.eye(was + 1), np.flatnonzero(~change.joined)
        to_new = np.zeros((now + 1, was + 1))
        to_new[:N_COMMON], to_new[-1] = basis[:N_COMMON], basis[-1]
        new.coefficients[:, :, :N_COMMON] = old.coefficients[:, :, :N_COMMON]
        if min(was, now) > N_COMMON:
            source = N_COMMON + change.source[stayers]
            moved = change.prior[stayers] @ basis[source] / change.prior[stayers].sum()
            to_new[N_COMMON + stayers] = basis[source] - moved
            to_new[-1] = basis[-1] - moved
            tilts = old.coefficients[:, :, N_COMMON:]
            before = tilts + change.old_prior[:, None] * (
                1 - tilts.sum(2, keepdims=True)
            )
            after = np.take(before, change.source, axis=2) * ~change.joined[:, None]
            carry_coefficients(before, after, change)
            new.coefficients[:, :, N_COMMON:] = after - change.prior[:, None]
        full = np.zeros((len(old.gram), 1, old.gram.shape[-1], was + 1, was + 1))
        rows, columns = np.tril_indices(was + 1)
        full[..., rows, columns] = full[..., columns, rows] = old.gram.swapaxes(2, 3)
        rows, columns = np.tril_indices(now + 1)
        new.gram[...] = (to_new @ full @ to_new.T)[..., rows, columns].swapaxes(2, 3)


SingleCorrectionKernel = without_lanes(CorrectionKernel)


class Correction(Rule):
    """With over `max_experts` experts their gaps are left out: the cost is cubic."""

    def __init__(
        self,
        *,
        penalty: float,
        discount: float = 1.0,
        weighted: bool = True,
        with_past: bool = False,
        max_experts: int = 100,
    ) -> None:
        self.penalty = penalty
        self.discount = discount
        self.weighted = weighted
        self.with_past = with_past
        self.max_experts = max_experts

    def _node(self, setup: Setup) -> Node:
        """As a combiner's part, it reports the offset that recent errors cause."""
        node = side_by_side([self], setup)
        node.sizes["report"], node.many_outputs = 1, True
        # Unlike the features, `past` is the same for all the horizons of a cutoff.
        node.kept, node.observes_alone, node.values["keeps_past"] = ("past",), True, 1
        return node


def side_by_side(ridges: Sequence[Correction], setup: Setup) -> Node:
    """Return one node for up to eight ridges, which then share their features."""
    n_experts, is_single = len(setup.ids), len(ridges) == 1
    n = N_COMMON + (n_experts if n_experts <= ridges[0].max_experts else 0)
    values: dict[str, Any] = {} if is_single else {"n_lanes": len(ridges)}
    for name in "penalty", "discount", "weighted", "with_past":
        each = [float(getattr(ridge, name)) for ridge in ridges]
        values[name] = each[0] if is_single else np.resize(each, WIDTH)
    # Forecasts within one delay share their errors, and so count as about one round.
    values["penalty"] *= 1 + setup.delay
    values |= {"kept": _KEPT, "for_mean": setup.loss._asks_for_mean}
    values["with_slopes"] = setup.with_slopes
    sizes = {"feature": n, "packed": (n + 1) * (n + 2) // 2}
    # The length is rounded up to an odd one, since even ones collide in the cache.
    sizes["augmented"] = (n + 1) | 1
    kernel = SingleCorrectionKernel if is_single else CorrectionKernel
    return Node(kernel, setup, values, sizes, kept=("z", "noisiness"), convex=False)
