"""The best fixed weights for scored rows, through SciPy."""

import numpy as np
from scipy.optimize import OptimizeResult, linprog, minimize, nnls

from ._problem import Problem

_DIRECT = 2000  # up to so many rows go to the solver as they are


def solved(result: OptimizeResult) -> OptimizeResult:
    if not result.success:
        raise RuntimeError(f"The oracle's linear programme failed: {result.message}")
    return result


def _direct(errors: np.ndarray, slopes: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The dual has a constraint per expert, not per row; its multipliers are u."""
    goal, rows = np.append(np.zeros(len(errors)), -1), np.c_[-errors.T, cost]
    bounds = np.vstack([slopes, [-np.inf, np.inf]])
    dual = linprog(goal, rows, np.zeros(len(cost)), bounds=bounds)
    return -solved(dual).ineqlin.marginals


def least_linear_loss(
    errors: np.ndarray, slopes: np.ndarray, cost: np.ndarray
) -> np.ndarray:
    """The u ≥ 0 with `cost` @ u = 1 for which `errors` @ u has the least loss.

    After Portnoy and Koenker (1997): a sample shows on which side of the outcome most
    rows will fall, and the loss of those is linear, so they merge into two. Any that
    prove to be on the other side are put back, which makes the result exact.
    """
    n, n_experts = errors.shape
    count = int(2 * np.sqrt(n * n_experts) * (n / _DIRECT) ** (1 / 6))
    if n <= max(_DIRECT, 3 * count):
        return _direct(errors, slopes, cost)
    sample = np.random.default_rng(0).choice(n, n // 4, replace=False)
    u = least_linear_loss(errors[sample], slopes[sample], cost)
    residual = errors @ u
    reach = np.linalg.norm(errors - residual[:, None] * cost, axis=1)
    exact = np.zeros(n, bool)
    exact[np.argpartition(abs(residual) / (reach + 1e-300), count)[:count]] = True
    above = residual > 0
    while True:
        slope = np.where(above, slopes[:, 1], slopes[:, 0]) * ~exact
        merged = np.array([(slope * side) @ errors for side in (above, ~above)])
        # Each merged row costs its value where positive, as its rows would at least.
        table = np.vstack([errors[exact], merged])
        u = _direct(table, np.vstack([slopes[exact], [[0, 1], [0, 1]]]), cost)
        wrong = ~exact & (np.where(above, 1, -1) * (errors @ u) < -1e-12)
        if not wrong.any():
            return u
        exact |= wrong


def _slopes(p: Problem) -> np.ndarray | None:
    """Each row's two slopes, if the loss is linear on either side of the outcome."""
    if not p.loss._is_linear:
        return None
    sides = [p.loss._slope(p.y, p.y + step) for step in (-np.inf, np.inf)]
    slopes = p.weight[:, None] * np.column_stack(sides)
    return slopes / np.ptp(slopes, axis=1).mean()


def best_single(p: Problem) -> np.ndarray:
    mass = p.weight @ p.awake
    total = (np.where(p.awake > 0, p.expert_losses(), 0) * p.awake).sum(axis=0)
    mean = np.divide(total, mass, out=np.full(len(mass), np.inf), where=mass > 0)
    return 1.0 * (np.arange(len(mass)) == mean.argmin())


def convex_weights(p: Problem) -> np.ndarray:
    """Minimise Σ q(E) ℓ(q restricted to E) / Σ q(E), E being a row's awake set.

    The ratio ignores q's scale, so fix its denominator: in v_j = q_j Σ a_j, the
    problem is convex on the simplex even with sleepers.
    """
    mass = p.weight @ p.awake / p.weight.sum()
    used = mass > 0
    share, F = p.awake[:, used] / mass[used], p.F[:, used]
    errors, n = share * (F - p.y[:, None]), int(used.sum())
    # One wild forecast must not make the other experts look like rounding errors. So
    # each is counted in its own errors: u = v × size, and `cost` @ u = 1.
    size = np.sqrt((errors**2).mean(axis=0))
    least = size.min() or size[size > 0].min(initial=1.0)
    cost = least / np.maximum(size, least)
    errors *= cost / least
    if (slopes := _slopes(p)) is not None:
        u = least_linear_loss(errors, slopes, cost)
    elif p.loss._is_squared and np.ptp(share, axis=1).max() == 0:
        scale = np.sqrt(p.weight / share[:, 0] / p.weight.sum())[:, None]
        system = np.vstack([np.linalg.qr(errors * scale, mode="r"), cost])
        u = nnls(system, np.eye(len(system))[-1], maxiter=100 * n)[0]
    else:
        u = _smooth_on_simplex(p, share * cost, F, cost, best_single(p)[used])
    q = np.zeros(len(mass))
    q[used] = np.maximum(u, 0) * cost / mass[used]
    return q / q.sum()


def _smooth_on_simplex(
    p: Problem, share: np.ndarray, F: np.ndarray, cost: np.ndarray, corner: np.ndarray
) -> np.ndarray:
    weighted, weight = share * F, p.weight / p.weight.sum()

    def objective(v: np.ndarray, scale: float = 1.0) -> tuple[float, np.ndarray]:
        v = np.maximum(v, 1e-14)
        mass = share @ v
        forecast = weighted @ v / mass
        loss, slope = p.loss(p.y, forecast), p.loss._slope(p.y, forecast)
        gradient = (weight * loss) @ share + (weight * slope) @ (
            share * (F - forecast[:, None])
        )
        return weight @ (mass * loss) / scale, gradient / scale

    best, corner = np.ones(len(cost)) / cost.sum(), corner / cost
    total = {"type": "eq", "fun": lambda v: cost @ v - 1, "jac": lambda v: cost}
    converged = False
    for _ in range(3):  # a restart renews the scale and the curvature estimate
        found = minimize(
            objective,
            best,
            (abs(objective(best)[0]) or 1.0,),
            "SLSQP",
            jac=True,
            bounds=[(0, None)] * len(best),
            constraints=total,
            options={"ftol": 1e-14, "maxiter": 500},
        )
        options = best, found.x / (cost @ found.x), corner
        best = min(options, key=lambda v: objective(v)[0])
        converged |= bool(found.success)
    value, gradient = objective(best)
    if not converged and (value - gradient / cost)[cost > 1e-6].max() > 1e-3 * abs(
        value
    ):
        raise RuntimeError(f"The oracle's solver failed: {found.message}")
    return np.where(best > 1e-12, best, 0)


def linear_weights(p: Problem) -> np.ndarray:
    weights, F = _linear_weights(p), p.filled()
    single = (p.weight @ p.loss(p.y[:, None], F)).min()
    slack = 1e-3 * abs(single) + abs(p.weight @ p.loss(p.y, p.y * (1 + 1e-9)))
    if not p.weight @ p.loss(p.y, F @ weights) <= single + slack:
        raise RuntimeError(
            "The best linear weights are beyond the precision of floats, as forecasts "
            f"reach {abs(F).max():g}. Put NaN in place of wild ones."
        )
    return weights


def _linear_weights(p: Problem) -> np.ndarray:
    # An orthonormal basis keeps the solvers accurate on collinear experts.
    root, F = np.sqrt(p.weight / p.weight.sum()), p.filled()
    # Only a wild column is shrunk, so that ties still go to the smallest weights.
    largest = abs(F).max(axis=0)
    usual = max(np.median(abs(F)), abs(p.y).max()) or 1.0
    shrink = np.where(largest > 1e3 * usual, usual / np.maximum(largest, usual), 1)
    left, values, right = np.linalg.svd(F * shrink * root[:, None], full_matrices=False)
    rank = values > 1e-13 * values[0]
    basis = left[:, rank] / root[:, None]
    back = shrink[:, None] * right[rank].T / values[rank]
    x = left[:, rank].T @ (root * p.y)
    fit = basis @ x
    size = np.sqrt(root**2 @ (p.y - fit) ** 2)
    if p.loss._is_squared or size <= 1e-13 * abs(p.y).max() or not rank.any():
        return back @ x
    if (slopes := _slopes(p)) is not None:
        dual = linprog(
            (p.y - fit) / size, A_eq=basis.T, b_eq=np.zeros(len(x)), bounds=slopes
        )
        return back @ (x + size * solved(dual).eqlin.marginals)
    scale = abs(root**2 @ p.loss(p.y, fit)) or 1.0

    def objective(move: np.ndarray) -> tuple[float, np.ndarray]:
        forecast = fit + size * basis @ move
        slope = root**2 * p.loss._slope(p.y, forecast)
        return root**2 @ p.loss(p.y, forecast) / scale, size * slope @ basis / scale

    # The best convex mix is a second start, for losses with local minima.
    starts = np.zeros(len(x)), (root**2 * (F @ convex_weights(p) - fit)) @ basis / size
    runs = [
        minimize(objective, s, jac=True, method="BFGS", tol=1e-10).x for s in starts
    ]
    return back @ (x + size * min(*runs, *starts, key=lambda move: objective(move)[0]))
