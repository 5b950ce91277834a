"""What the default does differently for the probabilities of classes."""

from dataclasses import replace

import numpy as np

from ..._engine.node import Setup
from ...losses import _resolve
from .._shared.base import Rule, freeze

#: Probabilities are raised by a floor, taken to a power and scaled to sum to 1. A power
#: above 1 makes them surer.
SHAPES = tuple(
    (power, floor)
    for power in (0.3, 0.55, 0.8, 1.0, 1.1, 1.25, 1.5, 2.0, 3.0, 5.0, 8.0)
    for floor in (1e-3, 0.03)
)
LEAST_SHARE = 0.1


def judge() -> Rule:
    """Bayes' rule, slowed down so that a few lucky rows do not make it too sure."""
    return freeze("ewa").set_params(eta=0.5, gradient=False)


def fallback_judge() -> Rule:
    """Bayes' rule, by which the log loss totals at most ln 2 over the better one's."""
    return judge().set_params(eta=1.0)


def over_fallback(setup: Setup) -> Setup:
    return replace(setup.over(["mean", "learnt"]), loss=_resolve("log_loss"))


def over_shapes(setup: Setup) -> Setup:
    """At first, most weight is on leaving the probabilities nearly as they are."""
    powers = np.array([power for power, _ in SHAPES])
    prior = 1 / (0.02 + np.log(powers) ** 2)
    over = setup.over([str(shape) for shape in SHAPES])
    return replace(over, prior=prior / prior.sum(), loss=_resolve("log_loss"))
