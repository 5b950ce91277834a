"""The median of the awake experts, weighted by the prior."""

from typing import Any

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel
from ..._engine.node import Node, Setup
from .._shared.base import Rule
from .._shared.convex import mix


@compiled
def middle(values: Any, awake: Any, prior: Any) -> tuple[float, float]:
    """The lower and upper weighted medians, by narrowing a bracket without sorting."""
    low, high, total = np.inf, -np.inf, 0.0
    for j in range(len(values)):
        if awake[j] * prior[j] > 0:
            low, high = min(low, values[j]), max(high, values[j])
            total += awake[j] * prior[j]
    for _ in range(len(values)):  # each pass drops a value
        if not low < high:
            break
        cut = low / 2 + high / 2
        cut = cut if cut < high else low
        mass, below, above = 0.0, -np.inf, np.inf
        for j in range(len(values)):
            counts, under = awake[j] * prior[j] > 0, values[j] <= cut
            mass += awake[j] * prior[j] if under else 0.0
            below = values[j] if counts & under & (values[j] > below) else below
            above = values[j] if counts & (not under) & (values[j] < above) else above
        if abs(2 * mass - total) <= 1e-10 * total:
            return below, above
        low, high = (low, below) if 2 * mass > total else (above, high)
    return (low, high) if total else (values[0], values[0])


class MedianKernel(Kernel):
    refresh = False

    def issue(self) -> None:
        low, high = middle(self.f, self.awake, self.prior)
        at_low = at_high = 1e-300
        for j in range(len(self.f)):
            at_low += self.awake[j] * self.prior[j] if self.f[j] == low else 0.0
            at_high += self.awake[j] * self.prior[j] if self.f[j] == high else 0.0
        for j in range(len(self.f)):
            share = (self.f[j] == low) / at_low + (self.f[j] == high) / at_high
            self.weights[j] = self.prior[j] * (share if self.learnt else 1.0)
        mix(self)


class MedianCandidate(Rule):
    def _node(self, setup: Setup) -> Node:
        return Node(MedianKernel, setup)
