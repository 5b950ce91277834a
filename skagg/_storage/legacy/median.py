"""The median of the default in format version 1, which starts as the mean."""

from ..._engine.kernel import Kernel
from ..._engine.node import Node, Setup
from ...rules._shared.base import Rule
from ...rules._shared.convex import mix, mix_prior
from ...rules._shared.middle import weigh_middle


class LateMedianKernel(Kernel):
    refresh = False

    def issue(self) -> None:
        if not self.learnt:
            return mix_prior(self)
        weigh_middle(self.f, self.awake, self.prior, self.weights)
        mix(self)


class LateMedian(Rule):
    def _node(self, setup: Setup) -> Node:
        return Node(LateMedianKernel, setup)
