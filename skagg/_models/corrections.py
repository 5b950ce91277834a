"""The steps by which a combiner moves its mix of the experts, each running its parts.

One regression is a ridge for each horizon, which all series share. Each series also has
the aggregator's ridges to itself, and these earn their share where it is long.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from .._engine.kernel import Cause
from .._engine.node import Setup
from .._input.rows import Rows
from .._input.types import Floats
from ..rules._default.candidates import Share, over_candidates
from ..rules._default.correction import Correction
from ..rules._default.pooling import slow_judge
from ..rules._default.tracking import Tracking
from ..rules._parts.by_horizon import ByHorizon
from ..rules._parts.errors import AT_HORIZON, LAST, LAST_OUTCOME, RECENT, Errors, Latest
from .base import Parts, Run
from .rule_state import RuleState, centred
from .scaled import Design, Point, Scaled

#: The features that every correction has.
COMMON_FEATURES = [*Latest._fields, "constant"]
#: Most series are short, so each starts with this weight, beside the shared one's 1.
_OWN_SHARE = 0.015


@dataclass(frozen=True)
class Corrections(Parts):
    errors: RuleState  # each series' latest errors
    ridge: RuleState  # shared by all series
    ridge_judge: RuleState
    own_ridges: tuple[RuleState, ...]
    own_judge: RuleState

    @classmethod
    def start(cls, setup: Setup, design: Design) -> "Corrections":
        ridge = partial(Correction, with_memory=True, with_shape=True)
        lifelong = ridge(penalty=3, weighted=False, max_experts=design.max_gaps)
        # A series has too few recent rows to fit a coefficient for each expert.
        recent = ridge(penalty=2, discount=0.95, max_experts=0)
        own = dict.fromkeys(["lifelong", "recent"], Share(_OWN_SHARE))
        rivals = over_candidates(setup, {"shared": Share(), **own})
        start, features = RuleState.start, _features(setup, design)
        return cls(
            start(Errors(follows_level=True), setup.over(["mix"]), "series"),
            start(ByHorizon(), features),
            start(slow_judge(), features.over(["plain", "corrected"])),
            (start(lifelong, setup, "series"), start(recent, setup, "series")),
            start(Tracking(eta=0.05, alpha=0.001), rivals, "series"),
        )

    def with_setup(self, setup: Setup, design: Design) -> Self:
        own = tuple(part.with_setup(setup) for part in self.own_ridges)
        ridge = self.ridge.with_setup(_features(setup, design))
        return replace(self, ridge=ridge, own_ridges=own)


@dataclass(frozen=True)
class Fallback(Parts):
    median: RuleState
    judge: RuleState


def _features(setup: Setup, design: Design) -> Setup:
    """Return the ridge's setup. An expert's gap keeps its place as others join."""
    return centred(setup).over([*COMMON_FEATURES, *setup.names[: design.max_gaps]])


def with_own_ridges(run: Run, parts: Corrections, rows: Scaled, shared: Point) -> Point:
    """Let each series weigh the shared forecast against its own, in its own units."""
    points, known = [shared], rows.known
    for part in parts.own_ridges:
        ridge = run(part, Rows(rows.F, rows.y, 1.0 * (rows.trust > 0)))
        causes = shared.causes | {Cause.RECENT_ERRORS: ridge.report[shared.kept, 0]}
        held = ridge.forecast.clip(known.floor, known.ceiling)
        points.append(Point(held, ridge.weights, causes))
    candidates = np.column_stack([point.forecast for point in points])
    judge = run(parts.own_judge, Rows(candidates, rows.y))
    return _mixed(judge.forecast, judge.weights, points)


def with_fallback(run: Run, parts: Fallback, rows: Scaled, learnt: Point) -> Point:
    """Weigh all that was learnt against a weighted median of the experts."""
    centre = rows.known.centre
    gaps = (rows.F - centre[:, None]) * rows.inverse[:, None]
    error = (rows.y - centre) * rows.inverse
    part = Rows(gaps, error, 1.0 * (rows.trust > 0), rows.bounded(error))
    issued = run(parts.median, part)
    causes = {cause: 0 * part for cause, part in learnt.causes.items()}
    median = Point(centre + rows.scale * issued.forecast, issued.weights, causes)
    return _weighed(run, parts.judge, rows, [median, learnt])


def _weighed(run: Run, part: RuleState, rows: Scaled, points: list[Point]) -> Point:
    """Mix several forecasts by the rule in `part`."""
    first = points[0]
    target = (rows.y - first.forecast) * rows.inverse
    moves = np.column_stack([point.forecast - first.forecast for point in points])
    weight = rows.bounded(target)
    judge = run(part, Rows(moves * rows.inverse[:, None], target, None, weight))
    return _mixed(first.forecast + rows.scale * judge.forecast, judge.weights, points)


def _mixed(forecast: Floats, shares: Floats, points: list[Point]) -> Point:
    """Follow a judge's shares through to the experts' weights and to the causes."""
    pairs, first = list(zip(shares.T, points)), points[0]
    return Point(
        forecast,
        sum((w[:, None] * point.weights for w, point in pairs), 0 * first.weights),
        {k: np.sum([w * p.causes[k] for w, p in pairs], axis=0) for k in first.causes},
    )


def corrected(
    run: Run, parts: Corrections, rows: Scaled, when: Floats, old: Point, design: Design
) -> Point:
    """Add a regression on the latest errors and the experts' gaps, if it earns that."""
    inverse, n = rows.inverse[:, None], len(old.forecast)
    errors = Rows(old.forecast[:, None], rows.y, given=when)
    latest = run(parts.errors, errors).report
    n_common, n_gaps = len(COMMON_FEATURES), min(rows.F.shape[1], design.max_gaps)
    features = np.full((n, n_common + n_gaps), design.constant)
    limit = design.large_feature
    features[:, : n_common - 1] = (latest * inverse).clip(-limit, limit)
    trust = rows.trust[:, :n_gaps]
    gaps = trust * inverse * (rows.F[:, :n_gaps] - old.forecast[:, None])
    features[:, n_common:] = np.where(trust > 0, gaps, 0)

    target = (rows.y - old.forecast) * rows.inverse
    part = Rows(features, target, None, rows.bounded(target))
    ridge = run(parts.ridge, part._replace(given=when[:, :1]))

    # The part of the correction that moves with the experts belongs in the weights.
    tilts = ridge.weights[:, n_common:] * trust[old.kept]
    weights = old.weights * (1 - tilts.sum(axis=1, keepdims=True))
    weights[:, :n_gaps] += tilts
    recent = [LAST, RECENT, AT_HORIZON, LAST_OUTCOME]
    cause = (ridge.weights[:, recent] * features[old.kept, recent]).sum(axis=1)
    causes = old.causes | {Cause.RECENT_ERRORS: cause * rows.scale[old.kept]}
    new = Point(old.forecast + rows.scale * ridge.forecast, weights, causes)
    return _weighed(run, parts.ridge_judge, rows, [old, new])


def in_context(
    run: Run, part: RuleState, rows: Scaled, context: Floats | None, old: Point
) -> Point:
    """Shift the forecast by what the specialists of its context have learnt."""
    gaps = (rows.F - old.forecast[:, None]) * rows.inverse[:, None]
    error = (rows.y - old.forecast) * rows.inverse
    shift = run(part, Rows(gaps, error, rows.trust, rows.weight, given=context))
    weights = old.weights * (1 - shift.weights.sum(axis=1, keepdims=True))
    new = Point(old.forecast + rows.scale * shift.forecast, weights + shift.weights, {})
    cause = new.offset(rows.F) - old.offset(rows.F)
    return new._replace(causes=old.causes | {Cause.CONTEXT: cause})


def at_quantile(
    run: Run, part: RuleState, rows: Scaled, when: Floats, middle: Point
) -> Point:
    """Add the quantile that the loss asks for, of the past errors at that horizon."""
    error, counts = (
        (rows.y - middle.forecast) * rows.inverse,
        rows.reliability * (rows.scale > 0),
    )
    errors = Rows(0 * middle.forecast[:, None], error, None, counts, given=when[:, :1])
    quantile = run(part, errors).report[:, 0]
    return middle._replace(forecast=middle.forecast + rows.scale * quantile)
