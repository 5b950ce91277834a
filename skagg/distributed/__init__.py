"""Combine frames that do not fit in one machine's memory. It needs the `dask` extra."""

from ._combiner import DistributedCombiner

__all__ = ["DistributedCombiner"]
