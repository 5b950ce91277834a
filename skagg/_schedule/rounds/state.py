"""Everything that an aggregator has learnt."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._engine.node import Setup
from ..._input.context import Context
from ..._input.rows import Rows
from ..._input.tables import with_blank_columns
from ..._input.times import Clock, read_times
from ..._input.types import Floats, Indexable, Ints, Regressor, Times
from ..._models.base import Model
from ...experts._regressors import Regressors
from ...experts._wrappers import ColumnExpert
from ...rules._default.select import EQUAL_SHARES
from ..work import Job
from . import runner, serving
from .history import History
from .requests import Requests
from .revisions import Revisions
from .stream import Stream


def start_revisions(
    model: Model, revisable: int, history: int | None, n_rounds: int = 0
) -> Revisions:
    kept = History(history, model.setup.delay)
    return Revisions(Stream(model, kept, n_rounds), revisable)


class RoundsState(NamedTuple):
    revisions: Revisions
    regressors: Regressors | None  # None if X's columns are the forecasts
    columns: tuple[Hashable, ...] | None  # X's labels, if it had any
    n_features: int
    n_joined: int  # the number of experts there have been, which is the next one's id
    clock: Clock | None = None  # of `time`
    series: tuple[Hashable, ...] = ()  # a panel's labels, or a classifier's classes
    params: dict[str, object] = {}  # a snapshot of the parameters that shaped all this
    context: Context = Context()
    stamp_clock: Clock | None = None  # of the times in X's index
    keys: tuple[int, ...] = ()  # where the `by` columns now are; negative from the end
    requests: Requests | None = None  # from the first `issue` on

    @property
    def model(self) -> Model:
        """The model that issues the next forecast."""
        return self.revisions.live.model

    @property
    def setup(self) -> Setup:
        return self.revisions.live.model.setup

    @property
    def history(self) -> History:
        return self.revisions.live.history

    @property
    def n_rounds(self) -> int:
        return self.revisions.live.n_rounds

    @property
    def experts(self) -> tuple[str, ...]:
        return self.model.experts.names

    @property
    def classes(self) -> tuple[Hashable, ...]:
        return self.series if self.revisions.live.model.rows_per_sample > 1 else ()

    @property
    def is_unordered(self) -> bool:
        """Whether the rows' order means nothing, to the user and to the rule."""
        has_gone_on = self.setup.shares and self.n_rounds > self.setup.refit_round
        return (
            self.setup.unordered
            and self.model.compiled.ignores_order
            and not has_gone_on
        )

    def in_range(self, y: Floats) -> Floats:
        """Return the outcomes, with NaN for those that `y_range` will set aside."""
        low, high = self.setup.y_range
        return y if self.classes else np.where((y < low) | (y > high), np.nan, y)

    def next_weights(self) -> Floats:
        """Return each series' weights for the next round, if all experts are awake."""
        n = len(self.series) or 1
        unknown = np.full((n, len(self.context.names)), np.nan)
        F, y = np.zeros((n, len(self.setup.ids))), np.full(n, np.nan)
        rows = Rows(F, y, series=np.arange(n), given=unknown if unknown.size else None)
        return runner.predict(
            self.model, self.revisions.live.as_next_round(rows), None
        ).weights

    def with_model(self, model: Model) -> "RoundsState":
        return self.with_live(self.revisions.live._replace(model=model))

    def with_live(self, live: Stream) -> "RoundsState":
        """Swap in the live stream. This runs for each row, and `_replace` is slower."""
        return RoundsState(Revisions(live, *self.revisions[1:]), *self[1:])

    def widened(self, X: Indexable) -> Indexable:
        """Give earlier features the columns that have been added since, as NaN."""
        return with_blank_columns(X, self.n_features, self.columns)

    def without_order(self, model: Model) -> "RoundsState":
        """Swap in a blank model, and tell it that the rows' order means nothing."""
        shares = EQUAL_SHARES if model.has_steady else ()
        setup = replace(model.setup, unordered=True, shares=shares)
        return self.with_model(model.with_setup(setup))

    def before(self, time: Times) -> "RoundsState":
        """Take back the open rounds from this time on."""
        (key,), clock = read_times(time, 1, self.clock)
        revisions = self.revisions.before(key, clock)
        regressors = self.regressors and self.regressors.before(key)
        return self._replace(revisions=revisions, regressors=regressors)

    def replayed(
        self,
        model: Model,
        revisable: int,
        history: int | None,
        job: Job,
        left_out: Sequence[str] = (),
    ) -> "RoundsState":
        """Teach the kept history to a model that has learnt nothing, and use that."""
        first, old = self.history.settled().blocks[0].rounds[0], self.setup
        model = self.without_order(model).model if old.unordered else model
        model = model.with_setup(replace(model.setup, refit_round=old.refit_round))
        by_folds = old.unordered and model.compiled.ignores_order
        for name in left_out:
            model = model.with_setup(model.columns_for(model.experts.without(name)))
        revisions = start_revisions(model, revisable, history, int(first))
        names, width = model.setup.names, model.rows_per_sample
        pieces = list(self.history.rows_for(names, by_folds, width))
        if revisable or model.setup.delay:  # these take the place of requests' waits
            for rows, is_batch, *_ in pieces:
                revisions, _ = revisions.learn(rows, job._replace(is_batch=is_batch))
        else:
            revisions = Revisions(serving.replay(revisions.live, pieces, job), 0)
        if (regressors := self.regressors) is not None:
            with_risk = model.compiled.node.reads_risk and not self.classes
            schedule = regressors.schedule._replace(with_risk=with_risk)
            regressors = regressors._replace(schedule=schedule)
        return self._replace(
            revisions=revisions,
            regressors=regressors,
            n_joined=len(old.ids),
            requests=self.requests and self.requests.for_another_rule(),
        )

    def with_expert(
        self, label: Hashable, estimators: Sequence[Regressor]
    ) -> "RoundsState":
        """Let an expert join. `estimators` has one for each of its columns, or none."""
        if self.regressors is None and str(label) in self.context.names:
            raise ValueError(f"{label!r} is already the name of a context column.")
        if (self.regressors is None) == bool(estimators):
            kind = (
                "columns, so it takes no"
                if estimators
                else "regressors, so it needs an"
            )
            raise ValueError(f"Cannot add {label!r}: the experts are {kind} estimator.")
        setup = self.model.columns_for(
            self.model.experts.joined(self.n_joined, str(label))
        )
        new = self._replace(n_joined=self.n_joined + 1)
        if (regressors := self.regressors) is None:
            columns = self.columns and (*self.columns, label)
            new = new._replace(columns=columns, n_features=self.n_features + 1)
            return new._with_setup(setup)
        names = [name for name in setup.names if name not in self.setup.names]
        if isinstance(first := estimators[0], ColumnExpert) and self._lacks(
            first.column
        ):
            columns = self.columns and (*self.columns, first.column)
            new = new._replace(columns=columns, n_features=self.n_features + 1)
            regressors = regressors.reading_only(self.n_features, new.widened)
        for name, estimator in zip(names, estimators):
            regressors = regressors.joined(name, estimator)
        return new._replace(regressors=regressors)._with_setup(setup)

    def _lacks(self, column: Hashable) -> bool:
        """Tell whether this is a column that X is only now to gain."""
        if self.columns:
            return isinstance(column, str) and column not in self.columns
        return column == self.n_features

    def without_expert(self, name: str) -> "RoundsState":
        new, place = self, self.experts.index(name)
        if self.regressors is None:
            new = self._replace(
                columns=self.columns
                and tuple(c for c in self.columns if str(c) != name),
                n_features=self.n_features - 1,
                context=self.context.without_expert(place),
                keys=self._keys_without(place),
            )
        return new._with_setup(self.model.columns_for(self.model.experts.without(name)))

    def _with_setup(self, setup: Setup) -> "RoundsState":
        new = self._replace(revisions=self.revisions.with_setup(setup))
        if self.regressors is not None:
            return new._replace(regressors=self.regressors.only(setup.names))
        if not self.model.quantiles:
            return new
        # Quantiles are read into a table of the model's own columns, then the context.
        names = *setup.names, *self.context.names
        context = self.context._replace(
            positions=tuple(range(len(setup.names), len(names)))
        )
        return new._replace(
            columns=self.columns and names, n_features=len(names), context=context
        )

    def _keys_without(self, place: int) -> tuple[int, ...]:
        """Return where the `by` columns are once the expert at this place is gone."""
        n = self.n_features
        others: Ints = np.delete(np.arange(n), np.array(self.keys, int))
        gone = int(np.delete(others, np.array(self.context.positions, int))[place])
        return tuple(
            k - (k > gone) if k >= 0 else k + (k + n < gone) for k in self.keys
        )
