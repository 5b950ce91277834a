"""The setups of stages whose rows are no longer in the outcome's own units."""

from dataclasses import replace

import numpy as np

from .._engine.node import Setup
from ..losses import _resolve


def unbounded(setup: Setup) -> Setup:
    return replace(setup, y_range=(-np.inf, np.inf))


def centred(setup: Setup) -> Setup:
    """For rows from which a forecast has been taken away."""
    loss = setup.loss if setup.loss._has_no_origin else _resolve("squared_error")
    return replace(unbounded(setup), loss=loss)
