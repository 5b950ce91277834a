"""Keep any one row from steering what many series share."""

from typing import Any

import numpy as np


def bounded_weight(error: np.ndarray, large: float, loss: Any) -> np.ndarray:
    """A row weight by which an error beyond `large` costs as much as one of that size.

    A linear loss is robust already, and a quantile must see its tail, so there the
    limit is ten times as far.
    """
    limit, degree = (10 * large, 1) if loss._is_linear else (large, 2)
    return np.nan_to_num(limit / np.maximum(abs(error), limit)) ** degree
