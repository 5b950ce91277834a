"""Any rule behind the default's screen."""

from .._public import public
from ._default.constants import LENIENT
from ._default.screen import Screen
from ._shared.base import Mix, Rule, RuleLike, freeze, simplified


@public("skagg.rules")
class Guarded(Rule):
    """Keep useless experts, broken feeds and bad outcomes from a rule.

    It is the default's screen, with wider limits, so that clean data reaches the rule
    unchanged. An expert sleeps while its record is far worse than the best one's, or
    where its forecast lies far from the others. One warning names the values that were
    wild, and `set_aside_` lists them.

    Parameters
    ----------
    rule : rule or str
        The rule to guard. A convex one stays convex; any other is held within the
        range of the past outcomes and the row's forecasts.

    See Also
    --------
    Auto : The default, which is guarded already.
    Median : Safe from a minority of broken feeds, with no learning.

    Examples
    --------
    >>> import warnings
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=Guarded("uniform"))
    >>> with warnings.catch_warnings(action="ignore"):
    ...     model.fit_predict([[10, 12, 14], [10, 12, -9999]], [11, 12])
    array([12., 11.])
    """

    _is_guarded = True

    def __init__(self, rule: RuleLike) -> None:
        self.rule = rule

    def _simplified(self) -> Rule:
        inner = simplified(self.rule)
        return inner if inner._is_guarded else self

    def _frozen(self) -> Rule:
        rule = freeze(self.rule)
        bounds = next(iter(rule._bounds()), None)
        return rule if rule._is_guarded else Screen(rule, LENIENT, bounds=bounds)

    def _for_panel(self) -> dict[str, Mix]:
        return simplified(self.rule)._for_panel()
