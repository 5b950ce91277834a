"""An aggregator's regressors, or classifiers: features in, honest forecasts out."""

from collections.abc import Callable, Hashable, Iterable
from copy import deepcopy
from time import perf_counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.exceptions import (
    FitFailedWarning,
    NotFittedError,
    UnsetMetadataPassedError,
)
from sklearn.utils.parallel import delayed

from .._engine.tasks import progress_bar, run_tasks
from .._input.caller import warn
from .._input.rows import Rows, match_rows
from .._input.tables import row_keys, take_columns, take_rows
from .._input.types import Floats, Indexable
from ._calls import Terms, is_fitted, is_incremental, is_pairwise
from ._classifiers import check_classifier
from ._expert import Expert, Failure, Failures, Schedule, Version, fitted, is_fixed
from ._folds import Fold
from ._routing import has_unset_weights, is_routing, weight_argument


class Handling(NamedTuple):
    """What a call asks of all the experts."""

    on_error: str | None = None
    n_jobs: int | None = None
    verbose: bool = False
    params: dict[str, object] = {}  # with routing off, each as name__parameter
    y_like: pd.Series | None = None

    def terms(self, name: str, schedule: Schedule) -> Terms:
        params = self.params
        if params and not is_routing():
            own = name, name.rpartition("@")[0]  # a quantile's copy is name@level
            pairs = ((key.partition("__"), value) for key, value in params.items())
            params = {key: value for (owner, _, key), value in pairs if owner in own}
        return Terms(
            self.on_error or "raise",
            schedule.with_risk,
            schedule.classes,
            params,
            self.y_like,
        )


def check_regressor(name: str, estimator: BaseEstimator) -> None:
    if isinstance(estimator, type) or not hasattr(estimator, "predict"):
        raise TypeError(
            f"Expert {name!r} must be a regressor object; got {estimator!r}."
        )
    if hasattr(estimator, "__sklearn_tags__") and is_classifier(estimator):
        raise ValueError(
            f"Expert {name!r} is a classifier; it must be a regressor. For classes, "
            "use OnlineAggregatorClassifier."
        )


def _warn(failures: Iterable[Failure]) -> None:
    found = (f"Expert {name!r} sleeps for this call: {e!r}" for name, e in failures)
    for message in dict.fromkeys(found):
        warn(message)


def _run(tasks: list, handling: Handling, verb: str) -> list:
    with progress_bar(
        handling.verbose, len(tasks), f"{verb} experts", "fit"
    ) as progress:
        return run_tasks(tasks, handling.n_jobs, progress)


class FoldScores(NamedTuple):
    """How the experts did on the folds of `fit`."""

    names: tuple[str, ...]
    losses: Floats  # by fold and expert
    seconds: Floats  # the mean time of one fit


def _one_fold(
    name: str,
    template: BaseEstimator,
    rows: Rows,
    fold: Fold,
    is_short: bool,
    terms: Terms,
) -> tuple[tuple[np.ndarray, float], list]:
    """Return a fold's forecasts and the seconds that the fit took, and any failures."""
    if is_short:  # a real fault shows on a longer fold too
        terms = terms._replace(on_error="sleep")
    if is_pairwise(template):  # its columns are the training rows
        rows = rows._replace(X=take_columns(rows.X, fold[0].tolist()))
    version, failures = Version(0, template, False), Failures(name, terms.on_error)
    began = perf_counter()
    with failures.watch():
        version = fitted(template, rows, fold[0], 0, terms)
    seconds, X = perf_counter() - began, take_rows(rows.X, fold[1])
    result, more = Expert(name, (version,)).predict(X, terms)
    return (result, seconds), failures + more


def _final(
    name: str, template: BaseEstimator, rows: Rows, schedule: Schedule, terms: Terms
) -> tuple[Expert, list]:
    """Fit the expert on everything, after the earlier versions that a delay needs."""
    rounds, failures = rows.rounds(), Failures(name, terms.on_error)
    end, incremental = int(rounds[-1]) + 1, is_incremental(template)
    if is_fixed(template):
        return Expert(name, (Version(0, clone(template)),)), []
    expert = Expert(name, (Version(end, clone(template), False),))
    with failures.watch():
        versions: tuple[Version, ...] = ()
        lag = max(end - schedule.delay - incremental * schedule.revisable, 0)
        if lag < end:
            known = slice(0, np.searchsorted(rounds, lag))
            versions = (fitted(template, rows, known, lag, terms),)
            if incremental:
                nothing = np.zeros(len(rounds), bool)
                chain = Expert(name, versions).advance(
                    rows, 0, nothing, schedule, terms._replace(on_error="raise")
                )
                versions = chain[0].versions[:-1]
        last = fitted(template, rows, slice(0, len(rounds)), end, terms)
        expert = Expert(name, (*versions, last._replace(pinned=not incremental)))
    return expert, list(failures)


class Regressors(NamedTuple):
    """The experts, with their schedule and the rows on which they may be refitted."""

    experts: tuple[Expert, ...]
    schedule: Schedule
    n_rounds: int = 0
    timed: bool = False  # whether `kept` has the caller's times
    kept: Rows | None = None  # the last rounds, for refits and revisions
    scores: FoldScores | None = None

    @classmethod
    def start(
        cls, named: list[tuple[str, BaseEstimator]], schedule: Schedule, prefit: bool
    ) -> "Regressors":
        """Begin with experts that are used as given, or sleep until trained."""
        experts = []
        for name, estimator in named:
            if prefit and not is_fitted(estimator):
                raise NotFittedError(
                    f"cv='prefit', but expert {name!r} is not fitted. Cross-validation "
                    "and searches clone the experts, which forgets their fits: there, "
                    "wrap each in sklearn.frozen.FrozenEstimator."
                )
            ready = prefit or is_fixed(estimator)
            copy = deepcopy(estimator) if prefit else clone(estimator)
            experts.append(Expert(name, (Version(0, copy, ready),)))
        return cls(tuple(experts), schedule)

    def needs_folds(self, whole: bool) -> bool:
        """Tell whether a start by `fit` or `partial_fit` must go through `cv`."""
        learners = [e.estimator for e in self.experts if not is_fixed(e.estimator)]
        return bool(learners) and (whole or not all(map(is_incremental, learners)))

    @property
    def go_on_learning(self) -> bool:
        refits = self.schedule.refit_every is not None
        return refits or any(is_incremental(e.estimator) for e in self.experts)

    @property
    def are_untrained(self) -> bool:
        return not any(expert.versions[-1].trained for expert in self.experts)

    def warn_of_weights(self, starting: bool) -> None:
        """Warn of experts about to be trained whose weights may not go as expected."""
        for expert in self.experts:
            name, model = expert.name, expert.estimator
            method = "partial_fit" if is_incremental(model) and not starting else "fit"
            trained = starting or method != "fit" or self.schedule.refit_every
            if not trained or is_fixed(model):
                continue
            if not is_routing() and not weight_argument(model, method):
                warn(
                    f"Expert {name!r} takes no sample_weight, so it learns unweighted."
                )
            elif is_routing() and has_unset_weights(model):
                warn(
                    f"Expert {name!r} gets sample_weight, though it has not requested "
                    "it. Say so, or decline it, with its set_fit_request."
                )

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(expert.name for expert in self.experts)

    def _fit_terms(self, handling: Handling) -> list[Terms]:
        """Failures are collected, unless the user has asked for them to be raised."""
        handling = handling._replace(on_error=handling.on_error or "sleep")
        return [handling.terms(name, self.schedule) for name in self.names]

    def _without_failed(
        self, failures: list[Failure], handling: Handling
    ) -> "Regressors":
        """Leave out the experts that failed in `fit`, given with their errors."""
        if handling.on_error == "sleep":
            _warn(failures)
            return self
        errors = dict(reversed(failures))
        for error in errors.values():
            if isinstance(error, UnsetMetadataPassedError):  # the call is at fault
                raise error
        if errors.keys() >= set(self.names):
            name, error = failures[0]
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(
                f"All the experts failed to fit. The first was {name!r}: {error}"
            ) from error
        for name, error in errors.items():
            warn(
                f"Expert {name!r} failed to fit, and is left out: {error!r}",
                FitFailedWarning,
            )
        return self.only(tuple(name for name in self.names if name not in errors))

    def cross_validated(
        self,
        rows: Rows,
        folds: list[Fold],
        handling: Handling,
        losses_of: Callable[[Rows], Floats],
    ) -> tuple["Regressors", Rows]:
        """Forecast each fold with experts that are fitted on its training rows.

        `losses_of` gives each expert's mean loss on some rows.
        """
        terms, n = self._fit_terms(handling), len(self.experts)
        # A walk forward starts with a fold that may be too short for some experts.
        is_short = [
            2 * len(train) < max(len(f[0]) for f in folds) for train, _ in folds
        ]
        tasks = [
            delayed(_one_fold)(expert.name, expert.estimator, rows, fold, short, own)
            for fold, short in zip(folds, is_short)
            for expert, own in zip(self.experts, terms)
        ]
        table = np.stack([own.blank(len(rows.y)) for own in terms], axis=-1)
        seconds, early, failures = np.zeros(n), list[Failure](), list[Failure]()
        for k, ((values, took), failed) in enumerate(_run(tasks, handling, "Fitting")):
            table[..., k % n][:, folds[k // n][1]] = values
            seconds[k % n] += took / len(folds)
            (early if is_short[k // n] else failures).extend(failed)
        rows = rows._replace(
            F=table[0], risk=table[1] if self.schedule.with_risk else None
        )
        plain = rows._replace(X=None)
        losses = np.array([losses_of(plain.take(test)) for _, test in folds])
        new = self._replace(scores=FoldScores(self.names, losses, seconds))
        new = new._without_failed(failures, handling)
        _warn(each for each in early if each[0] in new.names)
        return new, rows.with_experts(self.names, new.names)

    def fitted_on(self, rows: Rows, handling: Handling) -> "Regressors":
        """Fit the experts on all the rows that the folds have forecast."""
        schedule, end = self.schedule, int(rows.rounds()[-1]) + 1
        tasks = [
            delayed(_final)(expert.name, expert.estimator, rows, schedule, terms)
            for expert, terms in zip(self.experts, self._fit_terms(handling))
        ]
        experts, failures = zip(*_run(tasks, handling, "Refitting"))
        new = self._replace(
            experts=experts,
            schedule=schedule._replace(refit_from=end),
            n_rounds=end,
            timed=rows.times is not None,
        )
        return new._keeping(rows)._without_failed(sum(failures, []), handling)

    def predict(self, rows: Rows, handling: Handling) -> Rows:
        with_risk = self.schedule.with_risk
        results = [
            e.predict(rows.X, handling.terms(e.name, self.schedule))
            for e in self.experts
        ]
        _warn(message for _, failures in results for message in failures)
        F, risk = np.stack([values for values, _ in results], axis=-1)
        return rows._replace(F=F, risk=risk if with_risk else None, X=None)

    def learn(self, rows: Rows, handling: Handling) -> tuple["Regressors", Rows]:
        """Forecast the rows as of their own time, and learn from them."""
        n, old, regressors = len(self.experts), self.kept, self
        terms = [handling.terms(e.name, self.schedule) for e in self.experts]
        F, risk = np.stack([t.blank(len(rows.y)) for t in terms], axis=-1)
        new = rows._replace(F=F, risk=risk, awake=None, series=None, fold=None)
        first = self.n_rounds - (0 if old is None else int(old.rounds()[-1]) + 1)
        timed = rows.times is not None and (old is None or self.timed)
        if old is None:
            merged, passed = new, np.ones(len(rows.y), bool)
            wanted = passed
        elif timed and rows.round_times[0] <= old.round_times[-1]:
            regressors, merged, passed, wanted = self._revised(old, new, first)
        else:
            merged = old.then(new)
            if not timed:  # rounds are then told apart by their numbers
                numbers = np.append(old.rounds(), old.rounds()[-1] + 1 + new.rounds())
                merged = merged._replace(times=numbers)
            wanted = passed = np.arange(len(merged.y)) >= len(old.y)

        total, serial = n * int(wanted.sum()), effective_n_jobs(handling.n_jobs) == 1
        with progress_bar(
            handling.verbose, total, "Running experts", "row"
        ) as progress:
            arguments = merged, first, wanted, regressors.schedule
            each = list(zip(regressors.experts, terms))
            if serial:
                results = [e.advance(*arguments, t, progress) for e, t in each]
            else:
                tasks = [delayed(Expert.advance)(e, *arguments, t) for e, t in each]
                results = run_tasks(tasks, handling.n_jobs, progress, [total // n] * n)
        _warn(message for *_, failures in results for message in failures)
        assert merged.risk is not None
        for j, (_, values, _) in enumerate(results):
            merged.F[..., j][wanted], merged.risk[..., j][wanted] = values[:, wanted]
        end = first + int(merged.rounds()[-1]) + 1
        experts = tuple(expert for expert, *_ in results)
        regressors = regressors._replace(
            experts=experts, n_rounds=end, timed=timed, kept=None
        )
        risk = merged.risk[passed] if self.schedule.with_risk else None
        return regressors._keeping(merged), rows._replace(
            F=merged.F[passed], risk=risk, X=None, params=None
        )

    def _revised(
        self, old: Rows, new: Rows, first: int
    ) -> tuple["Regressors", Rows, np.ndarray, np.ndarray]:
        """Put rounds in place of their namesakes, and rewind to the first change.

        Returns the regressors, all rows, those passed, and those still to be forecast.
        """
        start = old.after(new.round_times[0], "left")
        recent, repeated = old.take(slice(start, None)), new.after(old.round_times[-1])
        again = new.take(slice(0, repeated))
        keys = [list(zip(r.round_times, row_keys(r.X))) for r in (again, recent)]
        source = match_rows(*keys)
        reused = np.flatnonzero(source >= 0)
        new.F[reused] = recent.F[source[reused]]
        if recent.risk is not None and new.risk is not None:
            new.risk[reused] = recent.risk[source[reused]]
        merged = new.replacing(old)
        passed = np.isin(merged.round_times, new.round_times)
        wanted = passed.copy()
        wanted[np.flatnonzero(passed)[reused]] = False

        def targets(rows: Rows, at: np.ndarray) -> list[Hashable]:
            weight = np.ones(len(rows.y)) if rows.weight is None else rows.weight
            return row_keys(np.column_stack([rows.y[at], weight[at]]))

        same = np.zeros(repeated, bool)
        same[reused] = [
            a == b
            for a, b in zip(targets(again, reused), targets(recent, source[reused]))
        ]
        dropped = np.isin(recent.round_times, again.round_times)
        dropped[source[reused]] = False
        changed = np.append(again.round_times[~same], recent.round_times[dropped])
        if not len(changed):
            return self, merged, passed, wanted
        known = np.unique(old.round_times)
        inserted = first + np.searchsorted(
            known, np.setdiff1d(again.round_times, known)
        )
        back_to = first + int(np.searchsorted(known, changed.min()))
        experts = tuple(expert.rewound(back_to, inserted) for expert in self.experts)
        anchor = self.schedule.refit_from
        schedule = self.schedule._replace(
            refit_from=anchor + int((inserted < anchor).sum())
        )
        return self._replace(experts=experts, schedule=schedule), merged, passed, wanted

    def before(self, time: float) -> "Regressors":
        """Take back the kept rounds from this time on, and what they taught."""
        kept = self.kept
        assert kept is not None
        n_rows = kept.after(time, "left")
        n_rounds = self.n_rounds - len(np.unique(kept.round_times[n_rows:]))
        if n_rounds < self.schedule.refit_from:
            raise ValueError("fit trained the regressors on that round. Call it again.")
        experts = tuple(e.rewound(n_rounds, np.empty(0)) for e in self.experts)
        left = kept.take(slice(n_rows)) if n_rows else None
        return self._replace(experts=experts, n_rounds=n_rounds, kept=left)

    def _keeping(self, rows: Rows) -> "Regressors":
        """Keep as many of the last rounds as refits and revisions will need."""
        count, schedule = self.schedule.revisable, self.schedule
        if schedule.refit_every is not None:
            count += schedule.refit_window or self.n_rounds
        if not count:
            return self
        rounds = rows.rounds()
        start = np.searchsorted(rounds, rounds[-1] + 1 - count)
        rows = rows._replace(awake=None, series=None).take(slice(start, None))
        return self._replace(kept=rows.copy())

    def joined(self, name: str, estimator: BaseEstimator) -> "Regressors":
        """Add one more expert, which may know every outcome so far."""
        (check_classifier if self.schedule.classes else check_regressor)(
            name, estimator
        )
        ready, refits = is_fitted(estimator), self.schedule.refit_every is not None
        if not (ready or refits or is_incremental(estimator)):
            raise ValueError(
                f"Expert {name!r} is not fitted and would never be. Fit it first, or "
                "use one with partial_fit, or an aggregator with refit_every."
            )
        seen = self.n_rounds
        version = Version(seen, deepcopy(estimator), ready)
        if not ready and refits and self.kept is not None:
            rounds, window = self.kept.rounds(), self.schedule.refit_window or seen
            recent = np.flatnonzero(rounds > rounds[-1] - window)
            terms = Handling().terms(name, self.schedule)
            version = fitted(estimator, self.kept, recent, seen, terms)
        if is_fixed(estimator):
            version = version._replace(seen=0)
        return self._with((*self.experts, Expert(name, (version,))))

    def reading_only(
        self, n_columns: int, widened: Callable[[Indexable], Indexable]
    ) -> "Regressors":
        """Keep these experts to X's present columns, as it is about to gain one."""
        experts = (e._replace(n_columns=e.n_columns or n_columns) for e in self.experts)
        kept = self.kept and self.kept._replace(X=widened(self.kept.X))
        return self._replace(experts=tuple(experts), kept=kept)

    def replaced(self, name: str, estimator: BaseEstimator) -> "Regressors":
        """Put another model in an expert's place."""
        new = self.joined(name, estimator).experts[-1]
        experts = (new if old.name == name else old for old in self.experts)
        return self._replace(experts=tuple(experts))

    def only(self, names: tuple[str, ...]) -> "Regressors":
        """Keep the experts of these names, in this order."""
        by_name = {expert.name: expert for expert in self.experts}
        return self._with(tuple(by_name[name] for name in names))

    def _with(self, experts: tuple[Expert, ...]) -> "Regressors":
        old, new = (tuple(e.name for e in group) for group in (self.experts, experts))
        kept = self.kept and self.kept.with_experts(old, new)
        return self._replace(experts=experts, kept=kept)
