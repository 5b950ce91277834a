"""Many quantile levels at once, after Berrisch and Ziel's CRPS learning.

Each level runs a rule under its own pinball loss. The weights are then smoothed
across levels, with several widths. These candidates are mixed by exponential weights
on their loss over all levels, and the forecasts are sorted so that they cannot cross.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..._engine.blocks import blocks
from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, scratch, state
from ..._engine.lanes import exp, lane_sum, maximum, minimum
from ..._engine.loss import difference, loss
from ..._engine.node import Amount, Node, Setup
from ..._engine.view import child, issue, n_children, observe, step
from ..._input.types import Floats
from ...losses import Pinball
from .._shared.base import Rule


@compiled
def _issue_level(s: "LevelsKernel", c: int) -> None:
    """Run child c on its level's columns, and note what a guard in it decided."""
    level, stand_in = child(s, c), np.nan
    n = len(level.f)
    first = c % len(s.mixed) * n
    for j in range(n):
        stand_in = s.f[first + j] if s.awake[first + j] else stand_in
    for j in range(n):
        level.awake[j] = s.awake[first + j]
        level.f[j] = s.f[first + j] if level.awake[j] else stand_in
    s.covered[c] = not np.isnan(stand_in)
    earlier = s.forecast_aside
    s.floor, s.ceiling, s.forecast_aside = -np.inf, np.inf, 0.0
    if s.covered[c]:
        issue(level)
    s.limits[c, 0], s.limits[c, 1] = s.floor, s.ceiling
    s.has_outlier[c] = s.forecast_aside
    s.forecast_aside = max(earlier, s.has_outlier[c])
    for j in range(n):
        s.aside[first + j] = max(s.aside[first + j], level.aside[j])
        level.aside[j] = 0.0
        s.by_child[j, c] = level.weights[j] if s.covered[c] else 0.0


@compiled
def _sum_over_levels(near: Floats, by_child: Floats, first: int) -> float:
    total = 0.0
    for q in blocks(len(near)):
        total += near[q] * by_child[first + q]
    return lane_sum(total)


@compiled
def _smooth(s: "LevelsKernel", c: int, width: int) -> float:
    """Write child c's weights smoothed with its neighbours'; return the forecast."""
    level, n_levels, w = child(s, c), len(s.mixed), s.smoothed
    q, missing, room = c % n_levels, 0.0, 0.0
    near = s.smoothers[0 if s.has_outlier[c] else width, q]
    total = _sum_over_levels(near, s.covered, c - q)
    # Weight lent to experts who sleep at this level goes to those who do not.
    for j in range(len(w)):
        lent = _sum_over_levels(near, s.by_child[j], c - q)
        w[j] = lent / total if level.awake[j] else 0.0
        missing += level.weights[j] - w[j]
        room += level.awake[j] * max(level.prior[j], 1e-200)
    forecast, missing = level.offset, missing if abs(missing) > 1e-13 else 0.0
    for j in range(len(w)):
        w[j] += missing * level.awake[j] * max(level.prior[j], 1e-200) / room
        forecast += w[j] * level.f[j]
    return min(max(forecast, s.limits[c, 0]), s.limits[c, 1])


class LevelsKernel(Kernel):
    """The row holds all experts at the first level, then all at the second, and so on.

    So do the children, for each family of rules. `report` gets the forecasts.
    """

    refresh = False
    smoothers = constant("width", "level", "level")
    start = constant("candidate")  # by family, then width
    caution = constant()
    y_range = constant(2)
    regret = state("candidate")
    squares = state()
    instant = memory("candidate")
    due = memory("child")  # its level had an outcome since the last step
    shares = scratch("candidate")
    forecasts = scratch("candidate", "level", kept=True)
    mixed = scratch("level", kept=True)
    smoothed = scratch("member")
    by_child = scratch("member", "child")  # the weights before smoothing
    covered = scratch("child")
    has_outlier = scratch("child")
    limits = scratch("child", 2)

    def issue(self) -> None:
        n_levels, n, n_widths = len(self.mixed), len(self.smoothed), len(self.smoothers)
        for c in range(n_children(self)):
            _issue_level(self, c)
        eta = 2 / (self.caution * np.sqrt(self.squares)) if self.squares else 0.0
        top, total = -np.inf, 0.0
        for k in range(len(self.shares)):
            top = max(top, self.regret[k])
        for k in range(len(self.shares)):
            self.shares[k] = self.start[k] * exp(eta * (self.regret[k] - top))
            total += self.shares[k]
        self.report[n_levels] = 0.0
        for k in range(len(self.shares)):
            self.shares[k] /= total
            self.report[n_levels] += (
                self.shares[k] * (k % n_widths) / max(n_widths - 1, 1)
            )
        for j in range(len(self.weights)):
            self.weights[j] = 0.0
        for q in range(n_levels):
            self.mixed[q] = 0.0 if self.covered[q] else np.nan
            for k in range(len(self.shares) if self.covered[q] else 0):
                width = k % n_widths if self.learnt else 0
                self.forecasts[k, q] = _smooth(
                    self, k // n_widths * n_levels + q, width
                )
                self.mixed[q] += self.shares[k] * self.forecasts[k, q]
                for j in range(n):
                    self.weights[q * n + j] += self.shares[k] * self.smoothed[j]
            # An insertion sort, which steps over levels that have no forecast.
            inside = minimum(self.y_range[1], maximum(self.y_range[0], self.mixed[q]))
            self.report[q], at = inside, q
            for lower in range(q - 1, -1, -1):
                if self.report[lower] > self.report[at]:
                    self.report[at], self.report[lower] = self.report[lower], inside
                    at = lower

    def observe(self, y: float, weight: float) -> None:
        for c in range(n_children(self)):
            if self.covered[c]:
                self.due[c] = 1.0
                observe(child(self, c), y, weight)
        for q in range(0 if self.outcome_aside else len(self.mixed)):
            spec = child(self, q).loss
            own = loss(spec, y, self.mixed[q])
            for k in range(len(self.shares) if self.covered[q] else 0):
                if difference(self.mixed[q], self.forecasts[k, q]):
                    self.instant[k] += weight * (
                        own - loss(spec, y, self.forecasts[k, q])
                    )

    def step(self) -> None:
        for c in range(n_children(self)):
            if self.due[c]:
                step(child(self, c))
            self.due[c] = 0.0
        largest = 0.0
        for k in range(len(self.shares)):
            self.regret[k] += self.instant[k]
            largest, self.instant[k] = max(largest, self.instant[k] ** 2), 0.0
        self.squares += largest


def column_name(expert: object, level: float) -> str:
    return f"{expert}@{level!r}"


def expert_in(column: str) -> str:
    """The reverse of `column_name`."""
    return column.rpartition("@")[0]


def at_every_level(one: Setup, levels: tuple[float, ...]) -> Setup:
    """The setup with a column for each level and expert."""
    return replace(
        one,
        ids=tuple((key, k) for k in range(len(levels)) for key in one.ids),
        names=tuple(column_name(name, q) for q in levels for name in one.names),
        prior=np.tile(one.prior, len(levels)) / len(levels),
        loss=Pinball(),
    )


def at_one_level(setup: Setup, n_levels: int) -> Setup:
    """The reverse of `at_every_level`."""
    n, rest = divmod(len(setup.ids), n_levels)
    if rest:
        raise ValueError("The levels and the experts do not match the columns.")
    ids = tuple(cast(tuple, key)[0] for key in setup.ids[:n])
    names = tuple(expert_in(name) for name in setup.names[:n])
    prior = setup.prior[:n] / setup.prior[:n].sum()
    return replace(setup, ids=ids, names=names, prior=prior)


class Levels(Rule):
    """`families` holds pairs of a rule and its share of the starting weight.

    With None for `widths`, the weights are never smoothed.
    """

    def __init__(
        self,
        families: list[tuple[Rule, float]],
        quantiles: tuple[float, ...],
        widths: tuple[float, ...] | None = (0.15, 0.4),
    ) -> None:
        self.families = families
        self.quantiles = quantiles
        self.widths = widths

    def _node(self, setup: Setup) -> Node:
        levels, one = np.array(self.quantiles), at_one_level(setup, len(self.quantiles))
        one = replace(one, with_slopes=False)  # a level's own slope is not smoothed
        nodes = [
            rule._node(replace(one, loss=Pinball(q))).fed("loss")
            for rule, _ in self.families
            for q in self.quantiles
        ]
        if not nodes:
            raise ValueError("The levels have no rule.")
        for node in nodes:
            node.kept = ()  # their rows are parts of this one's
        gaps = levels[:, None] - levels
        widths = () if self.widths is None else (*self.widths, np.inf)
        near = [np.exp(-((gaps / width) ** 2) / 2) for width in widths]
        smoothers = np.array([np.eye(len(levels)), *near])
        start = np.repeat([share for _, share in self.families], len(smoothers))
        values: dict[str, Any] = {
            "smoothers": smoothers,
            "start": start,
            "caution": 1 + setup.delay,
        }
        values["y_range"] = setup.y_range
        sizes = {
            "width": len(smoothers),
            "level": len(levels),
            "report": len(levels) + 1,
        }
        sizes |= {"candidate": len(start), "member": len(one.ids), "child": len(nodes)}
        node = Node(LevelsKernel, setup, values, sizes, nodes, convex=False)
        node.ignores_order = all(level.is_free_of_order for level in nodes)
        node.many_outputs, node.tuning = True, Amount("smoothing")
        return node
