"""A combiner's rows, as columns of arrays."""

from typing import Any, NamedTuple

import numpy as np

from ..rules._stages.horizons import slots_of

#: A turn that has not come.
NEVER = 2**60


class Forecasts(NamedTuple):
    """A *turn* is one cutoff's place among all those issued. None means not in use."""

    series: np.ndarray
    time: np.ndarray
    cutoff: np.ndarray
    F: np.ndarray  # a column for each model that has been seen
    y: Any
    forecast: np.ndarray  # as really issued
    size: Any = None  # the user's scale
    # Until the outcome has been learnt.
    turn: Any = None
    horizon: Any = None
    due: Any = None  # the cutoff from which the outcome may be used
    due_turn: Any = None
    known_turn: Any = None  # the first turn that may use it, given when it was passed
    # For the record only.
    weights: Any = None
    # With intervals.
    Q: Any = None  # the models' quantiles, by row, level and model
    bands: Any = None  # the combination's, as really issued
    context: Any = None

    @property
    def n_rows(self) -> int:
        return len(self.time)

    @property
    def slot(self) -> np.ndarray:
        return slots_of(self.horizon)

    @property
    def arrival(self) -> np.ndarray:
        """The turn at which each row's outcome is learnt."""
        turn = np.maximum(np.maximum(self.due_turn, self.known_turn), self.turn + 1)
        return np.where(np.isnan(self.y), NEVER, turn)

    def take(self, index: Any) -> "Forecasts":
        if isinstance(index, slice):
            return Forecasts._make(None if a is None else a[index] for a in self)
        at = np.flatnonzero(index) if index.dtype == bool else index
        return Forecasts._make(None if a is None else a.take(at, 0) for a in self)

    def then(self, other: "Forecasts") -> "Forecasts":
        if not self.n_rows or not other.n_rows:
            return other if other.n_rows else self
        return Forecasts._make(
            None if a is None else np.concatenate([a, b]) for a, b in zip(self, other)
        )

    def widened(self, n_models: int) -> "Forecasts":
        """With columns for models that have been seen since."""
        weights = None if self.weights is None else padded(self.weights, n_models, 0.0)
        Q = None if self.Q is None else padded(self.Q, n_models, np.nan)
        return self._replace(F=padded(self.F, n_models, np.nan), weights=weights, Q=Q)


def padded(table: np.ndarray, width: int, fill: float) -> np.ndarray:
    if table.shape[-1] == width:
        return table
    more = np.full((*table.shape[:-1], width - table.shape[-1]), fill)
    return np.concatenate([table, more], axis=-1)
