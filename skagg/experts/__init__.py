"""Experts to put beside ordinary scikit-learn regressors."""

from ._grid import grid
from ._kalman import KalmanRegressor
from ._pools import default_classifiers, default_regressors
from ._wrappers import ColumnExpert, SleepingExpert

__all__ = [
    "ColumnExpert",
    "KalmanRegressor",
    "SleepingExpert",
    "default_classifiers",
    "default_regressors",
    "grid",
]
