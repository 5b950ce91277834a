"""Weights from skill: w_j ∝ π_j (the mean's loss / expert j's loss) ** power.

Both losses are discounted sums over the expert's own rows. Each starts with some
rounds' worth of a typical expert's, so one that is rarely awake stays near the rest.
"""

from ..._engine.kernel import Kernel, constant, memory, state
from ..._engine.lanes import log, maximum, sqrt, where
from ..._engine.loss import VALUE, difference, loss
from ..._engine.node import Node, Setup
from .._shared.base import Rule
from .._shared.convex import exponentiate, mix


class SkillKernel(Kernel):
    refresh = False
    power = constant()
    discount = constant()
    prior_rounds = constant()  # the rounds' worth to start with
    growing = constant()  # the power grows as √rounds, on calmed losses

    exponent = state("expert")
    own = memory("expert")
    of_mean = memory("expert")
    total = memory()
    rounds = memory()
    recent = memory()
    new_own = memory("expert")
    new_of_mean = memory("expert")
    new_total = memory()

    def issue(self) -> None:
        for j in range(len(self.f)):
            self.weights[j] = self.exponent[j]
        exponentiate(self)
        mix(self)

    def observe(self, y: float, weight: float) -> None:
        mass = mean = 0.0
        for j in range(len(self.f)):
            mass += self.awake[j] * self.prior[j]
            mean += self.awake[j] * self.prior[j] * self.f[j]
        # Ratios need a loss of 0 for a perfect forecast; a user's may not give that.
        least = loss(self.loss, y, y)
        error = difference(mean / mass, y) if mass else 0.0
        reference = weight * maximum(loss(self.loss, y, y + error) - least, 0.0)
        self.new_total += reference
        if self.loss[VALUE]:
            for j in range(len(self.f)):
                own = loss(self.loss, y, y + difference(self.f[j], y)) - least
                self.new_own[j] += self.awake[j] * weight * maximum(own, 0.0)
        else:  # the squared error has a loop of its own, which is vectorised
            for j in range(len(self.f)):
                gap = difference(self.f[j], y)
                self.new_own[j] += self.awake[j] * weight * gap * gap
        for j in range(len(self.f)):
            self.new_of_mean[j] += self.awake[j] * reference

    def step(self) -> None:
        if self.new_total > 0:
            size = self.new_total
            self.recent = 0.8 * self.recent + 0.2 * size if self.recent else size
        calm = 1 / sqrt(self.recent) if self.recent else 0.0
        calm = where(self.growing > 0, calm, 1.0)
        keep = where(self.new_round, self.discount, 1.0)
        self.total = keep * self.total + calm * self.new_total
        self.rounds = keep * self.rounds + self.new_round * 1.0
        own = of_mean = 0.0
        for j in range(len(self.f)):
            self.own[j] = keep * self.own[j] + calm * self.new_own[j]
            self.of_mean[j] = keep * self.of_mean[j] + calm * self.new_of_mean[j]
            own += self.own[j]
            of_mean += self.of_mean[j]
            self.new_own[j] = self.new_of_mean[j] = 0.0
        self.new_total = 0.0
        start = self.prior_rounds * self.total / self.rounds
        usual = own / of_mean
        typical = start * usual
        power = self.power * where(self.growing > 0, sqrt(self.rounds), 1.0)
        for j in range(len(self.f)):
            ratio = (self.of_mean[j] + start) / (self.own[j] + typical)
            self.exponent[j] = where(typical > 0, power * log(ratio * usual), 0.0)


class Skill(Rule):
    """`prior_rounds` is multiplied by 1 + delay, since so many rounds err alike."""

    def __init__(
        self,
        *,
        power: float,
        discount: float,
        prior_rounds: float,
        growing: bool = False,
    ) -> None:
        self.power = power
        self.discount = discount
        self.prior_rounds = prior_rounds
        self.growing = growing

    def _node(self, setup: Setup) -> Node:
        values = {
            # A linear loss grows as the error, not as its square.
            "power": self.power * (2 if setup.loss._is_linear else 1),
            "discount": self.discount,
            "prior_rounds": self.prior_rounds * (1 + setup.delay),
            "growing": self.growing,
        }
        return Node(SkillKernel, setup, values, observes_alone=True)
