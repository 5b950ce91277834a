"""The default's guard in format version 1, which judges by the range of all values."""

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, scratch, state
from ..._engine.lanes import maximum, minimum
from ..._engine.loss import difference
from ..._engine.node import Node, Setup
from ..._engine.view import child, issue, observe, step
from ...rules._shared.base import Rule
from ...rules._shared.middle import extremes, middle
from ...rules._shared.wrap import wrap

#: Wild means this many times further out than all values so far are spread.
WILD, WILD_AT_START, N_START = 1e3, 1e6, 10
OUTCOMES, ALL = 0, 1  # the rows of `span`
NOW, BEFORE, EVER = range(3)  # this round, the last, and the latest earlier one


@compiled
def _set_aside(
    s: "RangeGuardKernel", inner: Kernel, factor: float, width: float
) -> None:
    """Put to sleep the forecasts that are wildly far from the row's centre."""
    low, high = middle(s.f, s.awake, s.prior)
    usual = (s.span[ALL, 0] + s.span[ALL, 1]) / 2  # NaN if there is no past
    centre = high if abs(high - usual) < abs(low - usual) else low
    first = second = 0.0  # the largest gaps; with two experts the second is 0
    for j in range(len(s.f)):
        s.gaps[j] = gap = abs(difference(s.f[j], centre)) if s.awake[j] else 0.0
        first, second = max(first, gap), max(second, min(first, gap))
    scale = max(width, middle(s.gaps, s.awake, s.prior)[0]) or second
    for j in range(len(s.f)):
        if s.gaps[j] > factor * scale > 0:
            s.aside[j] = s.forecast_aside = 1.0
            inner.awake[j] = 0.0
        if not inner.awake[j]:
            inner.f[j] = centre


class RangeGuardKernel(Kernel):
    refresh = False
    convex = constant()
    span = state(2, 2)  # the least and greatest outcome; the same with forecasts
    n_rows = state()
    next_span = memory(2, 2)
    next_n_rows = memory()
    wild = memory(3)  # the errors of wild outcomes
    aged = memory()
    gaps = scratch("expert")

    def issue(self) -> None:
        inner = child(self, 0)
        for j in range(len(self.f)):
            inner.f[j], inner.awake[j] = self.f[j], self.awake[j]
        factor = WILD if self.n_rows >= N_START else WILD_AT_START
        width = maximum(self.span[ALL, 1] - self.span[ALL, 0], 0.0)
        low, high = extremes(self.f, self.awake)
        if high - low > factor * width:
            _set_aside(self, inner, factor, width)
            low, high = extremes(inner.f, inner.awake)
        if not self.convex:
            low = minimum(self.span[OUTCOMES, 0], low)
            high = maximum(self.span[OUTCOMES, 1], high)
        self.floor, self.ceiling = low, high
        issue(inner)
        mixed = 0.0
        for j in range(len(self.f)):
            self.weights[j] = inner.weights[j]
            mixed += inner.weights[j] * inner.f[j]
        self.forecast = minimum(maximum(inner.forecast, low), high)
        self.offset = 0.0 if self.convex else difference(self.forecast, mixed)

    def observe(self, y: float, weight: float) -> None:
        inner = child(self, 0)
        if self.new_round and not self.aged:
            self.wild[EVER] = self.wild[NOW] or self.wild[EVER]
            self.wild[BEFORE], self.wild[NOW], self.aged = self.wild[NOW], 0.0, 1.0
        factor = WILD if self.n_rows >= N_START else WILD_AT_START
        width = maximum(self.span[ALL, 1] - self.span[ALL, 0], 0.0)
        low, high = extremes(inner.f, inner.awake)
        near, count = np.inf, 0
        for j in range(len(self.f)):
            if self.awake[j]:
                near, count = minimum(abs(difference(y, self.f[j])), near), count + 1
        scale = max(width, difference(high, low))
        if near > factor * scale > 0:
            # What comes back is real: a lasting shift if it does so at once, or else a
            # rare event, provided that its size is conceivable.
            self.wild[NOW] = y - low
            earlier = self.wild[EVER if near < WILD_AT_START * scale else BEFORE]
            if not 0.1 < earlier / self.wild[NOW] < 10:
                self.outcome_aside = 1.0
                return
        elif count == 2 and not self.n_rows and high - low > 100 * factor * near > 0:
            # With no past and two experts, only the outcome tells which one is wild.
            for j in range(len(self.f)):
                if self.awake[j] and abs(y - self.f[j]) > factor * near:
                    self.aside[j] = self.forecast_aside = 1.0
            return
        span = self.next_span
        span[OUTCOMES, 0] = min(span[OUTCOMES, 0], y)
        span[OUTCOMES, 1] = max(span[OUTCOMES, 1], y)
        span[ALL, 0] = min(span[ALL, 0], y, low)
        span[ALL, 1] = max(span[ALL, 1], y, high)
        self.next_n_rows += 1
        observe(inner, y, weight)

    def step(self) -> None:
        self.aged = 0.0
        if self.next_n_rows > self.n_rows:
            step(child(self, 0))
        self.n_rows = self.next_n_rows
        for k in range(2):
            self.span[k, 0] = self.next_span[k, 0]
            self.span[k, 1] = self.next_span[k, 1]


class RangeGuard(Rule):
    """Guards a blend.

    Between the end of a `fit` that retrained the experts and the next outcome, it
    averages the candidates in `after_refit`, or `after_unordered` if the folds
    ignored time.
    """

    def __init__(
        self,
        rule: Rule,
        after_refit: tuple[str, ...] = (),
        after_unordered: tuple[str, ...] = (),
    ) -> None:
        self.rule = rule
        self.after_refit = after_refit
        self.after_unordered = after_unordered

    def _node(self, setup: Setup) -> Node:
        inner = self.rule._node(setup)
        inner.own, inner.values["clip"] = ("f", "awake"), not inner.convex
        names = self.after_unordered if setup.unordered else self.after_refit
        chosen = np.isin(inner.children[0].setup.names, names)
        inner.values["after_refit"] = chosen / max(chosen.sum(), 1)
        values = dict.fromkeys(["span", "next_span"], [np.inf, -np.inf])
        node = wrap(RangeGuardKernel, setup, inner, {**values, "convex": inner.convex})
        node.guards = True
        return node
