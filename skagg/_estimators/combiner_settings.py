"""A combiner's parameters: where each is given, and what they make of a frame."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from datetime import timedelta

import pandas as pd

from .._input.calendar import read_freq, read_lag
from .._input.caller import warn
from .._input.context import wanted_columns
from .._input.long import (
    Layout,
    interval_levels,
)
from .._input.params import check
from .._input.snapshot import Former, changed_names
from .._input.tables import shape_of
from .._input.times import Clock
from .._public import parameter_defaults
from .._report.record import Names
from .._schedule.arrivals.history import HistorySize
from .._schedule.arrivals.state import ArrivalsState
from ..rules._shared.base import by_name
from ..rules._shared.bounds import bounds_in
from .base import Estimator
from .online import OnlineAggregator, settings_in
from .settings import check_live_parameters, check_parameters

#: The settings that the combiner takes itself, or else from its `aggregator`.
_SHAPING = ("rule", "loss", "prior", "context", "y_range", "revisable")
_SHARED = (*_SHAPING, "history", "n_jobs", "verbose")

#: Enough for last period's actuals to be restated, and for a slip to be forgotten.
_REVISABLE = 2


class CombinerSettings(Estimator[ArrivalsState]):
    """The base of `ForecastCombiner`, which documents these parameters."""

    aggregator: OnlineAggregator | None
    id_col: str | Sequence[str] | None
    time_col: str
    cutoff_col: str
    target_col: str
    models: Sequence[str] | None
    level: Sequence[float] | None
    lag: int | str | timedelta
    scale: str | None
    alias: str
    revisable: int | None
    history: HistorySize
    freq: str | int | pd.offsets.BaseOffset | None

    @property
    def _settings(self) -> OnlineAggregator:
        """The combiner's own settings and its aggregator's, as one object."""
        inner = settings_in(self.aggregator)
        own = {name: getattr(self, name) for name in _SHARED if _is_set(self, name)}
        if both := [name for name in own if _is_set(inner, name)]:
            raise ValueError(
                f"{', '.join(both)} is set on both the combiner and its aggregator. "
                "Give it in one place."
            )
        inherited = {
            name: getattr(inner, name) for name in parameter_defaults(OnlineAggregator)
        }
        if self.aggregator is None:
            inherited["revisable"] = _REVISABLE
        return OnlineAggregator(**inherited | own)

    @property
    def _history(self) -> HistorySize:
        return self.history if self.aggregator is None else self._settings.history

    def _default_aggregator(self) -> OnlineAggregator:
        return OnlineAggregator(revisable=_REVISABLE * (self.revisable is None))

    def _full_name(self, name: str) -> str:
        """A setting that may be given in two places is changed where it was given."""
        short = name.removeprefix("aggregator__")
        if (setting := short.partition("__")[0]) not in _SHARED:
            return super()._full_name(name)
        is_own = self.aggregator is None or _is_set(self, setting)
        return short if is_own else f"aggregator__{short}"

    def _layout(self, state: ArrivalsState | None = None) -> Layout:
        settings = self._settings
        return Layout(
            series=_id_columns(self.id_col),
            time=self.time_col,
            cutoff=self.cutoff_col,
            outcome=self.target_col,
            alias=self.alias,
            models=self.models,
            scale=None if self.scale == "auto" else self.scale,
            context=wanted_columns(settings.context),
            levels=interval_levels(self.level),
            sleeps_on_error=settings.on_error == "sleep",
            retired=state.retired if state else (),
            known=state.models if state else (),
        )

    def _names(self) -> Names:
        """Return the record's labels. Its series keep the names they came under."""
        was = self._state.params["id_col"]
        series = _id_columns(self.id_col if isinstance(was, Former) else was)
        return Names(
            series,
            self.time_col,
            self.cutoff_col,
            self.target_col,
            self.alias,
            "issued_",
        )

    def _blank(self, clock: Clock) -> ArrivalsState:
        revisable = int(self._settings.revisable)
        return self._watching(
            ArrivalsState(read_lag(self.lag), revisable, clock, read_freq(self.freq))
        )

    def _resumed(self) -> ArrivalsState | None:
        """Return the state to go on from, or None if this is the first call."""
        state = vars(self).get("_fitted")
        self._check_parameters(starting=state is None)
        if state is not None:
            self._refuse_changes(state)
        return state

    def _check_parameters(self, starting: bool) -> None:
        settings = self._settings
        check_live_parameters(settings)
        check_parameters(settings)
        wanted = "0, since each row's cutoff and `lag` say when its outcome is known"
        check("The aggregator's delay", settings.delay, not settings.delay, wanted)
        wanted, none = (
            "None, since the frame's columns are the experts",
            settings.estimators is None,
        )
        check("The aggregator's estimators", settings.estimators, none, wanted)
        named = pd.api.types.is_list_like(self.models) and len(self.models or ()) > 0
        check("models", self.models, named, "a list of columns", [None])
        for bounds in bounds_in(settings.rule):
            valid = isinstance(bounds, Mapping) or shape_of(bounds) == (2,)
            check("bounds", bounds, valid, "a dict by name, or one pair for all models")
        check("alias", self.alias, isinstance(self.alias, str), "a string")
        check(
            "scale",
            self.scale,
            isinstance(self.scale, Hashable),
            "a column, 'auto' or None",
        )
        read_lag(self.lag)
        read_freq(self.freq)
        self._layout().check()
        if starting and settings.update == "row":
            warn(
                "update='row' is ignored: a combiner takes one step for the outcomes "
                "that arrive at a cutoff, since they have no order among themselves."
            )

    def _shaping(self) -> dict[str, object]:
        settings = self._settings
        params = {
            name: getattr(self, name)
            for name in ("id_col", "level", "lag", "freq", "scale")
        }
        params |= {name: getattr(settings, name) for name in _SHAPING}
        return params | {"rule": by_name(settings.rule)}

    def _changed(self, state: ArrivalsState) -> list[str]:
        # The base's short cut reads the estimator's own values, which may not apply.
        return changed_names(state.params, self._shaping())


def _is_set(estimator: Estimator, name: str) -> bool:
    """Tell whether a parameter differs from its default."""
    value, default = getattr(estimator, name), parameter_defaults(type(estimator))[name]
    return type(value) is not type(default) or value != default


def _id_columns(id_col: object) -> tuple[Hashable, ...]:
    if isinstance(id_col, list | tuple):
        return tuple(id_col)
    return () if id_col is None else (id_col,)
