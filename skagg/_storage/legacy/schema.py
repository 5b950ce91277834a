"""The stored names that only old files have."""

from ..schema import entry
from .median import LateMedian, LateMedianKernel
from .pooled import Pooled, PooledKernel, UnscaledPanel
from .range_guard import RangeGuard, RangeGuardKernel

ENTRIES = {
    "UnscaledPanel": entry(UnscaledPanel, "own shared"),
    "_Guarded": entry(RangeGuard, "rule after_refit after_unordered"),
    "_Median": entry(LateMedian),
    "_Pooled": entry(Pooled, "rule top biases"),
    "late_median": entry(LateMedianKernel),
    "pooled": entry(PooledKernel, "bias span seen sums pending sizes"),
    "range_guard": entry(
        RangeGuardKernel, "span n_rows next_span next_n_rows wild aged"
    ),
}
