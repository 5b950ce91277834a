"""Everything that an aggregator has learnt."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._engine.node import Setup
from .._input.context import Context
from .._input.rows import Rows
from .._input.times import Clock, read_times
from ..experts._regressors import Regressors
from .bank import Issued, Job, Recipe
from .by_class import ByClass
from .history import History
from .ledger import Ledger


class Fitted(NamedTuple):
    ledger: Ledger
    regressors: Regressors | None  # None if X's columns are the forecasts
    columns: tuple[Any, ...] | None  # X's labels, if it had any
    n_features: int
    n_joined: int  # experts ever, which gives the next one its id
    clock: Clock | None = None
    series: tuple[Any, ...] = ()  # a panel's labels, in its bank's order; or classes
    params: Any = None  # a snapshot of each parameter that shaped all this
    context: Context = Context()
    stamp_clock: Clock | None = None
    keys: tuple[int, ...] = ()  # where the `by` columns now are; negative from the end

    @property
    def model(self) -> Any:
        """The Bank or Panel that issues the next forecast."""
        return self.ledger.live.model

    @property
    def recipe(self) -> Recipe:
        return self.model.recipe

    @property
    def setup(self) -> Setup:
        return self.model.recipe.setup

    @property
    def history(self) -> History:
        return self.ledger.live.history

    @property
    def n_rounds(self) -> int:
        return self.ledger.live.n_rounds

    @property
    def classes(self) -> tuple[Any, ...]:
        return self.series if type(self.ledger.live.model) is ByClass else ()

    def in_range(self, y: np.ndarray) -> np.ndarray:
        """With NaN for the outcomes that the driver will set aside."""
        low, high = self.setup.y_range
        return y if self.classes else np.where((y < low) | (y > high), np.nan, y)

    def probe(self, series: np.ndarray | None = None) -> Issued:
        """What the next round would issue if all experts were awake."""
        F = np.zeros((1 if series is None else len(series), len(self.setup.ids)))
        unknown = np.full((len(F), len(self.context.names)), np.nan)
        rows = Rows(F, series=series, given=unknown if unknown.size else None)
        return self.model.predict(rows, Job(None))

    def after_folds(self, refit_round: int, unordered: bool) -> "Fitted":
        """Tell the rule that the experts it first learns from are then replaced."""
        setup = replace(self.setup, refit_round=refit_round, unordered=unordered)
        live = self.ledger.live._replace(model=self.model.adopt(setup))
        return self._replace(ledger=self.ledger._replace(live=live))

    def before(self, time: Any) -> "Fitted":
        """Without the open rounds from this time on."""
        (key,), clock = read_times(time, 1, self.clock)
        ledger = self.ledger.before(key, clock)
        regressors = self.regressors and self.regressors.before(key)
        return self._replace(ledger=ledger, regressors=regressors)

    def check_joining(self, label: Any, estimator: Any, names: tuple[str, ...]) -> None:
        regressors = self.regressors
        if str(label) in names:
            raise ValueError(f"There is already an expert named {label!r}.")
        if regressors is None and str(label) in self.context.names:
            raise ValueError(f"{label!r} is already the name of a context column.")
        if (regressors is None) != (estimator is None):
            kind = (
                "regressors, so it needs an"
                if regressors
                else "columns, so it takes no"
            )
            raise ValueError(f"Cannot add {label!r}: the experts are {kind} estimator.")

    def check_leaving(self, label: Any, names: tuple[str, ...]) -> None:
        if str(label) not in names:
            raise ValueError(f"{label!r} is not among the experts {list(names)}.")
        if len(names) == 1:
            raise ValueError(f"Cannot remove {label!r}: it is the last expert.")

    def with_expert(self, label: Any, estimator: Any) -> "Fitted":
        setup, regressors, name = self.setup, self.regressors, str(label)
        self.check_joining(label, estimator, setup.names)
        if regressors is None:
            columns = self.columns and (*self.columns, label)
            new = self._replace(columns=columns, n_features=self.n_features + 1)
        else:
            new = self._replace(regressors=regressors.joined(name, estimator))
        setup = setup.joined(self.n_joined, name)
        return new._replace(ledger=self.ledger.adopt(setup), n_joined=self.n_joined + 1)

    def _keys_without(self, place: int) -> tuple[int, ...]:
        n = self.n_features
        others = np.delete(np.arange(n), np.array(self.keys, int))
        gone = int(np.delete(others, np.array(self.context.positions, int))[place])
        return tuple(
            k - (k > gone) if k >= 0 else k + (k + n < gone) for k in self.keys
        )

    def without_expert(self, label: Any) -> "Fitted":
        self.check_leaving(label, self.setup.names)
        name = str(label)
        if self.regressors is None:
            columns = self.columns and tuple(c for c in self.columns if str(c) != name)
            new = self._replace(columns=columns, n_features=self.n_features - 1)
            place = self.setup.names.index(name)
            context = self.context.without_expert(place)
            new = new._replace(context=context, keys=self._keys_without(place))
        else:
            new = self._replace(regressors=self.regressors.without(name))
        return new._replace(ledger=self.ledger.adopt(self.setup.without(name)))
