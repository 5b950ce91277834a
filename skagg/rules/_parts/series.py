"""One series of a pooled panel: its own rule, and what the shared parts need of it."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from ..._engine.kernel import Cause, Kernel, constant, memory, scratch, state
from ..._engine.lanes import maximum, minimum
from ..._engine.loss import difference
from ..._engine.node import Node, Setup
from ..._engine.view import child, issue, observe, step
from ..._input.types import Floats
from .._shared.base import Rule
from .._shared.middle import extremes, middle
from .._shared.wrap import adopt_forecast


class Report(NamedTuple):
    """What was known of the series when a row was issued. Errors are the centre's."""

    centre: Floats  # the row's median
    scale: Floats  # the recent size of the errors, plus a share of the experts' spread
    widest: Floats  # the furthest forecast's distance from the centre
    floor: Floats  # of the outcomes and the row's forecasts
    ceiling: Floats
    shifted: Floats  # a guard follows a lasting shift, or believes a far forecast
    last_outcome: Floats
    last_error: Floats
    usual_error: Floats


#: Under a guard, the kernel's report goes on with a 1 for each expert set aside.
N_REPORTED = len(Report._fields)
CENTRE, SCALE, WIDEST, FLOOR, CEILING, SHIFTED, LAST_OUTCOME, LAST_ERROR, USUAL = range(
    N_REPORTED
)
OUTCOME, ERROR, SIZE, COUNT = range(4)  # what is summed over a round


class SeriesKernel(Kernel):
    refresh = False
    discount = constant(3)
    spread_share = constant()

    last = state(3, start=np.nan)  # the last round's means
    running = state(3)  # their discounted means
    span = state(2)  # of the outcomes
    next_span = memory(2)
    this_round = memory(4)
    earlier = memory(2, 3)  # discounted sums and counts of the rounds before it
    aged = memory()
    trusted = scratch("expert")
    centre = scratch()

    def issue(self) -> None:
        own, report, n = child(self, 0), self.report, len(self.f)
        issue(own)
        adopt_forecast(self, own)
        for j in range(len(report) - N_REPORTED):
            report[N_REPORTED + j] = self.aside[j]
        for j in range(n):
            self.trusted[j] = self.awake[j] * (1 - self.aside[j])
        low, high = middle(self.f, self.trusted, self.prior)
        self.centre = centre = low / 2 + high / 2
        mass = spread = 0.0
        for j in range(n):
            mass += self.trusted[j]
            spread += self.trusted[j] * abs(difference(self.f[j], centre))
        low, high = extremes(self.f, self.trusted)
        known = not np.isnan(self.last[OUTCOME])
        report[CENTRE], report[SHIFTED] = centre, self.shifted
        report[SCALE] = self.running[SIZE] + self.spread_share * spread / mass
        report[WIDEST] = maximum(high - centre, centre - low)
        report[FLOOR] = maximum(minimum(self.span[0], low), self.floor)
        report[CEILING] = minimum(maximum(self.span[1], high), self.ceiling)
        report[LAST_OUTCOME] = self.last[OUTCOME] if known else centre
        report[LAST_ERROR] = self.last[ERROR] if known else 0.0
        report[USUAL] = self.running[ERROR]

    def observe(self, y: float, weight: float) -> None:
        observe(child(self, 0), y, weight)
        if self.outcome_aside or self.shifted or self.untaught:
            return
        total = self.this_round
        if self.new_round and not self.aged:
            for k in range(3 if total[COUNT] else 0):
                value = total[k] / total[COUNT]
                self.earlier[0, k] = self.discount[k] * (self.earlier[0, k] + value)
                self.earlier[1, k] = self.discount[k] * (self.earlier[1, k] + 1)
            for k in range(4):
                total[k] = 0.0
        self.aged, error = 1.0, difference(y, self.centre)
        total[OUTCOME] += weight * y
        total[ERROR] += weight * error
        total[SIZE] += weight * abs(error)
        total[COUNT] += weight
        self.next_span[0] = minimum(self.next_span[0], y)
        self.next_span[1] = maximum(self.next_span[1], y)

    def step(self) -> None:
        step(child(self, 0))
        total = self.this_round
        if self.aged:
            for k in range(3):
                self.last[k] = value = total[k] / total[COUNT]
                self.running[k] = (self.earlier[0, k] + value) / (
                    self.earlier[1, k] + 1
                )
            self.span[0], self.span[1] = self.next_span[0], self.next_span[1]
        self.aged = 0.0

    @staticmethod
    def silence(fields: SimpleNamespace, cause: Cause) -> None:
        if cause is Cause.RECENT_ERRORS:
            fields.last[..., ERROR] = 0
            fields.last[..., OUTCOME] = np.nan


class Series(Rule):
    def __init__(
        self,
        rule: Rule,
        error_discount: float = 0.95,
        scale_discount: float = 0.9,
        spread_share: float = 0.1,
    ) -> None:
        self.rule = rule
        self.error_discount = error_discount
        self.scale_discount = scale_discount
        self.spread_share = spread_share

    def _node(self, setup: Setup) -> Node:
        own = self.rule._node(setup)
        values: dict[str, Any] = dict.fromkeys(["span", "next_span"], [np.inf, -np.inf])
        values["discount"] = [0, self.error_discount, self.scale_discount]
        values["spread_share"] = self.spread_share
        sizes = {"report": N_REPORTED + len(setup.ids) * own.has_guard}
        node = Node(SeriesKernel, setup, values, sizes, [own], convex=own.convex)
        node.many_outputs = True
        return node
