"""A Kalman filter of each expert's error, as `KalmanCorrected` and `KAO` run it.

It predicts y − f from x = (1, f, the last known error), the last two standardised
online and clipped to ±3.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._engine.blocks import blocks
from ..._engine.jit import compiled
from ..._engine.kalman import VARIANCE_DISCOUNT, dot, expectation_maximisation
from ..._engine.kernel import Cause, Kernel, constant, is_whole, memory, scratch, state
from ..._engine.lanes import Number, lane_sum, maximum, minimum, sqrt, where
from ..._engine.loss import difference
from ..._engine.node import Node, Setup
from ..._engine.view import child, flat, issue, observe, step
from ..._input.types import Floats
from .wrap import wrap

# The rows of `tally`: running sums for each expert.
COUNT, MEAN, SQUARES, ERRORS, ROUND_SUM, ROUND_COUNT = range(6)


@compiled
def _times_x(s: "KalmanKernel", v: Floats, j: int) -> Number:
    """Return xᵀv for the experts j."""
    return v[0, j] + v[1, j] * s.x[1, j] + v[2, j] * s.x[2, j]


@compiled
def _covariances(s: "KalmanKernel", P: Floats, j: int) -> tuple[Number, Number, Number]:
    """Return Px. Only P's lower triangle is kept up to date."""
    f, e = s.x[1, j], s.x[2, j]
    return (
        P[0, 0, j] + P[1, 0, j] * f + P[2, 0, j] * e,
        P[1, 0, j] + P[1, 1, j] * f + P[2, 1, j] * e,
        P[2, 0, j] + P[2, 1, j] * f + P[2, 2, j] * e,
    )


@compiled
def _state_risks(s: "KalmanKernel", inner: Kernel) -> None:
    """Give the inner rule the expected squared error of each forecast that it mixes.

    An uncorrected expert keeps the risk that it states, unless its errors exceed it.
    """
    n, first = len(s.f), int(s.with_raw)
    for j in range(n):
        for k in range(len(s.theta)):
            a, b, c = _covariances(s, s.P[k], j)
            F = 1 + a + b * s.x[1, j] + c * s.x[2, j]
            for i in range(3):
                F += s.delay * s.q[k, i, j] * s.x[i, j] ** 2
            risk = s.variance[k, j] * F if s.variance[k, j] > 0 else np.nan
            if first and not k:
                stands = s.risk[j] > 0 and not s.understated[0, j]
                shift = _times_x(s, s.theta[k], j)
                inner.risk[j] = s.risk[j] if stands else risk + shift**2
            if (k + first) * n < len(inner.f):
                inner.risk[(k + first) * n + j] = risk


@compiled
def _issue(s: "KalmanKernel") -> None:
    inner, n, first = child(s, 0), len(s.f), int(s.with_raw)
    n_versions, regressors = len(inner.f) // n - first, s.regressors
    for j in blocks(n):
        level = difference(s.f[j], regressors[0, j]) * regressors[1, j]
        s.x[0, j], s.x[2, j] = 1.0, regressors[2, j]
        s.x[1, j] = minimum(maximum(level, -3.0), 3.0)
        if first:
            inner.f[j], inner.awake[j] = s.f[j], s.awake[j]
        for k in range(n_versions):
            at = (k + first) * n + j
            inner.f[at] = s.f[j] + _times_x(s, s.theta[k], j)
            inner.awake[at] = s.awake[j]
    if s.with_risk:
        _state_risks(s, inner)
    issue(inner)
    offsets = 0.0
    for j in blocks(n):
        weight = first * inner.weights[j]
        for k in range(n_versions):
            at = (k + first) * n + j
            share = inner.weights[at]
            slope = s.with_slopes * share * s.theta[k, 1, j] * regressors[1, j]
            weight += share + slope
            offsets += share * (inner.f[at] - s.f[j]) - slope * s.f[j]
        s.weights[j] = weight
    s.forecast, s.offset = inner.forecast, inner.offset + lane_sum(offsets)


@compiled
def _condition(
    s: "KalmanKernel", k: int, j: int, error: Number, weight: Number, robust: bool
) -> None:
    """Update filter k of the experts j. A weight of 0 leaves it as it is."""
    theta = s.live_theta[k]
    P = s.live_P[k]
    total = s.noise[k, 0, j]
    count = s.noise[k, 1, j]
    Px, v = _covariances(s, P, j), error - _times_x(s, theta, j)
    inverse = 1 / (1 / weight + Px[0] + Px[1] * s.x[1, j] + Px[2] * s.x[2, j])
    square = v * v * inverse
    if robust:  # an innovation counts for three deviations at most
        is_far = (s.tally[COUNT, j] > 10) & (square * count > 9 * total) & (total > 0)
        v *= where(is_far, sqrt(9 * total / (square * count)), 1.0)
    s.noise[k, 0, j] = where(weight > 0, VARIANCE_DISCOUNT * total + square, total)
    s.noise[k, 1, j] = where(weight > 0, VARIANCE_DISCOUNT * count + 1, count)
    for a in range(3):
        theta[a, j] += Px[a] * inverse * v
        for b in range(a + 1):
            P[a, b, j] -= Px[a] * Px[b] * inverse


@compiled
def _drift(s: "KalmanKernel", k: int, j: int, n_steps: float) -> None:
    """Let θ walk, for the experts who have had an outcome."""
    for i in range(3):
        s.live_P[k, i, i, j] += where(
            s.tally[COUNT, j] > 0, n_steps * s.q[k, i, j], 0.0
        )


@compiled
def _observe(s: "KalmanKernel", y: float, weight: float, robust: bool) -> None:
    observe(child(s, 0), y, weight)
    gap, tally = s.n_skipped * s.count_gaps, s.tally
    for j in blocks(len(s.f)):
        counts = where(s.awake[j] > 0, 1.0, 0.0)
        error = counts * difference(y, s.f[j])
        move = counts * difference(s.f[j], tally[MEAN, j])
        tally[COUNT, j] += counts
        share = 1 / maximum(tally[COUNT, j], 1.0)
        tally[MEAN, j] += move * share
        tally[SQUARES, j] += move * move * (1 - share)
        tally[ERRORS, j] += error * error
        tally[ROUND_SUM, j] += weight * error
        tally[ROUND_COUNT, j] += weight * counts
        for k in range(len(s.theta)):
            if gap:
                _drift(s, k, j, gap)
            _condition(s, k, j, error, weight * s.awake[j], robust)
            _drift(s, k, j, 1.0)
    for i in range(len(s.f) if s.with_risk else 0):
        terms = s.risk[i], difference(y, s.f[i]) ** 2, 1.0
        for k in range(3 if s.awake[i] and s.risk[i] > 0 else 0):
            s.stated[0, k, i] = VARIANCE_DISCOUNT * s.stated[0, k, i] + terms[k]


@compiled
def _copy(target: Floats, source: Floats) -> None:
    for i in blocks(len(target)):
        target[i] = source[i]


@compiled
def _publish(s: "KalmanKernel") -> None:
    step(child(s, 0))
    _copy(flat(s.theta), flat(s.live_theta))
    _copy(flat(s.P), flat(s.live_P))
    tally, regressors, keep = s.tally, s.regressors, 0.0 if s.new_round else 1.0
    for j in blocks(len(s.f)):
        n, is_new = tally[COUNT, j], tally[ROUND_COUNT, j] > 0
        s.last[0, j] = total = keep * s.last[0, j] + tally[ROUND_SUM, j]
        s.last[1, j] = mass = keep * s.last[1, j] + tally[ROUND_COUNT, j]
        tally[ROUND_SUM, j] = tally[ROUND_COUNT, j] = 0.0
        regressors[0, j] = tally[MEAN, j]
        regressors[1, j] = where(
            tally[SQUARES, j] > 0, sqrt(n / tally[SQUARES, j]), 0.0
        )
        scale = where(tally[ERRORS, j] > 0, sqrt(n / tally[ERRORS, j]), 0.0)
        latest = minimum(maximum(total / mass * scale, -3.0), 3.0)
        regressors[2, j] = where(is_new, latest, regressors[2, j])
        for k in range(len(s.P)):  # none, unless risks are read
            s.variance[k, j] = s.noise[k, 0, j] / maximum(s.noise[k, 1, j], 1.0)
        if s.with_risk:
            # Stated risks stand, until the errors are far larger than chance allows.
            ratio = s.stated[0, 1, j] / s.stated[0, 0, j]
            s.understated[0, j] = where(ratio > 4 + 100 / s.stated[0, 2, j], 1.0, 0.0)


class KalmanKernel(Kernel):
    """Feeds its child the raw experts, if `with_raw`, then the corrected ones."""

    refresh = False

    with_raw = constant()
    with_risk = constant()
    with_slopes = constant()
    count_gaps = constant()
    delay = constant()

    # Filters learn row by row in `live_…`, and forecast from what a step published.
    theta = state("filter", 3, "expert")
    P = state("risky_filter", 3, 3, "expert")
    q = state("filter", 3, "expert")
    variance = state("filter", "expert")
    regressors = state(3, "expert")  # f's mean and inverse deviation, then x[2]
    understated = state("risk", "expert")  # its errors are well over its stated risks
    stated = memory("risk", 3, "expert")  # discounted: risks, squared errors, count
    live_theta = memory("filter", 3, "expert")
    live_P = memory("filter", 3, 3, "expert")
    noise = memory("filter", 2, "expert")  # discounted sum and count of v²/F
    tally = memory(6, "expert")
    last = memory(2, "expert")  # the latest round's summed error and weight
    x = scratch(3, "expert", kept=True)

    issue = _issue
    step = _publish

    def observe(self, y: float, weight: float) -> None:
        _observe(self, y, weight, True)

    @staticmethod
    def silence(fields: SimpleNamespace, cause: Cause) -> None:
        if cause is Cause.RECENT_ERRORS:
            fields.regressors[..., 2, :] = 0


@compiled
def _fit_variances(s: "KalmanEMKernel", j: int, start: float) -> None:
    """Run EM on expert j's stored rows, and go on from the filter that it leaves."""
    q, theta, P = s.fitted[0], s.fitted[1], s.fitted_P
    for i in range(3):
        q[i] = s.q[0, i, j]
    X, errors = s.stored_x[j], s.stored_error[j]
    variance = expectation_maximisation(
        X, errors, q, start, start, 50, True, True, theta, P, s.trace, s.work
    )
    s.noise[0, 1, j] = 1 / (1 - VARIANCE_DISCOUNT)
    s.noise[0, 0, j] = variance * s.noise[0, 1, j]
    for a in range(3):
        s.q[0, a, j], s.live_theta[0, a, j] = q[a], theta[a]
        for b in range(3):
            s.live_P[0, a, b, j] = P[a, b]


class KalmanEMKernel(KalmanKernel):
    """Stores each expert's first rows, then fits q and σ² to them by EM."""

    stored_x = memory("expert", "burn_in", 3)
    stored_error = memory("expert", "burn_in")
    n_stored = memory("expert")
    due = memory("expert")
    fitted = scratch(2, 3)  # one expert's q and θ
    fitted_P = scratch(3, 3)
    trace = scratch("burn_in", 5)
    work = scratch(6, 3)

    def observe(self, y: float, weight: float) -> None:
        _observe(self, y, weight, False)
        for j in range(len(self.f)):
            at = int(self.n_stored[j])
            if self.awake[j] and 0 <= at < len(self.trace):
                for i in range(3):
                    self.stored_x[j, at, i] = self.x[i, j]
                self.stored_error[j, at] = difference(y, self.f[j])
                self.n_stored[j] += 1
                self.due[j] = at + 1 == len(self.trace)

    def step(self) -> None:
        for j in range(len(self.f)):
            errors = self.stored_error[j]
            start = dot(errors, errors) / len(errors) if self.due[j] else 0.0
            if start > 0:
                _fit_variances(self, j, start)
            self.due[j] = 0.0
        _publish(self)

    @staticmethod
    def is_sound(fields: SimpleNamespace) -> bool:
        return is_whole(fields.n_stored, 0, fields.stored_error.shape[-1])


def filtered(
    kernel: type[KalmanKernel],
    setup: Setup,
    inner: Node,
    q: tuple[float, ...],
    with_raw: bool,
    count_gaps: bool = True,
    burn_in: int = 0,
) -> Node:
    """The node of one filter per expert and value of q, over a rule on them all."""
    with_risk = inner.reads_risk
    values: dict[str, Any] = {
        "with_raw": with_raw,
        "with_risk": with_risk,
        "count_gaps": count_gaps,
        "with_slopes": setup.with_slopes,
        "delay": setup.delay,
        "q": np.array(q)[:, None, None],
        "live_P": np.eye(3)[..., None],
    }
    sizes = {"filter": len(q), "risky_filter": len(q) * with_risk, "burn_in": burn_in}
    sizes["risk"] = int(with_risk)
    node = wrap(kernel, setup, inner.fed(), values, sizes)
    node.convex &= with_raw and len(inner.setup.ids) == len(setup.ids)
    return node
