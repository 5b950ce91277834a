"""Online aggregation of expert forecasts for scikit-learn."""

from . import datasets, distributed, experts, hubverse, losses, oracles, plot, rules
from ._estimators.classifier import OnlineAggregatorClassifier
from ._estimators.combiner import ForecastCombiner
from ._estimators.grouped import GroupedAggregator
from ._estimators.online import OnlineAggregator
from ._estimators.pipeline import OnlinePipeline
from ._estimators.quantile import QuantileAggregator
from ._estimators.transformer import AggregationTransformer
from ._html.report import report
from ._join.join import join_forecasts
from ._storage import pickles as _pickles
from ._storage.file import load, save
from ._storage.upgrade import objects as _old_objects
from .oracles._compare import compare

__version__ = "0.3.0"

_old_objects.install()
_pickles.install()

__all__ = [
    "AggregationTransformer",
    "ForecastCombiner",
    "GroupedAggregator",
    "OnlineAggregator",
    "OnlineAggregatorClassifier",
    "OnlinePipeline",
    "QuantileAggregator",
    "compare",
    "datasets",
    "distributed",
    "experts",
    "hubverse",
    "join_forecasts",
    "load",
    "losses",
    "oracles",
    "plot",
    "report",
    "rules",
    "save",
]
