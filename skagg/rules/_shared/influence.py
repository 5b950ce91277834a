"""Keep any one row from steering what many series share."""

import numpy as np

from ..._engine.loss import Loss


def bounded_weight(error: np.ndarray, large: float, loss: Loss) -> np.ndarray:
    """Return row weights by which an error beyond `large` costs as one of that size.

    A linear loss is robust already, and a quantile must see its tail, so there the
    limit is ten times as far.
    """
    limit, degree = (10 * large, 1) if loss._is_linear else (large, 2)
    return np.nan_to_num(limit / np.maximum(abs(error), limit)) ** degree
