"""Plots of an aggregator's `history_`, in the manner of scikit-learn's displays.

`from_estimator` draws and returns a display, whose `ax_` and `figure_` can be
adjusted and whose `plot(ax)` draws it again. They need the `plot` extra.
"""

from ._contribution import ContributionDisplay
from ._coverage import CoverageDisplay
from ._forecast import ForecastDisplay
from ._importance import ImportanceDisplay
from ._loss import LossDisplay
from ._regret import RegretDisplay
from ._tuning import TuningDisplay
from ._weights import WeightsDisplay

__all__ = [
    "ContributionDisplay",
    "CoverageDisplay",
    "ForecastDisplay",
    "ImportanceDisplay",
    "LossDisplay",
    "RegretDisplay",
    "TuningDisplay",
    "WeightsDisplay",
]
