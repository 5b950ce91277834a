"""The stored names, and the code that each stands for. Stored names never change.

- To rename a field in the code, map its stored name here: ``old="new"``.
- To add one, list it under `later`, and give it a default or `start` with which an
  old model behaves as it did. Old files then take that value.
- Public classes and their arguments are stored under their public names.
"""

from .._engine.driver import Root
from .._engine.node import Setup
from .._input.context import Context
from .._input.rows import Rows
from .._input.times import Clock
from .._models.base import Model
from .._models.by_class import ByClass
from .._models.by_level import ByLevel
from .._models.combination import Combination, Design
from .._models.pooled import Limits, Pooled
from .._public import by_class
from .._schedule.arrivals.forecasts import Kept, Pending
from .._schedule.arrivals.playback import Checkpoint
from .._schedule.arrivals.state import ArrivalsState, EarlyOutcomes, Progress
from .._schedule.arrivals.steps import Steps
from .._schedule.rounds.history import Block, History
from .._schedule.rounds.revisions import OpenRounds, Revisions
from .._schedule.rounds.state import RoundsState
from .._schedule.rounds.stream import Stream
from ..experts._expert import Expert, Schedule, Version
from ..experts._regressors import Regressors
from ..rules._blend import BlendKernel
from ..rules._boa import BOAKernel
from ..rules._context.contextual import Centre, CentreKernel, ContextKernel, Contextual
from ..rules._default.candidates import Candidates, Share
from ..rules._default.capped import Capped, CappedKernel
from ..rules._default.correction import (
    Correction,
    CorrectionKernel,
    SingleCorrectionKernel,
)
from ..rules._default.credit import Credit, CreditKernel
from ..rules._default.fallback import SkillMedian, SkillMedianKernel
from ..rules._default.guard import Guard, GuardKernel
from ..rules._default.regression import Regression, RegressionKernel
from ..rules._default.skill import Skill, SkillKernel
from ..rules._default.tracking import Tracking, TrackingKernel
from ..rules._ewa import EWAKernel
from ..rules._fixed_share import FixedShareKernel
from ..rules._ftrl import FTRLKernel
from ..rules._kalman_corrected import KalmanCandidate
from ..rules._kao import KAOKernel
from ..rules._lasso import LassoKernel
from ..rules._median import MedianKernel
from ..rules._mlewa import MLEWAKernel
from ..rules._mlpoly import MLPolyKernel
from ..rules._mlprod import MLProdKernel
from ..rules._ogd import FreeOGDKernel, SimplexOGDKernel
from ..rules._parts.by_horizon import ByHorizon, ByHorizonKernel
from ..rules._parts.calibrated import Calibrated, CalibratedKernel
from ..rules._parts.conformal import Conformal, ConformalKernel
from ..rules._parts.errors import Errors, ErrorsKernel
from ..rules._parts.levels import Levels, LevelsKernel
from ..rules._parts.scale import Scale, ScaleKernel
from ..rules._parts.series import Series, SeriesKernel
from ..rules._parts.stretch import Stretch, StretchKernel
from ..rules._ridge import RidgeKernel
from ..rules._search import Search, SearchKernel
from ..rules._shared.filters import KalmanEMKernel, KalmanKernel
from ..rules._shared.grid import GridKernel
from ..rules._simplex import SimplexKernel
from ..rules._sparse import SparseKernel
from ..rules._specialist import SpecialistKernel
from ..rules._stack import Stacking, StackKernel
from ..rules._uniform import UniformKernel
from .entry import OUTCOMES, Entry, entry

_FORECASTS = "series time cutoff F y forecast size Q context"

#: The parts of the learnt state.
RECORDS = {
    "Fitted": entry(
        RoundsState,
        "columns n_features n_joined clock series",
        later="context stamp_clock keys",
        ledger="revisions",
        pool="regressors",
        changed="params",
    ),
    "Ledger": entry(Revisions, "live revisable", base="checkpoint", epochs="open"),
    "Epoch": entry(OpenRounds, "rows until", setting="setup"),
    "Stream": entry(Stream, "model history n_rounds last_time"),
    "Model": entry(Model, "parts"),
    "ByLevel": entry(ByLevel, "parts"),
    "ByClass": entry(ByClass, "parts n_classes shapes least_share"),
    "PooledPanel": entry(Pooled, "parts limits"),
    "Combination": entry(Combination, "parts design"),
    "PoolingLimits": entry(Limits, "error feature largest"),
    "Share": entry(Share, "size delay_power"),
    "History": entry(History, "size delay blocks tail earlier", later="follows_row"),
    "Record": entry(
        Block,
        "names rounds y forecast scale F weights offset report times series awake "
        "weight",
        later="idle places context stamps fold",
        aside="set_aside",
    ),
    "Rows": entry(
        Rows,
        "F y awake weight times series risk X",
        later="stamps params fold horizon size Q",
        hint="given",
    ),
    "Pool": entry(Regressors, "experts schedule n_rounds timed kept"),
    "Expert": entry(Expert, "name versions"),
    "Version": entry(Version, "seen estimator trained pinned", later="columns"),
    "Schedule": entry(
        Schedule,
        "delay revisable refit_every refit_window refit_from with_risk",
        later="classes",
    ),
    "Setting": entry(
        Setup,
        "ids names prior loss delay refit_round unordered changed",
        later="y_range with_slopes checks_risks n_rows_at_once trusted drifts",
    ),
    "Context": entry(Context, "names categorical labels positions"),
    "Clock": entry(Clock, "kind detail unit shown"),
    "Book": entry(
        ArrivalsState,
        "lag revisable clock freq early series steps models retired context progress",
        shares="prior",
        changed="params",
    ),
    "Progress": entry(
        Progress, "cutoffs open n_dropped", sealed="checkpoint", record="history"
    ),
    "Steps": entry(Steps, "ticks days months least seen last_time last_cutoff"),
    "Design": entry(
        Design,
        "mixes in_own_units spread_share large_error large_feature constant max_gaps "
        "quantiles",
        later="aim",
    ),
    "Early": entry(EarlyOutcomes, "labels codes time y"),
    "Forecasts": entry(
        Pending,
        f"{_FORECASTS} horizon due",
        bands="ends",
        turn="round",
        due_turn="due_round",
        known_turn="known_round",
    ),
    "Kept": entry(
        Kept,
        f"{_FORECASTS} weights outcome_aside",
        later="horizon",
        bands="ends",
        aside="set_aside",
    ),
    "Sealed": entry(
        Checkpoint, "learnt", later="steps", waiting="pending", n_turns="n_rounds"
    ),
}

#: The private rules that a fitted model is made of, with their arguments.
RULES = {
    "_Correction": entry(
        Correction,
        "penalty discount weighted with_memory with_shape max_experts delay_power",
        later="gaps_per_row",
    ),
    "_ByHorizon": entry(
        ByHorizon, "penalty least neighbours", later="discount in_rows"
    ),
    "_Calibrated": entry(Calibrated, "rule rate"),
    "_Conformal": entry(Conformal, "quantiles discount neighbours doubt enough"),
    "_Stretch": entry(Stretch, "quantiles rate"),
    "_Capped": entry(Capped, "rule bounds discount"),
    "_Centre": entry(Centre, "convex"),
    "_Contextual": entry(
        Contextual,
        "rule judge categorical spacing discounts penalties power large_error proof "
        "discount penalty max_experts max_crossed crossed_penalty",
    ),
    "_Errors": entry(Errors, "recent usual by_horizon", later="follows_level"),
    "_Scale": entry(Scale, "discount", later="follows_level held"),
    "_Candidates": entry(
        Candidates,
        "rules rule shares first after_refit after_unordered",
        later="without_drift",
    ),
    "_Credit": entry(Credit, "far probation"),
    "_CreditGuard": entry(
        Guard,
        "rule trusted doubtful far leader_ratio record remote caution tail "
        "out_of_scale overshoot patience",
    ),
    "_Regression": entry(Regression, "penalty discount delay_power"),
    "_Series": entry(
        Series, "rule error_discount scale_discount spread_share", later="held"
    ),
    "_KalmanPool": entry(KalmanCandidate, "rule method burn_in"),
    "_Levels": entry(Levels, "families quantiles widths"),
    "_Search": entry(Search, "candidates params"),
    "_Skill": entry(Skill, "power discount doubt growing delay_power"),
    "_SkillMedian": entry(SkillMedian, "power discount doubt growing delay_power"),
    "_Stacking": entry(Stacking, "convex bounds penalties log_odds_penalty"),
    "_Tracking": entry(Tracking, "eta alpha delay_power"),
}

_FORGETTING = "sums latest past cursor"
_GRAM = f"rate coefficients intercept centre instant {_FORGETTING}"
_KALMAN = "theta P q variance regressors live_theta live_P noise tally last x"
_CORRECTION = (
    "coefficients last running worst known gram rounds sizes this_round earlier "
    "next_worst aged z noisiness past"
)
_SKILL = "exponent own of_mean total rounds recent new_own new_of_mean new_total"
_RISKS = "belied stated"
_CREDIT = "balance reach gains next_reach"

#: The kernels, with their learnt fields and those that they keep with a forecast.
KERNELS = {
    "driver": entry(
        Root,
        "learnt_until error_scale n_scaled in_round last_round stepped gap errors "
        "opened oldest newest",
        later="last_outcome n_still woke",
    ),
    "blend": entry(BlendKernel),
    "boa": entry(BOAKernel, f"instant {_FORGETTING}"),
    "by_horizon": entry(
        ByHorizonKernel,
        "coefficients gram moments mass fresh sizes",
        later="n_rows",
        turns="rounds",
    ),
    "calibrated": entry(CalibratedKernel, "shift size n_steps fresh issued"),
    "conformal": entry(ConformalKernel, "values counts fresh"),
    "stretch": entry(StretchKernel, "stretch excess n_rows"),
    "capped": entry(CappedKernel, "deserved sums due room part"),
    "centre": entry(CentreKernel),
    "context": entry(
        ContextKernel,
        "moments labels next_moments next_labels knots parts trust coefficients bias "
        "losses gram errors visit visits z amounts past worst products agreement "
        "chance new_agreement totals latest sizes next_worst plain shifts",
    ),
    "errors": entry(
        ErrorsKernel, "errors by_horizon outcome time", later="level is_signed"
    ),
    "scale": entry(
        ScaleKernel, "error span next_span fresh sums", later="level levels"
    ),
    "correction": entry(
        CorrectionKernel, f"rate {_CORRECTION}", later="unsolved n_steps"
    ),
    "one_correction": entry(SingleCorrectionKernel, f"{_CORRECTION} unsolved n_steps"),
    "ewa": entry(EWAKernel, f"rate instant largest t {_FORGETTING}"),
    "fixed_share": entry(FixedShareKernel, "rate instant v took_part"),
    "free_ogd": entry(FreeOGDKernel, "w t largest g"),
    "ftrl": entry(FTRLKernel, "rate instant regret"),
    "grid": entry(
        GridKernel,
        "low high unit variant scores seen pending sizes span",
        level="power",
    ),
    "credit": entry(CreditKernel, f"{_CREDIT} n_rounds lead errors"),
    "credit_guard": entry(
        GuardKernel,
        f"{OUTCOMES} {_CREDIT} distance leads levels recent worst next_levels "
        "losses fresh next_worst",
    ),
    "kalman": entry(KalmanKernel, _KALMAN, later=_RISKS),
    "kalman_em": entry(
        KalmanEMKernel, f"{_KALMAN} stored_x stored_error n_stored due", later=_RISKS
    ),
    "kao": entry(KAOKernel, "rate sums eta instant squares largest"),
    "lasso": entry(LassoKernel, _GRAM),
    "levels": entry(LevelsKernel, "regret squares instant due forecasts mixed"),
    "median": entry(MedianKernel),
    "mlewa": entry(MLEWAKernel, f"instant {_FORGETTING}"),
    "mlpoly": entry(MLPolyKernel, f"bound instant {_FORGETTING}"),
    "mlprod": entry(MLProdKernel, f"eta start largest instant {_FORGETTING}"),
    "ogd": entry(SimplexOGDKernel, "w t largest instant took_part"),
    "regression": entry(
        RegressionKernel, "rate coefficients gram moments rounds mass sizes aged"
    ),
    "series": entry(
        SeriesKernel,
        "last running span next_span this_round earlier aged",
    ),
    "ridge": entry(RidgeKernel, _GRAM),
    "search": entry(SearchKernel, "leader scores seen"),
    "simplex": entry(SimplexKernel, "rate w regret"),
    "skill": entry(SkillKernel, _SKILL),
    "skill_median": entry(SkillMedianKernel, _SKILL),
    "sparse": entry(SparseKernel),
    "specialist": entry(SpecialistKernel, "rate instant gain took_part"),
    "stack": entry(
        StackKernel,
        "w intercept theta centre totals n_rows least_weight domain sums rows "
        "n_refitted",
    ),
    "tracking": entry(TrackingKernel, "instant w recent squares t"),
    "uniform": entry(UniformKernel),
}

#: The private attributes of fitted public classes.
ATTRIBUTES = entry(
    object,
    "_fitted _K _P _theta _noise _centre _spread _n_waiting _burnt",
    _level="_y_centre",
)


_ENTRIES = RECORDS | RULES | KERNELS
_FOR_OLD_FILES = (
    "Calendar",
    "UnscaledPanel",
    "_Guard",
    "_Guarded",
    "_LaneSkill",
    "_LaneTracking",
    "_Median",
    "_Pooled",
)


def _legacy() -> dict[str, Entry]:
    from .legacy.schema import ENTRIES

    return ENTRIES


def entry_of(name: str) -> Entry | None:
    return (_legacy() if name in _FOR_OLD_FILES else _ENTRIES).get(name)


@by_class
def stored_as(kind: type) -> tuple[str, Entry] | None:
    """Return the stored name and the entry of a private class."""
    old = kind.__module__.startswith(f"{__package__}.legacy")
    found = (_legacy() if old else _ENTRIES).items()
    return next((pair for pair in found if pair[1].kind is kind), None)
