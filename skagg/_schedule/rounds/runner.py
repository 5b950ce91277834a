"""Run a model through the compiled driver, on rows sorted by round."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import delayed

from ..._engine.callback import raise_loss_error
from ..._engine.driver import LEARN, LEARN_PART, PREDICT, drive
from ..._engine.tasks import run_tasks
from ..._input.matching import are_distinct
from ..._input.rows import Rows
from ..._input.types import Bools, Floats, Ints
from ..._models.base import Issued, Model
from ..._models.rule_state import CompiledRule, RuleState
from ..work import (
    NO_INTEGERS,
    NO_MATRIX,
    NO_VECTOR,
    Job,
    Shard,
    for_driver,
    gathered,
    shards,
    slices,
)

_NO_MASK, _NO_TABLE = np.empty((0, 0), bool), np.empty((0, 3))
#: The first slice touches about so many floats of state, and none reads more input.
_SLICE_FLOATS = 1_000_000
#: Up to so many floats, fetching a series' state costs less than gathering a row.
_SMALL_STATE = 300


class InfiniteForecast(Exception):
    """The driver met an infinite forecast. The caller knows which row to name."""


class Outputs(NamedTuple):
    """The arrays that the driver writes, in the order in which it takes them."""

    forecast: Floats
    details: Floats  # by row: the offset, the rule's report, and any kept values
    weights: Floats  # of the last rows only
    set_aside: Bools  # empty if the rule sets nothing aside
    screened: Floats  # empty with no screen

    @classmethod
    def blank(cls, compiled: CompiledRule, n: int, job: Job) -> "Outputs":
        keep = n if job.keep is None else min(job.keep, n)
        n_experts = len(compiled.setup.ids)
        width = len(compiled.reported) if job.serves else compiled.n_reported
        n_details = n if compiled.node.many_outputs else keep
        return cls(
            np.empty(n),
            np.empty((n_details, 1 + width)),
            np.empty((keep, n_experts)),
            np.zeros((n, n_experts + 1), bool) if compiled.may_set_aside else _NO_MASK,
            np.empty((n, 3)) if compiled.has_screen else _NO_TABLE,
        )


def learn(model: Model, rows: Rows, first_round: int, job: Job) -> tuple[Model, Issued]:
    """Forecast each round and learn from it. Return the new model and the forecasts."""
    learnt, main = {}, model.main
    n_series = 0 if rows.series is None else int(rows.series.max()) + 1
    if main.by == "series" and n_series > len(main.values):
        model.check_room(n_series, job.n_states + (effective_n_jobs(job.n_jobs) > 1))

    def run(part: RuleState, rows: Rows, all_weights: bool = False) -> Issued:
        own_job = job if part is main else job._replace(progress=None)
        own_job = own_job._replace(keep=None) if all_weights else own_job
        learnt[part.compiled], issued = learn_part(part, rows, first_round, own_job)
        return issued

    issued = model.compute(run, rows)
    return model.map_parts(lambda part: learnt[part.compiled]), issued


def predict(model: Model, rows: Rows, keep: int | None, serves: bool = False) -> Issued:
    """Forecast from all that the model has learnt, with the weights of `keep` rows."""

    def run(part: RuleState, rows: Rows, all_weights: bool = False) -> Issued:
        return predict_part(
            part, rows, Job(None if all_weights else keep, serves=serves)
        )

    return model.compute(run, rows)


def predict_part(state: RuleState, rows: Rows, job: Job) -> Issued:
    keys = None if state.by == "all" else rows.series
    if keys is not None and keys.max() >= len(state.values):
        # Unseen series have learnt nothing. Only the rows in use are copied.
        used, keys = np.unique(keys, return_inverse=True)
        seen = state.values[used[used < len(state.values)]]
        state = state._replace(values=seen).copy(len(used))
    return _drive(PREDICT, state, rows, keys, None, 0, job)


def learn_part(
    state: RuleState, rows: Rows, first_round: int, job: Job
) -> tuple[RuleState, Issued]:
    rounds = None if rows.times is None else rows.rounds()
    keys = None if state.by == "all" else rows.series
    if keys is None:
        state = state.copy()
        return state, _drive(LEARN, state, rows, None, rounds, first_round, job)

    n_keys = max(int(keys.max()) + 1, len(state.values))
    n_shards = min(effective_n_jobs(job.n_jobs), n_keys)
    if n_shards == 1:
        return _learn_copy(state, n_keys, rows, keys, rounds, first_round, job)

    n, parts, tasks = len(keys), shards(keys, n_shards), []
    rounds, n_kept = rows.rounds(), n if job.keep is None else min(job.keep, n)
    for part in parts:
        own, low = state._replace(values=state.values[part.keys]), part.keys.start
        inputs = rows.take(part.rows), keys[part.rows] - low, rounds[part.rows]
        own_job = Job(len(part.among_last(n_kept, n)), is_batch=job.is_batch)
        arguments = own, part.keys.stop - low, *inputs, first_round, own_job
        tasks.append(delayed(_learn_copy)(*arguments))
    state.compiled.program.prepare(drive)  # once, before the threads start
    sizes = [len(part.rows) for part in parts]
    states, results = zip(*run_tasks(tasks, job.n_jobs, job.progress, sizes, "threads"))

    state = state.copy(n_keys)
    for part, learnt in zip(parts, states):
        state.values[part.keys] = learnt.values
    return state, joined(parts, results)


def joined(parts: Sequence[Shard], results: Sequence[Issued]) -> Issued:
    """Put together what was issued for several sets of rows."""
    fields: dict = {
        name: gathered(parts, pieces)
        if isinstance(pieces[0], np.ndarray)
        else sum(pieces)
        for name, pieces in zip(Issued._fields, zip(*results))
        if pieces[0] is not None
    }
    return results[0]._replace(**fields)


def _learn_copy(
    state: RuleState,
    n_keys: int,
    rows: Rows,
    keys: Ints,
    rounds: Ints | None,
    first_round: int,
    job: Job,
) -> tuple[RuleState, Issued]:
    """Learn in a copy of the state, so that a cluster may safely run this twice."""
    state = state.copy(n_keys)
    return state, _drive(LEARN, state, rows, keys, rounds, first_round, job)


def _is_worth_sorting(state_size: int, keys: Ints, rounds: Ints | None) -> bool:
    """Tell whether to run the rows series by series, and not round by round.

    Each state then passes through the cache once, but the rows must be gathered. The
    driver also needs a series' rows of one round to stand together.
    """
    if state_size > _SMALL_STATE:
        return True
    return rounds is not None and not are_distinct(rounds, keys)


def _drive(
    mode: int,
    state: RuleState,
    rows: Rows,
    keys: Ints | None,
    rounds: Ints | None,
    first_round: int,
    job: Job,
) -> Issued:
    """Pass the rows through the driver, which overwrites `state` if it is to learn.

    `rounds` counts each row's round from `first_round`. With None, each row is one.
    """
    state.check_fits(rows, keys)
    program, (n, n_experts) = state.compiled.program, rows.F.shape
    program.prepare(drive)
    outputs = Outputs.blank(state.compiled, n, job)

    order = None
    if keys is not None and _is_worth_sorting(program.size, keys, rounds):
        narrow = keys.astype(np.min_scalar_type(len(state.values)))
        order = np.argsort(narrow, kind="stable").astype(np.int64, copy=False)
        keys, rounds = keys[order], order if rounds is None else rounds[order]

    n_set_aside = n_uncovered = 0
    series = rows.series if keys is None else keys
    frozen = state.values.copy() if job.is_batch else NO_MATRIX
    for span in slices(
        n, 1 + _SLICE_FLOATS // program.size, _SLICE_FLOATS // n_experts
    ):
        at, stop = span if order is None else order[span], span.stop
        splits_round = (
            mode == LEARN
            and stop < n
            and rounds is not None
            and rounds[stop] == rounds[stop - 1]
            and (keys is None or keys[stop] == keys[stop - 1])
        )
        infinite, aside, uncovered, loss_failed = drive()(
            LEARN_PART if splits_round else mode,
            program.table,
            program.scratch,
            state.compiled.reported,
            state.values,
            frozen,
            for_driver(rows.F, at, NO_MATRIX),
            for_driver(rows.awake, at, NO_MATRIX),
            for_driver(rows.risk, at, NO_MATRIX),
            for_driver(rows.y, at, NO_VECTOR),
            for_driver(rows.weight, at, NO_VECTOR),
            for_driver(rows.given, at, NO_MATRIX),
            for_driver(rows.steady, at, NO_VECTOR),
            NO_INTEGERS if rounds is None else rounds[span],
            first_round + (span.start if rounds is None and not job.is_batch else 0),
            NO_INTEGERS
            if series is None
            else np.ascontiguousarray(series[span], np.int64),
            NO_INTEGERS if order is None else at,
            span.start,
            *outputs,
        )
        if loss_failed:
            raise_loss_error()
        if infinite:
            raise InfiniteForecast
        n_set_aside += aside
        n_uncovered += uncovered
        if job.progress:
            job.progress(stop - span.start)

    forecast, details, weights, set_aside, screened = outputs
    n_details = 1 + state.compiled.n_reported
    return Issued(
        forecast,
        weights,
        details[:, 1:n_details],
        set_aside if len(set_aside) else None,
        offset=details[len(details) - len(weights) :, 0],
        screened=screened if len(screened) else None,
        kept=details[:, n_details:] if job.serves else None,
        n_set_aside=n_set_aside,
        n_uncovered=n_uncovered,
    )
