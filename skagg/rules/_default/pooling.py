"""The rules of `pooling="auto"` that are not the user's own."""

import numpy as np

from .._blend import Blend
from .._shared.base import Rule, freeze
from .candidates import Candidates, Share
from .regression import Regression
from .skill import Skill
from .tracking import Tracking

#: What the correction is a regression on, each in the series' own scale.
FEATURES = ["shared", "own", "last outcome", "last error", "usual error"]

#: A series' candidates, of which a convex rule gets the first two. Stale errors count
#: for less, so a delay moves weight to the plain shared forecast.
SHARES = {
    "own": Share(1),
    "shared": Share(1, delay_power=1),
    "corrected": Share(6),
    "shared with own bias": Share(2, delay_power=-1),
}


def slow_judge() -> Rule:
    """One series has few rounds, on which the quicker judges would chase noise."""
    drifting = Tracking(eta=0.05, alpha=0.002)
    skill = Skill(power=2, discount=0.99, doubt=1, growing=True)
    return freeze(Blend([("drifting", drifting), ("skill", skill)], "uniform"))


def correction() -> Rule:
    ridges = [
        ("none", Regression(penalty=np.inf, delay_power=2)),
        ("bold", Regression(penalty=0.1, delay_power=2)),
        ("cautious", Regression(penalty=1, delay_power=2)),
        ("recent", Regression(penalty=0.3, discount=0.9, delay_power=2)),
    ]
    return freeze(Candidates(ridges, slow_judge(), {"none": Share(1, delay_power=1)}))
