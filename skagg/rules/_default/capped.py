"""Hold some experts' real influence within bounds.

The rule runs once on everyone, only to tell what weight each bounded expert has lately
deserved. That weight is held to its bounds and fixed before the round. The rule runs
again, blind to those experts, to forecast what they leave. So nothing but the fixed
weight carries their forecasts into the result.
"""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, scratch, state
from ..._engine.lanes import maximum, minimum
from ..._engine.node import Node, Setup
from ..._engine.view import child, issue, observe, step
from ..._input.types import Bounds
from .._shared.base import Rule
from .._shared.bounds import read_bounds
from .._shared.wrap import Outermost
from .constants import DISCOUNT

# The children: on all experts, on the free ones, and on none, for when those all sleep.
ADVISER, FREE, REMAINDER = range(3)
_SCREENS_OWN = (
    "floor",
    "ceiling",
    "least",
    "spread",
    "error_factor",
    "forecast_aside",
    "outcome_aside",
)
_LEAST_ROOM = 0.05  # with less weight left to them, the free experts cannot be judged


@compiled
def _hold(s: "CappedKernel", anyone_free: bool) -> float:
    """Write the bounded experts' weights to `held`, and return their sum."""
    total = least = most = 0.0
    for j in range(len(s.f)):
        wanted = minimum(
            maximum(s.confidence[j] * s.deserved[j], s.lower[j]), s.upper[j]
        )
        s.held[j] = wanted if s.confidence[j] else 0.0
        total += s.held[j]
        least += s.lower[j] if s.confidence[j] else 0.0
        most += maximum(s.upper[j], 1e-200) if s.confidence[j] else 0.0
    if total == 1 or (anyone_free and total < 1):
        return total
    for j in range(len(s.f)):
        if s.confidence[j] and total > 1:
            s.held[j] -= (
                (s.held[j] - s.lower[j]) * (total - 1) / maximum(total - least, 1e-12)
            )
        elif s.confidence[j] and most > 1:
            s.held[j] += (s.upper[j] - s.held[j]) * (1 - total) / (most - total)
        elif s.confidence[j]:  # the caps cannot be met, so they stretch alike
            s.held[j] = maximum(s.upper[j], 1e-200) / most
    return 1.0


@compiled
def _issue_apart(s: "CappedKernel", rule: Kernel) -> None:
    rule.forecast_aside = rule.outcome_aside = 0.0
    for j in range(len(rule.f)):
        rule.aside[j] = 0.0
    issue(rule)


class CappedKernel(Kernel):
    refresh = False

    lower = constant("expert")
    upper = constant("expert")
    bounded = constant("expert")
    corrects = constant()  # the other children learn what the bounded experts leave
    degree = constant()  # of the loss in the error

    deserved = state("expert")
    sums = memory(2, "expert")  # of the adviser's weights, and of their rows
    due = memory(3)  # that child has had an outcome since the last step

    confidence = scratch("expert")  # in the bounded experts; 0 for the others
    held = scratch("expert")
    room = scratch(kept=True)  # the weight left to the free experts
    part = scratch(kept=True)  # of the forecast, from the bounded ones
    anyone_free = scratch()

    def issue(self) -> None:
        free, remainder = child(self, FREE), child(self, REMAINDER)
        issue(child(self, ADVISER))
        # The adviser's limits depend on everyone.
        self.floor, self.ceiling, self.least = -np.inf, np.inf, -np.inf
        self.anyone_free = stand_in = 0.0
        for j in range(len(self.f)):
            free.awake[j] = self.awake[j] * (1 - self.bounded[j])
            self.confidence[j] = self.awake[j] * self.bounded[j] * (not self.aside[j])
            if free.awake[j]:
                self.anyone_free, stand_in = 1.0, self.f[j]
        self.room, self.part = 1 - _hold(self, self.anyone_free > 0), 0.0
        for j in range(len(self.f)):
            free.f[j] = self.f[j] if free.awake[j] else stand_in
            self.weights[j] = self.held[j]
            self.part += self.held[j] * self.f[j]
        self.forecast, self.offset = self.part, 0.0
        if self.anyone_free:
            _issue_apart(self, free)
            self.forecast += self.room * free.forecast
            self.offset = self.room * free.offset
            self.least = free.least
            self.forecast_aside = maximum(self.forecast_aside, free.forecast_aside)
            for j in range(len(self.f)):
                self.weights[j] += self.room * free.weights[j]
                self.aside[j] = maximum(self.aside[j], free.aside[j])
        elif self.corrects:
            _issue_apart(self, remainder)
            self.forecast += remainder.forecast
            self.offset = remainder.forecast

    def observe(self, y: float, weight: float) -> None:
        adviser = child(self, ADVISER)
        keep = 1.0 if self.due[ADVISER] else DISCOUNT
        for j in range(len(self.f)):
            counts = weight if self.confidence[j] else 0.0
            self.sums[0, j] = keep * self.sums[0, j] + counts * adviser.weights[j]
            self.sums[1, j] = keep * self.sums[1, j] + counts * self.confidence[j]
        observe(adviser, y, weight)
        self.due[ADVISER] = 1.0
        if self.outcome_aside:
            return
        if self.anyone_free and not self.corrects:
            observe(child(self, FREE), y, weight)
            self.due[FREE] = 1.0
        elif self.anyone_free and self.room > _LEAST_ROOM:
            left = (y - self.part) / self.room
            observe(child(self, FREE), left, weight * self.room**self.degree)
            self.due[FREE] = 1.0
        elif self.corrects and not self.anyone_free:
            observe(child(self, REMAINDER), y - self.part, weight)
            self.due[REMAINDER] = 1.0

    def step(self) -> None:
        for c in range(len(self.due)):
            if self.due[c]:
                step(child(self, c))
            self.due[c] = 0.0
        for j in range(len(self.f)):
            if self.sums[1, j] > 1e-100:
                self.deserved[j] = self.sums[0, j] / self.sums[1, j]


class Capped(Outermost):
    def __init__(self, rule: Rule, bounds: Bounds) -> None:
        self.rule = rule
        self.bounds = bounds

    def _node(self, setup: Setup) -> Node:
        lower, upper = read_bounds(self.bounds, setup, complete=not setup.changed)
        # A changed setup may lack the experts whom the rule names.
        alone = replace(setup.over(["nothing"]), changed=True)
        setups = setup, setup, alone
        adviser, free, remainder = (self.rule._node(each) for each in setups)
        for node in free, remainder:
            node.fed(*_SCREENS_OWN).kept = ()  # `issue` rebuilds their rows
        values = {
            "lower": lower,
            "upper": upper,
            "bounded": (lower > 0) | (upper < 1),
            "corrects": setup.loss._has_no_origin and not adviser.convex,
            "degree": 1 if setup.loss._is_linear else 2,
            "deserved": setup.prior,
        }
        node = Node(CappedKernel, setup, values, {}, [adviser, free, remainder])
        node.convex, node.caps, node.caps_influence = adviser.convex, upper, True
        return node


def capped(rule: Rule, bounds: Bounds) -> Rule:
    return rule if bounds is None else Capped(rule, deepcopy(bounds))
