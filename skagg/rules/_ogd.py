"""Online gradient descent."""

from types import SimpleNamespace

import numpy as np

from .._engine.jit import compiled
from .._engine.kernel import Change, Kernel, memory, scratch, state
from .._engine.loss import slope
from .._engine.node import Node, Setup
from .._input.params import check, check_flag
from .._input.types import Floats
from .._public import public
from ._shared.base import Rule
from ._shared.convex import RegretKernel, add_regret, gradient_value, make_room, mix
from ._shared.linear import carry_coefficients, combine, fill_sleepers


@compiled
def _rate(s: "_Descent", g: Floats) -> float:
    squares = 0.0
    for j in range(len(g)):
        squares += g[j] ** 2
    s.t += 1
    s.largest = max(s.largest, np.sqrt(squares))
    return 1 / (np.sqrt(s.t) * s.largest) if s.largest else 0.0


class _Descent(Kernel):
    w = state("expert")
    t = memory()
    largest = memory()


class SimplexOGDKernel(RegretKernel, _Descent):
    took_part = memory("expert")

    def issue(self) -> None:
        for j in range(len(self.f)):
            self.weights[j] = self.w[j]
        mix(self)

    def observe(self, y: float, weight: float) -> None:
        add_regret(self, y, weight)
        for j in range(len(self.f)):
            self.took_part[j] = self.took_part[j] or self.awake[j] > 0

    def step(self) -> None:
        # The awake move within their own total weight; sleepers keep theirs.
        w, r, on = self.w, self.instant, self.took_part
        count = mean = mass = 0.0
        for j in range(len(w)):
            count, mean, mass = count + on[j], mean + r[j], mass + on[j] * w[j]
        for j in range(len(w)):
            r[j] -= on[j] * mean / count  # now minus the centred gradient
        eta = _rate(self, r)
        for j in range(len(w)):
            w[j] += eta * r[j]
        # Michelot's projection: raise the cut until no further weight falls below it.
        cut, count = -np.inf, np.inf
        while True:
            above = total = 0.0
            for j in range(len(w)):
                if on[j] and w[j] > cut:
                    above, total = above + 1, total + w[j]
            if not 0 < above < count:
                break
            cut, count = (total - mass) / above, above
        for j in range(len(w)):
            if on[j]:
                w[j] = max(w[j] - cut, 0.0)
            r[j] = on[j] = 0.0

    @staticmethod
    def adopt(old: SimpleNamespace, new: SimpleNamespace, change: Change) -> None:
        make_room(new.w[..., None], change)


class FreeOGDKernel(_Descent):
    g = memory("expert")
    filled = scratch("expert")
    shares = scratch("expert")

    def issue(self) -> None:
        fill_sleepers(self)
        combine(self, self.w)

    def observe(self, y: float, weight: float) -> None:
        gradient = weight * slope(self.loss, y, self.forecast)
        for j in range(len(self.f)):
            self.g[j] += gradient * self.filled[j]

    def step(self) -> None:
        eta = _rate(self, self.g)
        for j in range(len(self.f)):
            self.w[j] -= eta * self.g[j]
            self.g[j] = 0.0

    @staticmethod
    def adopt(old: SimpleNamespace, new: SimpleNamespace, change: Change) -> None:
        carry_coefficients(old.w[..., None], new.w[..., None], change)


@public("skagg.rules")
class OGD(Rule):
    """Online gradient descent (Zinkevich, 2003), with a step size from the data.

    ::

        w ← projection of w − g / (√t · max‖g‖)

    g is the loss's gradient in the weights, centred if they are convex.

    Parameters
    ----------
    simplex : bool, default=True
        Keep the weights convex. Free weights may be negative and need not sum to 1.
    gradient : bool, default=True
        False descends the experts' own losses instead; it needs `simplex`.

    See Also
    --------
    OnlineRidge : Free weights that are solved for exactly.

    References
    ----------
    P. Gaillard and Y. Goude, the R package opera, version 1.2.1.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=OGD())
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([1., 0.])
    """

    _names = {"ogd": {}}

    def __init__(self, simplex: bool = True, *, gradient: bool = True) -> None:
        self.simplex = simplex
        self.gradient = gradient

    def _node(self, setup: Setup) -> Node:
        check_flag("simplex", self.simplex)
        gradient = gradient_value(self)
        values = {**(gradient if self.simplex else {}), "w": setup.prior}
        valid = self.simplex or self.gradient
        check("gradient", self.gradient, valid, "True if simplex=False")
        kernel = SimplexOGDKernel if self.simplex else FreeOGDKernel
        return Node(kernel, setup, values, convex=self.simplex)
