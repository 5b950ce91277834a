"""Fit weights and an intercept to all rows under any loss, by Newton's method.

Each row adds a quadratic approximation of its loss to one table of sums. For the
squared error that is exact. For other losses the rows are kept, and the approximations
are made again around better weights until those stand still.

A row's features are each expert's gap to the mean, the mean's level, and 1.
"""

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kernel import constant, memory, scratch
from ..._engine.lanes import exp, maximum, minimum
from ..._engine.loss import VALUE, loss, slope
from ..._input.types import Floats
from .quadratic import QuadraticFields, gradient_at, minimise

# What `totals` sums over the rows, each times its weight. Errors are the mean's.
WEIGHT, LEVEL, LEVEL_SQUARE, GAP_SQUARE, ERROR, SLOPE = range(6)
# A kept row has its features, and then these.
OUTCOME, ROW_WEIGHT = -2, -1
# The `penalties`.
ON_WEIGHTS, ON_SUM, ON_INTERCEPT = range(3)

#: Newton's method needs about ten steps. This limit only ends a run that rounding holds
#: up.
_MAX_STEPS = 60


class NewtonFields(QuadraticFields):
    penalties = constant(3)  # in rows' worth; for log-odds, only the first, as it is
    in_log_odds = constant()
    has_kinks = constant()  # the loss may have corners, so it is smoothed

    centre = memory(start=np.nan)  # the first mean, from which levels are counted
    totals = memory(6)
    n_rows = memory()
    least_weight = memory(start=np.inf)
    domain = memory(2)  # a user's loss is evaluated only within the values seen
    sums = memory("augmented", "unknown")
    rows = memory("kept", "row")

    penalty = scratch("unknown", "unknown")
    before = scratch("unknown")


@compiled
def sigmoid(x: float) -> float:
    return 1 / (1 + exp(minimum(-x, 600.0)))


@compiled
def _unit_weight(s: NewtonFields) -> float:
    """Return the weight that counts as one row.

    It is the least one, so that scaling the weights changes nothing, and a weight of 2
    is the row twice. But a few tiny weights must not make the penalties vanish.
    """
    return maximum(s.least_weight, 0.1 * s.totals[WEIGHT] / s.n_rows)


@compiled
def _width(s: NewtonFields) -> float:
    """Return the distance over which the loss is differentiated, and so smoothed."""
    error = s.totals[ERROR] / s.totals[WEIGHT]
    return error * (
        (_unit_weight(s) / s.totals[WEIGHT]) ** (1 / 3) if s.has_kinks else 1e-4
    )


@compiled
def _derivatives(
    s: NewtonFields, y: float, forecast: float, width: float
) -> tuple[float, float]:
    """Return the loss's slope and curvature."""
    if s.in_log_odds:
        chance = sigmoid(forecast)
        return chance - y, chance * (1 - chance)
    if not s.loss[VALUE]:
        return 2 * (forecast - y), 2.0
    low = minimum(maximum(forecast - width, s.domain[0]), s.domain[1])
    high = minimum(maximum(forecast + width, s.domain[0]), s.domain[1])
    if high - low <= 1e-6 * width:
        return slope(s.loss, y, low), 0.0
    curvature = maximum(slope(s.loss, y, high) - slope(s.loss, y, low), 0.0) / (
        high - low
    )
    if s.has_kinks:
        return (loss(s.loss, y, high) - loss(s.loss, y, low)) / (high - low), curvature
    return slope(s.loss, y, forecast), curvature


@compiled
def _correction(theta: Floats, row: Floats) -> float:
    total = 0.0
    for i in range(len(theta)):
        total += theta[i] * row[i]
    return total


@compiled
def add_approximation(s: NewtonFields, row: Floats, width: float) -> None:
    """Add the quadratic that matches the row's loss around the present weights."""
    correction, n = _correction(s.theta, row), len(s.theta)
    forecast = s.centre + row[n - 2] + correction
    gradient, curvature = _derivatives(s, row[OUTCOME], forecast, width)
    for i in range(n):
        factor = row[ROW_WEIGHT] * row[i]
        s.sums[n, i] += factor * (curvature * correction - gradient)
        for j in range(n if curvature else 0):
            s.sums[i, j] += factor * curvature * row[j]


@compiled
def add_row(s: NewtonFields, row: Floats) -> None:
    """Count a row in the totals and the sums, and keep it if there is room."""
    n, y, weight, totals = len(s.f), row[OUTCOME], row[ROW_WEIGHT], s.totals
    mean = s.centre + row[n]
    s.least_weight = minimum(weight, s.least_weight)
    totals[WEIGHT] += weight
    totals[LEVEL] += weight * row[n]
    totals[LEVEL_SQUARE] += weight * row[n] ** 2
    totals[ERROR] += weight * abs(y - mean)
    totals[SLOPE] += 0.0 if s.in_log_odds else weight * abs(slope(s.loss, y, mean))
    s.domain[0], s.domain[1] = minimum(y, s.domain[0]), maximum(y, s.domain[1])
    for j in range(n):
        totals[GAP_SQUARE] += weight * row[j] ** 2 / n
        s.domain[0] = minimum(mean + row[j], s.domain[0])
        s.domain[1] = maximum(mean + row[j], s.domain[1])
    for i in range(len(row) if s.n_rows < len(s.rows) else 0):
        s.rows[int(s.n_rows), i] = row[i]
    s.n_rows += 1
    add_approximation(s, row, _width(s))


@compiled
def _set_penalty(s: NewtonFields) -> None:
    """Pull the weights to the prior, their sum to 1, and the intercept to 0."""
    P, totals, n, unit = s.penalty, s.totals, len(s.f), _unit_weight(s)
    for i in range(n + 2):
        for j in range(n + 2):
            P[i, j] = s.penalties[ON_WEIGHTS] * unit if i == j and i < n else 0.0
    if s.in_log_odds:
        return
    # The mean slope for each unit of error stands for one row's curvature.
    curvature = totals[SLOPE] / totals[ERROR] if totals[SLOPE] else 2.0
    level = s.has_intercept * totals[LEVEL] / totals[WEIGHT]
    gap_square = totals[GAP_SQUARE] / totals[WEIGHT]
    variance = maximum(totals[LEVEL_SQUARE] / totals[WEIGHT] - level**2, 0.0)
    for j in range(n):
        P[j, j] *= curvature * gap_square
    on_intercept = s.penalties[ON_INTERCEPT] * unit * curvature
    P[n, n] = s.penalties[ON_SUM] * unit * curvature * (variance + gap_square)
    P[n, n] += on_intercept * level**2  # the intercept counts at the mean level
    P[n, n + 1] = P[n + 1, n] = on_intercept * level
    P[n + 1, n + 1] = on_intercept


@compiled
def _set_model(s: NewtonFields) -> None:
    n = len(s.theta)
    for j in range(n):
        s.model[n, j] = s.sums[n, j]
        for i in range(n):
            s.model[i, j] = s.sums[i, j] + s.penalty[i, j]


@compiled
def _slope_along(s: NewtonFields, reach: float, width: float) -> float:
    """Return the true objective's slope, this far from `before` along `move`."""
    total, n = 0.0, len(s.theta)
    for i in range(n):
        s.theta[i] = s.before[i] + reach * s.move[i]
    for i in range(n):
        total += s.move[i] * _correction(s.theta, s.penalty[i])
    for k in range(int(s.n_rows)):
        row = s.rows[k]
        forecast = s.centre + row[n - 2] + _correction(s.theta, row)
        gradient = _derivatives(s, row[OUTCOME], forecast, width)[0]
        total += row[ROW_WEIGHT] * gradient * _correction(s.move, row)
    return total


@compiled
def fit(s: NewtonFields, from_rows: bool) -> None:
    """Minimise the sums, or with `from_rows` the loss on the kept rows."""
    n, width = len(s.theta), _width(s)
    _set_penalty(s)
    size = (
        s.totals[WEIGHT]
        if s.in_log_odds
        else s.totals[SLOPE] * s.totals[ERROR] / s.totals[WEIGHT]
    )
    for _ in range(_MAX_STEPS):
        for i in range(n + 1 if from_rows else 0):
            for j in range(n):
                s.sums[i, j] = 0.0
        for k in range(int(s.n_rows) if from_rows else 0):
            add_approximation(s, s.rows[k], width)
        for i in range(n):
            s.before[i] = s.theta[i]
        _set_model(s)
        minimise(s)
        if not from_rows:
            return

        _set_model(s)
        gradient_at(s.model, s.before, n, s.gradient)
        descent = 0.0
        for i in range(n):
            s.move[i] = s.theta[i] - s.before[i]
            descent -= s.move[i] * s.gradient[i]
        if descent <= 1e-13 * size:
            return
        # Shorten the step until the objective no longer climbs steeply at its end.
        reach = 1.0
        for _ in range(_MAX_STEPS):
            climb = _slope_along(s, reach, width)
            if climb <= 0.1 * descent:
                break
            reach *= maximum(descent / (descent + climb), 0.1)
