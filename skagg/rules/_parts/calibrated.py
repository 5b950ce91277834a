"""Move a rule's forecast until the right share of outcomes falls under it."""

import numpy as np
from scipy.special import ndtri

from ..._engine.kernel import Kernel, constant, memory, scratch, state
from ..._engine.lanes import maximum
from ..._engine.node import Node, Setup
from ..._engine.view import child, issue, observe, step
from .._shared.base import Rule
from .._shared.wrap import adopt_forecast, wrap


class CalibratedKernel(Kernel):
    refresh = False
    level = constant()
    rate = constant()
    shift = state()  # in sizes
    size = state()  # the rule's recent absolute error
    n_steps = memory()
    fresh = memory(3)  # since the last step: the weight, that under, and the errors
    issued = scratch(2, kept=True)  # the rule's forecast, and this one

    def issue(self) -> None:
        issue(child(self, 0))
        adopt_forecast(self, child(self, 0))
        self.issued[0] = self.forecast
        self.offset += self.shift * self.size
        self.issued[1] = self.forecast = self.forecast + self.shift * self.size
        self.floor, self.ceiling = self.least, np.inf

    def observe(self, y: float, weight: float) -> None:
        observe(child(self, 0), y, weight)
        if not self.outcome_aside:
            self.fresh[0] += weight
            self.fresh[1] += weight * (y <= self.issued[1])
            self.fresh[2] += weight * abs(y - self.issued[0])

    def step(self) -> None:
        step(child(self, 0))
        if self.fresh[0]:
            self.n_steps += 1
            self.shift += self.rate * (self.level - self.fresh[1] / self.fresh[0])
            error = self.fresh[2] / self.fresh[0]
            self.size += (error - self.size) * maximum(1 / self.n_steps, 0.1)
        self.fresh[0] = self.fresh[1] = self.fresh[2] = 0.0


class Calibrated(Rule):
    """For the pinball loss, where the experts give points and not quantiles."""

    def __init__(self, rule: Rule, rate: float = 0.1) -> None:
        self.rule = rule
        self.rate = rate

    def _node(self, setup: Setup) -> Node:
        inner, level = self.rule._node(setup), setup.loss.quantile
        values = {"level": level, "rate": self.rate / (1 + setup.delay)}
        # A mix of points has no spread of its own; a rule that corrects learns one.
        values["shift"] = inner.convex * ndtri(level) * np.sqrt(np.pi / 2)
        node = wrap(CalibratedKernel, setup, inner, values)
        node.convex = False
        return node
