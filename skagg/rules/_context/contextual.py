"""A rule, with its forecast shifted by the specialists of each context column.

A regression with no negative coefficient adds up the shifts, and a selector weighs the
result against the rule alone. For a convex rule, the selector weighs each column's tilt
towards the experts instead, which keeps the weights convex.
"""

from types import SimpleNamespace

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Cause, Kernel, constant, memory, scratch, state
from ..._engine.lanes import maximum, minimum
from ..._engine.loss import difference, loss
from ..._engine.node import Node, Setup
from ..._engine.view import child, issue, observe, step
from .._default.select import Share, over_candidates, selector
from .._shared.base import Rule
from .._shared.bounds import refuse_bounded
from .._shared.linear import towards_minimum
from .knots import knot, locate, note_value, publish, standardised
from .specialists import (
    BIAS,
    CONSTANT,
    LAST_ROUND,
    LAST_ROW,
    LEVEL,
    N_COMMON,
    N_SHIFTS,
    OWN,
    RIDGE,
    RULES,
    TILT,
    SpecialistFields,
    first_gap,
    latest_bias,
    observe_at_knot,
    refit,
    regress,
    tilt_towards_experts,
)

RULE, SELECTOR = range(2)  # the children
ROUNDS, WEIGHT, LOSS, SQUARE = range(4)  # the discounted `totals`


@compiled
def _features(s: "ContextKernel") -> float:
    """Write `z` and `gaps`, and return the largest gap."""
    widest = 0.0
    for j in range(len(s.f)):
        s.gaps[j], s.tilts[j] = difference(s.f[j], s.plain), 0.0
        widest = maximum(widest, s.awake[j] * abs(s.gaps[j]))
    s.z[CONSTANT], s.slope = 1.0, 0.0
    s.z[LEVEL] = s.past[CONSTANT] * difference(s.plain, s.past[LEVEL])
    s.z[LAST_ROW], s.z[LAST_ROUND] = s.past[LAST_ROW], s.past[LAST_ROUND]
    for c in range(len(s.crossed)):
        s.z[N_COMMON + c] = standardised(s, int(s.crossed[c]))
    for j in range(len(s.z) - first_gap(s)):
        s.z[first_gap(s) + j] = s.awake[j] * s.gaps[j]
    return widest


@compiled
def _summed_shifts(s: "ContextKernel", limit: float) -> float:
    total = 0.0
    for c in range(len(s.categorical)):
        at = c * N_SHIFTS
        s.shifts[at + TILT] = tilt_towards_experts(s, c, s.amounts[at + TILT])
        shift = regress(s, c, s.amounts[at + RIDGE])
        s.shifts[at + RIDGE] = minimum(maximum(shift, -limit), limit)
        s.shifts[at + BIAS] = latest_bias(s, c)
    for i in range(len(s.shifts)):
        total += s.amounts[i] * s.shifts[i]
    return total


@compiled
def _note_shifts(s: "ContextKernel", target: float, weight: float, keep: float) -> None:
    shifts = s.shifts
    for i in range(len(shifts)):
        product = weight * shifts[i] * target
        s.agreement[i] = keep * s.agreement[i] + product
        s.new_agreement[i] += product
        for j in range(len(shifts)):
            s.products[i, j] = keep * s.products[i, j] + weight * shifts[i] * shifts[j]


@compiled
def _refit_amounts(s: "ContextKernel") -> None:
    """The sums change little in a round, so two sweeps from the last answer will do."""
    for i in range(len(s.amounts)):  # by round, since a round's rows err together
        s.chance[i] = s.discount**2 * s.chance[i] + s.new_agreement[i] ** 2
        s.new_agreement[i] = 0.0
    penalty = s.penalty * s.totals[SQUARE] / s.totals[ROUNDS]
    for sweep in range(2 * len(s.amounts) if penalty else 0):
        i = sweep % len(s.amounts)
        # A shift counts for nothing until it is significant, and soon after in full.
        noise_share = (
            s.significance**2 * s.chance[i] / maximum(s.agreement[i] ** 2, 1e-300)
        )
        left, s.amounts[i] = s.agreement[i] * maximum(1 - noise_share**3, 0.0), 0.0
        for j in range(len(s.amounts)):
            left -= s.products[i, j] * s.amounts[j]
        s.amounts[i] = maximum(left / (s.products[i, i] + penalty), 0.0)


class ContextKernel(SpecialistFields):
    refresh = False
    convex = constant()
    for_mean = constant()
    with_slopes = constant()
    large_error = constant()  # in root mean squares
    significance = constant()  # standard errors by which a shift must have helped
    discount = constant()
    penalty = constant()  # in rounds' worth

    amounts = state("shift")  # of each shift in the sum
    past = state(N_COMMON)  # what the common features are made from
    worst = state()  # the rule's largest error

    products = memory("shift", "shift")
    agreement = memory("shift")  # of each shift with the errors
    chance = memory("shift")  # the variance of that
    new_agreement = memory("shift")  # since the last step
    totals = memory(4)
    latest = memory(N_COMMON)  # as `past`, summed since the last step
    sizes = memory(2)
    next_worst = memory()

    plain = scratch(kept=True)  # the rule's forecast
    shifts = scratch("shift", kept=True)

    def issue(self) -> None:
        rule, selector = child(self, RULE), child(self, SELECTOR)
        issue(rule)
        plain = minimum(maximum(rule.forecast, self.floor), self.ceiling)
        self.plain = selector.f[0] = plain
        limit = self.worst + _features(self)
        for c in range(len(self.categorical)):
            locate(self, c)
            if self.convex:
                selector.f[1 + c] = plain + tilt_towards_experts(self, c, 0.0)
        if not self.convex:
            shifted = plain + _summed_shifts(self, limit)
            selector.f[1] = minimum(maximum(shifted, self.floor), self.ceiling)
        issue(selector)
        for c in range(len(self.categorical) if self.convex else 0):
            tilt_towards_experts(self, c, selector.weights[1 + c])
        share, moved, mixed = 1.0 if self.convex else selector.weights[1], 0.0, 0.0
        for j in range(len(self.f)):
            moved += share * self.tilts[j]
        moved -= share * self.slope * self.past[CONSTANT] * self.with_slopes
        for j in range(len(self.f)):
            self.weights[j] = (1 - moved) * rule.weights[j] + share * self.tilts[j]
            mixed += self.weights[j] * self.f[j]
        self.forecast = selector.forecast
        self.offset = 0.0 if self.convex else difference(self.forecast, mixed)

    def observe(self, y: float, weight: float) -> None:
        observe(child(self, RULE), y, weight)
        if self.outcome_aside:
            return
        observe(child(self, SELECTOR), y, weight)
        plain, totals, latest = self.plain, self.totals, self.latest
        error, plain_loss = difference(y, plain), loss(self.loss, y, plain)
        target, keep = error, 1.0 if latest[CONSTANT] else self.discount
        if not self.for_mean:
            target = towards_minimum(self.loss, self.sizes, keep, weight, y, plain, 0.0)
        if totals[SQUARE]:  # one outlier must not pass for usual at its knots
            large = self.large_error * np.sqrt(totals[SQUARE] / totals[WEIGHT])
            target = minimum(maximum(target, -large), large)
        self.next_worst = maximum(self.next_worst, abs(error))
        latest[CONSTANT] += weight
        latest[LEVEL] += weight * plain
        latest[LAST_ROW] = error
        latest[LAST_ROUND] += weight * error
        totals[WEIGHT] = keep * totals[WEIGHT] + weight
        totals[LOSS] = keep * totals[LOSS] + weight * plain_loss
        totals[SQUARE] = keep * totals[SQUARE] + weight * target * target
        for j in range(len(self.f)):
            self.row_losses[OWN, j] = self.awake[j] * loss(self.loss, y, self.f[j])
            self.row_losses[RULES, j] = self.awake[j] * plain_loss
        for c in range(len(self.categorical)):
            note_value(self, c)
            for side in range(2):
                if self.parts[c, side] > 1e-9:
                    part = self.parts[c, side] * weight
                    observe_at_knot(self, c, knot(self, c, side), target, part)
        _note_shifts(self, target, weight, keep)

    def step(self) -> None:
        step(child(self, RULE))
        past, latest, totals = self.past, self.latest, self.totals
        if not latest[CONSTANT]:
            return
        step(child(self, SELECTOR))
        self.worst, totals[ROUNDS] = self.next_worst, self.discount * totals[ROUNDS] + 1
        past[LEVEL] += (latest[LEVEL] / latest[CONSTANT] - past[LEVEL]) / totals[ROUNDS]
        past[CONSTANT], past[LAST_ROW] = 1.0, latest[LAST_ROW]
        past[LAST_ROUND] = latest[LAST_ROUND] / latest[CONSTANT]
        for i in range(N_COMMON):
            latest[i] = 0.0
        for c in range(len(self.categorical)):
            publish(self, c)
            refit(self, c, totals[LOSS] / totals[WEIGHT])
        _refit_amounts(self)

    @staticmethod
    def silence(fields: SimpleNamespace, cause: Cause) -> None:
        if cause is Cause.CONTEXT:
            fields.amounts[...] = 0


class Contextual(Rule):
    """`categorical` has a flag for each column.

    With over `max_experts` experts the ridges leave out their gaps: the cost is cubic.
    For the same reason they read only the first `max_crossed` numeric columns.
    """

    def __init__(
        self,
        rule: Rule,
        selector: Rule,
        categorical: tuple[bool, ...],
        spacing: float = 0.15,
        discounts: tuple[float, ...] = (0.99, 0.99, 0.7),
        penalties: tuple[float, ...] = (3.0, 5.0, 1.0),
        power: float = 4.0,
        large_error: float = 3.0,
        significance: float = 2.25,
        discount: float = 0.998,
        penalty: float = 2.0,
        max_experts: int = 30,
        max_crossed: int = 12,
        crossed_penalty: float = 0.3,
    ) -> None:
        self.rule = rule
        self.selector = selector
        self.categorical = categorical
        self.spacing = spacing
        self.discounts = discounts
        self.penalties = penalties
        self.power = power
        self.large_error = large_error
        self.significance = significance
        self.discount = discount
        self.penalty = penalty
        self.max_experts = max_experts
        self.max_crossed = max_crossed
        self.crossed_penalty = crossed_penalty

    def _node(self, setup: Setup) -> Node:
        inner, n_columns = self.rule._node(setup), len(self.categorical)
        n_others = n_columns if inner.convex else 1
        shares = {f"context {c}": Share(1 / n_others) for c in range(n_others)}
        selector = self.selector._node(
            over_candidates(setup, {"rule": Share()} | shares)
        )
        values = self.get_params(deep=False)
        for name in "rule", "selector", "max_experts", "max_crossed":
            del values[name]
        values |= {"convex": inner.convex, "for_mean": setup.loss._asks_for_mean}
        values["with_slopes"] = setup.with_slopes
        with_gaps = len(setup.ids) <= self.max_experts and not inner.convex
        numeric = np.flatnonzero(np.logical_not(self.categorical))
        crossed = values["crossed"] = numeric[: 0 if inner.convex else self.max_crossed]
        n = N_COMMON + len(crossed) + with_gaps * len(setup.ids)
        sizes = {"column": n_columns, "feature": n, "augmented": n + 1}
        sizes["crossed"] = len(crossed)
        sizes["packed"] = (n + 1) * (n + 2) // 2
        sizes["shift"] = 0 if inner.convex else n_columns * N_SHIFTS
        node = Node(ContextKernel, setup, values, sizes, [inner, selector.fed()])
        node.convex, node.n_given, node.wraps = inner.convex, n_columns, inner
        return node


def with_context(rule: Rule, categorical: tuple[bool, ...]) -> Rule:
    """Let a frozen rule's forecast depend on context columns, if there are any."""

    def wrap(inner: Rule) -> Rule:
        refuse_bounded(inner, "context")
        return Contextual(inner, selector(), categorical)

    return rule._wrapped(wrap) if categorical else rule


class CentreKernel(Kernel):
    """Its forecast and its weights stay at 0."""


class Centre(Rule):
    """Stands for a combiner's forecast so far, on which the rows are centred."""

    def __init__(self, convex: bool) -> None:
        self.convex = convex

    def _node(self, setup: Setup) -> Node:
        return Node(CentreKernel, setup, convex=self.convex)
