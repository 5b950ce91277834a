"""One regressor through time: the versions of it that forecasts may come from."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, clone

from .._engine.tasks import Progress
from .._input.rows import Rows
from .._input.tables import take_columns, take_rows
from .._input.types import Indexable
from ._calls import Terms, is_frozen, is_incremental, query, train
from ._classifiers import learnable, probabilities, train_classifier
from ._routing import params_for_rows
from ._wrappers import ColumnExpert, SleepingExpert


class Version(NamedTuple):
    seen: int  # it knows the outcomes of at most this many first rounds
    estimator: BaseEstimator
    trained: bool = True
    pinned: bool = False  # it cannot be made again from the rows that are kept
    columns: tuple[int, ...] = ()  # a classifier's classes, if it knows them by number

    def forecast(self, X: Indexable, terms: Terms) -> np.ndarray:
        if not terms.classes:
            return query(self.estimator, X, terms.with_risk)
        result = terms.blank(X.shape[0])
        result[0] = probabilities(self.estimator, X, self.columns, terms)
        return result


class Schedule(NamedTuple):
    delay: int
    revisable: int
    refit_every: int | None
    refit_window: int | None
    refit_from: int  # refits come at this round plus multiples of `refit_every`
    with_risk: bool
    classes: tuple[Hashable, ...] = ()


def is_fixed(estimator: BaseEstimator) -> bool:
    if isinstance(estimator, SleepingExpert):
        return is_fixed(estimator.estimator)
    return is_frozen(estimator) or isinstance(estimator, ColumnExpert)


#: An expert's name, and what it raised.
Failure = tuple[str, Exception]


class Failures(list):
    """Names the expert in its errors, or collects them if it is to sleep instead."""

    def __init__(self, name: str, on_error: str) -> None:
        self.name, self.on_error = name, on_error

    @contextmanager
    def watch(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self.on_error == "sleep":
                self.append((self.name, error))
                return
            if len(error.args) == 1 and isinstance(error.args[0], str):
                error.args = (f"Expert {self.name!r} failed: {error.args[0]}",)
            else:
                error.add_note(f"It was raised by expert {self.name!r}.")
            raise


def _copied(estimator: BaseEstimator) -> BaseEstimator:
    try:
        return deepcopy(estimator)
    except Exception as error:
        raise TypeError(
            f"It cannot be deep-copied ({error}). It learns in a copy, so that a "
            "failed call changes nothing. Give it a __deepcopy__ method, or freeze it."
        ) from error


def teach(
    estimator: BaseEstimator,
    method: str,
    rows: Rows,
    index: slice | np.ndarray,
    terms: Terms,
) -> tuple[int, ...] | None:
    """Train on the rows that have an outcome. Return `columns`, or None if no row."""
    y = rows.y[index]
    if rows.weight is not None:
        y = np.where(rows.weight[index] > 0, y, np.nan)
    useful = learnable(estimator, method, y, terms) if terms.classes else ~np.isnan(y)
    if not useful.any():
        return None
    if not useful.all():
        index = (np.r_[index] if isinstance(index, slice) else index)[useful]
    if rows.params is not None:
        terms = terms._replace(params=params_for_rows(terms.params, rows.params[index]))
    weight = None if rows.weight is None else rows.weight[index]
    arguments = estimator, method, take_rows(rows.X, index), y[useful], weight, terms
    if terms.classes:
        return train_classifier(*arguments)
    train(*arguments)
    return ()


def fitted(
    template: BaseEstimator,
    rows: Rows,
    index: slice | np.ndarray,
    seen: int,
    terms: Terms,
) -> Version:
    estimator = clone(template, safe=False)
    columns = () if is_fixed(estimator) else teach(estimator, "fit", rows, index, terms)
    return Version(seen, estimator, columns is not None, columns=columns or ())


class Expert(NamedTuple):
    name: str
    versions: tuple[Version, ...]
    n_columns: int | None = None  # that it reads, if X has since gained more

    @property
    def estimator(self) -> BaseEstimator:
        return self.versions[-1].estimator

    def own_columns(self, X: Indexable) -> Indexable:
        n = self.n_columns
        return X if n is None else take_columns(X, list(range(n)))

    def predict(self, X: Indexable, terms: Terms) -> tuple[np.ndarray, list]:
        result, failures = terms.blank(X.shape[0]), Failures(self.name, terms.on_error)
        with failures.watch():
            if self.versions[-1].trained:
                result = self.versions[-1].forecast(self.own_columns(X), terms)
        return result, list(failures)

    def rewound(self, first: int, inserted: np.ndarray) -> "Expert":
        """Forget rounds from `first` on, where possible.

        `inserted` has, for each late round, the number of known rounds before it.
        """
        kept = [
            v
            for k, v in enumerate(self.versions)
            if v.seen <= first or v.pinned or not k
        ]
        shifted = (
            v._replace(seen=v.seen + int((inserted < v.seen).sum())) for v in kept
        )
        return self._replace(versions=tuple(shifted))

    def advance(
        self,
        rows: Rows,
        first: int,
        wanted: np.ndarray,
        schedule: Schedule,
        terms: Terms,
        progress: Progress = None,
    ) -> tuple["Expert", np.ndarray, list]:
        """Learn up to the end of `rows`, whose rounds count from `first`.

        Also forecasts the `wanted` rows, each by the newest version that its delay
        allows, and returns any failures.
        """
        rows = rows._replace(X=self.own_columns(rows.X))
        rounds, failures = first + rows.rounds(), Failures(self.name, terms.on_error)
        end, versions = int(rounds[-1]) + 1, list(self.versions)
        horizon = end - schedule.delay - schedule.revisable  # older ones are not kept
        result, done, private = terms.blank(len(rounds)), 0, None

        def position(round_: int) -> int:
            return int(np.searchsorted(rounds, round_))

        def drop_old_versions() -> None:
            while len(versions) > 1 and versions[1].seen <= horizon:
                del versions[0]

        def forecast_until(stop: int) -> None:
            nonlocal done
            starts = [position(v.seen + schedule.delay) for v in versions]
            starts[0] = starts[0] if versions[0].seen else 0
            for version, low, high in zip(versions, starts, [*starts[1:], stop]):
                low, high = max(low, done), min(high, stop)
                index = low + np.flatnonzero(wanted[low:high])
                if len(index) and version.trained and not failures:
                    X = take_rows(
                        rows.X, slice(low, high) if len(index) == high - low else index
                    )
                    with failures.watch():
                        result[:, index] = version.forecast(X, terms)
            if progress:
                progress(int(wanted[done:stop].sum()))
            done = max(done, stop)

        for seen in self._due(first, end, schedule):
            forecast_until(position(seen + schedule.delay))
            last, n_failures = versions[-1], len(failures)
            with failures.watch():
                if is_incremental(last.estimator):
                    if last.estimator is not private or last.seen >= horizon:
                        private = _copied(last.estimator)
                    index = slice(position(seen - 1), position(seen))
                    taught = teach(private, "partial_fit", rows, index, terms)
                    new = Version(seen, private, taught is not None or last.trained)
                else:
                    start = position(seen - (schedule.refit_window or seen))
                    new = fitted(
                        last.estimator, rows, slice(start, position(seen)), seen, terms
                    )
                    new = new if new.trained else last._replace(seen=seen, pinned=False)
                versions.append(new)
            if len(failures) > n_failures:  # its copy may be half updated
                versions = [
                    *self.versions,
                    self.versions[-1]._replace(seen=end, pinned=False),
                ]
                break
            drop_old_versions()
        forecast_until(len(rounds))
        drop_old_versions()
        if failures:
            result[:] = np.nan
        return self._replace(versions=tuple(versions)), result, list(failures[:1])

    def _due(self, first: int, end: int, schedule: Schedule) -> range:
        """Return the counts of rounds at which a new version is made."""
        seen, every = max(self.versions[-1].seen, first), schedule.refit_every
        if is_incremental(self.estimator):
            return range(seen + 1, end + 1)
        if every is None or is_fixed(self.estimator):
            return range(0)
        return range(
            seen + every - (seen - schedule.refit_from) % every, end + 1, every
        )
