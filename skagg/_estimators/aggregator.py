"""What the estimators that learn in rounds have beyond the base."""

from __future__ import annotations

from collections.abc import Hashable
from copy import copy
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import rankdata
from sklearn.base import clone
from sklearn.utils import Bunch, Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRequest, MetadataRouter
from sklearn.utils.validation import validate_data

from .._input.caller import is_being_scored, lock_of, warn
from .._input.context import Context
from .._input.mistakes import warn_of_reordering
from .._input.params import checked_members, members_of
from .._input.rows import Call, Rows
from .._input.snapshot import changed_names, with_content
from .._input.tables import as_features, as_table, expert_names, labels_of, n_columns
from .._input.types import Awake, Floats, Indexable, Regressor, Table, Times
from .._models.base import Issued, Model
from .._public import by_class, parameter_defaults
from .._report.notices import ROWS_TO_CHECK
from .._report.record import Record
from .._schedule.rounds import one_row
from .._schedule.rounds.reading import offset_causes, record_of, record_of_call
from .._schedule.rounds.state import RoundsState, start_revisions
from .._schedule.work import Job
from ..experts import _folds
from ..experts._expert import Schedule
from ..experts._regressors import Handling, Regressors, check_regressor
from ..rules._parts.levels import column_name, expert_in
from ..rules._shared.base import Rule, by_name, simplified
from . import calls
from .base import Estimator
from .first_call import learn_first
from .settings import LIVE_PARAMETERS, Settings, check_live_parameters
from .training import check_params, router_for, with_params

# The history holds the experts' forecasts, and not the features that they were made
# from.
_SHAPE_THE_INPUT = ("estimators", "by", "quantiles", "context")
_SHAPE_THE_REGRESSORS = (
    "cv",
    "delay",
    "revisable",
    "refit_every",
    "refit_window",
    "max_experts",
)

_NO_HANDLING = Handling()


class Aggregator(Estimator[RoundsState]):
    __metadata_request__fit = {"time": True, "awake": True}
    __metadata_request__partial_fit = {"time": True, "awake": True}
    __metadata_request__predict = {"awake": True}
    __metadata_request__score = {"awake": True}

    # Each aggregator says which model it runs. Some also read X in their own way.

    @property
    def _settings(self) -> Settings:
        raise NotImplementedError

    def _new_model(
        self, names: list[str], context: Context, rule: Rule, like: Model | None = None
    ) -> Model:
        """Return a model that has learnt nothing, for the same input as `like`."""
        raise NotImplementedError

    def _table(self, X: Table) -> Indexable:
        return as_table(X) if self._settings.estimators is None else as_features(X)

    def _start(self, call: Call) -> RoundsState:
        """Return the state before any row."""
        X, named = self._table(call.X), self._named_regressors()
        context = self._context_in(X)
        names = [name for name, _ in named] or self._experts_in(X, context)
        return self._state_for(
            X, named, self._new_model(names, context, self._rule), context
        )

    def _read(
        self, state: RoundsState, X: Table, awake: Awake | None
    ) -> tuple[RoundsState, Rows]:
        """Read X as rows. The new state knows their series and categories."""
        table = self._table(X)
        self._check_columns(state, table)
        return self._read_table(state, table, awake)

    def _forecasts(self, state: RoundsState, issued: Issued) -> Floats:
        """Return the forecasts in the shape in which users get them."""
        return issued.forecast

    def _check_expert(self, name: str, estimator: Regressor) -> None:
        check_regressor(name, estimator)

    # The pieces that those are made of.

    @property
    def _rule(self) -> Rule:
        return simplified(self._settings.rule)

    def _named_regressors(self) -> list[tuple[str, Regressor]]:
        """Return the experts to train, or none if X's columns are the experts."""
        settings = self._settings
        named = (
            []
            if settings.estimators is None
            else checked_members(settings, "estimators")
        )
        for name, estimator in named:
            self._check_expert(name, estimator)
        return named

    def _context_in(self, X: Indexable, hidden: list[int] | None = None) -> Context:
        settings = self._settings
        return Context.find(
            settings.context, X, settings.estimators is not None, hidden or []
        )

    def _experts_in(self, X: Indexable, context: Context) -> list[str]:
        return [
            name for j, name in enumerate(expert_names(X)) if j not in context.positions
        ]

    def _state_for(
        self,
        X: Indexable,
        named: list[tuple[str, Regressor]],
        model: Model,
        context: Context,
        classes: tuple[Hashable, ...] = (),
    ) -> RoundsState:
        settings, regressors = self._settings, None
        if named:
            schedule = Schedule(
                delay=model.setup.delay,
                revisable=settings.revisable,
                refit_every=settings.refit_every,
                refit_window=settings.refit_window,
                refit_from=0,
                with_risk=model.compiled.node.reads_risk and not classes,
                classes=classes,
            )
            regressors = Regressors.start(
                named, schedule, _folds.is_prefit(settings.cv)
            )
        revisions = start_revisions(model, settings.revisable, settings.history)
        sizes = n_columns(X), len(model.setup.ids)
        return RoundsState(
            revisions, regressors, labels_of(X), *sizes, series=classes, context=context
        )

    def _read_table(
        self, state: RoundsState, X: Indexable, awake: Awake | None
    ) -> tuple[RoundsState, Rows]:
        rows = calls.read_rows(state, self._settings, X, awake)
        if any((context := state.context).categorical):
            state = state._replace(context=context.noting(context.columns_in(X)))
        return state, rows

    def _check_columns(self, state: RoundsState, X: Indexable) -> None:
        columns, was = labels_of(X), state.columns
        if columns == was and n_columns(X) == state.n_features:
            return
        if columns and was:
            named = all(isinstance(column, str) for column in was + columns)
            if named and set(was) != set(columns):
                validate_data(self, X, reset=False, skip_check_array=True)
            raise ValueError(
                "The feature names should match those that were passed during fit.\n"
                "Feature names must be in the same order as they were in fit.\n"
                f"X has the columns {list(columns)}, not {list(was)}."
            )
        if state.n_features and not n_columns(X):
            as_table(X)  # its error says how to reshape X
        validate_data(self, X, reset=False, skip_check_array=True)

    # Learning.

    def _update(self, call: Call) -> Floats:
        """Learn from a call's rows, and return their forecasts as they were issued."""
        settings = self._settings
        check_live_parameters(settings)
        if call.params:
            check_params(self, settings, call.params)
        with lock_of(self):
            before = None if call.restart else vars(self).get("_fitted")
            if before is not None:
                self._refuse_changes(before)
                if (quick := self._learn_one_row(before, call)) is not None:
                    self._fitted = quick[0]
                    return quick[1]
            state, rows = self._read(before or self._start(call), call.X, call.awake)
            call = self._with_numeric_y(state, call)
            state, rows = calls.with_outcomes(state, rows, call)
            state, issued = self._learn(state, rows, call)
            forecasts = self._forecasts(state, issued)
            self._fitted = state if before else self._watching(state)
        return forecasts

    def _backtest(self, call: Call) -> Floats:
        """`_update`, with each row a round unless `time` says otherwise."""
        return self._update(call._replace(in_order=True))

    def _learn_one_row(
        self, state: RoundsState, call: Call
    ) -> tuple[RoundsState, Floats] | None:
        is_plain = call.time is call.awake is call.sample_weight is None
        # The first rows draw warnings, which only the general way gives.
        is_plain &= state.n_rounds >= ROWS_TO_CHECK
        if not is_plain or call.params or self._settings.verbose:
            return None
        return one_row.learn(state, call.X, call.y, self._settings.history)

    def _learn(
        self, state: RoundsState, rows: Rows, call: Call
    ) -> tuple[RoundsState, Issued]:
        settings, handling = self._settings, _NO_HANDLING
        if state.regressors is not None or call.params:
            rows, handling = with_params(settings, call, rows)
        if state.regressors is None and not state.classes:
            state.setup.loss._check_forecasts(rows.F, state.setup.names)
        has_no_order = _folds.is_known_to_ignore_order(settings.cv)
        call = call._replace(in_order=call.in_order or self._is_in_order(state, rows))
        rows, order = rows.in_time_order(by_index=not has_no_order)
        if not state.n_rounds:
            model_for = partial(
                self._new_model, list(state.experts), state.context, like=state.model
            )
            return learn_first(state, settings, rows, order, call, handling, model_for)
        is_batch = not call.in_order and len(rows.y) > 1
        state, rows = calls.run_experts(state, rows, handling, is_batch)
        return calls.learn_forecasts(state, settings, rows, order, 0, is_batch)

    def _is_in_order(self, state: RoundsState, rows: Rows) -> bool:
        """Tell whether the rows, or the settings, say that the rows are in order."""
        settings = self._settings
        if rows.times is not None or settings is not self:
            return True
        if settings.delay or settings.refit_every or settings.revisable:
            return True
        if not _folds.is_splitter(settings.cv):
            return rows.stamps is not None
        if state.n_rounds:
            return not state.setup.unordered
        return not _folds.is_known_to_ignore_order(settings.cv)

    def _with_numeric_y(self, state: RoundsState, call: Call) -> Call:
        return call

    def _unfitted_copy(self) -> Self:
        new = clone(self)
        if _folds.is_prefit(self._settings.cv):  # a clone has lost the experts' fits
            new._settings.estimators = self._settings.estimators
        return new

    def _learn_again(self, old: Self, record: Record) -> None:
        state, settings = old._state, self._settings
        check_live_parameters(settings)
        fixed = _SHAPE_THE_INPUT + (_SHAPE_THE_REGRESSORS if state.regressors else ())
        if refused := [name for name in self._changed(state) if name in fixed]:
            raise ValueError(
                f"replay cannot change {', '.join(refused)}: the history holds the "
                "experts' forecasts as they were made. Call fit on the data instead."
            )
        model, job = self._blank_like(state), calls.job_for(state, settings)
        self._fitted = self._watching(
            state.replayed(model, settings.revisable, settings.history, job)
        )

    def _blank_like(self, state: RoundsState) -> Model:
        rule, setup = self._rule, state.setup
        goes_on = not (_folds.is_splitter(self._settings.cv) or state.classes)
        rule = rule._for_unordered(goes_on) if setup.unordered else rule
        return self._new_model(list(state.experts), state.context, rule, state.model)

    def _replayed_with(self, record: Record, names: tuple[str, ...]) -> Floats:
        state = self._state._replace(regressors=None)
        left_out = [name for name in state.experts if name not in names]
        state = state.replayed(self._blank_like(state), 0, None, Job(None), left_out)
        return record_of(state).forecast

    def add_expert(self, name: Hashable, estimator: Regressor | None = None) -> Self:
        """Let an expert join, with an equal share. The others keep what they learnt.

        Parameters
        ----------
        name : str
            With forecast columns, the new last column of X.
        estimator : regressor, optional
            Needed if the experts are regressors. A fitted one is used as it is; an
            unfitted one sleeps until `partial_fit` or a refit has trained it.

        Returns
        -------
        self
        """
        with lock_of(self):
            if str(name) in self.expert_names_:
                raise ValueError(f"There is already an expert named {name!r}.")
            copies = [] if estimator is None else self._copies_of(str(name), estimator)
            self._change_experts(self._state.with_expert(name, copies), name, estimator)
        return self

    def replace_expert(self, name: Hashable, estimator: Regressor) -> Self:
        """Put a retrained model in an expert's place. It keeps the weight and record.

        Parameters
        ----------
        name : str
            One of `expert_names_`.
        estimator : regressor
            As for `add_expert`.

        Returns
        -------
        self
        """
        with lock_of(self):
            self._check_known(name)
            if (regressors := (state := self._state).regressors) is None:
                raise ValueError(f"Cannot replace {name!r}: the experts are columns.")
            levels = state.model.quantiles
            columns = [column_name(str(name), q) for q in levels] or [str(name)]
            for column, each in zip(columns, self._copies_of(str(name), estimator)):
                regressors = regressors.replaced(column, each)
            self._change_experts(state._replace(regressors=regressors), name, estimator)
        return self

    def _retire(self, name: str) -> None:
        self._change_experts(self._state.without_expert(name), name, None)

    def _change_experts(
        self, state: RoundsState, name: Hashable, estimator: Regressor | None
    ) -> None:
        """Store the state, and change the settings so that a refit has its experts."""
        if state.regressors is None:
            self._fitted = state
            return
        unchanged = state.params.keys() - self._changed(state)
        if (settings := self._settings) is not self:  # others may share it
            self.aggregator = settings = copy(settings)
        members = dict(members_of(settings.estimators)) | {str(name): estimator}
        estimators = [pair for pair in members.items() if pair[1] is not None]
        vars(settings)["estimators"] = estimators
        if settings.prior is not None and state.experts != self._state.experts:
            shares = dict(zip(state.experts, state.model.experts.prior.tolist()))
            vars(settings)["prior"] = {k: shares.get(k, 0.0) for k, _ in estimators}
        now = self._watching(state).params
        self._fitted = state._replace(
            params=state.params | {k: now[k] for k in unchanged}
        )

    def _copies_of(self, name: str, estimator: Regressor) -> list[Regressor]:
        """Return a regressor for each of the columns that one expert has."""
        return [estimator]

    def _before(self, time: Times) -> RoundsState:
        return self._state.before(time)

    def _rename(self, names: dict[str, str]) -> None:
        state = self._state
        names = names | {
            column_name(old, level): column_name(new, level)
            for old, new in names.items()
            for level in state.model.quantiles
        }
        super()._rename(names)
        if state.regressors is None and state.columns:
            columns = tuple(names.get(str(column), column) for column in state.columns)
            self._fitted = self._fitted._replace(columns=columns)

    # Forecasting.

    def _issue(
        self, X: Table, awake: Awake | None, keep: int | None
    ) -> tuple[RoundsState, Rows, Issued]:
        """Forecast X, with the weights of the `keep` last rows, and store nothing."""
        state = self._state
        if changed := self._changed_in_use(state):
            problem = f"{', '.join(changed)} changed since learning began"
            if {"by", "quantiles"} & set(changed):
                raise ValueError(f"{problem}, so X would be misread. Set it back.")
            warn(f"{problem}; the old value still applies. Call replay or fit.")
        state, rows = self._read(state, X, awake)
        return state, *calls.predict(state, self._settings, rows, keep)

    def _changed_in_use(self, state: RoundsState) -> list[str]:
        """Name the changed parameters, skipping experts that `max_experts` left out.

        Comparing the settings of a whole grid would take longer than forecasting.
        """
        was = state.params.get("estimators")
        if self._settings.max_experts is None or type(was) is not tuple:
            return self._changed(state)
        now, kept = self._shaping(), state.experts
        now["estimators"] = [p for p in members_of(now["estimators"]) if p[0] in kept]
        before = {"estimators": tuple(pair for pair in was if pair[0] in kept)}
        return changed_names(state.params | before, now)

    def _predict(self, X: Table, awake: Awake | None) -> Floats:
        state = self._state
        forecast = one_row.predict(state, X) if awake is None else None
        if forecast is not None and not (
            self._changed(state) or calls.was_masked(state)
        ):
            return forecast
        state, _, issued = self._issue(X, awake, keep=0)
        return self._forecasts(state, issued)

    def _check_scoring(
        self, X: Table, y: ArrayLike, weight: ArrayLike | None, awake: Awake | None
    ) -> None:
        warn_of_reordering(X, y=y, sample_weight=weight)
        if awake is None and calls.was_masked(self._state) and not is_being_scored():
            warn(calls.UNMASKED)

    def predict_weights(self, X: Table, *, awake: Awake | None = None) -> Floats:
        """Return the weights behind the forecasts of `predict`.

        Parameters
        ----------
        X, awake
            As for `predict`.

        Returns
        -------
        ndarray of shape (n_rows, n_experts)
            0 for sleepers. Quantiles and classes add an axis before the experts'.
        """
        state, _, issued = self._issue(X, awake, keep=None)
        width = len(state.model.quantiles or state.classes)
        return (
            issued.weights.reshape(-1, width, len(state.experts))
            if width
            else issued.weights
        )

    def explain(
        self, X: Table, *, versus: Times | None = None, awake: Awake | None = None
    ) -> pd.DataFrame:
        """Split the mean forecast for X into each expert's part and the offset.

        Parameters
        ----------
        X, awake
            As for `predict`. With quantiles, the mean is also over the levels.
        versus : time, optional
            A round of `history_`, or a date for all of that day, to compare with. In a
            panel only the series of X count.

        Returns
        -------
        DataFrame
            A row for each expert and one for "offset"; a classifier has those for each
            class. `contribution` adds up to the mean forecast, and `from_experts` and
            `from_weights` to its change since `versus`. The last columns split the
            offset into its causes.
        """
        state, rows, issued = self._issue(X, awake, keep=None)
        now = record_of_call(state, rows, issued)
        return self._explanation(now, offset_causes(state, rows, now), versus)

    # Fitted attributes.

    def _record(self) -> Record:
        return record_of(self._state)

    def _weights_by_series(self) -> pd.DataFrame:
        state = self._state
        weights = state.next_weights().reshape(-1, len(state.experts))
        labels = pd.Index(state.series, tupleize_cols=False) if state.series else None
        return pd.DataFrame(weights, labels, state.experts)

    @property
    def n_features_in_(self) -> int:
        """Number of columns of X."""
        if not (count := self._state.n_features):
            raise AttributeError("X had no columns, only rows.")
        return count

    @property
    def feature_names_in_(self) -> np.ndarray:
        """X's column names, if they are all strings."""
        columns = self._state.columns
        if not columns or not all(isinstance(column, str) for column in columns):
            raise AttributeError(
                "feature_names_in_ needs X to have string column names."
            )
        return np.array(columns, dtype=object)

    @property
    def named_estimators_(self) -> Bunch:
        """The regressors by name, trained on every outcome passed."""
        if (regressors := self._state.regressors) is None:
            raise AttributeError(
                "There are no estimators: X's columns are the experts."
            )
        return Bunch(**{expert.name: expert.estimator for expert in regressors.experts})

    @property
    def estimators_(self) -> list[Regressor]:
        """The regressors, in the order of the weights."""
        return list(dict.values(self.named_estimators_))

    @property
    def cv_results_(self) -> dict[str, object]:
        """Each expert's loss on the folds of `fit`, as `GridSearchCV` reports it."""
        regressors = self._state.regressors
        if regressors is None or (scores := regressors.scores) is None:
            raise AttributeError("cv_results_ needs a fit of estimators on folds.")
        settings = dict(members_of(self._settings.estimators))
        weights = self._weights_by_series().mean()
        names = [
            expert_in(k) if self._state.model.quantiles else k for k in scores.names
        ]
        losses = pd.DataFrame(scores.losses.T).groupby(names, sort=False).mean()
        seconds = pd.Series(scores.seconds).groupby(names, sort=False).sum()
        mean = losses.mean(axis=1).to_numpy()
        return {
            "name": losses.index.tolist(),
            "params": [
                settings[k].get_params(deep=False) if k in settings else {}
                for k in losses.index
            ],
            "mean_test_loss": mean,
            "std_test_loss": losses.std(axis=1, ddof=0).to_numpy(),
            "rank_test_loss": rankdata(np.nan_to_num(mean, nan=np.inf), method="min"),
            "mean_fit_time": seconds.to_numpy(),
            "weight": weights.reindex(losses.index, fill_value=0.0).to_numpy(),
        }

    # Parameters.

    def _shaping(self) -> dict[str, object]:
        settings, params = self._settings, dict[str, object]()
        for owner in (self,) if settings is self else (settings, self):
            params |= {
                name: getattr(owner, name) for name in _shaping_names(type(owner))
            }
        if type(params["rule"]) is not str:
            params["rule"] = by_name(params["rule"])
        if settings.estimators is not None and _folds.is_prefit(settings.cv):
            named = members_of(settings.estimators)
            params["estimators"] = [(name, with_content(e)) for name, e in named]
        if isinstance(by := params.get("by"), list | tuple) and len(by) == 1:
            params["by"] = by[0]
        return params

    def get_metadata_routing(self) -> MetadataRequest | MetadataRouter:
        """Get what this estimator requests, with what its experts and splitter do."""
        if self._settings.estimators is None:
            return super().get_metadata_routing()
        return router_for(self, self._settings)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        members = [member for _, member in members_of(self._settings.estimators)]
        inputs = [
            get_tags(m).input_tags for m in members if hasattr(m, "__sklearn_tags__")
        ]
        # Those that cannot take the input are left out in `fit`, by default.
        enough = all if self._settings.on_error == "raise" else any
        tags.input_tags.allow_nan = not inputs or enough(k.allow_nan for k in inputs)
        tags.input_tags.sparse = bool(inputs) and enough(k.sparse for k in inputs)
        tags.input_tags.pairwise = bool(inputs) and all(k.pairwise for k in inputs)
        return tags


@by_class
def _shaping_names(kind: type) -> list[str]:
    skipped = (*LIVE_PARAMETERS, "aggregator")
    return [name for name in parameter_defaults(kind) if name not in skipped]


class Tunable(Aggregator):
    def _search(
        self,
    ) -> tuple[list[dict[str, object]], np.ndarray, int, np.ndarray | None]:
        compiled, values, _ = self._state.model.main
        if (node := compiled.node.tuned) is None or node.tuning is None:
            raise AttributeError("This rule tunes no parameter.")
        return node.tuning.results(compiled.program.fields(node, values))

    @property
    def best_params_(self) -> dict[str, object]:
        """The parameters that a tuned rule will use next."""
        params, _, leader, _ = self._search()
        return params[leader]

    @property
    def search_results_(self) -> dict[str, object]:
        """The `params`, `param_<name>`, `mean_loss`, `rank_loss` and `n_rounds`.

        A rate that joined a growing grid has its neighbour's loss for the rounds before
        its own `n_rounds`.
        """
        params, losses, _, n_rounds = self._search()
        names = dict.fromkeys(name for candidate in params for name in candidate)
        columns = {f"param_{name}": [p.get(name) for p in params] for name in names}
        ranks = rankdata(np.nan_to_num(losses, nan=np.inf), method="min")
        if n_rounds is None:
            n_rounds = np.full(len(params), self.n_rounds_)
        scores = {"mean_loss": losses, "rank_loss": ranks, "n_rounds": n_rounds}
        return {"params": params, **columns, **scores}
