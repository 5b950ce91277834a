"""A ridge regression for each horizon, which also learns from its neighbours' rows."""

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, scratch, state
from ..._engine.lanes import maximum
from ..._engine.node import Node, Setup
from .._shared.base import Rule
from .._shared.linear import solve, towards_minimum

#: Horizons fall into so many groups, so the state does not grow with their number.
N_GROUPS = 24
# The first twelve horizons have a group each. Later ones share ever wider groups.
_STARTS = np.array([*range(1, 14), 15, 18, 21, 25, 31, 41, 57, 85, 131, 211, 367])
#: How far each group's errors are like those of the group before.
NEARNESS = (0.0, *((_STARTS[:-1] / _STARTS[1:]) ** 2).tolist())


def horizon_group(horizon: np.ndarray) -> np.ndarray:
    return np.maximum(np.searchsorted(_STARTS, horizon, "right") - 1, 0)


@compiled
def group_of(s: Kernel) -> int:
    """The row's group, which is its first `given` value."""
    return int(s.given[0]) % N_GROUPS


#: A group also learns from so many groups on either side...
_REACH = 4
#: ...whose rows are multiplied by this for each group of distance.
_NEIGHBOURS = 0.5
#: The penalty has two parts: so many rounds' worth of a group's rows, and so many rows.
_PENALTY_ROUNDS, _PENALTY_ROWS = 0.1, 50.0


class ByHorizonKernel(Kernel):
    """The row holds the features, each of a size near 1. There is no intercept."""

    refresh = False
    for_mean = constant()

    coefficients = state(N_GROUPS, "expert")
    gram = memory(N_GROUPS, "expert", "expert")  # the lower triangle
    moments = memory(N_GROUPS, "expert")
    mass = memory(N_GROUPS)
    n_rows = memory(N_GROUPS)
    rounds = memory(N_GROUPS)
    fresh = memory(N_GROUPS)  # it has had a row since the last step
    sizes = memory(2)  # of the errors and of the loss's slopes
    system = scratch("augmented", "augmented")

    def issue(self) -> None:
        forecast, coefficients = 0.0, self.coefficients[group_of(self)]
        for j in range(len(self.f)):
            self.weights[j] = coefficients[j]
            forecast += coefficients[j] * self.f[j]
        self.forecast = forecast

    def observe(self, y: float, weight: float) -> None:
        group, f = group_of(self), self.f
        if not self.for_mean:
            y = towards_minimum(
                self.loss, self.sizes, 1.0, weight, y, 0.0, self.forecast
            )
        self.mass[group] += weight
        self.n_rows[group] += 1
        self.fresh[group] = 1.0
        for i in range(len(f)):
            factor, row = weight * f[i], self.gram[group, i]
            self.moments[group, i] += factor * y
            for j in range(i + 1):
                row[j] += factor * f[j]

    def step(self) -> None:
        n, system = len(self.f), self.system
        for group in range(N_GROUPS):
            self.rounds[group] += self.fresh[group]
            self.fresh[group] = 0.0
        for group in range(N_GROUPS):
            for i in range(n + 1):
                for j in range(n):
                    system[i, j] = 0.0
            per_round = mass = n_rows = 0.0
            for other in range(
                max(group - _REACH, 0), min(group + _REACH + 1, N_GROUPS)
            ):
                if not self.rounds[other]:
                    continue
                near = _NEIGHBOURS ** float(abs(other - group))
                mass += near * self.mass[other]
                n_rows += near * self.n_rows[other]
                per_round = maximum(self.mass[other] / self.rounds[other], per_round)
                for i in range(n):
                    system[n, i] += near * self.moments[other, i]
                    for j in range(i + 1):
                        system[i, j] += near * self.gram[other, i, j]
            if per_round:
                least = _PENALTY_ROWS * (mass / n_rows)
                for i in range(n):
                    system[i, i] += _PENALTY_ROUNDS * per_round + least
                solve(system, n, self.coefficients[group])


class ByHorizon(Rule):
    def _node(self, setup: Setup) -> Node:
        values = {"for_mean": setup.loss._asks_for_mean}
        sizes = {"augmented": len(setup.ids) + 1}
        return Node(ByHorizonKernel, setup, values, sizes, convex=False, n_given=1)
