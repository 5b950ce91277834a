"""Learn served rows as their outcomes arrive, through the combiner's driver."""

import numpy as np

from ..._engine.events import ARRIVAL, LAST_ARRIVAL
from ..._input.matching import first_rows
from ..._input.rows import Rows
from ..._input.types import Bools, Floats, Ints
from ..._models.base import Issued, Model
from ..._models.rule_state import RuleState
from ..arrivals.events import Events
from ..arrivals.runner import Outputs, Saved, play_events
from ..work import NO_MATRIX, Job
from .history import Block, Piece
from .requests import Served
from .runner import learn_part, predict, predict_part
from .steady import sizes_after
from .stream import Stream


def with_request(stream: Stream, n_samples: int) -> Stream:
    """Note a request's size before it is forecast, so that it is no test set."""
    return stream._replace(sizes=sizes_after(stream.sizes, [n_samples], 0))


def as_served(
    stream: Stream, rows: Rows, issued: Issued, features: Rows | None = None
) -> Served:
    n, names = len(rows.y), stream.model.setup.names
    block = Block.of(names, rows, issued, None, 0, slice(0, n))
    block = block._replace(issued_in=np.full(n, stream.n_rounds))
    assert issued.kept is not None
    return Served(block, issued.kept, rows.risk, features)


def replay(stream: Stream, pieces: list[Piece], job: Job) -> Stream:
    """Learn kept rows again, with each request answered when it first was."""
    asked = [(p.issued_in, k) for k, p in enumerate(pieces) if p.issued_in is not None]
    queue, waiting = sorted(asked, reverse=True), {}
    for k, (rows, is_batch, first_round, _) in enumerate(pieces):
        while queue and queue[-1][0] <= first_round:
            own = pieces[later := queue.pop()[1]].rows
            stream = with_request(stream, len(own.y) // stream.model.rows_per_sample)
            own = stream.as_next_round(own._replace(y=np.full(len(own.y), np.nan)))
            issued = predict(stream.model, own, None, serves=True)
            waiting[later] = as_served(stream, own, issued)
        if k in waiting:
            calls = np.zeros(len(rows.y), np.int64)
            stream = learn(stream, waiting.pop(k), rows.y, calls, job.keep)[0]
        else:
            stream = stream.learn(rows, job._replace(is_batch=is_batch))[0]
    return stream


def learn(
    stream: Stream, served: Served, y: Floats, calls: Ints, keep: int | None
) -> tuple[Stream, Bools]:
    """Learn the outcomes of served rows. Those of one call of `issue` are a round.

    Also return which of the outcomes were set aside.
    """
    model, block, first = stream.model, served.block, stream.n_rounds
    main = RuleState(model.compiled, model.main.values.copy(), model.main.by)
    columns = block.awake, None, calls, block.series, served.risk, block.context
    rows = Rows(block.F, y, *columns).with_experts(block.names, model.setup.names)
    rounds, n = rows.rounds(), len(y)
    aside = np.zeros((n, len(model.setup.names) + 1), bool)
    outputs = Outputs(*Saved.blank(main.compiled, n), NO_MATRIX, aside)
    # After a change of experts or of rule, the candidates forecast the row anew.
    if block.names == model.setup.names and served.kept.shape == outputs.kept.shape:
        outputs.kept[:] = served.kept
    events, learnt = _arrivals(main, rows, rounds), {main.compiled: main}

    def run(part: RuleState, rows: Rows, all_weights: bool = False) -> Issued:
        # A classifier's calibration keeps nothing with a forecast, so it runs anew.
        if part is not model.main:
            learnt[part.compiled], issued = learn_part(part, rows, first, Job(None))
            return issued
        play_events(main, events, rows, outputs)
        return predict_part(part, rows, Job(None))

    if type(model) is Model:
        play_events(main, events, rows, outputs)
        model = Model(main)
    else:
        model.compute(run, rows)
        model = model.map_parts(lambda part: learnt[part.compiled])
    outcome_aside = aside[:, -1]
    if np.count_nonzero(outcome_aside):
        marks = np.zeros((len(y), len(block.names) + 1), bool)
        marks = marks if block.set_aside is None else block.set_aside.copy()
        marks[:, -1] = outcome_aside
        block = block._replace(set_aside=marks)
    if block.report.shape[1] != model.n_reported:
        block = block._replace(report=np.full((len(y), model.n_reported), np.nan))
    history = stream.history.add(block._replace(y=y, rounds=first + rounds), keep)
    n_rounds = first + int(rounds[-1]) + 1
    stream = stream._replace(model=model, history=history, n_rounds=n_rounds)
    return stream, outcome_aside


def _arrivals(part: RuleState, rows: Rows, rounds: Ints) -> Events:
    """Return an event for each row. A state steps after its last row of a round."""
    at, keys = np.arange(len(rounds)), None if part.by == "all" else rows.series
    kinds = np.full(len(at), LAST_ARRIVAL, np.int8)
    if len(at) > 1 and part.compiled.update == "round":
        columns = [rounds] if keys is None else [rounds, keys]
        kinds[(first_rows(*(a[::-1] for a in columns)) != at)[::-1]] = ARRIVAL
    return Events(kinds, at, keys)
