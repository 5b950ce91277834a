"""The steps by which a combiner moves its mix of the experts, each running its parts.

One regression is a ridge for each horizon, which all series share. Each series also has
the aggregator's ridges to itself, and these earn their share where it is long.
"""

from functools import partial

import numpy as np

from .._engine.kernel import Cause
from .._engine.node import Setup
from .._input.rows import Rows
from .._input.types import Floats
from ..rules._default.candidates import Share, over_candidates
from ..rules._default.correction import Correction
from ..rules._default.tracking import Tracking
from ..rules._parts.errors import AT_HORIZON, LAST, LAST_OUTCOME, RECENT, Latest
from .base import Run
from .rule_state import RuleState
from .scaled import Design, Point, Scaled

#: The features that every correction has.
COMMON_FEATURES = [*Latest._fields, "constant"]
OWN_RIDGES = "lifelong ridge", "recent ridge"
#: Most series are short, so each starts with this weight, beside the shared one's 1.
_OWN_SHARE = 0.015


def start_own_parts(setup: Setup, design: Design) -> dict[str, RuleState]:
    ridge = partial(Correction, with_memory=True, with_shape=True, gaps_per_row=2)
    lifelong = ridge(penalty=3, weighted=False, max_experts=design.max_gaps)
    # A series has too few recent rows to fit a coefficient for each expert.
    recent = ridge(penalty=2, discount=0.95, max_experts=0)
    shares = {"shared": Share(), **dict.fromkeys(OWN_RIDGES, Share(_OWN_SHARE))}
    judge, rivals = Tracking(eta=0.05, alpha=0.001), over_candidates(setup, shares)
    return {
        "lifelong ridge": RuleState.start(lifelong, setup, "series"),
        "recent ridge": RuleState.start(recent, setup, "series"),
        "own judge": RuleState.start(judge, rivals, "series"),
    }


def with_own_ridges(run: Run, rows: Scaled, shared: Point) -> Point:
    """Let each series weigh the shared forecast against its own, in its own units."""
    points, known = [shared], rows.known
    for name in OWN_RIDGES:
        ridge = run(name, Rows(rows.F, rows.y, 1.0 * (rows.trust > 0)))
        causes = shared.causes | {Cause.RECENT_ERRORS: ridge.report[shared.kept, 0]}
        held = ridge.forecast.clip(known.floor, known.ceiling)
        points.append(Point(held, ridge.weights, causes))
    candidates = np.column_stack([point.forecast for point in points])
    judge = run("own judge", Rows(candidates, rows.y))
    return _mixed(judge.forecast, judge.weights, points)


def with_fallback(run: Run, rows: Scaled, learnt: Point) -> Point:
    """Weigh all that was learnt against a weighted median of the experts."""
    centre = rows.known.centre
    gaps = (rows.F - centre[:, None]) * rows.inverse[:, None]
    error = (rows.y - centre) * rows.inverse
    part = Rows(gaps, error, 1.0 * (rows.trust > 0), rows.bounded(error))
    issued = run("weighted median", part)
    causes = {cause: 0 * part for cause, part in learnt.causes.items()}
    median = Point(centre + rows.scale * issued.forecast, issued.weights, causes)
    return _weighed(run, "median's judge", rows, [median, learnt])


def _weighed(run: Run, name: str, rows: Scaled, points: list[Point]) -> Point:
    """Mix several forecasts by the judge of this name."""
    first = points[0]
    target = (rows.y - first.forecast) * rows.inverse
    moves = np.column_stack([point.forecast - first.forecast for point in points])
    weight = rows.bounded(target)
    judge = run(name, Rows(moves * rows.inverse[:, None], target, None, weight))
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
    run: Run, rows: Scaled, when: Floats, old: Point, design: Design
) -> Point:
    """Add a regression on the latest errors and the experts' gaps, if it earns that."""
    inverse, n = rows.inverse[:, None], len(old.forecast)
    errors = Rows(old.forecast[:, None], rows.y, given=when)
    latest = run("errors", errors).report
    n_common, n_gaps = len(COMMON_FEATURES), min(rows.F.shape[1], design.max_gaps)
    features = np.full((n, n_common + n_gaps), design.constant)
    limit = design.large_feature
    features[:, : n_common - 1] = (latest * inverse).clip(-limit, limit)
    trust = rows.trust[:, :n_gaps]
    gaps = trust * inverse * (rows.F[:, :n_gaps] - old.forecast[:, None])
    features[:, n_common:] = np.where(trust > 0, gaps, 0)

    target = (rows.y - old.forecast) * rows.inverse
    part = Rows(features, target, None, rows.bounded(target))
    ridge = run("ridge", part._replace(given=when[:, :1]))

    # The part of the correction that moves with the experts belongs in the weights.
    tilts = ridge.weights[:, n_common:] * trust[old.kept]
    weights = old.weights * (1 - tilts.sum(axis=1, keepdims=True))
    weights[:, :n_gaps] += tilts
    recent = [LAST, RECENT, AT_HORIZON, LAST_OUTCOME]
    cause = (ridge.weights[:, recent] * features[old.kept, recent]).sum(axis=1)
    causes = old.causes | {Cause.RECENT_ERRORS: cause * rows.scale[old.kept]}
    new = Point(old.forecast + rows.scale * ridge.forecast, weights, causes)
    return _weighed(run, "ridge judge", rows, [old, new])


def in_context(run: Run, rows: Scaled, context: Floats | None, old: Point) -> Point:
    """Shift the forecast by what the specialists of its context have learnt."""
    gaps = (rows.F - old.forecast[:, None]) * rows.inverse[:, None]
    error = (rows.y - old.forecast) * rows.inverse
    shift = run("context", Rows(gaps, error, rows.trust, rows.weight, given=context))
    weights = old.weights * (1 - shift.weights.sum(axis=1, keepdims=True))
    new = Point(old.forecast + rows.scale * shift.forecast, weights + shift.weights, {})
    cause = new.offset(rows.F) - old.offset(rows.F)
    return new._replace(causes=old.causes | {Cause.CONTEXT: cause})


def at_quantile(run: Run, rows: Scaled, when: Floats, middle: Point) -> Point:
    """Add the quantile that the loss asks for, of the past errors at that horizon."""
    error, counts = (
        (rows.y - middle.forecast) * rows.inverse,
        rows.reliability * (rows.scale > 0),
    )
    part = Rows(0 * middle.forecast[:, None], error, None, counts, given=when[:, :1])
    quantile = run("quantile", part).report[:, 0]
    return middle._replace(forecast=middle.forecast + rows.scale * quantile)
