"""Widen or narrow intervals until they miss as often as they should."""

import numpy as np

from ..._engine.kernel import Kernel, constant, memory, state
from ..._engine.lanes import exp, maximum, minimum
from ..._engine.node import Node, Setup
from .._shared.base import Rule

_MOST = 1.0  # in logs, so that intervals which cannot miss do not shrink for ever


class StretchKernel(Kernel):
    """The row holds quantiles of an error, in order. `report` gets them stretched."""

    refresh = False
    misses = constant("interval")  # the share that each should miss, widest first
    rate = constant()
    stretch = state("interval")  # its logarithm
    excess = memory("interval")  # of misses, since the last step
    n_rows = memory()

    def issue(self) -> None:
        n = len(self.f)
        for k in range(n):
            self.report[k] = exp(self.stretch[min(k, n - 1 - k)]) * self.f[k]

    def observe(self, y: float, weight: float) -> None:
        self.n_rows += weight
        for k in range(len(self.misses)):
            missed = y < self.report[k] or y > self.report[len(self.f) - 1 - k]
            self.excess[k] += weight * (missed - self.misses[k])

    def step(self) -> None:
        for k in range(len(self.misses) if self.n_rows else 0):
            moved = self.stretch[k] + self.rate * self.excess[k] / self.n_rows
            self.stretch[k], self.excess[k] = (
                minimum(maximum(moved, -_MOST), _MOST),
                0.0,
            )
        self.n_rows = 0.0


class Stretch(Rule):
    def __init__(self, quantiles: tuple[float, ...], rate: float = 0.05) -> None:
        self.quantiles = quantiles
        self.rate = rate

    def _node(self, setup: Setup) -> Node:
        n = len(self.quantiles)
        values = {"misses": 2 * np.array(self.quantiles[: n // 2]), "rate": self.rate}
        sizes = {"interval": n // 2, "report": n}
        return Node(StretchKernel, setup, values, sizes, many_outputs=True)
