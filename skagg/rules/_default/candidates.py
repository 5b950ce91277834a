"""A blend behind a guard, whose candidates need not start as equals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._engine.node import Node, Setup
from .._blend import blend_node
from .._shared.base import Rule, RuleLike, freeze


class Share(NamedTuple):
    """A candidate's starting weight: `size` times (1 + delay) ** `delay_power`."""

    size: float = 1.0
    delay_power: float = 0.0


def over_candidates(setup: Setup, shares: dict[str, Share]) -> Setup:
    """The judge's setup, with these candidates as its experts."""
    prior = np.array(
        [s.size * (1.0 + setup.delay) ** s.delay_power for s in shares.values()]
    )
    return replace(setup.over(list(shares)), prior=prior / prior.sum())


class Candidates(Rule):
    """Candidates that `shares` does not name have a share of 1.

    Until an outcome is in, the forecast is the mean of those named in `first`. From a
    `fit` that retrained the experts until the next outcome, it is that of
    `after_refit`, or of `after_unordered` if the folds ignored time, or of
    `without_drift` if the outcomes did not wander.
    """

    def __init__(
        self,
        rules: Sequence[tuple[str, RuleLike]],
        rule: RuleLike,
        shares: dict[str, Share] | None = None,
        first: tuple[str, ...] = (),
        after_refit: tuple[str, ...] = (),
        after_unordered: tuple[str, ...] = (),
        without_drift: tuple[str, ...] = (),
    ) -> None:
        self.rules = rules
        self.rule = rule
        self.shares = shares
        self.first = first
        self.after_refit = after_refit
        self.after_unordered = after_unordered
        self.without_drift = without_drift

    def _frozen(self) -> Rule:
        frozen = super()._frozen()
        frozen.rules = [(name, freeze(rule)) for name, rule in self.rules]
        return frozen

    def _node(self, setup: Setup) -> Node:
        names = [name for name, _ in self.rules]
        over = over_candidates(
            setup, {n: (self.shares or {}).get(n, Share()) for n in names}
        )
        node = blend_node(self.rules, self.rule, setup, over)
        refit = self.after_refit if setup.drifts else self.without_drift
        refit = self.after_unordered if setup.unordered else refit
        for field, chosen in {"first": self.first, "after_refit": refit}.items():
            node.values[field] = np.isin(names, chosen) / max(len(chosen), 1)
        node.values["clip"] = not node.convex
        return node
