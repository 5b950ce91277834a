"""Pooling in format version 1: each series blends its own and a shared forecast."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._engine.kernel import Kernel, constant, memory, state
from ..._engine.lanes import maximum, minimum
from ..._engine.loss import difference, slope
from ..._engine.node import Amount, Node, Setup
from ..._engine.view import child, issue, observe, step
from ..._input.rows import Rows
from ..._models.base import Issued, Model, Run
from ...rules._shared.base import Rule


class PooledKernel(Kernel):
    """Child 0 is the series' own rule. Child 1 weighs the candidates: the shared
    forecast, the own one, then the shared one plus each of several biases.

    `weights` and `offset` leave out the shared forecast, whose share is `report[0]`.
    """

    refresh = False
    for_mean = constant()  # the loss asks for the mean outcome
    discount = constant("bias")
    shrinkage = constant("bias")  # in rounds' worth of errors of 0
    bias = state("bias")
    span = state(2)  # of the series' outcomes
    seen = memory(2)
    sums = memory("bias", 2)  # discounted: the errors, and their weights
    pending = memory("bias", 2)
    sizes = memory(2)  # of the errors and of the loss's slopes

    def issue(self) -> None:
        own, top, shared = child(self, 0), child(self, 1), self.given[0]
        issue(own)
        top.f[0], top.f[1] = shared, own.forecast if self.learnt else shared
        low, high = minimum(self.span[0], shared), maximum(self.span[1], shared)
        for j in range(len(self.f)):
            low, high = minimum(self.f[j], low), maximum(self.f[j], high)
        for k in range(len(self.bias)):
            top.f[2 + k] = minimum(maximum(shared + self.bias[k], low), high)
        issue(top)
        apart, shift = top.weights[1] if self.learnt else 0.0, 0.0
        for k in range(len(self.bias)):
            shift += top.weights[2 + k] * (top.f[2 + k] - shared)
        for j in range(len(self.f)):
            self.weights[j] = apart * own.weights[j]
        self.forecast = minimum(
            maximum(top.forecast, minimum(top.f[1], low)), maximum(top.f[1], high)
        )
        self.offset, self.report[0] = apart * own.offset + shift, 1 - apart

    def observe(self, y: float, weight: float) -> None:
        observe(child(self, 0), y, weight)
        if self.outcome_aside:
            return
        observe(child(self, 1), y, weight)
        self.seen[0], self.seen[1] = minimum(self.seen[0], y), maximum(self.seen[1], y)
        shared = self.given[0]
        self.sizes[0] += weight * abs(difference(y, shared))
        self.sizes[1] += weight * abs(slope(self.loss, y, shared))
        gain = self.sizes[0] / self.sizes[1] if self.sizes[1] else 0.0
        for k in range(len(self.bias)):
            # A step down the loss's slope.
            target = self.bias[k] - gain * slope(self.loss, y, shared + self.bias[k])
            if self.for_mean:
                target = y - shared
            self.pending[k, 0] += weight * target
            self.pending[k, 1] += weight

    def step(self) -> None:
        step(child(self, 0))
        step(child(self, 1))
        self.span[0], self.span[1] = self.seen[0], self.seen[1]
        for k in range(len(self.bias)):
            if self.pending[k, 1]:
                factor = self.discount[k] if self.new_round else 1.0
                self.sums[k, 0] = (
                    factor * self.sums[k, 0] + self.pending[k, 0] / self.pending[k, 1]
                )
                self.sums[k, 1] = factor * self.sums[k, 1] + 1
                self.bias[k] = self.sums[k, 0] / (self.sums[k, 1] + self.shrinkage[k])
            self.pending[k, 0] = self.pending[k, 1] = 0.0


class Pooled(Rule):
    """`biases` holds pairs of (discount, shrinkage); a convex rule gets none."""

    def __init__(
        self, rule: Rule, top: Rule, biases: list[tuple[float, float]]
    ) -> None:
        self.rule = rule
        self.top = top
        self.biases = biases

    def _node(self, setup: Setup) -> Node:
        own = self.rule._node(setup)
        biases = np.reshape(() if own.convex else self.biases, (-1, 2))
        names = ["shared", "own", *[f"bias {k}" for k in range(len(biases))]]
        top = self.top._node(setup.over(names)).fed()
        values: dict[str, Any] = {"discount": biases[:, 0], "shrinkage": biases[:, 1]}
        values |= dict.fromkeys(["span", "seen"], np.array([np.inf, -np.inf]))
        values["for_mean"] = setup.loss._asks_for_mean
        sizes = {"bias": len(biases), "report": 1}
        return Node(
            PooledKernel,
            setup,
            values,
            sizes,
            [own, top],
            convex=own.convex,
            n_given=1,
            tuning=Amount("shared"),
        )


@dataclass(frozen=True)
class UnscaledPanel(Model):
    """The shared part learns from all rows in their own units."""

    main = "own"

    def is_sound(self, n_series: int) -> bool:
        shared = self.parts["shared"].compiled
        fits = not shared.n_given and shared.setup.ids == self.setup.ids
        return fits and super().is_sound(n_series)

    def setups_for(self, setup: Setup) -> dict[str, Setup]:
        return dict.fromkeys(self.parts, setup)

    def compute(self, run: Run, rows: Rows) -> Issued:
        shared = run("shared", rows)
        own = run("own", rows._replace(given=shared.forecast[:, None]))
        # Spell the share of the shared forecast out as weights on the experts.
        lean = np.nan_to_num(own.report[:, :1])
        own.weights[...] += lean * shared.weights
        own.offset[...] += lean[:, 0] * shared.offset
        if own.set_aside is not None and shared.set_aside is not None:
            own.set_aside[...] |= shared.set_aside
        return own._replace(n_set_aside=own.n_set_aside + shared.n_set_aside)
