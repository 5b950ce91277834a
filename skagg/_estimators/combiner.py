"""Forecasts for several steps ahead, of one series or many: a frame in, a frame out."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from datetime import timedelta
from functools import partial
from typing import Literal, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import Tags

from .._engine.node import Setup
from .._engine.tasks import progress_bar
from .._input.by_expert import prior_by_name
from .._input.caller import collecting_warnings, lock_of, warn
from .._input.context import Context
from .._input.frames import AnyFrame
from .._input.hubs.series import same_series
from .._input.long import (
    Batch,
    Keys,
    Layout,
    interval_levels,
    outcome_column,
    read_batch,
    read_keys,
    read_outcomes,
)
from .._input.mistakes import warn_of_outcome_as_model
from .._input.numbers import y_range
from .._input.series import warn_of_near_labels
from .._input.spellings import end_name
from .._input.types import Column, Floats, Frame, Prior, Seed, Times
from .._models.combination import Combination
from .._public import public
from .._report.frames import input_frame, issued_frame
from .._report.notices import warn_of_far_columns
from .._report.paths import Marginals, check_request, sample_paths
from .._report.record import Names, Record
from .._schedule.arrivals import changes, issuing, notices, outcomes, reading
from .._schedule.arrivals.cutoffs import default_cutoffs
from .._schedule.arrivals.history import HistorySize
from .._schedule.arrivals.issuing import Combined
from .._schedule.arrivals.playback import setup_for_models
from .._schedule.arrivals.state import ArrivalsState
from .._schedule.work import Job
from ..losses import _LossLike, _resolve
from ..rules._shared.base import RuleLike, resolve, simplified
from ..rules._shared.bounds import bounds_in
from .combiner_settings import CombinerSettings

#: The interval that `sample` learns for a combiner that issues none.
_SAMPLED_LEVEL = [80]

SomeFrame = TypeVar("SomeFrame", bound=Frame)


@public("skagg")
class ForecastCombiner(CombinerSettings):
    """Combine several models' forecasts of many series, several steps ahead.

    It takes the long frame that statsforecast and mlforecast write: a row for each
    series, time and cutoff, and a column for each model. Each forecast waits until its
    outcome is known, so a backtest has no look-ahead and equals the live loop. Models
    go by name: an absent column sleeps, and a new one joins.

    Parameters
    ----------
    id_col : str, list of str or None, default="unique_id"
        The columns that name the series; None for a single series.
    time_col : str, default="ds"
        The time that is forecast: dates, periods or integers.
    cutoff_col : str, default="cutoff"
        The time of issue.
    target_col : str, default="y"
        The outcome.
    models : list of str, optional
        The models' columns. By default, every column that no parameter names and that
        is not spelt like a model's quantile.
    level : list of float, optional
        Central intervals to issue, in percent, as columns such as "skagg-lo-80". The
        models' own columns of that form are used where they exist.
    lag : int, str or timedelta, default=0
        The outcome for a time may be used from the cutoff that is this much later: a
        number of steps, or a duration such as "7D".
    freq : str, pandas offset or int, optional
        The step between times, such as "MS", "bh" or a `CustomBusinessDay`. By default
        each series has its own step, read from its own times.
    scale : "auto", None or str, default="auto"
        "auto" lets series count alike whatever their size. None counts errors in their
        own units. A column's name divides each row's error by that column.
    stability : float, default=0.0
        The share, under 1, that the previous cutoff's forecast of the same series and
        time has in this one. More makes plans jump less, at some cost in error.
    alias : str, default="skagg"
        The name of the new columns.
    rule : rule or str, default="auto"
        How to mix the models: an object from `skagg.rules`, or its name.
    loss : str or loss, default="squared_error"
        What the combination should make small, as for `OnlineAggregator`.
    prior : array-like or dict, optional
        The starting weights. A dict may name models that are still to come.
    context : str or list of str, optional
        Columns, known at the cutoff, on which the weights and the correction may
        depend.
    y_range : (float or None, float or None), optional
        The least and greatest possible outcome, such as ``(0, None)`` for counts.
    on_error : {"raise", "sleep"}, default="raise"
        With "sleep", a model sleeps where its forecast is infinite, with a warning.
    revisable : int, optional
        How many of the last cutoffs may be forgotten; by default 2. A correction that
        reaches further back is slower, as the history is then learnt again.
    history : int, "auto" or None, default="auto"
        The number of recent rows kept for `issued_` and the reports; None keeps all.
        "auto" keeps whole cutoffs: enough to score every horizon, and 50,000 rows at
        least, within a quarter of the memory limit.
    n_jobs : int, optional
        Number of threads.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    issued_ : DataFrame
        The most recent rows as they were really issued, with their outcomes.
    weights_ : DataFrame
        By series and model, the mean weights at the latest cutoff.
    set_aside_ : DataFrame
        The wild forecasts and outcomes in `issued_`, which were kept out.
    expert_names_ : list of str
        The models that have been seen.

    See Also
    --------
    OnlineAggregator : One horizon, or regressors as experts.

    Examples
    --------
    >>> import pandas as pd
    >>> cv = pd.DataFrame({"cutoff": [0, 0, 1, 1], "ds": [1, 2, 2, 3], "y": 10.0})
    >>> cv = cv.assign(unique_id="shop", good=10.0, bad=14.0)
    >>> combiner = ForecastCombiner(rule="mlpoly")
    >>> combiner.fit_predict(cv).skagg.round(1).tolist()
    [12.0, 12.0, 10.0, 10.7]
    """

    def __init__(
        self,
        *,
        id_col: str | Sequence[str] | None = "unique_id",
        time_col: str = "ds",
        cutoff_col: str = "cutoff",
        target_col: str = "y",
        models: Sequence[str] | None = None,
        level: Sequence[float] | None = None,
        lag: int | str | timedelta = 0,
        freq: str | int | pd.offsets.BaseOffset | None = None,
        scale: Literal["auto"] | str | None = "auto",
        stability: float = 0.0,
        alias: str = "skagg",
        rule: RuleLike = "auto",
        loss: _LossLike = "squared_error",
        prior: Prior | None = None,
        context: Column | Sequence[Column] | None = None,
        y_range: tuple[float | None, float | None] | None = None,
        on_error: Literal["raise", "sleep"] = "raise",
        revisable: int | None = None,
        history: int | Literal["auto"] | None = "auto",
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.id_col = id_col
        self.time_col = time_col
        self.cutoff_col = cutoff_col
        self.target_col = target_col
        self.models = models
        self.level = level
        self.lag = lag
        self.freq = freq
        self.scale = scale
        self.stability = stability
        self.alias = alias
        self.rule = rule
        self.loss = loss
        self.prior = prior
        self.context = context
        self.y_range = y_range
        self.on_error = on_error
        self.revisable = revisable
        self.history = history
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, frame: Frame, y: None = None) -> Self:
        """Forget everything, then play a cross-validation frame cutoff by cutoff.

        Parameters
        ----------
        frame : DataFrame
            pandas or polars, with the series, time, cutoff, outcome and models.
        y : None
            Ignored: the outcomes are in the frame.

        Returns
        -------
        self
        """
        self.fit_predict(frame)
        return self

    def fit_predict(self, frame: SomeFrame, y: None = None) -> SomeFrame:
        """`fit`, returning the frame with each forecast as it would be issued."""
        with lock_of(self):
            return self._backtest(frame)

    def issue(self, frame: SomeFrame, cutoff: Times | None = None) -> SomeFrame:
        """Forecast, and remember the rows until their outcomes come.

        It may be the first call. The latest cutoff may be issued again, which replaces
        the rows of the series in the frame.

        Parameters
        ----------
        frame : DataFrame
            The models' forecasts by series and time. A column of outcomes is ignored.
        cutoff : time, optional
            The time of issue, if the frame has no column for it. By default it is one
            step before each series' first time. A series for which that is still to
            come, such as a future launch, takes the others' cutoff.

        Returns
        -------
        DataFrame
            The same rows, in the same order, with the combined forecast added.
        """
        with lock_of(self):
            state, table = self._resumed(), AnyFrame(frame, "frame")
            layout = self._layout(state)
            batch = read_batch(layout, table, cutoff, state and state.clock)
            state = state or self._blank(batch.keys.clock)
            state, combined = self._combine(state, batch, self.history)
            if self.target_col in table:
                notices.warn_if_never_observed(state, outcome_column(layout, table))
            self._fitted, result = state, self._with_results(table, combined)
        return result

    def predict(self, frame: SomeFrame, cutoff: Times | None = None) -> SomeFrame:
        """Return what `issue` would for the same arguments. Nothing is stored."""
        state, table, batch = self._read(frame, cutoff)
        return self._with_results(table, self._combine(state, batch, 0)[1])

    def observe(self, actuals: Frame) -> Self:
        """Take outcomes, new or corrected. Each teaches every open forecast of it.

        The whole table may be passed every time. An outcome is not used before the
        cutoff that `lag` allows. A correction counts as if it had been right at once,
        as long as its row is in `issued_`.

        Parameters
        ----------
        actuals : DataFrame
            The series, time and outcome. Other columns, and NaN outcomes, are ignored.

        Returns
        -------
        self
        """
        with lock_of(self):
            state, table = self._resumed(), AnyFrame(actuals, "actuals")
            if not len(table):
                return self
            layout, keys = self._layout(), self._read_keys(table, state)
            state = state or self._blank(keys.clock)
            warn_of_near_labels(keys.labels, state.series)
            self._note(state, *self._read_outcomes(layout, table, keys))
        return self

    def retract(self, frame: Frame) -> Self:
        """Take outcomes back, as for a stock-out that is flagged later.

        It is as if they had never been passed, as long as their rows are in `issued_`.
        Leave them out of later actuals, or they count again.

        Parameters
        ----------
        frame : DataFrame
            The series and times. Other columns are ignored.

        Returns
        -------
        self
        """
        with lock_of(self):
            state, table = self._state, AnyFrame(frame, "frame")
            if not len(table):
                return self
            keys = self._read_keys(table, state)
            if not outcomes.names_any_row(state, keys):
                warn(f"There is nothing to retract, as for {keys.describe(0)}.")
            self._note(state, keys, np.full(len(table), np.nan))
        return self

    def _note(self, state: ArrivalsState, keys: Keys, y: Floats) -> None:
        state, too_late = outcomes.observed(state, keys, y)
        if too_late is not None and changes.can_be_relearnt(state):
            state = self._relearnt(state)
        elif too_late is not None:
            warn(
                f"The outcome of {state.describe(too_late)} was corrected or passed "
                f"too late to be learnt, with revisable={state.revisable} and "
                f"history={self.history!r}. issued_ has the new value."
            )
        self._fitted = state

    def _relearnt(self, state: ArrivalsState) -> ArrivalsState:
        """Learn the history again. It goes on showing what was really issued."""
        old, new = copy(self), clone(self).set_params(history=None, verbose=False)
        old._fitted = state
        with collecting_warnings():
            new._learn_again(old, old._record().required())
        return changes.with_history_of(new._state, state)

    def _retire(self, name: str) -> None:
        super()._retire(name)
        if self.models is not None:
            self.models = [other for other in self.models if str(other) != name]

    def add_expert(self, name: str, past: Frame | None = None) -> Self:
        """Let a model join, with its own backtest if it has one.

        A new column joins by itself, unless `models` lists them or it was removed.

        Parameters
        ----------
        name : str
            The newcomer's column.
        past : DataFrame, optional
            Its forecasts by series, time and cutoff, with any intervals. The rows of
            `issued_` are learnt again with them, as if it had been there all along.
            They go on showing what was really issued.

        Returns
        -------
        self
        """
        with lock_of(self):
            self._refuse_changes(state := self._state)
            if (name := str(name)) in state.experts and past is None:
                raise ValueError(f"There is already an expert named {name!r}.")
            new = copy(self)
            if self.models is not None:
                new.models = list(dict.fromkeys([*self.models, name]))
            new._layout().check()
            state = state.with_models(tuple(dict.fromkeys([*state.models, name])))
            retired = tuple(other for other in state.retired if other != name)
            new._fitted = state = state._replace(retired=retired)
            if past is not None:
                layout, table = self._layout(), AnyFrame(past, "past")
                table.column(self.cutoff_col, "cutoff_col")
                table.column(name, "name")
                layout = layout._replace(models=[name], scale=None, context=[])
                batch = read_batch(layout, table, None, state.clock)
                record = self._record().required()
                new._fitted = new._relearnt(changes.with_past(state, batch))
                record.warn_if_short(None, "the past was learnt for those alone")
            self.models, self._fitted = new.models, new._fitted
        return self

    def forget(self, cutoff: Times) -> Self:
        """Take back what was issued at this cutoff and at any later one.

        Parameters
        ----------
        cutoff : time
            One of the last `revisable`, and not the very first.

        Returns
        -------
        self
        """
        return super().forget(cutoff)

    def score(self, frame: Frame, y: None = None) -> float:
        """Return minus the mean loss on the rows that have an outcome; more is better.

        Parameters
        ----------
        frame : DataFrame
            As for `predict`, with the outcomes. Rows of earlier cutoffs that are still
            in `issued_` count as they were issued.
        y : None
            Ignored: the outcomes are in the frame.

        Returns
        -------
        float
            In the outcome's own units, as `loss` is in `summary`.
        """
        state, table, batch = self._read(frame, None)
        actual = outcome_column(self._layout(), table)
        forecast, is_new = reading.recalled(state, batch)
        if is_new.any():
            _, combined = self._combine(state, batch.take(is_new), 0)
            forecast[is_new] = combined.rows.forecast
        if np.isnan(losses := _resolve(self.loss)(actual, forecast)).all():
            raise ValueError("No row of the frame has both a forecast and an outcome.")
        return -float(np.nanmean(losses))

    def predict_weights(
        self, frame: Frame, cutoff: Times | None = None
    ) -> pd.DataFrame:
        """Return the weights behind `predict`, which takes the same arguments.

        Returns
        -------
        DataFrame
            A row for each of the frame's, and a column for each model; 0 for sleepers.
        """
        state, _, batch = self._read(frame, cutoff)
        record, _ = reading.record_of_call(
            *self._combine(state, batch, None), self._names()
        )
        return pd.DataFrame(
            record.weights, getattr(frame, "index", None), record.experts
        )

    def explain(
        self, frame: Frame, cutoff: Times | None = None, *, versus: Times | None = None
    ) -> pd.DataFrame:
        """Split the mean of `predict` into each model's part and the offset.

        Parameters
        ----------
        frame, cutoff
            As for `predict`.
        versus : time, optional
            A cutoff in `issued_`, whose rows for the same series are compared.

        Returns
        -------
        DataFrame
            As for `OnlineAggregator.explain`.
        """
        state, _, batch = self._read(frame, cutoff)
        now, causes = reading.record_of_call(
            *self._combine(state, batch, None), self._names()
        )
        return self._explanation(now, causes, versus)

    def sample(
        self,
        frame: Frame,
        n_paths: int = 500,
        random_state: Seed = None,
        *,
        cutoff: Times | None = None,
    ) -> Floats:
        """Draw possible outcomes of one cutoff's rows, jointly. Nothing is stored.

        Each row agrees with its intervals. Horizons and series depend on each other as
        their past errors did. With no `level`, a replay first learns intervals.

        Parameters
        ----------
        frame, cutoff
            As for `predict`.
        n_paths : int, default=500
            The number of futures.
        random_state : int or RandomState, optional
            The same seed gives the same futures.

        Returns
        -------
        ndarray of shape (n_rows, n_paths)
            Each column is one future.
        """
        check_request(len(AnyFrame(frame, "frame")), n_paths)
        old, _, batch = self._read(frame, cutoff)
        new, combined = self._combine(old, batch, None)
        if new.n_rounds > old.n_rounds + 1:
            raise ValueError(
                "sample takes the rows of one cutoff, but these have several."
            )
        now, _ = reading.record_of_call(new, combined, self._names())
        levels, ends = now.interval_levels, now.ends
        if ends is None:
            with collecting_warnings():
                twin = self.replay(level=_SAMPLED_LEVEL)
                state, _, batch = twin._read(frame, cutoff)
                rows = twin._combine(state, batch, 0)[1].rows
            levels = interval_levels(_SAMPLED_LEVEL)
            ends = (now.forecast - rows.forecast)[:, None] + np.asarray(rows.ends)
        assert combined.played is not None
        least = combined.played.least[np.argsort(combined.order) - len(now)]
        marginals = Marginals(
            now.series, now.horizon, now.forecast, np.array(levels), ends, least
        )
        past = reading.known_record(old, new, self._names())
        return sample_paths(past, marginals, n_paths, random_state)

    @property
    def issued_(self) -> pd.DataFrame:
        """The last `history` rows as really issued, with each outcome once known."""
        return issued_frame(self._record())

    @property
    def weights_(self) -> pd.DataFrame:
        """By series and model, the mean weights at the latest cutoff."""
        record = reading.latest_record(self._state, self._names())
        keys = [record.keys()[name] for name in record.names.series] or record.series
        weights = pd.DataFrame(record.weights, columns=record.experts)
        weights[np.isnan(record.forecast)] = np.nan  # no model was awake
        return weights.groupby(keys).mean()

    # From frames to the scheduler, and back.

    def _backtest(self, frame: SomeFrame, like: Self | None = None) -> SomeFrame:
        """Start anew on a frame, which may be the history of the combiner `like`."""
        self._check_parameters()
        old = like._state if like else None
        layout, table = self._layout(old), AnyFrame(frame, "frame")
        table.column(self.cutoff_col, "cutoff_col")
        batch = read_batch(layout, table, None, None)
        state = self._blank(batch.keys.clock)
        if old is not None:  # its prior need not name the models that joined later
            is_same = "prior" not in self._changed(old)
            state = state._replace(
                prior=old.prior if is_same else {}, retired=old.retired
            )
            batch = batch._replace(came_after=old.started.history.came_after)
        known = self._read_outcomes(layout, table, batch.keys)
        state, combined = self._combine(
            outcomes.observed(state, *known)[0], batch, self.history
        )
        self._fitted, result = state, self._with_results(table, combined)
        return result

    def _read_keys(self, table: AnyFrame, state: ArrivalsState | None) -> Keys:
        """Read the series and times of outcomes."""
        keys = read_keys(self._layout(), table, state and state.clock)
        return keys._replace(
            labels=same_series(keys.labels, state.series if state else ())
        )

    def _read(
        self, frame: SomeFrame, cutoff: Times | None
    ) -> tuple[ArrivalsState, AnyFrame[SomeFrame], Batch]:
        """Read a frame for a call that stores nothing."""
        state, table = self._state, AnyFrame(frame, "frame")
        self._refuse_changes(state)
        return state, table, read_batch(self._layout(state), table, cutoff, state.clock)

    def _read_outcomes(
        self, layout: Layout, table: AnyFrame, keys: Keys
    ) -> tuple[Keys, Floats]:
        keys, y = read_outcomes(layout, table, keys)
        _resolve(self.loss)._check_outcomes(y, y_range(self.y_range))
        return keys, y

    def _with_results(
        self, table: AnyFrame[SomeFrame], combined: Combined
    ) -> SomeFrame:
        columns = {self.alias: combined.rows.forecast}
        if (ends := combined.rows.ends) is not None:
            for level, end in zip(interval_levels(self.level), ends.T):
                columns[f"{self.alias}-{end_name(level)}"] = end
        return table.with_columns(columns)

    def _combine(
        self, state: ArrivalsState, batch: Batch, keep: HistorySize
    ) -> tuple[ArrivalsState, Combined]:
        """Forecast a batch, with the weights of its `keep` last rows."""
        n_rows = len(batch.F)
        _resolve(self.loss)._check_forecasts(batch.F, batch.names)
        if batch.cutoff is None:
            batch = batch._replace(cutoff=default_cutoffs(state, batch.keys))
        notices.warn_of_batch(state, batch, self.models is None)
        if state.progress is None:
            self._layout(state).warn_of_mistakes(batch)
            prior = state.prior or prior_by_name(self.prior, self.models or batch.names)
            state = state._replace(prior=prior, context=Context.of(batch.context))
        else:
            n_rows += state.progress.open.n_rows
        with progress_bar(self.verbose, n_rows, "Combining", "row") as progress:
            job, old = Job(0, self.n_jobs, progress), state
            state, combined = issuing.issue(
                state, batch, partial(self._new_model, state), keep, self.stability, job
            )
        rule = resolve(self.rule)
        notices.warn_of_timing(old, state)
        warn_of_outcome_as_model(
            state.models, combined.rows.F, combined.rows.y, old.models
        )
        notices.warn_of_results(state, combined, bounds_in(rule))
        if notices.has_just_enough_outcomes(state, old.latest_cutoff):
            warn_of_far_columns(
                reading.record_of_rows(state, state.started.history, Names())
            )
        if unknown := set(rule._trusted()) - set(state.models):
            warn(
                f"The rule trusts {sorted(unknown)}, but the models are {state.models}."
            )
        return state, combined

    def _new_model(self, state: ArrivalsState, names: list[str]) -> Combination:
        ids, prior, loss = tuple(names), np.ones(len(names)), _resolve(self.loss)
        base = Setup(
            ids,
            ids,
            prior,
            loss,
            0,
            y_range=y_range(self.y_range),
            infers_floor=self.y_range is None,
        )
        setup = setup_for_models(base, names, state.prior)
        rule, kinds = simplified(self.rule), state.context.categorical
        return Combination.start(
            rule, setup, kinds, self.scale is None, interval_levels(self.level)
        )

    def _record(self) -> Record:
        return reading.record_of(self._state, self._names())

    def _weights_by_series(self) -> pd.DataFrame:
        weights = self.weights_
        return weights.set_axis(weights.index.to_flat_index())

    def _learn_again(self, old: Self, record: Record) -> None:
        layout = self._layout()
        self._backtest(input_frame(record, layout), like=old)
        state = self._fitted._replace(early=old._state.early)
        self._fitted = outcomes.without_stale_outcomes(state)
        if set(layout.levels) - set(record.interval_levels):
            warn("issued_ has no models' intervals at a new level, so it uses none.")

    def _before(self, time: Times) -> ArrivalsState:
        return changes.before(self._state, time)

    def _replayed_with(self, record: Record, names: tuple[str, ...]) -> Floats:
        frame, model = input_frame(record, self._layout()), clone(self)
        frame[[name for name in record.experts if name not in names]] = np.nan
        if frame[list(names)].isna().all(axis=None):
            return np.full(len(frame), np.nan)
        model.set_params(history=0, n_jobs=None, verbose=False, level=None)
        return model._backtest(frame, self)[self.alias].to_numpy()

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self) and self._fitted.progress is not None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.allow_nan = False, True
        return tags
