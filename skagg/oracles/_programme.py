"""The best convex weights under a loss that is linear on each side of the outcome."""

import numpy as np
from scipy.optimize import OptimizeResult, linprog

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
