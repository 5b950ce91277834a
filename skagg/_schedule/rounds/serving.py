"""Learn served rows as their outcomes arrive, through the combiner's driver."""

import numpy as np

from ..._engine.callback import raise_loss_error
from ..._engine.events import ARRIVAL, FORECAST, LAST_ARRIVAL, play
from ..._input.matching import first_rows
from ..._input.rows import Rows
from ..._input.types import Bools, Floats, Ints
from ..._models.base import Issued, Model
from ..._models.rule_state import RuleState
from ..work import NO_INTEGERS, NO_MATRIX, NO_VECTOR, Job, for_driver
from .requests import Served
from .runner import learn_part, predict_part
from .stream import Stream


def _play(part: RuleState, kinds: np.ndarray, rows: Rows, kept: Floats) -> Bools:
    """Give each row its event, in `part` itself. Return what was set aside."""
    program, (n, n_experts), whole = part.compiled.program, rows.F.shape, slice(None)
    keys = None if part.by == "all" else rows.series
    part.check_fits(rows, keys)
    aside = np.zeros((n, n_experts + 1), bool)
    tables = rows.F, rows.awake, rows.risk, rows.given
    if play()(
        *(program.table, program.scratch, program.kept_positions, part.values),
        *(kinds.astype(np.int8), np.arange(n), NO_INTEGERS if keys is None else keys),
        *(for_driver(table, whole, NO_MATRIX) for table in tables),
        *(for_driver(column, whole, NO_VECTOR) for column in (rows.y, rows.weight)),
        *(np.empty((n, 1)), kept, np.empty((0, 0)), aside),
    ):
        raise_loss_error()
    return aside


def _blank_kept(part: RuleState, n: int) -> Floats:
    return np.full((n, len(part.compiled.program.kept_positions)), np.nan)


def predict(model: Model, rows: Rows, keep: int | None) -> Issued:
    """Forecast, and note in `kept` what the rule will need to learn the outcomes."""

    def run(part: RuleState, rows: Rows, all_weights: bool = False) -> Issued:
        issued = predict_part(part, rows, keep)
        if part is not model.main:
            return issued
        kept = _blank_kept(part, len(rows.y))
        _play(part, np.full(len(rows.y), FORECAST), rows, kept)
        return issued._replace(kept=kept)

    return model.compute(run, rows)


def learn(
    stream: Stream, served: Served, y: Floats, calls: Ints, keep: int | None
) -> tuple[Stream, Bools]:
    """Learn the outcomes of served rows. Those of one call of `issue` are a round.

    Also return which of the outcomes were set aside.
    """
    model, block, first = stream.model, served.block, stream.n_rounds
    main = model.main.copy()
    rows = Rows(block.F, y, block.awake, None, calls, block.series, served.risk)
    rows = rows._replace(given=block.context).with_experts(
        block.names, model.setup.names
    )
    rounds, kept = rows.rounds(), _blank_kept(main, len(y))
    # After a change of experts or of rule, the candidates forecast the row anew.
    if block.names == model.setup.names and served.kept.shape == kept.shape:
        kept = served.kept.copy()
    kinds, learnt, aside = _arrivals(main, rows, rounds), {main.compiled: main}, []

    def run(part: RuleState, rows: Rows, all_weights: bool = False) -> Issued:
        # A classifier's calibration keeps nothing with a forecast, so it runs anew.
        if part is not model.main:
            learnt[part.compiled], issued = learn_part(part, rows, first, Job(None))
            return issued
        aside.append(_play(main, kinds, rows, kept)[:, -1])
        return predict_part(part, rows, None)

    if type(model) is Model:
        aside.append(_play(main, kinds, rows, kept)[:, -1])
        model = Model(main)
    else:
        model.compute(run, rows)
        model = model.map_parts(lambda part: learnt[part.compiled])

    history = stream.history
    if aside[0].any():
        marks = np.zeros((len(y), len(block.names) + 1), bool)
        marks = marks if block.set_aside is None else block.set_aside.copy()
        marks[:, -1] = aside[0]
        block = block._replace(set_aside=marks)
    if block.report.shape[1] != model.n_reported:
        block = block._replace(report=np.full((len(y), model.n_reported), np.nan))
    history = history.add(block._replace(y=y, rounds=first + rounds), keep)
    n_rounds = first + int(rounds[-1]) + 1
    return stream._replace(model=model, history=history, n_rounds=n_rounds), aside[0]


def _arrivals(part: RuleState, rows: Rows, rounds: Ints) -> np.ndarray:
    """Return each row's kind of event. A state steps after its last row of a round."""
    if len(rounds) == 1 or part.compiled.update == "row":
        return np.full(len(rounds), LAST_ARRIVAL)
    keys = 0 * rounds if part.by == "all" or rows.series is None else rows.series
    is_last = first_rows(rounds[::-1], keys[::-1]) == np.arange(len(rounds))
    return np.where(is_last[::-1], LAST_ARRIVAL, ARRIVAL)
