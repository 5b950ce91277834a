"""The default rule: a screen, then mixes and corrections under one selector."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from .._input.params import check, check_flag
from .._input.types import Bounds
from .._public import public
from ._blend import Blend
from ._default.capped import capped
from ._default.constants import FOR_CLASSES, FOR_STACK, LENIENT, NO_LIMITS, Limits
from ._default.correction import Correction
from ._default.screen import Screen
from ._default.select import Candidates
from ._default.skill import Skill
from ._default.tracking import Tracking
from ._kalman_corrected import KalmanCandidate
from ._median import Median
from ._mlpoly import MLPoly
from ._shared.base import Mix, Rule, RuleLike, freeze
from ._stack import Stack, Stacking
from ._uniform import Uniform

Named = list[tuple[str, RuleLike]]

MIXES: Named = [
    ("median", Median()),
    ("mlpoly", MLPoly()),
    ("latest skill", Skill(power=4, discount=0.5, prior_rounds=1)),
]
CORRECTIONS: Named = [
    ("recent bias", Correction(penalty=0.1, discount=0.85, weighted=False)),
    ("lasting bias", Correction(penalty=0.1, weighted=False)),
    ("lifelong errors", Correction(penalty=1, with_past=True)),
    ("recent errors", Correction(penalty=2, discount=0.95, with_past=True)),
    ("kalman", KalmanCandidate(MLPoly())),
]
#: A convex rule has these in place of the corrections.
MORE_MIXES: Named = [
    ("settling mix", Tracking(eta=1, alpha=0)),
    ("drifting mix", Tracking(eta=0.15, alpha=0.005)),
]
#: These read no recent error, so they can forecast far ahead.
STEADY = "median", "mlpoly", "lasting bias", "settling mix"
#: A panel has small mixes, since each pending forecast keeps what they issued.
PANEL_MIXES = {
    "median": Mix("all", Median()),
    "shared skill": Mix("all", Skill(power=16, discount=0.95, prior_rounds=3)),
    "own mix": Mix("series", Tracking(eta=0.15, alpha=0.005)),
}
_USUAL = Limits()


def _is_pin(bound: Any) -> bool:
    return np.shape(bound) == (2,) and bound[0] == bound[1] and bool(bound[0])


@public("skagg.rules")
class Auto(Rule):
    """The default: it screens the experts, mixes them, corrects the mix, and selects.

    Parameters
    ----------
    convex : bool, default=False
        Leave out the candidates that correct the experts, so that the weights are
        non-negative and sum to 1, with no offset.
    bounds : dict, pair or list of pairs, optional
        As for `FTRL`: ``{"vendor": (0, 0.4)}``. Moving that expert's forecast by δ then
        moves the result by at most 0.4 δ. Equal ends pin a weight, and its
        expert is then trusted.
    trusted : str or list of str, optional
        Experts whose forecasts always take part, however far out or bad: one who
        knows of promotions, say.
    guard : bool, default=True
        With False there is no screen: every forecast and outcome is taken as it comes.

    See Also
    --------
    Blend : Mix rules of your own choice.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=Auto(convex=True))
    >>> X, y = [[10, 14], [11, 15], [12, 16]], [11, 11, 12]
    >>> model.fit(X, y, time=[1, 2, 3]).weights_.round(2)
    array([0.92, 0.08])
    """

    _names = {"auto": {}, "convex": {"convex": True}}

    def __init__(
        self,
        convex: bool = False,
        bounds: Bounds = None,
        trusted: str | Sequence[str] | None = None,
        guard: bool = True,
    ) -> None:
        self.convex = convex
        self.bounds = bounds
        self.trusted = trusted
        self.guard = guard

    @property
    def _is_guarded(self) -> bool:  # type: ignore[override]
        return bool(self.guard) or self.bounds is not None

    def _trusted(self) -> tuple[str, ...]:
        names = [self.trusted] if isinstance(self.trusted, str) else self.trusted
        check("trusted", names, is_list_like(names), "a list of experts' names", [None])
        by_name = self.bounds.items() if isinstance(self.bounds, Mapping) else ()
        pinned = [name for name, bound in by_name if _is_pin(bound)]
        return tuple(map(str, [*(() if names is None else names), *pinned]))

    def _frozen(self) -> Rule:
        return self._screened(self._candidates())

    def _screened(self, rule: Rule, limits: Limits = _USUAL) -> Rule:
        check_flag("guard", self.guard)
        limits, bounds = limits if self.guard else NO_LIMITS, deepcopy(self.bounds)
        screen = Screen(
            freeze(rule), limits, self._trusted(), bounds, infers_floor=True
        )
        return capped(screen, bounds)

    def _candidates(self) -> Candidates:
        check_flag("convex", self.convex)
        if self.convex:
            return Candidates(MIXES + MORE_MIXES, [], STEADY)
        return Candidates(MIXES, CORRECTIONS, STEADY)

    def _for_unordered(self, goes_on: bool) -> Rule:
        kind = AfterFolds if goes_on and self.bounds is None else Stacked
        return kind(self.convex, self.bounds, self.trusted, self.guard)

    def _for_quantiles(self, delay: int) -> list[tuple[Rule, float]]:
        """Under a delay, the default starts behind slower rules and earns its share.

        Its quick candidates chase errors that are stale by then, and a tail quantile
        takes long to show that.
        """
        if not delay:
            return super()._for_quantiles(delay)
        skill = Skill(power=4, discount=0.5, prior_rounds=1)
        slow = Blend([("boa", "boa"), ("skill", skill)], "uniform")
        share = (1 + delay) ** -3.0
        # Experts differ widely in the tails for good reasons.
        return [(self._frozen(), share), (self._screened(slow, LENIENT), 1 - share)]

    def _for_classes(self, n_classes: int) -> Rule:
        return self._screened(self._candidates(), FOR_CLASSES)

    @property
    def _calibrates_classes(self) -> bool:
        return self.bounds is None and not self.convex

    def _for_panel(self) -> dict[str, Mix]:
        return PANEL_MIXES


class Stacked(Stack):
    """The default where the rows' order means nothing."""

    def __init__(
        self,
        convex: bool,
        bounds: Bounds,
        trusted: str | Sequence[str] | None,
        guard: bool,
    ) -> None:
        super().__init__(convex, bounds)
        self.trusted = trusted
        self.guard = guard

    def _frozen(self) -> Rule:
        screen = Stack(self.convex, self.bounds)._frozen()
        trusted = Auto(trusted=self.trusted)._trusted()
        return screen.set_params(
            limits=FOR_STACK if self.guard else NO_LIMITS, trusted=trusted
        )


class AfterFolds(Auto):
    """The default after a `fit` with no order, which later rounds may follow in order.

    Stacking does badly where experts come and go, so the folds weigh it against the
    median and the mean. The other candidates start when the rounds do.
    """

    def _frozen(self) -> Rule:
        usual = self._candidates()
        steady = [("stack", Stacking(self.convex, None)), MIXES[0], ("mean", Uniform())]
        mixes, names = [*steady, *usual.mixes[1:]], [name for name, _ in steady]
        return self._screened(Candidates(mixes, usual.corrections, names), FOR_STACK)
