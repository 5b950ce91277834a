"""Ridge regression on whatever its row holds, free of units and with no intercept."""

from ..._engine.kernel import LaneKernel, constant, memory, scratch, state
from ..._engine.node import Node
from .._shared.lane_rule import LaneRule
from .._shared.linear import solve, towards_minimum


class RegressionKernel(LaneKernel):
    refresh = False
    penalty = constant(lanes=True)  # in rounds' worth of a feature of size 1
    discount = constant(lanes=True)
    for_mean = constant()  # the loss asks for the mean outcome

    coefficients = state("expert", lanes=True)
    gram = memory("expert", "expert", lanes=True)  # the lower triangle
    moments = memory("expert", lanes=True)
    rounds = memory(lanes=True)
    mass = memory(lanes=True)  # the rows' summed weight
    sizes = memory(2, lanes=True)  # of the errors and of the loss's slopes
    aged = memory()
    system = scratch("augmented", "augmented", lanes=True)

    def issue(self) -> None:
        forecast = 0.0
        for j in range(len(self.f)):
            self.weights[j] = self.awake[j] * self.coefficients[j]
            forecast += self.weights[j] * self.f[j]
        self.forecast = forecast

    def observe(self, y: float, weight: float) -> None:
        keep = 1.0
        if self.new_round and not self.aged:
            self.aged, keep = 1.0, self.discount
            self.rounds = keep * self.rounds + 1
        self.mass = keep * self.mass + weight
        response = y + 0 * self.discount
        if not self.for_mean:
            response = towards_minimum(
                self.loss, self.sizes, keep, weight, y, 0.0, self.forecast
            )
        for i in range(len(self.f)):
            factor = weight * self.awake[i] * self.f[i]
            self.moments[i] = keep * self.moments[i] + factor * response
            for j in range(i + 1):
                self.gram[i, j] = (
                    keep * self.gram[i, j] + factor * self.awake[j] * self.f[j]
                )

    def step(self) -> None:
        n, self.aged = len(self.f), 0.0
        for i in range(n):
            for j in range(i):
                self.system[i, j] = self.gram[i, j]
            self.system[i, i] = self.gram[i, i] + self.penalty * self.mass / self.rounds
            self.system[n, i] = self.moments[i]
        solve(self.system, n, self.coefficients)


class Regression(LaneRule):
    """An infinite penalty forecasts 0."""

    _kernel = RegressionKernel
    _delayed = "penalty"

    def __init__(
        self, *, penalty: float, discount: float = 1.0, delay_power: float = 1.0
    ) -> None:
        self.penalty = penalty
        self.discount = discount
        self.delay_power = delay_power

    def _complete(self, node: Node) -> None:
        node.sizes = {"augmented": len(node.setup.ids) + 1}
        node.values["for_mean"], node.convex = node.setup.loss._asks_for_mean, False
