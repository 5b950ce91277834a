"""A rule over rules: the forecasts they issue are the experts of another rule."""

from __future__ import annotations

from collections.abc import Sequence

from .._engine.blocks import blocks
from .._engine.jit import compiled
from .._engine.kernel import Kernel, constant, scratch
from .._engine.lanes import lane, lane_sum, maximum, minimum, with_lane
from .._engine.node import Node, Setup
from .._engine.view import child, issue, lane_child, observe, step
from .._input.params import checked_members
from .._public import public
from ._shared.base import Rule, RuleLike, freeze, resolve

#: A row is forecast before any outcome, as part of a test set, or as usual.
FIRST, STEADY, USUAL = range(3)


@compiled
def _select(s: BlendKernel, phase: int) -> None:
    top = child(s, 0)
    s.phase = phase if s.has_phases else USUAL
    for k in blocks(len(top.f)):
        top.awake[k] = s.confidence[phase, k]
    issue(top)


class BlendKernel(Kernel):
    """Child 0 is the rule on top. The others are candidates, or eight in lanes."""

    refresh = False
    lanes_in = constant("child")  # 0 for a plain kernel
    clip = constant()  # to the range that a screen above has set
    confidence = constant(3, "candidate", start=1.0)  # in each one, by phase
    n_running = constant()  # of the children; the others have a confidence of 0
    selects = constant(start=1.0)  # the rule on top learns
    has_phases = constant()
    phase = scratch()

    def issue(self) -> None:
        top, at = child(self, 0), 0
        for c in range(1, int(self.n_running)):
            issue(child(self, c))
            for k in range(maximum(int(self.lanes_in[c]), 1)):
                if self.lanes_in[c]:
                    value = lane(lane_child(self, c).forecast, k)
                else:
                    value = child(self, c).forecast
                if self.clip:
                    value = minimum(maximum(value, self.floor), self.ceiling)
                top.f[at] = value
                at += 1
        _select(self, FIRST if not self.learnt else STEADY if self.steady else USUAL)
        for i in blocks(len(self.f)):
            self.weights[i] = 0.0
        at, offset = 0, top.offset
        for c in range(1, int(self.n_running)):
            if self.lanes_in[c]:
                many, shares, values = lane_child(self, c), 0.0, 0.0
                for k in range(int(self.lanes_in[c])):
                    shares = with_lane(shares, k, top.weights[at])
                    values = with_lane(values, k, top.f[at])
                    at += 1
                offset += lane_sum(shares * (many.offset + (values - many.forecast)))
                for j in range(len(self.f)):
                    self.weights[j] += lane_sum(shares * many.weights[j])
            else:
                one, share = child(self, c), top.weights[at]
                offset += share * (one.offset + (top.f[at] - one.forecast))
                for i in blocks(len(self.f)):
                    self.weights[i] += share * one.weights[i]
                at += 1
        self.forecast, self.offset = top.forecast, offset

    def observe(self, y: float, weight: float) -> None:
        if self.phase != USUAL:  # every candidate is scored, whichever ones were used
            _select(self, USUAL)
        for c in range(1 - int(self.selects), int(self.n_running)):
            observe(child(self, c), y, weight)

    def step(self) -> None:
        for c in range(1 - int(self.selects), int(self.n_running)):
            step(child(self, c))


@public("skagg.rules")
class Blend(Rule):
    """Run several rules, and aggregate the forecasts they issue by another.

    Parameters
    ----------
    rules : list of (str, rule)
        The candidates, each a rule or its name. ``name__parameter`` reaches them.
    rule : rule or str, default="mlpoly"
        The rule on top.

    See Also
    --------
    OnlineGridSearch : Follows the best candidate instead of mixing them.

    Examples
    --------
    >>> blend = Blend([("steady", "mlpoly"), ("quick", "fixed_share")])
    >>> blend.set_params(quick__alpha=0.1).rules
    [('steady', 'mlpoly'), ('quick', FixedShare(alpha=0.1))]
    """

    _members = "rules"

    def __init__(
        self, rules: Sequence[tuple[str, RuleLike]], rule: RuleLike = "mlpoly"
    ) -> None:
        self.rules = rules
        self.rule = rule

    def _frozen(self) -> Rule:
        rules = [(name, freeze(rule)) for name, rule in checked_members(self, "rules")]
        return type(self)(rules, freeze(self.rule))

    def _node(self, setup: Setup) -> Node:
        names = [name for name, _ in self.rules]
        nodes = [resolve(rule)._node(setup) for _, rule in self.rules]
        return blend_node(nodes, self.rule, setup, setup.over(names))


def blend_node(
    candidates: list[Node], top: RuleLike, setup: Setup, over: Setup
) -> Node:
    nodes = [resolve(top)._node(over).fed(), *candidates]
    lanes_in = [node.values.get("n_lanes", 0) for node in nodes]
    values = {"lanes_in": lanes_in, "n_running": len(nodes)}
    sizes = {"child": len(nodes), "candidate": len(over.ids)}
    convex = all(node.convex for node in nodes)
    return Node(BlendKernel, setup, values, sizes, nodes, convex=convex)
