"""A combiner's rows, with the scale that makes series of any size comparable."""

from typing import NamedTuple

from .._input.types import Floats
from ..rules._parts.scale import Measured


class Scaled(NamedTuple):
    """The rows as the guard has left them. Each entry is by row."""

    known: Measured
    scale: Floats  # the size that the row's error is expected to have
    inverse: Floats  # 1 / scale, or 0 where there is no scale
    F: Floats
    trust: Floats  # in each expert, from 0 for one that was set aside to 1
    y: Floats  # less any lasting shift; NaN if it was set aside
    weight: Floats  # of the row, in what the parts learn
