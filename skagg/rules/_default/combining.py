"""The mixes that a ForecastCombiner runs for a given `rule`."""

from typing import NamedTuple

from .._auto import Auto
from .._median import Median
from .._mlpoly import MLPoly
from .._shared.base import Rule, freeze
from .capped import capped
from .skill import Skill
from .tracking import Tracking


class Mix(NamedTuple):
    key: str  # "all", or the column for each value of which the rule runs apart
    rule: Rule
    share: float = 1.0  # of the starting weight


def mixes_for(rule: Rule) -> dict[str, Mix]:
    if not isinstance(rule, Auto):
        return {
            f"by {key}": Mix(key, freeze(rule)) for key in ("all", "series", "slot")
        }
    # The default's own blend would be far too much to keep with every waiting forecast.
    return {
        "median": Mix("all", Median()),
        "shared mix": Mix("all", MLPoly(discount=0.95)),
        "shared skill": Mix("all", Skill(power=16, discount=0.95, doubt=3)),
        "own skill": Mix("series", Skill(power=8, discount=0.95, doubt=3), 2),
        "own mix": Mix("series", Tracking(eta=0.15, alpha=0.005)),
    }


def capped_mix(rule: Auto) -> Rule:
    return capped(MLPoly(discount=0.95), rule.bounds)
