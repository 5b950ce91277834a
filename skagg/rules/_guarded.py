"""Any rule behind the default's guard."""

from .._public import public
from ._default.guard import Guard
from ._shared.base import Rule, RuleLike, freeze, simplified


@public("skagg.rules")
class Guarded(Rule):
    """Keep broken feeds and bad outcomes from a rule, as the default does.

    A forecast that lies far from the other experts' sleeps for that row, and an
    outcome that lies far from them all teaches nothing. Far is measured in typical
    errors. One warning names them, and `history_.set_aside` marks them. An expert who
    is far out and proves right is believed, and so is a shift that lasts.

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
        return rule if rule._is_guarded else Guard(rule)
