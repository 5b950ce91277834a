"""The stored names that only old files have."""

from ..entry import OUTCOMES, entry
from .in_lanes import LaneSkill, LaneSkillKernel, LaneTracking, LaneTrackingKernel
from .median import LateMedian, LateMedianKernel
from .one_calendar import OneCalendar
from .pooled import Pooled, PooledKernel, UnscaledPanel
from .range_guard import RangeGuard, RangeGuardKernel
from .reach_guard import ReachGuard, ReachGuardKernel

ENTRIES = {
    "Calendar": entry(OneCalendar, "clock ticks days months has_weekends spans_weeks"),
    "UnscaledPanel": entry(UnscaledPanel, "parts"),
    "_Guard": entry(ReachGuard, "rule doubtful far record remote caution patience"),
    "guard": entry(
        ReachGuardKernel,
        OUTCOMES,
        habit="distance",
        leash="reach",
        next_leash="next_reach",
    ),
    "_Guarded": entry(RangeGuard, "rule after_refit after_unordered"),
    "_LaneSkill": entry(LaneSkill, "power discount doubt growing delay_power"),
    "_LaneTracking": entry(LaneTracking, "eta alpha delay_power"),
    "_Median": entry(LateMedian),
    "_Pooled": entry(Pooled, "rule top biases"),
    "lane_skill": entry(
        LaneSkillKernel,
        "rate exponent own of_mean total rounds recent new_own new_of_mean new_total",
    ),
    "lane_tracking": entry(LaneTrackingKernel, "rate instant w recent squares t"),
    "late_median": entry(LateMedianKernel),
    "pooled": entry(PooledKernel, "bias span seen sums pending sizes"),
    "range_guard": entry(
        RangeGuardKernel, "span n_rows next_span next_n_rows wild aged"
    ),
}
