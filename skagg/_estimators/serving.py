"""Answer requests by their ids, and learn each outcome whenever it comes."""

from __future__ import annotations

from collections.abc import Hashable
from math import isnan
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from .._input import numbers as read
from .._input.caller import lock_of, warn
from .._input.ids import read_ids, row_digests
from .._input.rows import Call, Rows
from .._input.tables import copy_table
from .._input.types import Floats, Table
from .._report.notices import warn_of_set_aside
from .._schedule.rounds import serving
from .._schedule.rounds.requests import Request, Requests, Served, gathered
from .._schedule.rounds.state import RoundsState
from ..experts._regressors import Handling
from . import calls
from .aggregator import Aggregator


class Serving(Aggregator):
    def issue(self, X: Table, ids: object, classes: ArrayLike | None = None) -> Floats:
        """Forecast the rows, and remember each under its id until its outcome comes.

        It may be the first call, if the experts are columns or have `partial_fit`. A
        retry gets the first answer again, and changes nothing.

        Parameters
        ----------
        X : table of shape (n_rows, n_columns)
            As for `predict`. The rows are one round.
        ids : list
            A number, a text or a UUID for each row.
        classes : array-like, optional
            Every class. A classifier needs them in its first call.

        Returns
        -------
        ndarray of shape (n_rows,), or (n_rows, n_classes)
            The forecasts, or the probabilities.
        """
        return self._serve(X, ids, classes, None)

    def _serve(
        self,
        X: Table,
        ids: object,
        classes: ArrayLike | None,
        digests: list[int] | None,
    ) -> Floats:
        """`digests` stand for the inputs, where X is a pipeline's view of them."""
        with lock_of(self):
            state, rows = self._read(self._for_requests(X, classes), X, None)
            keys, requests = read_ids(ids, len(rows.y)), state.requests or Requests()
            digests = digests or row_digests(_inputs(rows))
            found = [requests.get(key) for key in keys]
            for key, old, digest in zip(keys, found, digests):
                if old is not None and old.digest != digest:
                    raise ValueError(f"The id {key!r} was issued with other inputs.")
            if new := [k for k, old in enumerate(found) if old is None]:
                rows = rows if len(new) == len(keys) else rows.take(np.array(new))
                state, served = self._served(state._replace(requests=requests), rows)
                answers = served.block.forecast.reshape(len(new), -1).tolist()
                added = {
                    keys[k]: Request(requests.n_calls, digests[k], f, np.nan, served, j)
                    for j, (k, f) in enumerate(zip(new, answers))
                }
                found = [old or added[key] for key, old in zip(keys, found)]
                requests = requests.updated(added).bounded(served, None)
                self._fitted = state._replace(requests=requests)
        table = np.array([each.forecast for each in found if each])
        return table if state.classes else table[:, 0]

    def _for_requests(self, X: Table, classes: ArrayLike | None) -> RoundsState:
        """Return the state from which to serve, which may be a blank one."""
        if self._settings.delay or self._settings.revisable:
            raise ValueError(
                "issue needs delay=0 and revisable=0, since it learns each outcome "
                "when it comes. Call replay(delay=0, revisable=0) to go on."
            )
        call = Call(X, [], None, None, None, False, classes=classes)
        if self.__sklearn_is_fitted__():
            self._refuse_changes(state := self._fitted)
            if classes is not None:
                self._with_numeric_y(state, call)
            return state
        state = self._watching(self._start(call))
        if state.regressors is not None and state.regressors.needs_folds(False):
            raise NotFittedError(
                "Some experts have no partial_fit, so call fit before issue."
            )
        return state

    def _served(self, state: RoundsState, rows: Rows) -> tuple[RoundsState, Served]:
        live, features = serving.with_request(state.revisions.live, len(rows.y)), None
        state = state.with_live(live)
        if state.regressors is not None and state.regressors.go_on_learning:
            features = Rows(rows.F, rows.y, X=copy_table(rows.X))
        rows, issued = calls.predict(state, self._settings, rows, None, serves=True)
        return state, serving.as_served(live, rows, issued, features)

    def observe(self, ids: object, y: ArrayLike) -> Self:
        """Learn the outcomes of issued rows, in any order and however late.

        The weights learn from what was really issued. Then the experts that have
        `partial_fit` learn too. A retry changes nothing.

        Parameters
        ----------
        ids : list
            As they were given to `issue`.
        y : array-like
            An outcome, or a label, for each. A row with NaN goes on waiting.

        Returns
        -------
        self
        """
        with lock_of(self):
            self._refuse_changes(state := self._state)
            if not (keys := read_ids(ids)):
                return self
            y = np.array([y]) if np.isscalar(y) else y
            call = self._with_numeric_y(state, Call(None, y, None, None, None, False))
            values = read.outcomes(call.y, len(keys))
            if not state.classes:
                state.setup.loss._check_outcomes(values, state.setup.y_range)
            requests = state.requests or Requests()
            if arrived := _arrived(requests, keys, values.tolist()):
                state = self._learnt(state, list(arrived.values()))
                ended = {
                    key: Request(requests.n_calls, r.digest, r.forecast, r.y, None, k)
                    for k, (key, r) in enumerate(arrived.items())
                }
                requests = requests.updated(ended).bounded(None, self._settings.history)
                self._fitted = state._replace(requests=requests)
        return self

    def _learnt(self, state: RoundsState, arrived: list[Request]) -> RoundsState:
        settings, start, n_aside = self._settings, 0, 0
        width, keep = len(state.classes), calls.job_for(state, settings).keep
        for served in gathered(arrived):
            n = len(served.kept) // (width or 1)
            own = arrived[start : (start := start + n)]
            y = long_y = np.array([each.y for each in own])
            numbers = np.array([each.call for each in own])
            if width:
                long_y = 1.0 * (y.repeat(width) == served.block.series)
            live, aside = serving.learn(
                state.revisions.live, served, long_y, numbers.repeat(width or 1), keep
            )
            state, n_aside = state.with_live(live), n_aside + sum(aside.tolist())
            if served.features is not None and state.regressors is not None:
                rows = served.features._replace(
                    y=y if width else np.where(aside, np.nan, y)
                )
                rows = rows._replace(X=state.widened(rows.X))
                handling = Handling(settings.on_error, settings.n_jobs)
                is_batch = settings.refit_every is None
                state = calls.run_experts(state, rows, handling, is_batch)[0]
        if n_aside:
            names = state.setup.names
            warn_of_set_aside([0] * len(names) + [n_aside], names, [], "this call")
        return state


def _inputs(rows: Rows) -> Table:
    if rows.X is not None:
        return rows.X
    F = rows.F.reshape(len(rows.F), -1)
    return F if rows.given is None else np.c_[F, rows.given]


def _arrived(
    requests: Requests, keys: list[Hashable], outcomes: list[float]
) -> dict[Hashable, Request]:
    """Return the waiting requests with their new outcomes, oldest first."""
    arrived: dict[Hashable, Request] = {}
    unknown = []
    for key, y in zip(keys, outcomes):
        if (request := arrived.get(key) or requests.get(key)) is None:
            unknown.append(key)
        elif isnan(request.y) and not isnan(y):
            arrived[key] = request._replace(y=y)
        elif request.y != y and not isnan(y):
            raise ValueError(f"The id {key!r} already has another outcome.")
    if unknown and not requests.has_dropped:
        raise ValueError(f"The id {unknown[0]!r} was never issued.")
    if unknown:
        warn(
            f"{len(unknown)} outcome(s) are skipped, as for the id {unknown[0]!r}. It "
            "was never issued, or it was dropped for its age."
        )
    return dict(sorted(arrived.items(), key=lambda p: (p[1].call, p[1].place)))
