"""The default rule: a list of named candidates, and the judges who weigh them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from .._input.params import check, check_flag
from .._input.types import Bounds
from .._public import public
from ._blend import Blend
from ._default.candidates import Candidates, Share
from ._default.capped import capped
from ._default.correction import Correction
from ._default.guard import Guard
from ._default.skill import Skill
from ._default.tracking import Tracking
from ._kalman_corrected import KalmanCandidate
from ._median import Median
from ._mlpoly import MLPoly
from ._shared.base import Mix, Rule, RuleLike, freeze
from ._stack import Stack

Named = list[tuple[str, RuleLike]]

MIXES: Named = [
    ("median", "median"),
    ("mlpoly", "mlpoly"),
    ("settling mix", Tracking(eta=1, alpha=0)),
    ("recent skill", Skill(power=8, discount=0.9, doubt=1)),
    ("latest skill", Skill(power=4, discount=0.5, doubt=1)),
]
#: These earn nothing beside all the corrections, so they run only with few or none.
STEADY_MIXES: Named = [
    ("drifting mix", Tracking(eta=0.15, alpha=0.005)),
    ("lifelong skill", Skill(power=4, discount=1, doubt=5)),
]
CORRECTIONS: Named = [
    ("lifelong bias", Correction(penalty=3)),
    ("drifting bias", Correction(penalty=3, discount=0.98)),
    ("recent bias", Correction(penalty=0.1, discount=0.85, weighted=False)),
    ("sudden bias", Correction(penalty=0.1, weighted=False)),
    ("unweighted errors", Correction(penalty=3, weighted=False, with_memory=True)),
    ("lifelong errors", Correction(penalty=1, with_memory=True, with_shape=True)),
    (
        "recent errors",
        Correction(penalty=2, discount=0.95, with_memory=True, with_shape=True),
    ),
    ("kalman", KalmanCandidate("mlpoly")),
]
_OWN_CORRECTIONS = "lifelong bias", "recent bias", "lifelong errors"  # in a panel
# Under a delay the latest known errors are stale, so corrections must earn their share.
SHARES = {name: Share(delay_power=-2) for name, _ in CORRECTIONS}
SHARES |= dict.fromkeys(["median", "mlpoly", "recent skill"], Share(delay_power=0.5))
# No one way to weigh candidates is best everywhere, so ML-Poly mixes several.
JUDGES: Named = [
    ("mlpoly", "mlpoly"),
    ("drifting", Tracking(eta=0.05, alpha=0.002)),
    ("skill", Skill(power=2, discount=0.99, doubt=1, growing=True)),
]


def _is_pin(bound: Any) -> bool:
    return np.shape(bound) == (2,) and bound[0] == bound[1] and bool(bound[0])


@public("skagg.rules")
class Auto(Rule):
    """The default: a blend of steady and quick rules, behind a guard for wild values.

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
        Experts whose forecasts are never set aside or doubted, however far out: one who
        knows of promotions, say. Regressors that skagg trains are always trusted.
    guard : bool, default=True
        With False, every forecast and outcome is taken as it comes.

    See Also
    --------
    Blend : Mix rules of your own choice.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=Auto(convex=True))
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([0.99, 0.01])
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
        return self._guarded(self._blend())

    def _guarded(self, rule: Rule, doubtful: float = 3.0) -> Rule:
        check_flag("guard", self.guard)
        trusted = self._trusted()
        rule = Guard(rule, trusted, doubtful) if self.guard else rule
        return capped(freeze(rule), self.bounds)

    def _blend(self) -> Candidates:
        check_flag("convex", self.convex)
        judge = Blend(JUDGES, "mlpoly")
        if self.convex:
            return Candidates(MIXES + STEADY_MIXES, judge, SHARES, first=("median",))
        return Candidates(
            MIXES + CORRECTIONS,
            judge,
            SHARES,
            first=("median",),
            # The latest errors of the folds' models say little of the refitted experts.
            after_refit=("mlpoly", "lifelong bias", "drifting bias"),
            after_unordered=("lifelong bias",),
            without_drift=("mlpoly", "settling mix"),
        )

    def _for_unordered(self) -> Rule:
        return Stack(self.convex, self.bounds)

    def _for_each_series(self) -> Rule:
        """The shared parts do most of the correcting, so a series keeps few ridges."""
        blend = self._blend()
        ridges = [each for each in blend.rules if each[0] in _OWN_CORRECTIONS]
        blend.rules = MIXES + STEADY_MIXES + ridges
        blend.after_refit = tuple(
            k for k in blend.after_refit if k in dict(blend.rules)
        )
        return self._guarded(blend)

    def _for_quantiles(self, delay: int) -> list[tuple[Rule, float]]:
        """Under a delay, the default starts behind slower rules and earns its share.

        Its quick candidates chase errors that are stale by then, and a tail quantile
        takes long to show that.
        """
        if not delay:
            return super()._for_quantiles(delay)
        skill = Skill(power=4, discount=0.5, doubt=1)
        slow = Blend([("boa", "boa"), ("skill", skill)], "uniform")
        share = (1 + delay) ** -3.0
        # Teams differ widely in the tails for good reasons, so none is doubted there.
        guarded = self._guarded(slow, doubtful=np.inf)
        return [(self._frozen(), share), (guarded, 1 - share)]

    def _for_classes(self) -> Rule:
        """No probability is wild, so the guard is left out."""
        if self.bounds is not None:
            return self._frozen()
        return freeze(self._blend())

    @property
    def _calibrates_classes(self) -> bool:
        return self.bounds is None and not self.convex

    def _for_combiner(self) -> dict[str, Mix]:
        """Return a few small mixes, as each pending forecast keeps what they issued."""
        return {
            "median": Mix("all", Median()),
            "shared mix": Mix("all", MLPoly(discount=0.95)),
            "shared skill": Mix("all", Skill(power=16, discount=0.95, doubt=3)),
            "own skill": Mix("series", Skill(power=8, discount=0.95, doubt=4), 2),
            "own mix": Mix("series", Tracking(eta=0.15, alpha=0.005)),
        }
