"""A Kalman filter of each expert's error, as `KalmanCorrected` and `KAO` run it.

It predicts y − f from x = (1, f, the last known error), the last two standardised
online and clipped to ±3.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from ..._engine.jit import compiled
from ..._engine.kalman import (
    VARIANCE_DISCOUNT,
    dot,
    expectation_maximisation,
    spread,
)
from ..._engine.kernel import Cause, Kernel, constant, is_whole, memory, scratch, state
from ..._engine.lanes import maximum, minimum
from ..._engine.loss import difference
from ..._engine.node import Node, Setup
from ..._engine.view import child, flat, issue, observe, step
from ..._input.types import Floats
from .wrap import wrap

# The columns of `tally`: running sums for one expert.
COUNT, MEAN, SQUARES, ERRORS, ROUND_SUM, ROUND_COUNT = range(6)


@compiled
def _state_risks(s: "KalmanKernel", inner: Kernel) -> None:
    """Give the inner rule the expected squared error of each forecast that it mixes.

    An uncorrected expert keeps the risk that it states, unless its errors exceed it.
    """
    n, first = len(s.f), int(s.with_raw)
    for j in range(n):
        for k in range(s.theta.shape[1]):
            x, risk = s.x[j], np.nan
            if s.variance[j, k] > 0:
                F = 1 + spread(s.P[j, k], x, s.Px)
                for i in range(3):
                    F += s.delay * s.q[j, k, i] * x[i] ** 2
                risk = s.variance[j, k] * F
            if first and not k:
                stated = s.risk[j]
                if s.understated[j, 0] or not stated:
                    stated = np.nan
                shift = dot(x, s.theta[j, k])
                inner.risk[j] = risk + shift**2 if np.isnan(stated) else stated
            if (k + first) * n < len(inner.f):
                inner.risk[(k + first) * n + j] = risk


@compiled
def _issue(s: "KalmanKernel") -> None:
    inner, n, first = child(s, 0), len(s.f), int(s.with_raw)
    n_versions, x, regressors = len(inner.f) // n - first, s.x, s.regressors
    for j in range(n):
        level = difference(s.f[j], regressors[j, 0]) * regressors[j, 1]
        x[j, 0], x[j, 2] = 1.0, regressors[j, 2]
        x[j, 1] = minimum(maximum(level, -3.0), 3.0)
    for j in range(first * n):
        inner.f[j], inner.awake[j] = s.f[j], s.awake[j]
    for k in range(n_versions):
        at = (k + first) * n
        for j in range(n):
            theta = s.theta[j, k]
            shift = theta[0] + theta[1] * x[j, 1] + theta[2] * x[j, 2]
            inner.f[at + j], inner.awake[at + j] = s.f[j] + shift, s.awake[j]
    if s.with_risk:
        _state_risks(s, inner)
    issue(inner)
    offset, with_slopes = inner.offset, s.with_slopes
    for j in range(n):
        s.weights[j] = inner.weights[j] if first else 0.0
    for k in range(n_versions):
        at = (k + first) * n
        for j in range(n):
            share = inner.weights[at + j]
            slope = with_slopes * share * s.theta[j, k, 1] * regressors[j, 1]
            s.weights[j] += share + slope
            offset += share * (inner.f[at + j] - s.f[j]) - slope * s.f[j]
    s.forecast, s.offset = inner.forecast, offset


@compiled
def _condition(
    theta: Floats,
    P: Floats,
    q: Floats,
    noise: Floats,
    x: Floats,
    error: float,
    noise_ratio: float,
    clips: bool,
) -> None:
    """The filter's update and its drift by q, written out for x = (1, f, e)."""
    f, e = x[1], x[2]
    a = P[0, 0] + P[1, 0] * f + P[2, 0] * e
    b = P[1, 0] + P[1, 1] * f + P[2, 1] * e
    c = P[2, 0] + P[2, 1] * f + P[2, 2] * e
    inverse = 1 / (noise_ratio + a + b * f + c * e)
    v = error - (theta[0] + theta[1] * f + theta[2] * e)
    square, total, count = v * v * inverse, noise[0], noise[1]
    if clips and square * count > 9 * total > 0:  # three deviations
        v *= np.sqrt(9 * total / (square * count))
    noise[0] = VARIANCE_DISCOUNT * total + square
    noise[1] = VARIANCE_DISCOUNT * count + 1
    theta[0] += a * inverse * v
    theta[1] += b * inverse * v
    theta[2] += c * inverse * v
    P[0, 0] += q[0] - a * a * inverse
    P[1, 1] += q[1] - b * b * inverse
    P[2, 2] += q[2] - c * c * inverse
    P[0, 1] = P[1, 0] = P[1, 0] - a * b * inverse
    P[0, 2] = P[2, 0] = P[2, 0] - a * c * inverse
    P[1, 2] = P[2, 1] = P[2, 1] - b * c * inverse


@compiled
def _observe(s: "KalmanKernel", y: float, weight: float, robust: bool) -> None:
    observe(child(s, 0), y, weight)
    gap = s.n_skipped * s.count_gaps
    for j in range(len(s.f)):
        tally, error = s.tally[j], difference(y, s.f[j])
        if s.awake[j]:
            tally[COUNT] += 1
            move = difference(s.f[j], tally[MEAN])
            tally[MEAN] += move / tally[COUNT]
            tally[SQUARES] += move * move * (1 - 1 / tally[COUNT])
            tally[ERRORS] += error * error
            tally[ROUND_SUM] += weight * error
            tally[ROUND_COUNT] += weight
            if s.with_risk and s.risk[j] > 0:
                sums = s.stated[j, 0]
                sums[0] = VARIANCE_DISCOUNT * sums[0] + s.risk[j]
                sums[1] = VARIANCE_DISCOUNT * sums[1] + error * error
                sums[2] = VARIANCE_DISCOUNT * sums[2] + 1
    # The filters follow in a loop of their own, so that their divisions overlap.
    for j in range(len(s.f)):
        count, error = s.tally[j, COUNT], difference(y, s.f[j])
        noise_ratio, clips = 1 / (weight * s.awake[j]), robust and count > 10
        n_idle = gap + (not s.awake[j])
        for k in range(s.theta.shape[1] if count else 0):
            theta, P, q = s.live_theta[j, k], s.live_P[j, k], s.q[j, k]
            for i in range(3 if n_idle else 0):
                P[i, i] += n_idle * q[i]
            if s.awake[j]:
                _condition(
                    theta, P, q, s.noise[j, k], s.x[j], error, noise_ratio, clips
                )


@compiled
def _publish(s: "KalmanKernel") -> None:
    step(child(s, 0))
    theta = flat(s.theta)
    live_theta = flat(s.live_theta)
    P = flat(s.P)
    live_P = flat(s.live_P)
    for i in range(len(theta)):
        theta[i] = live_theta[i]
    for i in range(len(P)):
        P[i] = live_P[i]
    for j in range(len(s.f)):
        tally, regressors = s.tally[j], s.regressors[j]
        if s.new_round:
            s.last[j, 0] = s.last[j, 1] = 0.0
        if not tally[ROUND_COUNT]:
            continue
        s.last[j, 0] += tally[ROUND_SUM]
        s.last[j, 1] += tally[ROUND_COUNT]
        tally[ROUND_SUM] = tally[ROUND_COUNT] = 0.0
        regressors[0] = tally[MEAN]
        regressors[1] = (
            np.sqrt(tally[COUNT] / tally[SQUARES]) if tally[SQUARES] else 0.0
        )
        scale = np.sqrt(tally[COUNT] / tally[ERRORS]) if tally[ERRORS] else 0.0
        regressors[2] = minimum(maximum(s.last[j, 0] / s.last[j, 1] * scale, -3.0), 3.0)
        if s.with_risk and s.stated[j, 0, 0]:
            # Stated risks stand, until the errors are far larger than chance allows.
            ratio = s.stated[j, 0, 1] / s.stated[j, 0, 0]
            chance = 4 + 100 / s.stated[j, 0, 2]
            s.understated[j, 0] = ratio > chance
        for k in range(s.P.shape[1]):  # none, unless risks are read
            s.variance[j, k] = s.noise[j, k, 0] / maximum(s.noise[j, k, 1], 1.0)


class KalmanKernel(Kernel):
    """Feeds its child the raw experts, if `with_raw`, then the corrected ones."""

    refresh = False
    with_raw = constant()
    with_risk = constant()
    with_slopes = constant()
    count_gaps = constant()
    delay = constant()

    # Filters learn row by row in `live_…`, and forecast from what a step published.
    theta = state("expert", "filter", 3)
    P = state("expert", "risky_filter", 3, 3)
    q = state("expert", "filter", 3)
    variance = state("expert", "filter")
    regressors = state("expert", 3)  # f's mean and inverse deviation, then x[2]
    understated = state("expert", "risk")  # its errors are well over its stated risks
    stated = memory("expert", "risk", 3)  # discounted: risks, squared errors, count
    live_theta = memory("expert", "filter", 3)
    live_P = memory("expert", "filter", 3, 3)
    noise = memory("expert", "filter", 2)  # discounted sum and count of v²/F
    tally = memory("expert", 6)
    last = memory("expert", 2)  # the latest round's summed error and weight
    x = scratch("expert", 3, kept=True)
    Px = scratch(3)

    issue = _issue
    step = _publish

    def observe(self, y: float, weight: float) -> None:
        _observe(self, y, weight, True)

    @staticmethod
    def silence(fields: SimpleNamespace, cause: Cause) -> None:
        if cause is Cause.RECENT_ERRORS:
            fields.regressors[..., 2] = 0


class KalmanEMKernel(KalmanKernel):
    """Stores each expert's first rows, then fits q and σ² to them by EM."""

    stored_x = memory("expert", "burn_in", 3)
    stored_error = memory("expert", "burn_in")
    n_stored = memory("expert")
    due = memory("expert")
    trace = scratch("burn_in", 5)
    work = scratch(6, 3)

    def observe(self, y: float, weight: float) -> None:
        _observe(self, y, weight, False)
        for j in range(len(self.f)):
            at = int(self.n_stored[j])
            if self.awake[j] and 0 <= at < len(self.trace):
                for i in range(3):
                    self.stored_x[j, at, i] = self.x[j, i]
                self.stored_error[j, at] = difference(y, self.f[j])
                self.n_stored[j] += 1
                self.due[j] = at + 1 == len(self.trace)

    def step(self) -> None:
        for j in range(len(self.f)):
            errors, q, noise = self.stored_error[j], self.q[j, 0], self.noise[j, 0]
            start = dot(errors, errors) / len(errors) if self.due[j] else 0.0
            if start > 0:
                noise[1] = 1 / (1 - VARIANCE_DISCOUNT)
                noise[0] = noise[1] * expectation_maximisation(
                    self.stored_x[j],
                    errors,
                    q,
                    start,
                    start,
                    50,
                    True,
                    True,
                    self.live_theta[j, 0],
                    self.live_P[j, 0],
                    self.trace,
                    self.work,
                )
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
    }
    values |= {"delay": setup.delay, "q": np.array(q)[:, None], "live_P": np.eye(3)}
    sizes = {"filter": len(q), "risky_filter": len(q) * with_risk, "burn_in": burn_in}
    sizes["risk"] = int(with_risk)
    node = wrap(kernel, setup, inner.fed(), values, sizes)
    node.convex &= with_raw and len(inner.setup.ids) == len(setup.ids)
    return node
