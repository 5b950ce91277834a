"""The last step of the default: weigh its candidates by what they issued."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._engine.node import Node, Setup
from .._blend import Blend, blend_node
from .._shared.base import Rule, RuleLike, freeze
from .skill import Skill
from .tracking import Tracking


def selector() -> Rule:
    """Return the rule that weighs candidates, wherever the default has several.

    It is the mean of two rules. One seeks the best mix of the candidates, and the
    other moves quickly to a candidate that is clearly the best.
    """
    best_mix = Tracking(eta=0.05, alpha=0.002)
    best_one = Skill(power=2, discount=0.99, prior_rounds=1, growing=True)
    return freeze(Blend([("best mix", best_mix), ("best one", best_one)], "uniform"))


class Share(NamedTuple):
    """A candidate's starting weight: `size` times (1 + delay) ** `delay_power`."""

    size: float = 1.0
    delay_power: float = 0.0


def over_candidates(setup: Setup, shares: dict[str, Share]) -> Setup:
    """Return the selector's setup, with these candidates as its experts."""
    prior = np.array(
        [s.size * (1.0 + setup.delay) ** s.delay_power for s in shares.values()]
    )
    return replace(setup.over(list(shares)), prior=prior / prior.sum())


class Candidates(Rule):
    """Mixes and corrections under the selector.

    Until an outcome is in, the forecast is that of the first mix.
    """

    def __init__(
        self,
        mixes: Sequence[tuple[str, RuleLike]],
        corrections: Sequence[tuple[str, RuleLike]],
    ) -> None:
        self.mixes = mixes
        self.corrections = corrections

    def _node(self, setup: Setup) -> Node:
        # Under a delay the latest errors are stale, so corrections start behind.
        shares = {name: Share(delay_power=0.5) for name, _ in self.mixes}
        shares |= {name: Share(delay_power=-2) for name, _ in self.corrections}
        rules, over = [*self.mixes, *self.corrections], over_candidates(setup, shares)
        node = blend_node(rules, selector(), setup, over)
        node.values["first"] = np.arange(len(rules)) == 0
        node.values["after_refit"] = np.arange(len(rules)) == 1
        node.values["clip"] = not node.convex
        return node
