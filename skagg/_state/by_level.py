"""Let an expert join or leave a model that has a column for each level and expert."""

from dataclasses import replace
from typing import Any

from .._engine.node import Setup
from ..rules._stages.levels import at_every_level, at_one_level, column_name
from .fitted import Fitted


def levels_of(fitted: Fitted) -> tuple[float, ...]:
    rule: Any = fitted.recipe.rule
    return rule.quantiles


def experts_of(fitted: Fitted) -> Setup:
    return at_one_level(fitted.setup, len(levels_of(fitted)))


def with_expert(fitted: Fitted, label: Any, estimators: list[Any] | None) -> Fitted:
    """`estimators` has one for each level."""
    one, regressors = experts_of(fitted), fitted.regressors
    fitted.check_joining(label, estimators, one.names)
    for level, estimator in zip(levels_of(fitted), estimators or []):
        regressors = regressors and regressors.joined(
            column_name(label, level), estimator
        )
    new = fitted._replace(regressors=regressors, n_joined=fitted.n_joined + 1)
    return _for_experts(new, one.joined(fitted.n_joined, str(label)))


def without_expert(fitted: Fitted, label: Any) -> Fitted:
    one = experts_of(fitted)
    fitted.check_leaving(label, one.names)
    return _for_experts(fitted, one.without(str(label)))


def _for_experts(fitted: Fitted, one: Setup) -> Fitted:
    setup = at_every_level(one, levels_of(fitted))
    # Those who stay keep their ids, whichever release gave them out.
    known = dict(zip(fitted.setup.names, fitted.setup.ids))
    setup = replace(setup, ids=tuple(map(known.get, setup.names, setup.ids)))
    fitted = fitted._replace(ledger=fitted.ledger.adopt(setup))
    if fitted.regressors is not None:
        return fitted._replace(regressors=fitted.regressors.only(setup.names))
    names = *setup.names, *fitted.context.names  # the context comes last
    last = tuple(range(len(setup.names), len(names)))
    return fitted._replace(
        columns=fitted.columns and names,
        n_features=len(names),
        context=fitted.context._replace(positions=last),
    )
