"""Forecasts for several steps ahead, of one series or many: a frame in, a frame out."""

from collections.abc import Hashable, Mapping, Sequence
from datetime import timedelta
from functools import partial
from typing import Any, Literal, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from .._engine.tasks import progress_bar
from .._input.calendar import read_lag
from .._input.caller import turn, warn
from .._input.context import Context
from .._input.frames import AnyFrame
from .._input.long import Batch, interval_ends, read_batch, read_keys, read_outcomes
from .._input.numbers import y_range
from .._input.params import check
from .._input.prior import read_prior
from .._input.series import warn_of_near_labels
from .._input.suspects import warn_of_leap, warn_of_new_columns
from .._input.times import read_times
from .._input.types import Frame, Times
from .._report import combined, notices
from .._report.explain import explanation
from .._report.health import health_table
from .._state import issuing
from .._state.bank import Job
from .._state.book import Book
from .._state.learner import Learner
from .._state.snapshot import changed_names, snapshot
from .._state.turns import roster
from .._storage.names import public
from ..losses import _resolve
from ..rules._shared.base import by_name, resolve
from ..rules._shared.bounds import bounds_in
from . import steps
from .online import OnlineAggregator, options_of
from .replay import for_inner

SomeFrame = TypeVar("SomeFrame", bound=Frame)


@public("skagg")
class ForecastCombiner(BaseEstimator):
    """Combine several models' forecasts of many series, several steps ahead.

    It takes the long frame that statsforecast and mlforecast write: a row for each
    series, time and cutoff, and a column for each model. Each forecast waits until its
    outcome is known, so a backtest has no look-ahead and equals the live loop. Models
    go by name: an absent column sleeps, and a new one joins.

    Parameters
    ----------
    aggregator : OnlineAggregator, optional
        Supplies `rule`, `loss`, `prior`, `context`, `y_range`, `revisable` (in
        cutoffs), `history`, `on_error`, `n_jobs` and `verbose`. It may have no `delay`
        and no `estimators`.
    id_col : str, list of str or None, default="unique_id"
        The columns that name the series; None for a single series.
    time_col : str, default="ds"
        The time that is forecast: dates, periods or integers.
    cutoff_col : str, default="cutoff"
        The time of issue.
    target_col : str, default="y"
        The outcome.
    models : list of str, optional
        The models' columns. By default all the others, less context and intervals.
    level : list of float, optional
        Central intervals to issue, in percent, as columns such as "skagg-lo-80". The
        models' own columns of that form are used where they exist.
    lag : int, str or timedelta, default=0
        The outcome for a time may be used from the cutoff that is this much later: a
        number of steps, or a duration such as "7D".
    scale : "auto", None or str, default="auto"
        "auto" lets series count alike whatever their size. None counts errors in their
        own units. A column's name divides each row's error by that column.
    alias : str, default="skagg"
        The name of the new columns.

    Attributes
    ----------
    issued_ : DataFrame
        The most recent rows as they were really issued, with their outcomes.

    See Also
    --------
    OnlineAggregator : One horizon, or regressors as experts.

    Examples
    --------
    >>> import pandas as pd
    >>> cv = pd.DataFrame({"cutoff": [0, 0, 1, 1], "ds": [1, 2, 2, 3], "y": 10.0})
    >>> cv = cv.assign(unique_id="shop", good=10.0, bad=14.0)
    >>> combiner = ForecastCombiner(OnlineAggregator(rule="mlpoly"))
    >>> combiner.fit_predict(cv).skagg.round(1).tolist()
    [12.0, 12.0, 10.0, 10.7]
    """

    _fitted: Book

    def __init__(
        self,
        aggregator: OnlineAggregator | None = None,
        *,
        id_col: str | Sequence[str] | None = "unique_id",
        time_col: str = "ds",
        cutoff_col: str = "cutoff",
        target_col: str = "y",
        models: Sequence[str] | None = None,
        level: Sequence[float] | None = None,
        lag: int | str | timedelta = 0,
        scale: Literal["auto"] | str | None = "auto",
        alias: str = "skagg",
    ) -> None:
        self.aggregator = aggregator
        self.id_col = id_col
        self.time_col = time_col
        self.cutoff_col = cutoff_col
        self.target_col = target_col
        self.models = models
        self.level = level
        self.lag = lag
        self.scale = scale
        self.alias = alias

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
        with turn(self):
            book, table = self._blank(), AnyFrame(frame, "frame")
            table.column(self.cutoff_col, "cutoff_col")
            batch = read_batch(self, table, None, None)
            keys, outcomes = read_outcomes(self, table, batch.keys)
            self._check_outcomes(outcomes)
            book, _ = book.observed(keys, outcomes)
            self._fitted, result = self._issue(book, table, batch)
        return result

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
            step before each series' first time.

        Returns
        -------
        DataFrame
            The same rows, in the same order, with the combined forecast added.
        """
        with turn(self):
            book, table = self._resumed(), AnyFrame(frame, "frame")
            batch = read_batch(self, table, cutoff, book.clock)
            self._fitted, result = self._issue(book, table, batch)
        return result

    def predict(self, frame: SomeFrame, cutoff: Times | None = None) -> SomeFrame:
        """What `issue` would return for the same arguments. Nothing is stored."""
        book, table = self._ready(), AnyFrame(frame, "frame")
        return self._issue(book, table, read_batch(self, table, cutoff, book.clock))[1]

    def observe(self, actuals: Frame) -> Self:
        """Take outcomes, new or corrected. Each teaches every open forecast of it.

        The whole table may be passed every time. An outcome is not used before the
        cutoff that `lag` allows. A correction counts as if it had been right at once,
        unless the old value was learnt before the last `revisable` cutoffs.

        Parameters
        ----------
        actuals : DataFrame
            The series, time and outcome. Other columns, and NaN outcomes, are ignored.

        Returns
        -------
        self
        """
        with turn(self):
            book, table = self._resumed(), AnyFrame(actuals, "actuals")
            if not len(table):
                return self
            keys, y = read_outcomes(self, table, read_keys(self, table, book.clock))
            self._check_outcomes(y)
            warn_of_near_labels(keys.labels, book.series)
            book, too_late = book.observed(keys, y)
            if too_late is not None:
                warn(
                    f"The outcome of {notices.describe(book, too_late)} "
                    "was corrected or passed "
                    f"too late to be learnt, with revisable={book.revisable}. issued_ "
                    "has the new value."
                )
            self._fitted = book
        return self

    def summary(
        self, by: str | list[str] | None = None, last: int | None = None
    ) -> pd.DataFrame:
        """Compare the combination, the mean, the median and each model on `issued_`.

        Parameters
        ----------
        by : str or list of str, optional
            "horizon", or a column of the series, the time or the cutoff.
        last : int, optional
            Count only this many latest cutoffs.

        Returns
        -------
        DataFrame
            `mae`, `rmse` and `bias` (forecast less outcome) over the `n_rows` rows that
            each has forecast. Their `scaled_` forms divide each error by the `scale`
            column, or else by its series' mean change from one outcome to the next.
            With `level` come each interval's `coverage-80` and the like, and `wis`, the
            weighted interval score: twice the mean pinball loss of the ends and
            the point.
        """
        table = combined.summary_table(self, self._state, by, last)
        combined.warn_if_short(self._state, last, "the summary covers those alone")
        return table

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
        book = self._ready()
        then = None if versus is None else combined.as_log(book).at(versus, "versus")
        batch = read_batch(self, AnyFrame(frame, "frame"), cutoff, book.clock)
        book, answer = self._play(book, batch, None)
        now, causes = combined.answer_log(book, batch, answer)
        return explanation(now, then, causes, book.sealed.learner.setup.y_range)

    def health(self, last: int | None = None) -> pd.DataFrame:
        """As `OnlineAggregator.health`, on the `last` cutoffs of `issued_`."""
        return health_table(combined.as_log(self._state), last, self._state.models)

    def replay(self, **params: object) -> Self:
        """A new combiner with other parameters, fitted to the rows of `issued_`.

        This one is left as it is, and with it the record of what was really issued.
        It warns if `issued_` no longer holds every row.

        Parameters
        ----------
        **params
            As for `set_params`. The ``aggregator__`` before a name may be left out.

        Returns
        -------
        ForecastCombiner
        """
        book, new = self._state, clone(self).set_params(**for_inner(self, params))
        level = book.sealed.learner.design.quantiles and [
            round(200 * q - 100, 9)
            for q in book.sealed.learner.design.quantiles
            if q > 0.5
        ]
        new.fit(combined.input_frame(new, book, level or None))
        new._fitted = new._fitted._replace(early=book.early).without_stale_early()
        combined.warn_if_short(book, None, "replay has learnt from those alone")
        if interval_ends(new.level).keys() - interval_ends(level or None).keys():
            warn("issued_ has no models' intervals at a new level, so it uses none.")
        return new

    def forget(self, cutoff: Times) -> Self:
        """Take back what was issued at this cutoff and any later one.

        It and the cutoff before it must be among the last `revisable`.
        """
        with turn(self):
            book = self._state
            self._fitted = book.before(
                read_times(cutoff, 1, book.clock, "cutoff")[0][0]
            )
        return self

    @property
    def issued_(self) -> pd.DataFrame:
        """The last `history` rows as really issued, with each outcome once known."""
        return combined.issued_frame(self, self._state)

    def _issue(self, book: Book, table: AnyFrame, batch: Batch) -> tuple[Book, Any]:
        book, answer = self._play(book, batch, self._options.history)
        return book, table.with_columns(combined.issued_columns(self, answer))

    def _play(self, book: Book, batch: Batch, keep: int | None) -> tuple[Book, Any]:
        options = self._options
        _resolve(options.loss)._check_forecasts(batch.F, batch.names)
        if book.sealed is not None and batch.cutoff is not None:
            known = np.unique(np.append(book.record.cutoff[-100_000:], book.cutoffs))
            advice = "take it back with `forget`, or go back to the saved file"
            warn_of_leap(batch.cutoff, known, book.clock, advice)
        if book.sealed is None:
            book = book._replace(
                shares=self._shares(batch), context=Context.of(batch.context)
            )
        warn_of_near_labels(batch.keys.labels, book.series)
        if self.models is None:
            warn_of_new_columns(batch, book.models)
        n_rows = len(batch.F) + (book.open.n_rows if book.sealed else 0)
        with progress_bar(options.verbose, n_rows, "Combining", "row") as progress:
            job = Job(keep, options.n_jobs, progress)
            book, answer = issuing.issue(book, batch, partial(self._learner, book), job)
        notices.warn_of_answer(book, batch, answer)
        notices.warn_of_caps(resolve(options.rule), book, batch, answer)
        return book, answer

    def _shares(self, batch: Batch) -> dict[str, float]:
        """The prior by name. It may name models that are still to come."""
        prior: Any = self._options.prior
        names = list(self.models or batch.names)
        if prior is None:
            return {}
        if isinstance(prior, Mapping):
            for key, value in prior.items():
                names += value if pd.api.types.is_list_like(value) else [key]
        names = list(dict.fromkeys(map(str, names)))
        return dict(zip(names, read_prior(prior, names).tolist()))

    def _learner(self, book: Book, names: list[str]) -> Learner:
        options = self._options
        base = steps.setup_for(clone(options).set_params(prior=None), names)
        setup = roster(base, names, book.shares)
        quantiles = tuple(interval_ends(self.level).values())
        return Learner.start(
            resolve(options.rule), setup, self.scale is None, quantiles, book.context
        )

    def _check_outcomes(self, y: np.ndarray) -> None:
        low, high = y_range(self._options.y_range)
        _resolve(self._options.loss)._check_outcomes(y[(y >= low) & (y <= high)])

    # Parameters and state.

    @property
    def _options(self) -> OnlineAggregator:
        return options_of(self.aggregator)

    def _blank(self) -> Book:
        self._check_parameters()
        return self._watching(Book(read_lag(self.lag), int(self._options.revisable)))

    def _ready(self) -> Book:
        if changed := self._changed(self._state):
            self._refuse(changed)
        return self._state

    def _resumed(self) -> Book:
        if (book := vars(self).get("_fitted")) is None:
            return self._blank()
        self._check_parameters()
        if changed := self._changed(book):
            self._refuse(changed)
        return book

    def _check_parameters(self) -> None:
        options = self._options
        steps.check_live_parameters(options)
        steps.check_parameters(options)
        wanted = "0, since each row's cutoff and `lag` say when its outcome is known"
        check("The aggregator's delay", options.delay, not options.delay, wanted)
        wanted = "None, since the frame's columns are the experts"
        none = options.estimators is None
        check("The aggregator's estimators", options.estimators, none, wanted)
        named = pd.api.types.is_list_like(self.models) and len(self.models or ()) > 0
        check("models", self.models, named, "a list of columns", [None])
        for bounds in bounds_in(options.rule):
            valid = isinstance(bounds, Mapping) or np.shape(bounds) == (2,)
            check("bounds", bounds, valid, "a dict by name, or one pair for all models")
        check("alias", self.alias, isinstance(self.alias, str), "a string")
        named = isinstance(self.scale, Hashable)
        check("scale", self.scale, named, "a column, 'auto' or None")

    def _refuse(self, changed: list[str]) -> None:
        raise ValueError(
            f"{', '.join(changed)} changed since learning began. "
            "Set it back, or call replay or fit."
        )

    @property
    def _state(self) -> Book:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                "This ForecastCombiner instance is not fitted yet. "
                "Call 'fit' or 'issue' first."
            )
        return self._fitted

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self) and self._fitted.sealed is not None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.allow_nan = False, True
        return tags

    def _shaping(self) -> dict[str, Any]:
        """The parameters that shape the state."""
        options = self._options
        params = {
            name: getattr(self, name) for name in ("id_col", "level", "lag", "scale")
        }
        params |= {
            k: getattr(options, k)
            for k in ("loss", "prior", "context", "y_range", "revisable")
        }
        return params | {"rule": by_name(options.rule)}

    def _changed(self, book: Book) -> list[str]:
        return changed_names(book.params, self._shaping())

    def _watching(self, book: Book) -> Book:
        return book._replace(
            params={k: snapshot(v) for k, v in self._shaping().items()}
        )

    def set_params(self, **params: object) -> Self:
        """Set parameters, the aggregator's as ``aggregator__parameter``."""
        if self.aggregator is None and any(
            k.startswith("aggregator__") for k in params
        ):
            self.aggregator = OnlineAggregator()
        return super().set_params(**params)
