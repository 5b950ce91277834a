"""Weigh sources of quantiles by their recent losses, each date counting as one."""

from ..._engine.kernel import Kernel, constant, memory, state
from ..._engine.lanes import exp, maximum, minimum
from ..._engine.node import Node, Setup
from .._shared.base import Rule

_DISCOUNT = 0.85


class SharesKernel(Kernel):
    """The row holds each source's loss on it. `report` gets the sources' shares.

    Those never depend on the row, so its own outcome cannot reach them.
    """

    refresh = False
    rate = constant()
    shares = state("expert", start=1.0)
    excess = memory("expert")  # its loss less the mean loss, over the mean loss
    new_excess = memory("expert")
    new_total = memory()

    def issue(self) -> None:
        for j in range(len(self.f)):
            self.report[j] = self.shares[j]

    def observe(self, y: float, weight: float) -> None:
        total = n = 0.0
        for j in range(len(self.f)):
            total, n = total + self.awake[j] * self.f[j], n + self.awake[j]
        for j in range(len(self.f)):
            self.new_excess[j] += weight * self.awake[j] * (self.f[j] - total / n)
        self.new_total += weight * total / n

    def step(self) -> None:
        for j in range(len(self.f) if self.new_total > 0 else 0):
            latest, self.new_excess[j] = self.new_excess[j] / self.new_total, 0.0
            self.excess[j] = _DISCOUNT * self.excess[j] + latest
            exponent = minimum(maximum(-self.rate * self.excess[j], -200.0), 200.0)
            self.shares[j] = exp(exponent)
        self.new_total = 0.0


class Shares(Rule):
    def __init__(self, rate: float) -> None:
        self.rate = rate

    def _node(self, setup: Setup) -> Node:
        node = Node(
            SharesKernel, setup, {"rate": self.rate}, {"report": len(setup.ids)}
        )
        node.many_outputs = node.observes_alone = True
        return node
