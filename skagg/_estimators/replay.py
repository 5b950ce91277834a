"""Learn a model's history again under other parameters."""

from dataclasses import replace
from typing import Any

from .._input.rows import Rows
from .._report.history import check_history, warn_if_short
from .._state.fitted import Fitted
from .._storage.names import parameter_defaults
from .steps import job_for, new_ledger

# The history holds forecasts, not the features that made them.
_READ_X = ("estimators", "by", "quantiles", "context")
_SHAPE_REGRESSORS = ("cv", "delay", "revisable", "refit_every", "refit_window")


def for_inner(model: Any, params: dict[str, Any]) -> dict[str, Any]:
    """With ``aggregator__`` before the names that are the inner aggregator's."""
    own = parameter_defaults(type(model))
    if "aggregator" not in own:
        return params
    return {
        k if k.partition("__")[0] in own else f"aggregator__{k}": value
        for k, value in params.items()
    }


def check_replayable(fitted: Fitted, changed: list[str]) -> None:
    check_history(fitted)
    fixed = _READ_X + (_SHAPE_REGRESSORS if fitted.regressors else ())
    if refused := [name for name in changed if name in fixed]:
        raise ValueError(
            f"replay cannot change {', '.join(refused)}: the history holds the "
            "experts' forecasts as they were made. Call fit on the data instead."
        )


def replayed(fitted: Fitted, options: Any, model: Any) -> Fitted:
    """`fitted` with `model`, which has learnt nothing, taught its history."""
    blocks, old = fitted.history.compact().blocks, fitted.setup
    lost = int(blocks[0].rounds[0])
    warn_if_short(fitted, None, "replay has learnt from those alone")
    if old.refit_round:
        folds: dict[str, Any] = {
            "refit_round": old.refit_round,
            "unordered": old.unordered,
        }
        model = model.adopt(replace(model.recipe.setup, **folds))
    ledger, job = new_ledger(options, model), job_for(options, model)
    ledger = ledger._replace(live=ledger.live._replace(n_rounds=lost))
    for block in blocks:
        rows = Rows(
            block.F, block.y, block.awake, block.weight, block.times, block.series
        )._replace(given=block.context, stamps=block.stamps)
        ledger, _ = ledger.learn(rows.with_experts(block.names, old.names), job)
    regressors = fitted.regressors
    if regressors is not None:
        with_risk = model.recipe.node.reads_risk and not fitted.classes
        schedule = regressors.schedule._replace(with_risk=with_risk)
        regressors = regressors._replace(schedule=schedule)
    return fitted._replace(ledger=ledger, regressors=regressors, n_joined=len(old.ids))
