"""The last step of the default: weigh its candidates by what they issued."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..._engine.node import Node, Setup
from .._blend import Blend, blend_node
from .._shared.base import Rule, RuleLike, freeze, resolve
from .correction import Correction, side_by_side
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


#: The shares of the three steady candidates, before any folds have scored them.
EQUAL_SHARES = (1.0, 1.0, 1.0)
#: After such folds, each other candidate starts with this share.
_SHARE_AFTER_FOLDS = 0.02


class Candidates(Rule):
    """Mixes and corrections under the selector.

    Those named in `steady` read no recent error. Until an outcome is in, the forecast
    is that of the first mix.
    """

    def __init__(
        self,
        mixes: Sequence[tuple[str, RuleLike]],
        corrections: Sequence[tuple[str, RuleLike]],
        steady: Sequence[str],
    ) -> None:
        self.mixes = mixes
        self.corrections = corrections
        self.steady = steady

    def _node(self, setup: Setup) -> Node:
        # Under a delay the latest errors are stale, so corrections start behind.
        shares = {name: Share(delay_power=0.5) for name, _ in self.mixes}
        shares |= {name: Share(delay_power=-2) for name, _ in self.corrections}
        is_steady = np.isin(list(shares), self.steady)
        usual, first = np.ones(len(shares)), np.arange(len(shares)) == 0
        if setup.shares:  # the steady ones come first, and have learnt from the folds
            shares |= {
                k: Share(_SHARE_AFTER_FOLDS) for k in shares if k not in self.steady
            }
            usual[is_steady] = setup.shares
            first = usual * is_steady
        rules: list = [resolve(rule) for _, rule in (*self.mixes, *self.corrections)]
        nodes = []
        for kind, run in groupby(rules, type):
            if kind is Correction:
                nodes.append(side_by_side(list(run), setup))
            else:
                nodes += [rule._node(setup) for rule in run]
        node = blend_node(nodes, selector(), setup, over_candidates(setup, shares))
        phases = [first, usual * is_steady, usual]
        if setup.n_rows_at_once:  # they have no order for the others to learn from
            node.values |= {"n_running": 1 + is_steady.sum(), "selects": False}
            phases = [first] * 3
        node.values |= {
            "confidence": phases,
            "has_phases": True,
            "clip": not node.convex,
        }
        node.has_steady = True
        node.ignores_order = node.children[1].ignores_order
        return node
