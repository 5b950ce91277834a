"""A combiner's rows, as columns of arrays."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from ..._input.types import Bools, Floats, Ints

#: The number of a round that has not come.
NEVER = 2**60


def padded(table: np.ndarray, width: int, fill: float) -> np.ndarray:
    """Extend the last axis to this width, or cut it."""
    if table.shape[-1] >= width:
        return np.ascontiguousarray(table[..., :width])
    more = np.full((*table.shape[:-1], width - table.shape[-1]), fill)
    return np.concatenate([table, more], axis=-1)


@dataclass(frozen=True, kw_only=True)
class Forecasts:
    """Forecasts by series, time and cutoff. None stands for a column not in use."""

    series: Ints
    time: Ints
    cutoff: Ints
    F: Floats  # with a column for each model that has been seen
    y: Floats
    forecast: Floats  # the combination, as it was really issued
    size: Floats | None = None  # the user's `scale` column
    #: The models' quantiles, by row, level and model. It has no room for models until
    #: one of them brings a quantile.
    Q: Floats | None = None
    ends: Floats | None = None  # the combination's quantiles, as really issued
    context: Floats | None = None

    @property
    def n_rows(self) -> int:
        return len(self.time)

    @property
    def identity(self) -> tuple[Ints, Ints, Ints]:
        """The columns that tell one forecast from another."""
        return self.series, self.time, self.cutoff

    def columns(self) -> dict[str, np.ndarray]:
        return {name: a for name, a in vars(self).items() if a is not None}

    def shared_columns(self) -> dict[str, np.ndarray]:
        """Return the columns that pending and kept forecasts both have."""
        return {each.name: getattr(self, each.name) for each in fields(Forecasts)}

    def take(self, index: slice | np.ndarray) -> Self:
        if isinstance(index, slice):
            return type(self)(**{k: a[index] for k, a in self.columns().items()})
        at = np.flatnonzero(index) if index.dtype == bool else index
        return type(self)(**{k: a.take(at, 0) for k, a in self.columns().items()})

    def then(self, other: Self) -> Self:
        """Return these rows, followed by the others."""
        if not self.n_rows or not other.n_rows:
            return other if other.n_rows else self
        if self.has_quantiles != other.has_quantiles:
            return self.with_quantiles().then(other.with_quantiles())
        pairs = self.columns().items()
        return type(self)(**{k: np.concatenate([a, vars(other)[k]]) for k, a in pairs})

    @property
    def has_quantiles(self) -> bool:
        return self.Q is not None and self.Q.shape[-1] > 0

    def with_quantiles(self) -> Self:
        """Make room for the models' quantiles, if intervals are wanted."""
        Q = None if self.Q is None else padded(self.Q, self.F.shape[1], np.nan)
        return replace(self, Q=Q)

    def with_width(self, n_models: int) -> Self:
        """Fit the columns to so many models. Any new ones slept on these rows."""
        new = replace(self, F=padded(self.F, n_models, np.nan))
        return new.with_quantiles() if self.has_quantiles else new


@dataclass(frozen=True, kw_only=True)
class Pending(Forecasts):
    """Forecasts that are not yet learnt for good, with what decides when they are."""

    round: Ints  # in which the forecast was issued
    horizon: Ints
    due: Ints  # the cutoff from which the outcome may be used, if a calendar says so
    due_round: Ints  # the first round in which it may be used, or NEVER
    known_round: Ints  # the first round that may use the outcome, given when it came

    @property
    def arrival(self) -> Ints:
        """The round before whose forecasts each row's outcome is learnt."""
        first = np.maximum(np.maximum(self.due_round, self.known_round), self.round + 1)
        return np.where(np.isnan(self.y), NEVER, first)


@dataclass(frozen=True, kw_only=True)
class Kept(Forecasts):
    """Forecasts that are kept for the reports."""

    horizon: Ints  # as then known
    weights: Floats
    set_aside: Bools  # by model
    outcome_aside: Bools
    #: The latest cutoff when the outcome first came, so that a replay waits for it.
    came_after: Ints

    def known_after(self, cutoff: int) -> Self:
        """Note that every outcome so far is known to any later cutoff than this."""
        return replace(self, came_after=np.minimum(self.came_after, cutoff))

    def with_width(self, n_models: int) -> Self:
        return replace(
            super().with_width(n_models),
            weights=padded(self.weights, n_models, 0.0),
            set_aside=padded(self.set_aside, n_models, False),
        )
