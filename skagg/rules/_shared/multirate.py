"""What the rules with one learning rate per expert share."""

from typing import ClassVar

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, memory, scratch, state
from ..._engine.node import Node, Setup
from ..._input.types import Discount
from .base import Rule
from .convex import RegretKernel, gradient_value, mix
from .forgetting import Forgetful, forgetting

R, V = 0, 1  # the rows of `sums`: the regret (or its surrogate), and its squares


class MultirateKernel(RegretKernel, Forgetful):
    sums = state(2, "expert")
    latest = memory(2, "expert")
    past = memory("slot", 2, "expert")
    terms = scratch(2, "expert")


@compiled
def mix_with_untested(s: MultirateKernel) -> None:
    """`mix`, with experts whose V is 0 keeping their prior share of the awake."""
    any_untested = False
    for j in range(len(s.f)):
        any_untested |= s.sums[V, j] == 0
    if any_untested:
        tested_weight = due = 0.0
        for j in range(len(s.f)):
            if s.sums[V, j] > 0:
                tested_weight += s.awake[j] * s.weights[j]
                due += s.awake[j] * s.prior[j]
        for j in range(len(s.f)):
            tested = s.sums[V, j] > 0 and tested_weight > 0
            s.weights[j] = s.weights[j] / tested_weight * due if tested else s.prior[j]
    mix(s)


class Multirate(Rule):
    _kernel: ClassVar[type[Kernel]]

    def __init__(self, discount: Discount = None, *, gradient: bool = True) -> None:
        self.discount = discount
        self.gradient = gradient

    def _node(self, setup: Setup) -> Node:
        values, sizes = forgetting(None, self.discount)
        return Node(self._kernel, setup, values | gradient_value(self), sizes)
