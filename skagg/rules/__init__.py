"""Aggregation rules: parameter objects to pass as an aggregator's `rule`."""

from ._auto import Auto
from ._blend import Blend
from ._boa import BOA
from ._custom import Custom
from ._ewa import EWA
from ._fixed_share import FixedShare
from ._ftrl import FTRL
from ._guarded import Guarded
from ._kalman_corrected import KalmanCorrected
from ._kao import KAO
from ._lasso import OnlineLasso
from ._median import Median
from ._mlewa import MLEWA
from ._mlpoly import MLPoly
from ._mlprod import MLProd
from ._ogd import OGD
from ._ridge import OnlineRidge
from ._search import OnlineGridSearch
from ._simplex import SimplexMixture
from ._sparse import Sparse
from ._specialist import Specialist
from ._stack import Stack
from ._uniform import Uniform

__all__ = [
    "BOA",
    "EWA",
    "FTRL",
    "KAO",
    "MLEWA",
    "OGD",
    "Auto",
    "Blend",
    "Custom",
    "FixedShare",
    "Guarded",
    "KalmanCorrected",
    "MLPoly",
    "MLProd",
    "Median",
    "OnlineGridSearch",
    "OnlineLasso",
    "OnlineRidge",
    "SimplexMixture",
    "Sparse",
    "Specialist",
    "Stack",
    "Uniform",
]
