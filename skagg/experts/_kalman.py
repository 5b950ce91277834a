"""A linear regression whose coefficients drift, tracked by a Kalman filter."""

from __future__ import annotations

from copy import copy
from typing import Self

import numpy as np
from numba import types
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._engine.jit import array, routine
from .._engine.kalman import (
    VARIANCE_DISCOUNT,
    condition,
    dot,
    expectation_maximisation,
    spread,
)
from .._input.caller import lock_of
from .._input.numbers import numbers, outcomes, row_weights
from .._input.params import check, check_count, check_flag, check_positive
from .._input.types import Floats, Indexable, Table, Tuned
from .._public import public

_VECTOR, _MATRIX = array(1, written=True), array(2, written=True)


@routine(array(2), array(1), array(1), array(2), array(2), _VECTOR, _MATRIX, _VECTOR)
def _filter(
    X: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    q: np.ndarray,
    K: np.ndarray,
    theta: np.ndarray,
    P: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Update θ, P and `noise` (the discounted sum and count of v²/F) in place."""
    d = len(theta)
    Px, KP = np.empty(d), np.empty((d, d))
    for t in range(len(y)):
        if weight[t] > 0 and not np.isnan(y[t]):
            F, v = 1 / weight[t] + spread(P, X[t], Px), y[t] - dot(X[t], theta)
            condition(theta, P, Px, F, v)
            noise[0] = VARIANCE_DISCOUNT * noise[0] + v * v / F
            noise[1] = VARIANCE_DISCOUNT * noise[1] + 1
        for i in range(len(K)):
            Px[i] = dot(K[i], theta)
            for j in range(d):
                KP[i, j] = dot(K[i], P[j])
        for i in range(d):
            theta[i] = Px[i] if len(K) else theta[i]
            for j in range(i + 1):
                P[j, i] = P[i, j] = (dot(KP[i], K[j]) if len(K) else P[i, j]) + q[i, j]


@routine(
    array(2), array(1), _VECTOR, *[types.float64] * 2, types.int64, *[types.boolean] * 2
)
def _em(
    X: np.ndarray,
    y: np.ndarray,
    q: np.ndarray,
    variance: float,
    prior: float,
    n: int,
    of_q: bool,
    of_variance: bool,
) -> float:
    d = len(q)
    theta = np.empty(d)
    P = np.empty((d, d))
    trace = np.empty((len(y), d + 2))
    work = np.empty((d + 3, d))
    return expectation_maximisation(
        X, y, q, variance, prior, n, of_q, of_variance, theta, P, trace, work
    )


@public("skagg.experts")
class KalmanRegressor(RegressorMixin, BaseEstimator):
    """State-space regression: y = xᵀθ + noise, and θ ← Kθ + noise after each row.

    Rows must come in time order. NaN in y is a gap: time passes, and nothing is seen.
    The intercept is the last entry of θ.

    Parameters
    ----------
    state_noise : "auto", float, or array, default="auto"
        q: the covariance of θ's steps divided by the noise's variance, as a number, a
        diagonal or a matrix. The filter then starts from θ = 0 and P = I on X as it
        is, so 0 gives ridge regression with penalty 1. "auto" standardises X and y,
        and estimates a diagonal q by EM on the burn-in.
    noise_variance : "auto" or float, default="auto"
        σ². "auto" follows the recent squared innovations, discounted by 0.98.
    transition : array of shape (n_states, n_states), optional
        K; the identity by default. EM assumes the identity, so another K needs a
        given `state_noise`.
    fit_intercept : bool, default=True
        Add a constant column to X.
    burn_in : int, optional
        Rows on which EM runs. By default, all the rows of `fit`, or the first 200
        of `partial_fit`. Until they are in, a nearly static filter forecasts.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients for the next row.
    intercept_ : float
        The intercept for the next row.
    state_noise_ : ndarray of shape (n_states, n_states)
        q, on the standardised design if it was estimated.
    noise_variance_ : float
        σ².

    See Also
    --------
    skagg.rules.KalmanCorrected : Filters the errors of ready-made forecasts.

    References
    ----------
    E. Adjakossa, Y. Goude and O. Wintenberger, "Kalman recursions aggregated online".

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(400, 1))
    >>> y = np.where(np.arange(400) < 200, 1.0, 3.0) * X[:, 0]
    >>> KalmanRegressor(state_noise=0.01).fit(X, y).coef_.round(2)
    array([3.])
    """

    def __init__(
        self,
        state_noise: Tuned | ArrayLike = "auto",
        noise_variance: Tuned = "auto",
        transition: ArrayLike | None = None,
        fit_intercept: bool = True,
        burn_in: int | None = None,
    ) -> None:
        self.state_noise = state_noise
        self.noise_variance = noise_variance
        self.transition = transition
        self.fit_intercept = fit_intercept
        self.burn_in = burn_in

    def fit(
        self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Forget everything, then filter the rows in order."""
        with lock_of(self):
            return self._learn(X, y, sample_weight, reset=True, whole=True)

    def partial_fit(
        self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Filter further rows."""
        with lock_of(self):
            first = not hasattr(self, "coef_")
            return self._learn(X, y, sample_weight, reset=first, whole=False)

    def predict(
        self, X: Table, return_std: bool = False
    ) -> Floats | tuple[Floats, Floats]:
        """Forecast each row as if it were the next one.

        With `return_std`, also return the predictive standard deviations, noise
        included.
        """
        check_is_fitted(self)
        design = self._design(validate_data(self, X, reset=False, dtype=np.float64))
        forecast = design @ self._theta + self._y_centre
        if not return_std:
            return forecast
        F = 1 + np.maximum(((design @ self._P) * design).sum(axis=1), 0)
        return forecast, np.sqrt(self.noise_variance_ * F)

    def _design(self, X: np.ndarray) -> np.ndarray:
        columns = [
            (X - self._centre) / self._spread,
            np.ones((len(X), int(self.fit_intercept))),
        ]
        return np.ascontiguousarray(np.hstack(columns))

    def _learn(
        self, X: Indexable, y: Indexable, weight: Indexable, reset: bool, whole: bool
    ) -> Self:
        new = copy(self)  # arrays are replaced, never changed, so a failure is harmless
        X = validate_data(new, X, reset=reset, dtype=np.float64)
        y, weight = outcomes(y, len(X)), row_weights(weight, len(X))
        weight = np.ones(len(X)) if weight is None else weight
        if whole and not (weight[~np.isnan(y)] > 0).any():
            raise ValueError(
                "fit needs an outcome, but all y are NaN or have zero weight."
            )
        if reset:
            new._start(X.shape[1], self.burn_in or (len(X) if whole else 200))
        table = np.column_stack([X, y, weight])
        if new._n_waiting:
            table = np.vstack([new._burnt, table])
            new._burnt = table[: new._n_waiting]
            new._calibrate(em=len(table) >= new._n_waiting)
        new._advance(table)
        self.__dict__ = new.__dict__
        return self

    def _start(self, n_features: int, burn_in: int) -> None:
        check_flag("fit_intercept", self.fit_intercept)
        check_positive("noise_variance", self.noise_variance, "auto")
        check_count("burn_in", self.burn_in, 2, None)
        d, auto = n_features + self.fit_intercept, isinstance(self.state_noise, str)
        self._K = np.empty((0, 0))
        if self.transition is not None:
            K = numbers(self.transition, "transition")
            square = K.shape == (d, d) and bool(np.isfinite(K).all())
            check("transition", self.transition, square, f"a finite {d} by {d} matrix")
            if not np.array_equal(K, np.eye(d)):
                self._K = np.array(K, order="C")
        if auto:
            check(
                "state_noise", self.state_noise, False, "a number, an array", ["auto"]
            )
            if len(self._K):
                raise ValueError(
                    "state_noise='auto' uses EM, which needs the identity as "
                    "transition. Give state_noise a value."
                )
        else:
            q = numbers(self.state_noise, "state_noise")
            q = np.diag(np.broadcast_to(q, d)) if q.shape in ((), (d,)) else q
            valid = q.shape == (d, d) and np.isfinite(q).all() and np.allclose(q, q.T)
            valid = valid and np.linalg.eigvalsh(q)[0] >= -1e-12 * abs(q).max()
            wanted = f"not negative: a number, {d} numbers or a {d} by {d} covariance"
            check("state_noise", self.state_noise, valid, wanted)
            self.state_noise_ = np.array(q, order="C")
        self._centre = np.zeros(n_features)
        self._spread = np.ones(n_features)
        self._y_centre = 0.0
        self._theta, self._P, self._noise = np.zeros(d), np.eye(d), np.zeros(2)
        self._n_waiting, self._burnt = burn_in * auto, np.empty((0, n_features + 2))

    def _calibrate(self, em: bool) -> None:
        """Standardise on the burn-in so far, choose q, and go back to the start."""
        X = self._burnt[:, :-2]
        y = np.where(self._burnt[:, -1] > 0, self._burnt[:, -2], np.nan)
        seen, d = y[~np.isnan(y)], X.shape[1] + int(self.fit_intercept)
        if self.fit_intercept:
            self._centre = X.mean(axis=0)
            self._y_centre = float(seen.mean()) if len(seen) else 0.0
        size = np.sqrt(((X - self._centre) ** 2).mean(axis=0))
        self._spread = np.where(size > 1e-12 * abs(self._centre), size, 1.0)
        q, start = np.full(d, 1e-4), 1.0
        if em and len(seen) > d:
            design, target = self._design(X), y - self._y_centre
            known = ~np.isnan(y)
            static = np.linalg.lstsq(design[known], target[known], rcond=None)[0]
            fit = design[known] @ static
            total = np.mean(target[known] ** 2)
            variance = max(np.mean((target[known] - fit) ** 2), 1e-6 * total)
            online = isinstance(self.noise_variance, str)
            if total > 0:
                variance = variance if online else float(self.noise_variance)
                q, prior = np.full(d, 1e-3), 100 * total
                start = prior / _em()(
                    design, target, q, variance, prior, 50, True, online
                )
                start = min(start, 1e8)  # beyond this, P's update loses its digits
        self.state_noise_ = np.diag(q)
        self._theta, self._P, self._noise = np.zeros(d), start * np.eye(d), np.zeros(2)
        if em:
            self._n_waiting, self._burnt = 0, self._burnt[:0].copy()

    def _advance(self, table: np.ndarray) -> None:
        state = self._theta, self._P, self._noise
        self._theta, self._P, self._noise = theta, _, noise = [
            np.array(a) for a in state
        ]
        rows = (
            self._design(table[:, :-2]),
            table[:, -2] - self._y_centre,
            table[:, -1].copy(),
        )
        d = rows[0].shape[1]
        square = {self._K.shape} - {(0, 0)}
        square |= {self._P.shape, self.state_noise_.shape}  # only K may be empty
        if square != {(d, d)} or (theta.shape, noise.shape) != ((d,), (2,)):
            raise ValueError("The filter's shape changed since it began. Call fit.")
        _filter()(*rows, self.state_noise_, self._K, theta, self._P, noise)
        self.coef_ = theta[: len(self._spread)] / self._spread
        constant = theta[-1] + self._y_centre - self.coef_ @ self._centre
        self.intercept_ = float(constant) if self.fit_intercept else 0.0
        given = not isinstance(self.noise_variance, str)
        self.noise_variance_ = float(
            self.noise_variance if given else noise[0] / max(noise[1], 1)
        )
