"""Follow the regularised leader."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

from .._engine.kernel import Change, constant, scratch, state
from .._engine.lanes import every, exp, maximum, minimum, where
from .._engine.node import Node, Setup
from .._input.params import check_positive
from .._input.types import Bounds, Tuned
from .._public import public
from ._shared.base import Rule
from ._shared.bounds import read_bounds
from ._shared.convex import RegretLanes, fair_exponent, gradient_value
from ._shared.grid import grid


class FTRLKernel(RegretLanes):
    lower = constant("expert")
    upper = constant("expert")
    regret = state("expert", lanes=True)
    exponent = scratch("expert", lanes=True)
    pinned = scratch("expert", lanes=True)  # the bound a weight sits on, or -1

    def issue(self) -> None:
        n, w, room = len(self.f), self.weights, 0.0
        for j in range(n):
            mass = self.awake[j] * max(self.prior[j], 1e-200)
            exponent = minimum(maximum(self.rate * self.regret[j], -1e300), 1e300)
            self.exponent[j] = exponent + np.log(mass)
            self.pinned[j] = -1.0 if mass else 0.0
            room += max(self.upper[j], 1e-200) if mass else 0.0
        # If the awake cannot reach 1 within their caps, the caps stretch alike.
        stretch = max(1 / room, 1.0)
        for _ in range(n + 1):
            top, left, total = -np.inf, 1.0, 0.0
            for j in range(n):
                top = maximum(where(self.pinned[j] < 0, self.exponent[j], -np.inf), top)
                left -= maximum(self.pinned[j], 0.0)
            for j in range(n):
                w[j] = where(self.pinned[j] < 0, exp(-abs(self.exponent[j] - top)), 0.0)
                total += w[j]
            over = under = 0.0
            for j in range(n):
                free = maximum(left, 0.0) * where(total > 0, w[j] / total, 1 / n)
                w[j] = where(self.pinned[j] < 0, free, self.pinned[j])
                over += maximum(w[j] - stretch * max(self.upper[j], 1e-200), 0.0)
                under += maximum(self.lower[j] - w[j], 0.0) * (
                    1.0 if self.awake[j] else 0.0
                )
            if every(over + under <= 0):
                break
            # Weights that break bounds on the worse side end up on those bounds.
            for j in range(n):
                cap, floor = stretch * max(self.upper[j], 1e-200), self.lower[j]
                if self.awake[j]:
                    pin = where((over >= under) & (w[j] > cap), cap, self.pinned[j])
                    self.pinned[j] = where((over < under) & (w[j] < floor), floor, pin)
        forecast = 0.0
        for j in range(n):
            w[j] = minimum(w[j], 1.0)
            forecast += w[j] * self.f[j]
        self.forecast = forecast

    def step(self) -> None:
        for j in range(len(self.f)):
            self.regret[j] += self.instant[j]
            self.instant[j] = 0.0

    @staticmethod
    def adopt(old: SimpleNamespace, new: SimpleNamespace, change: Change) -> None:
        new.regret[:, :, change.joined] = fair_exponent(old.regret, old.rate, change)


@public("skagg.rules")
class FTRL(Rule):
    """Exponential weights held within bounds, such as "at most 40% on the vendor".

    ::

        w_j = clip(c π_j exp(η R_j), lower_j, upper_j)

    R is the summed regret against an expert, and π the prior. c makes the sum 1.

    The bounds hold on every row, the first included. If sleepers leave the caps of
    the awake adding up to less than 1, those caps are scaled up alike, with a warning.

    Parameters
    ----------
    eta : float or "auto", default="auto"
        Learning rate; "auto" tunes it online.
    bounds : dict, pair or list of pairs, optional
        ``{"vendor": (0, 0.4)}`` by name, one ``(lower, upper)`` for all experts, or
        one such pair per expert. None stands for no bound.
    gradient : bool, default=True
        Compete with the best convex mix instead of the best expert.

    See Also
    --------
    EWA : The same with no bounds.

    References
    ----------
    P. Gaillard and Y. Goude, the R package opera, version 1.2.1.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=FTRL(bounds={"x0": (0, 0.6)}))
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([0.6, 0.4])
    """

    _names = {"ftrl": {}}

    def __init__(
        self, eta: Tuned = "auto", bounds: Bounds = None, *, gradient: bool = True
    ) -> None:
        self.eta = eta
        self.bounds = bounds
        self.gradient = gradient

    def _node(self, setup: Setup) -> Node:
        check_positive("eta", self.eta, "auto")
        lower, upper = read_bounds(self.bounds, setup)
        values = {**gradient_value(self), "lower": lower, "upper": upper}
        caps = None if self.bounds is None else upper
        return grid(Node(FTRLKernel, setup, values, caps=caps), "eta", self.eta)
