"""A combiner's parameters: their checks, and what they make of a frame."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from datetime import timedelta
from typing import Literal

import pandas as pd

from .._input.calendar import read_freq, read_lag
from .._input.context import wanted_columns
from .._input.long import (
    Layout,
    interval_levels,
)
from .._input.params import check, check_count, check_number
from .._input.snapshot import Digest
from .._input.tables import shape_of
from .._input.times import Clock
from .._input.types import Column
from .._report.record import Names
from .._schedule.arrivals.history import HistorySize
from .._schedule.arrivals.state import ArrivalsState
from ..rules._shared.base import RuleLike, by_name
from ..rules._shared.bounds import bounds_in
from .base import Estimator
from .settings import LiveSettings, check_live_parameters

#: These parameters shape the state, so they cannot change while it learns.
_SHAPING = "id_col level lag freq scale rule loss prior context y_range revisable"

#: Enough for last period's actuals to be restated, and a wrong cutoff forgotten.
_REVISABLE = 2


class CombinerSettings(Estimator[ArrivalsState]):
    """The base of `ForecastCombiner`, which documents these parameters."""

    id_col: str | Sequence[str] | None
    time_col: str
    cutoff_col: str
    target_col: str
    models: Sequence[str] | None
    level: Sequence[float] | None
    lag: int | str | timedelta
    scale: str | None
    stability: float
    alias: str
    freq: str | int | pd.offsets.BaseOffset | None
    rule: RuleLike
    context: Column | Sequence[Column] | None
    on_error: Literal["raise", "sleep"]
    revisable: int | None
    history: HistorySize
    n_jobs: int | None
    verbose: bool

    @property
    def _settings(self) -> LiveSettings:
        return self

    @property
    def _revisable(self) -> int:
        return _REVISABLE if self.revisable is None else self.revisable

    def _layout(self, state: ArrivalsState | None = None) -> Layout:
        return Layout(
            series=_id_columns(self.id_col),
            time=self.time_col,
            cutoff=self.cutoff_col,
            outcome=self.target_col,
            alias=self.alias,
            models=self.models,
            scale=None if self.scale == "auto" else self.scale,
            context=wanted_columns(self.context),
            levels=interval_levels(self.level),
            sleeps_on_error=self.on_error == "sleep",
            retired=state.retired if state else (),
            known=state.models if state else (),
        )

    def _names(self) -> Names:
        """Return the record's labels. Its series keep the names they came under."""
        was = self._state.params["id_col"]
        series = _id_columns(self.id_col if isinstance(was, Digest) else was)
        return Names(
            series,
            self.time_col,
            self.cutoff_col,
            self.target_col,
            self.alias,
            "issued_",
        )

    def _blank(self, clock: Clock) -> ArrivalsState:
        revisable = int(self._revisable)
        return self._watching(
            ArrivalsState(read_lag(self.lag), revisable, clock, read_freq(self.freq))
        )

    def _resumed(self) -> ArrivalsState | None:
        """Return the state to go on from, or None if this is the first call."""
        state = vars(self).get("_fitted")
        self._check_parameters()
        if state is not None:
            self._refuse_changes(state)
        return state

    def _check_parameters(self) -> None:
        check_live_parameters(self, "auto")
        check_count("revisable", self.revisable, 0, None)
        check_number(
            "stability", self.stability, lambda x: 0 <= x < 1, "from 0 to under 1"
        )
        named = pd.api.types.is_list_like(self.models) and len(self.models or ()) > 0
        check("models", self.models, named, "a list of columns", [None])
        for bounds in bounds_in(self.rule):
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

    def _shaping(self) -> dict[str, object]:
        params = {name: getattr(self, name) for name in _SHAPING.split()}
        return params | {"rule": by_name(self.rule), "revisable": self._revisable}


def _id_columns(id_col: object) -> tuple[Hashable, ...]:
    if isinstance(id_col, list | tuple):
        return tuple(id_col)
    return () if id_col is None else (id_col,)
