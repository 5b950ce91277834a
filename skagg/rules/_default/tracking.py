"""Exponentiated gradient with a rate set by the data, and a pull back to the prior.

w ← (1 − α) w exp(η r / size) + α π. Each regret is first divided by the square root
of its recent size, so that stormy rounds do not drown out calm ones. `size` is the
root of the regrets' mean square, or of their summed squares if α = 0.
"""

from types import SimpleNamespace

import numpy as np

from ..._engine.kernel import Change, constant, memory, state
from ..._engine.lanes import exp, maximum, sqrt, where
from ..._engine.node import Node, Setup
from .._shared.base import Rule
from .._shared.convex import RegretKernel, make_room, mix


class TrackingKernel(RegretKernel):
    eta = constant()
    alpha = constant()
    w = state("expert")
    recent = memory()
    squares = memory()
    t = memory()

    def issue(self) -> None:
        for j in range(len(self.f)):
            self.weights[j] = self.w[j]
        mix(self)

    def step(self) -> None:
        r, w, n = self.instant, self.w, len(self.f)
        size, count, top = 0.0, 1e-300, -np.inf
        for j in range(n):
            size += r[j] * r[j]
            count += where(abs(r[j]) > 0, 1.0, 0.0)
            top = maximum(where(self.prior[j] > 0, r[j], -np.inf), top)
        size /= count
        recent = where(self.recent > 0, 0.8 * self.recent + 0.2 * size, size)
        self.recent = where(size > 0, recent, self.recent)
        calm = where(size > 0, 1 / sqrt(self.recent), 0.0)
        self.squares += size * calm
        self.t += 1
        scale = self.squares / where(self.alpha > 0, self.t, 1.0)
        eta = where(size > 0, self.eta * sqrt(calm / scale), 0.0)
        total = 0.0
        for j in range(n):
            w[j] = w[j] * exp(-eta * maximum(top - r[j], 0.0)) + 1e-100 * self.prior[j]
            total += w[j]
            r[j] = 0.0
        kept = (1 - self.alpha) / total
        for j in range(n):
            w[j] = kept * w[j] + self.alpha * self.prior[j]

    @staticmethod
    def adopt(old: SimpleNamespace, new: SimpleNamespace, change: Change) -> None:
        make_room(new.w if new.w.ndim > 3 else new.w[..., None], change)


class Tracking(Rule):
    """`eta` is divided by the root of 1 + delay, as the theory of delays suggests."""

    def __init__(self, *, eta: float, alpha: float) -> None:
        self.eta = eta
        self.alpha = alpha

    def _node(self, setup: Setup) -> Node:
        eta = self.eta / np.sqrt(1 + setup.delay)
        values = {"eta": eta, "alpha": self.alpha, "gradient": True, "w": setup.prior}
        return Node(TrackingKernel, setup, values)
