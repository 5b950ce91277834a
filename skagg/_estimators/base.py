"""The one base of all the estimators: their state, their settings and their reports."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from itertools import repeat
from operator import is_
from typing import Generic, Self, TypeVar

import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import Bunch

from .._input.caller import lock_of
from .._input.params import member_params, set_members
from .._input.snapshot import changed_names, snapshot
from .._input.types import Floats, Keys, Times
from .._public import parameter_defaults
from .._report.explain import explanation, explanation_by_class
from .._report.frames import history_frames, set_aside_frame
from .._report.health import health_table
from .._report.importance import importance_table
from .._report.record import Record
from .._report.summary import summary_table
from .._schedule.arrivals.state import ArrivalsState
from .._schedule.rounds.state import RoundsState
from ..rules._shared.base import resolve
from .renaming import rename_settings, renamed
from .settings import LiveSettings

State = TypeVar("State", RoundsState, ArrivalsState)


class Estimator(BaseEstimator, Generic[State]):
    """All that is learnt is in `_fitted`, which each call replaces at its very end."""

    _fitted: State

    # What each estimator defines, beside its ways to learn and to forecast.

    @property
    def _settings(self) -> LiveSettings:
        """The estimator whose parameters apply: this one, or its `aggregator`."""
        raise NotImplementedError

    def _shaping(self) -> dict[str, object]:
        """Return the parameters that shape the state and so cannot change."""
        raise NotImplementedError

    def _record(self) -> Record:
        """Return the record of the rows that have been kept."""
        raise NotImplementedError

    def _weights_by_series(self) -> pd.DataFrame:
        """Return the present weights, with a row for each series or a single row."""
        raise NotImplementedError

    def _learn_again(self, old: Self, record: Record) -> None:
        """Fit this new estimator to what the old one has kept."""
        raise NotImplementedError

    def _replayed_with(self, record: Record, names: tuple[str, ...]) -> Floats:
        """Return the record's forecasts, learnt again with only these experts."""
        raise NotImplementedError

    def _before(self, time: Times) -> State:
        """Return the state without the rounds from this time on."""
        raise NotImplementedError

    def _retire(self, name: str) -> None:
        """Go on without this expert."""
        self._store(self._state.without_expert(name))

    # The state, and the settings that it was learnt under.

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    @property
    def _state(self) -> State:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet. Call 'fit' "
                "first."
            )
        return self._fitted

    def _store(self, state: State) -> None:
        self._fitted = state

    def _watching(self, state: State) -> State:
        """Return the state with a snapshot of today's parameters."""
        return state._replace(
            params={k: snapshot(v) for k, v in self._shaping().items()}
        )

    def _changed(self, state: State) -> list[str]:
        """Name the parameters that have changed since the state began."""
        # Numbers and strings are their own snapshots, so one-row calls can end here.
        now = map(vars(self).get, state.params, repeat(self))
        if all(map(is_, now, state.params.values())):
            return []
        return changed_names(state.params, self._shaping())

    def _refuse_changes(self, state: State) -> None:
        if changed := self._changed(state):
            raise ValueError(
                f"{', '.join(changed)} changed since learning began, and the model "
                "cannot go on under that. Set it back, or call replay or fit."
            )

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """Get the parameters, and with `deep` those of the nested objects."""
        nested = member_params(getattr(self, "estimators", None)) if deep else {}
        return nested | super().get_params(deep=deep)

    def set_params(self, **params: object) -> Self:
        """Set parameters, nested ones as ``name__parameter``.

        Those that shape the state apply from the next `fit` or `replay`.
        """
        nested = any(key.startswith("aggregator__") for key in params)
        if nested and getattr(self, "aggregator", self) is None:
            self.aggregator = self._default_aggregator()
        return super().set_params(**set_members(self, "estimators", params, _from_name))

    def _default_aggregator(self) -> BaseEstimator | None:
        """Return a new object with the settings that `aggregator=None` stands for."""
        return None

    def _full_name(self, name: str) -> str:
        """Return the name under which `set_params` takes a parameter of `replay`."""
        own = parameter_defaults(type(self))
        if "aggregator" in own and name.partition("__")[0] not in own:
            return f"aggregator__{name}"
        return name

    def _unfitted_copy(self) -> Self:
        return clone(self)

    # Going back, and changing the experts.

    def replay(self, **params: object) -> Self:
        """Return a new model with other parameters, learnt again from `history_`.

        This model is left as it is. The new one has today's experts and today's
        default rule, and it warns if the history no longer holds every round.
        Regressors are carried over, not trained again.

        Parameters
        ----------
        **params
            As for `set_params`. The ``aggregator__`` before a name may be left out.

        Returns
        -------
        estimator
            The new model, fitted.
        """
        record, new = self._record().required(), self._unfitted_copy()
        new.set_params(**{self._full_name(k): value for k, value in params.items()})
        new._learn_again(self, record)
        record.warn_if_short(None, "replay has learnt from those alone")
        return new

    def forget(self, time: Times) -> Self:
        """Take back the round of this time, and any later ones, as if never passed.

        Parameters
        ----------
        time : time
            The time of one of the last `revisable` rounds.

        Returns
        -------
        self
        """
        with lock_of(self):
            self._store(self._before(time))
        return self

    def rename_expert(self, old: str, new: str) -> Self:
        """Give an expert another name. It keeps all that was learnt.

        Parameters that name it, such as `prior` or a rule's `bounds`, are replaced by
        copies with the new name.

        Parameters
        ----------
        old, new : str
            One of `expert_names_`, and a name that no expert in `history_` has.

        Returns
        -------
        self
        """
        with lock_of(self):
            self._refuse_changes(self._state)
            self._check_known(old)
            if str(new) in (*self._record().experts, *self._state.context.names):
                raise ValueError(
                    f"Cannot rename {old!r}: the model already has {new!r}. If that "
                    "column came by mistake, take it back with `forget` first."
                )
            self._rename({str(old): str(new)})
        return self

    def _rename(self, names: dict[str, str]) -> None:
        state = renamed(self._state._replace(params={}), names)
        rename_settings(self, names)
        self._fitted = self._watching(state)

    def _check_known(self, name: Hashable) -> None:
        if str(name) not in (names := self.expert_names_):
            raise ValueError(f"{name!r} is not among the experts {names}.")

    def remove_expert(self, name: Hashable) -> Self:
        """Retire an expert. The others keep what they have learnt.

        An aggregator's later X must leave its column out. A combiner ignores it.

        Parameters
        ----------
        name : str
            One of `expert_names_`.

        Returns
        -------
        self
        """
        with lock_of(self):
            self._check_known(name)
            if len(self.expert_names_) == 1:
                raise ValueError(f"Cannot remove {name!r}: it is the last expert.")
            self._retire(str(name))
        return self

    # Reports.

    def summary(
        self,
        by: Keys | None = None,
        last: int | None = None,
        *,
        threshold: float | None = None,
    ) -> pd.DataFrame:
        """Compare the aggregate with simple rivals and each expert, on `history_`.

        Parameters
        ----------
        by : str, list, array-like, dict or callable, optional
            Gives a table for each group of rows. It may be "series"; for a combiner,
            "horizon" or its columns of series, time and cutoff; a dict from series to
            groups; a key for each row; or a function that makes keys from the times.
        last : int, optional
            Count only this many latest rounds, or cutoffs.
        threshold : float, optional
            Count hits, misses and false alarms for outcomes above this value.

        Returns
        -------
        DataFrame
            The mean `loss`, and the aggregate's `regret` against each row, both with
            standard errors. The manual's page on evaluation has the other columns.
        """
        record = self._record().required()
        table = summary_table(
            record, self._weights_by_series(), self._keys(by), last, threshold
        )
        record.warn_if_short(last, "the summary covers those alone")
        return table

    def _keys(self, by: Keys | None) -> Keys | None:
        """Translate the estimator's own words in `by` into the record's."""
        return by

    def health(self, last: int | None = None) -> pd.DataFrame:
        """Tell which experts have lately been unlike their own past in `history_`.

        Parameters
        ----------
        last : int, optional
            How many latest rounds, or cutoffs, to look at. By default 7, or enough for
            30 rows.

        Returns
        -------
        DataFrame
            By expert: a `status` of "ok", "missing", "frozen", "wild", "excluded" or
            "degraded", or "unscored" while no row has an outcome; and the figures
            behind it, as the manual's page on the daily job describes.
        """
        return health_table(self._record().required(), last, self.expert_names_)

    def importance(
        self,
        last: int | None = None,
        *,
        n_jobs: int | None = None,
        verbose: bool | None = None,
    ) -> pd.DataFrame:
        """Tell which experts can go, by replaying `history_` twice for each.

        Parameters
        ----------
        last : int, optional
            Score only this many latest rounds, or cutoffs. All are learnt from.
        n_jobs, verbose : optional
            How many replays run at once, and whether to show a progress bar. By default
            they are the estimator's own.

        Returns
        -------
        DataFrame
            By expert. `without` is the loss without it, over the loss with all, and
            `without_se` its standard error. `rank` is the order in which to keep them,
            so that of two twins only one ranks high. `up_to_here` is the loss with
            those up to that rank, over the loss with all.
        """
        self._refuse_changes(self._state)
        record, settings = self._record().required(), self._settings
        table = importance_table(
            record,
            self.expert_names_,
            partial(self._replayed_with, record),
            last,
            settings.n_jobs if n_jobs is None else n_jobs,
            settings.verbose if verbose is None else verbose,
        )
        record.warn_if_short(None, "the replays have learnt from those alone")
        return table

    def _explanation(
        self, now: Record, causes: dict[str, Floats], versus: Times | None
    ) -> pd.DataFrame:
        then = (
            None if versus is None else self._record().required().at(versus, "versus")
        )
        return (explanation_by_class if now.classes else explanation)(now, then, causes)

    @property
    def history_(self) -> Bunch:
        """The most recent rows, as labelled frames that are indexed by their round."""
        return history_frames(self._record())

    @property
    def set_aside_(self) -> pd.DataFrame:
        """Each value in `history_` that was kept out: where, whose, and its value."""
        return set_aside_frame(self._record())

    @property
    def expert_names_(self) -> list[str]:
        """The experts, in the order of the weights."""
        return list(self._state.experts)

    @property
    def n_rounds_(self) -> int:
        """Number of rounds, or cutoffs, passed so far, with or without an outcome."""
        return self._state.n_rounds


def _from_name(key: str, text: str) -> object:
    return resolve(text) if key == "rule" else text
