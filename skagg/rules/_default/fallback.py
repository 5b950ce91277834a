"""The weighted median that a panel falls back on under the absolute error."""

from dataclasses import replace

from ..._engine.kernel import scratch
from ..._engine.node import Node, Setup
from .._shared.base import Rule
from .._shared.convex import exponentiate, mix
from .._shared.middle import weigh_middle
from .select import Share, over_candidates
from .skill import Skill, SkillKernel


class SkillMedianKernel(SkillKernel):
    votes = scratch("expert")

    def issue(self) -> None:
        for j in range(len(self.f)):
            self.weights[j] = self.exponent[j]
        exponentiate(self)
        for j in range(len(self.f)):
            self.votes[j] = self.weights[j]
        weigh_middle(self.f, self.awake, self.votes, self.weights)
        mix(self)


class SkillMedian(Skill):
    """The median of the experts, each counting by the weight that `Skill` gives it."""

    def _node(self, setup: Setup) -> Node:
        return replace(super()._node(setup), kernel=SkillMedianKernel)


def median() -> Rule:
    """Under a linear loss, each model counts by the cube of its recent skill."""
    return SkillMedian(power=1.5, discount=0.9, prior_rounds=2)


def selector() -> Rule:
    """It counts cutoffs, and not rows, which move together. It starts from ten ties."""
    return Skill(power=60, discount=0.85, prior_rounds=10, growing=True)


def rivals(setup: Setup) -> Setup:
    """Return the judge's setup. What is learnt starts behind, and earns its share."""
    return over_candidates(setup, {"median": Share(), "learnt": Share(0.3)})
