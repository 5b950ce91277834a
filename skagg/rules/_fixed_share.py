"""Fixed share for experts that sleep, after Devaine et al. (2013).

v_i = w_i exp(η r_i) on the awake set E. For the next awake set E′,
w_j = share_j (Σ_{E∖E′} v_i + α Σ_{E∩E′} v_i) + (1 − α) v_j.
"""

from types import SimpleNamespace

import numpy as np

from .._engine.jit import compiled
from .._engine.kernel import Change, constant, memory, state
from .._engine.lanes import Number, exp, maximum, where
from .._engine.node import Node, Setup
from .._input.params import check_number, check_positive
from .._input.types import Floats, Tuned
from .._public import public
from ._shared.base import Rule
from ._shared.convex import RegretLanes, add_regret, gradient_value, mix
from ._shared.grid import grid

ALPHAS = (0, 0.0001, 0.001, 0.005, 0.01, 0.05, 0.1, 0.2, 0.5, 1)


@compiled
def _share(s: "FixedShareKernel", awake: Floats) -> tuple[Number, Number]:
    """The share step to an awake set, as w_j = shared · a_j π_j + kept · v_j."""
    room = absent = leaving = 0.0
    for j in range(len(awake)):
        room += awake[j] * s.prior[j]
        absent += 1 - awake[j]
    for j in range(len(awake) if absent else 0):
        leaving += where(awake[j] > 0, 0.0, s.v[j])
    alpha = where(s.learnt, s.alpha, 0.0)  # v starts as the prior, and sums to 1
    shared = leaving + alpha * (1 - leaving)
    return shared * (1 / room if room and s.learnt else 0.0), 1 - alpha


class FixedShareKernel(RegretLanes):
    alpha = constant(lanes=True)
    v = state("expert", lanes=True)
    took_part = memory("expert")

    def issue(self) -> None:
        shared, kept = _share(self, self.awake)
        for j in range(len(self.f)):
            self.weights[j] = (
                shared * (self.awake[j] * self.prior[j]) + kept * self.v[j]
            )
        mix(self)

    def observe(self, y: float, weight: float) -> None:
        add_regret(self, y, weight)
        for j in range(len(self.f)):
            self.took_part[j] = maximum(self.took_part[j], self.awake[j])

    def step(self) -> None:
        v, r, eta = self.v, self.instant, self.rate
        top = -np.inf
        total = 1e-300
        shared, kept = _share(self, self.took_part)
        # The floor lets an expert come back from underflow when α = 0.
        shared = maximum(shared, 1e-270)
        for j in range(len(v)):
            top = maximum(where(self.took_part[j] * self.prior[j] > 0, r[j], top), top)
        for j in range(len(v)):
            due = self.took_part[j] * self.prior[j]
            w = shared * due + kept * v[j]
            v[j] = w * exp(eta * (r[j] - top)) if due > 0 else 0.0
            total += v[j]
        scale = 1 / total
        for j in range(len(v)):
            v[j] *= scale
            r[j] = self.took_part[j] = 0.0

    @staticmethod
    def adopt(old: SimpleNamespace, new: SimpleNamespace, change: Change) -> None:
        entry = change.prior[change.joined, None]
        new.v *= 1 - entry.sum()
        new.v[:, :, change.joined] = entry
        # Like a sleeper's, a retired expert's weight is shared out.
        freed = np.maximum(1 - new.v.sum(axis=2, keepdims=True), 0)
        new.v += freed * change.prior[:, None]


@public("skagg.rules")
class FixedShare(Rule):
    """Exponential weights that track a best expert who changes over time.

    ::

        v_j ∝ w_j exp(η r_j),  then  w_j = (1 − α) v_j + α π_j

    r is a step's regret against an expert, and π the prior. The weight of experts who
    fall asleep is shared out too.

    Weights are frozen within a round: each row takes one share step from them to
    its own awake set, so a forecast does not depend on the order of rows.

    Parameters
    ----------
    eta : float or "auto", default="auto"
        Learning rate; "auto" tunes it online.
    alpha : float or "auto", default="auto"
        Share of the weight, from 0 to 1, handed back to the prior at each step.
    gradient : bool, default=True
        Track the best convex mix instead of the best expert.

    See Also
    --------
    EWA : The same with α = 0, when no one sleeps.

    References
    ----------
    M. Devaine, P. Gaillard, Y. Goude and G. Stoltz, "Forecasting electricity
    consumption by aggregating specialized experts", Machine Learning 90, 2013.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=FixedShare(eta=0.1, alpha=0.2))
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([0.8, 0.2])
    """

    _names = {"fixed_share": {}}

    def __init__(
        self,
        eta: Tuned = "auto",
        alpha: Tuned = "auto",
        *,
        gradient: bool = True,
    ) -> None:
        self.eta = eta
        self.alpha = alpha
        self.gradient = gradient

    def _node(self, setup: Setup) -> Node:
        check_positive("eta", self.eta, "auto")
        check_number("alpha", self.alpha, lambda x: 0 <= x <= 1, "in [0, 1]", "auto")
        alphas = ALPHAS if isinstance(self.alpha, str) else [self.alpha]
        values = {**gradient_value(self), "v": setup.prior[:, None]}
        block = Node(FixedShareKernel, setup, values)
        return grid(block, "eta", self.eta, "alpha", alphas)
