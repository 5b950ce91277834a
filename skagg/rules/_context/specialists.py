"""A specialist for each knot of each column, as far awake as the row is near its knot.

Each proposes three shifts of a rule's forecast: towards the experts who did well at its
knot, by a ridge regression of the rule's errors there, and by the latest of those
errors. It forgets only in the rounds that visit it, so a rare context is remembered.
"""

from types import SimpleNamespace

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Change, constant, memory, scratch, state
from ..._engine.lanes import minimum
from .._shared.linear import solve
from .knots import N_KNOTS, KnotFields, knot

TILT, RIDGE, BIAS, N_SHIFTS = range(4)
OWN, RULES = range(2)  # an expert's losses, and the rule's on the same rows
# The ridge's first features: a constant, the rule's forecast less its usual one, and
# its error on the last row and over the last round. Then come the crossed columns, by
# which one column's effect can depend on another, and each expert's gap to the rule.
CONSTANT, LEVEL, LAST_ROW, LAST_ROUND, N_COMMON = range(5)


class SpecialistFields(KnotFields):
    discounts = constant(N_SHIFTS)
    penalties = constant(N_SHIFTS)  # in visits' worth
    power = constant()  # of the ratio of losses, which gives an expert's affinity

    crossed = constant("crossed")  # the numeric columns that every ridge reads
    crossed_penalty = constant()  # beside that of the other features
    affinity = state("column", N_KNOTS, "expert")
    coefficients = state("column", N_KNOTS, "feature")
    bias = state("column", N_KNOTS)

    losses = memory("column", N_KNOTS, 2, "expert")
    gram = memory("column", N_KNOTS, "packed")  # lower triangle; the target's row last
    errors = memory("column", N_KNOTS, 2)  # their sum and their weight
    visit = memory("column", N_KNOTS)  # the weight since the last step
    visits = memory("column", 2)  # the weight and the number of all visits

    z = scratch("feature", kept=True)
    gaps = scratch("expert")
    tilts = scratch("expert")  # what the shifts add to each expert's weight
    slope = scratch()  # of the shifts, in the rule's forecast
    row_losses = scratch(2, "expert")
    system = scratch("augmented", "augmented")

    @staticmethod
    def adopt(old: SimpleNamespace, new: SimpleNamespace, change: Change) -> None:
        # A newcomer was asleep throughout, so its entries are those of a row of zeros.
        was, now = old.coefficients.shape[-1], new.coefficients.shape[-1]
        first = N_COMMON + len(new.crossed)
        gaps = np.where(change.joined | (was == first), -1, first + change.source)
        source = np.r_[:first, gaps[: now - first], was]
        known = source >= 0
        new.coefficients[...] = old.coefficients[..., source[:-1]] * known[:-1]
        packed = np.zeros((was + 1, was + 1), int)
        rows, columns = np.tril_indices(was + 1)
        packed[rows, columns] = packed[columns, rows] = np.arange(len(rows))
        rows, columns = np.tril_indices(now + 1)
        at = packed[source[rows], source[columns]]
        new.gram[...] = old.gram[..., at] * (known[rows] & known[columns])


@compiled
def first_gap(s: SpecialistFields) -> int:
    return N_COMMON + len(s.crossed)


@compiled
def tilt_towards_experts(s: SpecialistFields, c: int, amount: float) -> float:
    """Column c's first shift. `amount` times it is entered in `tilts`."""
    shift = 0.0
    for side in range(2):
        k, total = knot(s, c, side), 1.0  # the rule's own affinity is 1
        for j in range(len(s.f)):
            total += s.affinity[c, k, j] * s.awake[j]
        for j in range(len(s.f)):
            share = s.parts[c, side] * s.affinity[c, k, j] * s.awake[j] / total
            shift += share * s.gaps[j]
            s.tilts[j] += amount * share
    return shift


@compiled
def regress(s: SpecialistFields, c: int, amount: float) -> float:
    """The same for its second."""
    shift = 0.0
    for side in range(2):
        k, part = knot(s, c, side), s.parts[c, side]
        for i in range(len(s.z)):
            shift += part * s.coefficients[c, k, i] * s.z[i]
        s.slope += amount * part * s.coefficients[c, k, LEVEL]
        for j in range(len(s.z) - first_gap(s)):
            slope = s.coefficients[c, k, first_gap(s) + j]
            s.tilts[j] += amount * part * slope * s.awake[j]
    return shift


@compiled
def latest_bias(s: SpecialistFields, c: int) -> float:
    lower, upper = s.bias[c, knot(s, c, 0)], s.bias[c, knot(s, c, 1)]
    return s.parts[c, 0] * lower + s.parts[c, 1] * upper


@compiled
def observe_at_knot(
    s: SpecialistFields, c: int, k: int, target: float, weight: float
) -> None:
    fresh, n = not s.visit[c, k], len(s.z)
    s.visit[c, k] += weight
    keep = s.discounts[TILT] if fresh else 1.0
    for whose in range(2):
        for j in range(len(s.f)):
            s.losses[c, k, whose, j] *= keep
            s.losses[c, k, whose, j] += weight * s.row_losses[whose, j]
    keep, at = s.discounts[RIDGE] if fresh else 1.0, 0
    for i in range(n + 1):
        factor = weight * (s.z[i] if i < n else target)
        for j in range(min(i + 1, n)):
            s.gram[c, k, at + j] = keep * s.gram[c, k, at + j] + factor * s.z[j]
        at += i + 1
    keep = s.discounts[BIAS] if fresh else 1.0
    s.errors[c, k, 0] = keep * s.errors[c, k, 0] + weight * target
    s.errors[c, k, 1] = keep * s.errors[c, k, 1] + weight


@compiled
def _solve_ridge(s: SpecialistFields, c: int, k: int, worth: float) -> None:
    system, n, at, gaps = s.system, len(s.z), 0, 0.0
    for i in range(n + 1):
        for j in range(min(i + 1, n)):
            system[i, j] = s.gram[c, k, at + j]
        at += i + 1
    first = first_gap(s)
    for i in range(first, n):  # one penalty for all gaps, which grows as √N
        gaps += system[i, i] / np.sqrt(n - first)
    for i in range(n):
        size = gaps if i >= first else system[i, i]
        if N_COMMON <= i < first:
            size = s.crossed_penalty * s.gram[c, k, 0]
        system[i, i] += worth * size / s.gram[c, k, 0] if size > 0 else np.inf
    solve(system, n, s.coefficients[c, k])


@compiled
def refit(s: SpecialistFields, c: int, usual_loss: float) -> None:
    """Bring up to date those of column c's specialists that have had an outcome."""
    for k in range(N_KNOTS):
        s.visits[c, 0] += s.visit[c, k]
        s.visits[c, 1] += s.visit[c, k] > 0
    for k in range(N_KNOTS):
        if s.visit[c, k]:
            s.visit[c, k], usual = 0.0, s.visits[c, 0] / s.visits[c, 1]
            smoothing = s.penalties[TILT] * usual * usual_loss
            for j in range(len(s.f)):
                own, rules = s.losses[c, k, OWN, j], s.losses[c, k, RULES, j]
                ratio = (
                    minimum((rules + smoothing) / (own + smoothing), 1e3)
                    if smoothing
                    else 1.0
                )
                s.affinity[c, k, j] = s.prior[j] * ratio**s.power
            _solve_ridge(s, c, k, s.penalties[RIDGE] * usual)
            weight = s.errors[c, k, 1] + s.penalties[BIAS] * usual
            s.bias[c, k] = s.errors[c, k, 0] / weight
