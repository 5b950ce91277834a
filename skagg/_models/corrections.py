"""The steps by which a panel moves its mix of the experts, each running its parts.

One regression is a ridge for each horizon, which all series share. Each series also has
the default's ridges to itself, and these earn their share where it is long.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from .._engine.kernel import Cause
from .._engine.node import Setup
from .._input.rows import Rows
from .._input.types import Floats
from ..rules._default.correction import Correction
from ..rules._default.select import Share, over_candidates, selector
from ..rules._parts.by_horizon import ByHorizon
from ..rules._parts.errors import AT_HORIZON, LAST, LAST_OUTCOME, RECENT, Errors, Latest
from .base import Parts, Run
from .rule_state import RuleState, centred
from .screening import Screened

#: The features that every correction has.
COMMON_FEATURES = [*Latest._fields, "constant"]
#: Most series are short, so each starts with this weight, beside the shared one's 1.
_OWN_SHARE = 0.015
#: In scales. The features are clipped to it, so that no row rules the fit.
_LARGE_FEATURE = 6.0
#: The feature that stands for an intercept. A small one is penalised more.
_CONSTANT = 0.15
#: Only so many experts' gaps to the mix are features, since the cost is cubic.
_MAX_GAPS = 30


class Point(NamedTuple):
    """The forecast so far. The weights and the causes cover only the last rows."""

    forecast: Floats
    weights: Floats
    causes: dict[Cause, Floats]

    @property
    def kept(self) -> slice:
        return slice(len(self.forecast) - len(self.weights), None)

    def offset(self, F: Floats) -> Floats:
        mixed = self.weights * np.nan_to_num(F[self.kept])
        offset = self.forecast[self.kept] - mixed.sum(axis=1)
        return np.where(abs(offset) < 1e-13 * abs(mixed).sum(axis=1), 0.0, offset)


@dataclass(frozen=True)
class Corrections(Parts):
    errors: RuleState  # each series' latest errors
    ridge: RuleState  # shared by all series
    ridge_selector: RuleState
    own_ridges: tuple[RuleState, ...]
    own_selector: RuleState

    @classmethod
    def start(cls, setup: Setup, follows_level: bool) -> "Corrections":
        ridge = partial(Correction, with_past=True)
        lifelong = ridge(penalty=3, weighted=False, max_experts=_MAX_GAPS)
        # A series has too few recent rows to fit a coefficient for each expert.
        recent = ridge(penalty=2, discount=0.95, max_experts=0)
        own = dict.fromkeys(["lifelong", "recent"], Share(_OWN_SHARE))
        rivals = over_candidates(setup, {"shared": Share(), **own})
        start, features = RuleState.start, _features(setup)
        return cls(
            start(Errors(follows_level=follows_level), setup.over(["mix"]), "series"),
            start(ByHorizon(), features),
            start(selector(), features.over(["plain", "corrected"])),
            (start(lifelong, setup, "series"), start(recent, setup, "series")),
            start(selector(), rivals, "series"),
        )

    def with_setup(self, setup: Setup) -> Self:
        own = tuple(part.with_setup(setup) for part in self.own_ridges)
        ridge = self.ridge.with_setup(_features(setup))
        return replace(self, ridge=ridge, own_ridges=own)


@dataclass(frozen=True)
class Fallback(Parts):
    median: RuleState
    selector: RuleState


def _features(setup: Setup) -> Setup:
    """Return the ridge's setup. An expert's gap keeps its place as others join."""
    return centred(setup).over([*COMMON_FEATURES, *setup.names[:_MAX_GAPS]])


def mixed(forecast: Floats, shares: Floats, points: list[Point]) -> Point:
    """Follow a selector's shares through to the experts' weights and to the causes."""
    pairs, first = list(zip(shares.T, points)), points[0]
    return Point(
        forecast,
        sum((w[:, None] * point.weights for w, point in pairs), 0 * first.weights),
        {k: np.sum([w * p.causes[k] for w, p in pairs], axis=0) for k in first.causes},
    )


def selected(run: Run, part: RuleState, rows: Screened, points: list[Point]) -> Point:
    """Weigh several forecasts by the rule in `part`, on scaled rows."""
    origin, F = points[0].forecast, np.column_stack([p.forecast for p in points])
    issued = run(part, rows.around(origin, F))
    return mixed(origin + rows.scale * issued.forecast, issued.weights, points)


def with_own_ridges(
    run: Run, parts: Corrections, rows: Screened, shared: Point
) -> Point:
    """Let each series weigh the shared forecast against its own, in its own units."""
    points, known = [shared], rows.known
    for part in parts.own_ridges:
        ridge = run(part, Rows(rows.F, rows.y, rows.awake, rows.pull))
        causes = shared.causes | {Cause.RECENT_ERRORS: ridge.report[shared.kept, 0]}
        held = ridge.forecast.clip(known.floor, known.ceiling)
        points.append(Point(held, ridge.weights, causes))
    candidates = np.column_stack([point.forecast for point in points])
    if rows.steady is not None:  # both ridges read recent errors
        candidates[rows.steady, 1:] = np.nan
    issued = run(parts.own_selector, Rows(candidates, rows.y, None, rows.pull))
    return mixed(issued.forecast, issued.weights, points)


def with_fallback(run: Run, parts: Fallback, rows: Screened, learnt: Point) -> Point:
    """Weigh all that was learnt against a weighted median of the experts."""
    centre = rows.known.centre
    issued = run(parts.median, rows.around(centre))
    causes = {cause: 0 * part for cause, part in learnt.causes.items()}
    median = Point(centre + rows.scale * issued.forecast, issued.weights, causes)
    return selected(run, parts.selector, rows, [median, learnt])


def corrected(
    run: Run, parts: Corrections, rows: Screened, when: Floats, old: Point
) -> Point:
    """Add a regression on the latest errors and the experts' gaps, if it earns that."""
    latest = run(parts.errors, Rows(old.forecast[:, None], rows.y, given=when)).report
    latest = (latest * rows.inverse[:, None]).clip(-_LARGE_FEATURE, _LARGE_FEATURE)
    recent = [LAST, RECENT, AT_HORIZON, LAST_OUTCOME]
    if rows.steady is not None:
        latest[np.flatnonzero(rows.steady)[:, None], recent] = 0
    part = rows.around(old.forecast)
    gaps = part.F[:, :_MAX_GAPS]
    features = np.c_[latest, np.full(len(gaps), _CONSTANT), np.nan_to_num(gaps)]
    ridge = run(parts.ridge, part._replace(F=features, awake=None, given=when[:, :1]))

    # The part of the correction that moves with the experts belongs in the weights.
    tilts = ridge.weights[:, len(COMMON_FEATURES) :] * ~np.isnan(gaps[old.kept])
    weights = old.weights * (1 - tilts.sum(axis=1, keepdims=True))
    weights[:, :_MAX_GAPS] += tilts
    cause = (ridge.weights[:, recent] * features[old.kept, recent]).sum(axis=1)
    causes = old.causes | {Cause.RECENT_ERRORS: cause * rows.scale[old.kept]}
    new = Point(old.forecast + rows.scale * ridge.forecast, weights, causes)
    return selected(run, parts.ridge_selector, rows, [old, new])


def in_context(
    run: Run, part: RuleState, rows: Screened, context: Floats | None, old: Point
) -> Point:
    """Shift the forecast by what the specialists of its context have learnt."""
    around = rows.around(old.forecast)
    shift = run(part, around._replace(weight=rows.weight, given=context))
    weights = old.weights * (1 - shift.weights.sum(axis=1, keepdims=True))
    new = Point(old.forecast + rows.scale * shift.forecast, weights + shift.weights, {})
    cause = new.offset(rows.F) - old.offset(rows.F)
    return new._replace(causes=old.causes | {Cause.CONTEXT: cause})
