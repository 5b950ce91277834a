"""The steps by which a combiner moves its mix of the experts, each running its parts.

The regressions are ridges for each horizon, which all series share.
"""

import numpy as np

from .._engine.kernel import Cause
from .._input.rows import Rows
from .._input.types import Floats
from ..rules._parts.errors import AT_HORIZON, LAST, LAST_OUTCOME, RECENT, Latest
from .base import Run
from .scaled import Design, Point, Scaled

#: The features that every correction has.
COMMON_FEATURES = [*Latest._fields, "constant"]


def corrected(
    run: Run, rows: Scaled, when: Floats, mix: Point, design: Design, with_mean: bool
) -> Point:
    """Weigh the mix against its correction, and against that of the plain mean.

    The mix's weights move, so its latest error says less of its next one than the
    mean's does. That matters where errors persist strongly.
    """
    points = [mix, _regressed(run, "", rows, when, mix, design)]
    if with_mean:
        awake = rows.trust > 0
        shares = awake / np.maximum(awake.sum(axis=1, keepdims=True), 1)
        forecast = np.einsum("ij,ij->i", shares, np.where(awake, rows.F, 0))
        forecast[np.isnan(mix.forecast)] = np.nan  # no expert is awake
        mean = Point(forecast, shares[mix.kept], mix.causes)
        points.append(
            _regressed(run, "mean's ", rows, when, mean, design._replace(max_gaps=0))
        )
    return _weighed(run, "ridge judge", rows, points)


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
    pairs = list(zip(judge.weights.T, points))
    return Point(
        first.forecast + rows.scale * judge.forecast,
        sum((w[:, None] * point.weights for w, point in pairs), 0 * first.weights),
        {k: np.sum([w * p.causes[k] for w, p in pairs], axis=0) for k in first.causes},
    )


def _regressed(
    run: Run, prefix: str, rows: Scaled, when: Floats, old: Point, design: Design
) -> Point:
    """Add a regression on the series' latest errors and on the experts' gaps."""
    inverse, n = rows.inverse[:, None], len(old.forecast)
    errors = Rows(old.forecast[:, None], rows.y, given=when)
    latest = run(f"{prefix}errors", errors).report
    n_common, n_gaps = len(COMMON_FEATURES), min(rows.F.shape[1], design.max_gaps)
    features = np.full((n, n_common + n_gaps), design.constant)
    limit = design.large_feature
    features[:, : n_common - 1] = (latest * inverse).clip(-limit, limit)
    trust = rows.trust[:, :n_gaps]
    gaps = trust * inverse * (rows.F[:, :n_gaps] - old.forecast[:, None])
    features[:, n_common:] = np.where(trust > 0, gaps, 0)

    target = (rows.y - old.forecast) * rows.inverse
    part = Rows(features, target, None, rows.bounded(target))
    ridge = run(f"{prefix}ridge", part._replace(given=when[:, :1]))

    # The part of the correction that moves with the experts belongs in the weights.
    tilts = ridge.weights[:, n_common:] * trust[old.kept]
    weights = old.weights * (1 - tilts.sum(axis=1, keepdims=True))
    weights[:, :n_gaps] += tilts
    recent = [LAST, RECENT, AT_HORIZON, LAST_OUTCOME]
    cause = (ridge.weights[:, recent] * features[old.kept, recent]).sum(axis=1)
    causes = old.causes | {Cause.RECENT_ERRORS: cause * rows.scale[old.kept]}
    return Point(old.forecast + rows.scale * ridge.forecast, weights, causes)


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
