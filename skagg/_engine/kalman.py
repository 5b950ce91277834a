"""The Kalman recursions for y = xᵀθ + noise, with θ a random walk.

P is Cov(θ) and q the variance of θ's steps, both divided by the noise's variance σ².
"""

import numpy as np

from .jit import compiled

VARIANCE_DISCOUNT = 0.98


@compiled
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def spread(P: np.ndarray, x: np.ndarray, Px: np.ndarray) -> float:
    """Return xᵀPx, and write Px."""
    total = 0.0
    for i in range(len(x)):
        value = 0.0
        for j in range(len(x)):
            value += P[i, j] * x[j]
        Px[i] = value
        total += x[i] * value
    return total


@compiled
def condition(
    theta: np.ndarray, P: np.ndarray, Px: np.ndarray, F: float, innovation: float
) -> None:
    """θ ← θ + Px v / F and P ← P − Px xᵀP / F."""
    inverse = 1 / F
    for i in range(len(theta)):
        theta[i] += Px[i] * inverse * innovation
        for j in range(i + 1):
            P[j, i] = P[i, j] = P[i, j] - Px[i] * Px[j] * inverse


@compiled
def _filter(
    X: np.ndarray,
    y: np.ndarray,
    q: np.ndarray,
    start: float,
    theta: np.ndarray,
    P: np.ndarray,
    trace: np.ndarray,
) -> None:
    """Filter from θ = 0 and P = start · I. Each row of `trace` gets (k, v, F)."""
    d = len(theta)
    for i in range(d):
        theta[i] = 0.0
        for j in range(d):
            P[i, j] = start if i == j else 0.0
    for t in range(len(y)):
        if not np.isnan(y[t]):
            row = trace[t]
            row[d], row[d + 1] = y[t] - dot(X[t], theta), 1 + spread(P, X[t], row)
            condition(theta, P, row, row[d + 1], row[d])
            for i in range(d):
                row[i] /= row[d + 1]
        for i in range(d):
            P[i, i] += q[i]


@compiled
def expectation_maximisation(
    X: np.ndarray,
    y: np.ndarray,
    q: np.ndarray,
    variance: float,
    prior_variance: float,
    n_iterations: int,
    learn_q: bool,
    learn_variance: bool,
    theta: np.ndarray,
    P: np.ndarray,
    trace: np.ndarray,
    work: np.ndarray,
) -> float:
    """Improve the diagonal q in place and return σ², then filter with them.

    NaN in y marks a gap. Cov(θ) starts at `prior_variance` in absolute units whatever
    σ² is, or the likelihood could fall. `work` has shape (d + 3, d).
    """
    n, d = X.shape
    M, g, m, A = work[:d], work[d], work[d + 1], work[d + 2]
    floor = 1e-12 * variance
    for iteration in range(n_iterations + 1):
        _filter(X, y, q, prior_variance / variance, theta, P, trace)
        if iteration == n_iterations:
            break
        for i in range(d + 3):
            for j in range(d):
                work[i, j] = 0.0
        b = n_observed = 0.0
        for t in range(n - 1, -1, -1):
            for i in range(d):
                A[i] += g[i] ** 2 - M[i, i]
            if np.isnan(y[t]):
                continue
            x, k, S = X[t], trace[t][:d], variance * trace[t, d + 1]
            c, D = trace[t, d] / S - dot(k, g), 1 / S + spread(M, k, m)
            b, n_observed = b + c * c - D, n_observed + 1
            for i in range(d):
                g[i] += c * x[i]
                for j in range(d):
                    M[i, j] += D * x[i] * x[j] - x[i] * m[j] - m[i] * x[j]
        old = variance
        if learn_variance and n_observed:
            variance = max(old + old * old * b / n_observed, floor)
        for i in range(d):
            Q = q[i] * old
            if learn_q and n > 1:
                Q = max(Q + Q * Q * A[i] / (n - 1), 0.0)
            q[i] = Q / variance
    return variance
