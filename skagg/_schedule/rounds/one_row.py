"""A short way through the driver for one row of plain floats, as a live loop sends.

Such a call spends nearly all its time in Python, on cases that it does not have. So
these functions skip them, and return None at anything unusual. The caller then takes
the general way, which has all the errors and warnings. No state has changed by then.
"""

import numpy as np

from ..._engine.driver import LEARN, PREDICT, drive
from ..._input.types import Floats
from ..._models.base import Model
from ..._models.rule_state import RuleState
from ..work import NO_INTEGERS, NO_MATRIX, NO_VECTOR, Job
from .history import Block
from .revisions import Revisions
from .runner import Outputs
from .state import RoundsState
from .steady import sizes_after
from .stream import Stream

_FLOAT = np.dtype(float)
_NO_OUTCOME, _JOB = np.full(1, np.nan), Job(keep=1)
_NOTHING_ELSE = NO_MATRIX, NO_MATRIX, NO_MATRIX > 0, NO_MATRIX


def predict(state: RoundsState, X: object) -> Floats | None:
    """Return the forecast of one row."""
    if (part := _only_part(state, X)) is None:
        return None
    outputs = Outputs(np.empty(1), *_NOTHING_ELSE)
    is_usual = _run(PREDICT, part, np.array(X, order="C"), _NO_OUTCOME, 0, outputs)
    return outputs.forecast if is_usual else None


def learn(
    state: RoundsState, X: object, y: object, keep: int | None
) -> tuple[RoundsState, Floats] | None:
    """Return the state after one more round, and its forecast. `keep` is `history`."""
    if type(y) is not np.ndarray or y.shape != (1,) or y.dtype != _FLOAT or keep == 0:
        return None
    if not abs(y.item()) < np.inf or (part := _only_part(state, X)) is None:
        return None
    live, setup = state.revisions.live, part.compiled.setup
    # `RuleState.copy` would also align the values, which one row does not repay.
    part = RuleState(part.compiled, part.values.copy())
    setup.loss._check_outcomes(y, setup.y_range)
    F = np.array(X, order="C")
    y = y.copy()
    outputs = Outputs.blank(part.compiled, 1, _JOB)
    if not _run(LEARN, part, F, y, live.n_rounds, outputs):
        return None
    forecast, details, weights, aside, screened = outputs
    results = forecast, F, weights, details[:, 0], details[:, 1:]
    marks = aside if len(aside) else None, screened if len(screened) else None
    block = Block(setup.names, np.array([live.n_rounds]), y, *results, *marks)
    history = live.history.add(block, keep)
    sizes = sizes_after(live.sizes, [1], setup.delay)
    live = Stream(Model(part), history, live.n_rounds + 1, live.last_time, sizes)
    revisions = Revisions(live, state.revisions.revisable)
    return RoundsState(revisions, *state[1:]), forecast.copy()


def _only_part(state: RoundsState, X: object) -> RuleState | None:
    """Return the model's one rule, if X is a row of all that it reads."""
    model = state.revisions.live.model
    if type(X) is not np.ndarray or type(model) is not Model or X.dtype != _FLOAT:
        return None
    if state.regressors or state.columns or state.context.names:
        return None
    part = model.main
    setup = part.compiled.setup
    if (
        part.by != "all"
        or X.shape != (1, len(setup.ids))
        or part.compiled.caps is not None
        or 0 <= state.revisions.live.n_rounds - setup.refit_round <= setup.delay
    ):
        return None
    setup.loss._check_forecasts(X, setup.names)
    return part


def _run(
    mode: int, part: RuleState, F: Floats, y: Floats, round_: int, outputs: Outputs
) -> bool:
    """Fill in the outputs, and tell whether the row needs no error or warning."""
    program, reported = part.compiled.program, part.compiled.reported
    return not any(
        drive()(
            *(mode, program.table, program.scratch, reported, part.values),
            *(NO_MATRIX, F, NO_MATRIX, NO_MATRIX, y, NO_VECTOR, NO_MATRIX, NO_VECTOR),
            *(NO_INTEGERS, round_, NO_INTEGERS, NO_INTEGERS, 0, *outputs),
        )
    )
