"""Minimise a quadratic in the weights, within bounds, by an active-set method.

The unknowns θ are each weight's change from the prior, then the sum of those changes,
then an intercept. The quadratic is ½ θᵀMθ − rᵀθ, and `model` holds M with r as its
last row. The sum is an unknown of its own because its feature, the forecasts' level, is
far larger than their gaps, which it would otherwise round away.
"""

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel, constant, memory, scratch
from ..._input.types import Floats
from .linear import solve


class QuadraticFields(Kernel):
    lower = constant("expert")
    upper = constant("expert")
    sums_to_one = constant()
    has_intercept = constant()

    theta = memory("unknown")

    model = scratch("augmented", "unknown")
    gradient = scratch("unknown")
    held = scratch("expert")  # -1 at its lower bound, 1 at its upper, 0 if free
    free = scratch("expert")  # the positions of the free weights
    system = scratch("augmented", "augmented")
    move = scratch("unknown")


@compiled
def gradient_at(model: Floats, theta: Floats, n: int, gradient: Floats) -> None:
    """Write Mθ − r for the first n unknowns."""
    for i in range(n):
        gradient[i] = -model[-1, i]
        for j in range(n):
            gradient[i] += model[i, j] * theta[j]


@compiled
def _newton_move(s: QuadraticFields, m: int) -> None:
    """Write the best change of the m free weights to `move`, ignoring their bounds.

    Weight passes between the first of them and each other one, and unless the weights
    must sum to 1, the first may also change alone.
    """
    M, g, total, p = s.model, s.gradient, len(s.f), int(s.free[0])
    s.system[0, 0] = M[p, p] + 2 * M[total, p] + M[total, total]
    s.system[m, 0] = -g[p] - g[total]
    if s.sums_to_one:
        s.system[0, 0] = s.system[m, 0] = 0.0
    for a in range(1, m):
        i = int(s.free[a])
        s.system[a, 0] = M[i, p] - M[p, p] + M[total, i] - M[total, p]
        s.system[m, a] = g[p] - g[i]
        for b in range(1, a + 1):
            j = int(s.free[b])
            s.system[a, b] = (M[i, j] - M[i, p]) - (M[p, j] - M[p, p])
    solve(s.system, m, s.move)
    for a in range(1, m):
        s.move[0] -= s.move[a]


@compiled
def _advance(s: QuadraticFields, m: int) -> bool:
    """Follow `move` until a bound stops it. Return whether one did."""
    reach, stopped = 1.0, -1
    for a in range(m):
        j = int(s.free[a])
        room = (s.upper[j] if s.move[a] > 0 else s.lower[j]) - s.prior[j] - s.theta[j]
        if abs(room) < reach * abs(s.move[a]):
            reach, stopped = abs(room / s.move[a]), a
    for a in range(m):
        s.theta[int(s.free[a])] += reach * s.move[a]
        s.theta[len(s.f)] += 0.0 if s.sums_to_one else reach * s.move[a]
    if stopped >= 0:
        s.held[int(s.free[stopped])] = 1.0 if s.move[stopped] > 0 else -1.0
    return stopped >= 0


@compiled
def _release(s: QuadraticFields, m: int) -> bool:
    """Free the weight that its bound holds back most. Return whether there was one."""
    g, total = s.gradient, len(s.f)
    usual, worst, chosen = g[int(s.free[0])] if m else -g[total], 0.0, -1
    for j in range(total):
        pull = s.held[j] * (g[j] - usual)
        if s.lower[j] < s.upper[j] and pull > worst and pull > 1e-12 * s.model[j, j]:
            worst, chosen = pull, j
    if chosen >= 0:
        s.held[chosen] = 0.0
    return chosen >= 0


@compiled
def minimise(s: QuadraticFields) -> None:
    """Move `theta`, which must be within the bounds, to the minimum. Spoils `model`."""
    M, n = s.model, len(s.f)
    last = n + 1
    inverse = 1 / M[last, last] if s.has_intercept and M[last, last] > 0 else 0.0
    for i in range(n + 3):  # the intercept has no bounds, so it is eliminated
        for j in range(0 if i == last else last):
            M[i, j] -= M[i, last] * M[last, j] * inverse

    n_free = 0
    for j in range(n):
        weight = s.prior[j] + s.theta[j]
        s.held[j] = (
            -1.0 if weight < s.lower[j] + 1e-12 else 1.0 * (weight > s.upper[j] - 1e-12)
        )
        n_free += not s.held[j]
    for j in range(n if s.sums_to_one else 0):  # some weight must be able to give way
        if not n_free and s.lower[j] < s.upper[j]:
            s.held[j], n_free = 0.0, 1

    # Each weight is held or freed a few times at most. The limit only ends a cycle.
    for _ in range(5 * n + 10):
        m = 0
        for j in range(n):
            if not s.held[j]:
                s.free[m], m = j, m + 1
        if s.sums_to_one and not m:
            break
        if m:
            gradient_at(M, s.theta, last, s.gradient)
            _newton_move(s, m)
            if _advance(s, m):
                continue
        gradient_at(M, s.theta, last, s.gradient)
        if not _release(s, m):
            break

    s.theta[last] = M[-1, last] * inverse
    for j in range(last):
        s.theta[last] -= M[last, j] * s.theta[j] * inverse
