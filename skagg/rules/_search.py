"""The meta-rule: run every candidate, and follow the one with the least loss so far."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
from sklearn.model_selection import ParameterGrid

from .._engine.kernel import Kernel, is_whole, memory, state
from .._engine.loss import loss
from .._engine.node import Node, Setup, Tuning
from .._engine.view import child, issue, n_children, observe, step
from .._public import public
from ._shared.base import Rule, RuleLike, freeze, resolve
from ._shared.grid import least
from ._shared.wrap import adopt_forecast

MAX_CANDIDATES = 10_000
Grid = Mapping[str, Sequence[object] | np.ndarray]


class SearchKernel(Kernel):
    refresh = False
    leader = state()
    scores = memory("candidate")
    seen = memory()

    def issue(self) -> None:
        for k in range(n_children(self)):
            issue(child(self, k))
        self.report[0] = k = int(self.leader) % n_children(self)
        adopt_forecast(self, child(self, k))

    def observe(self, y: float, weight: float) -> None:
        self.seen += weight
        for k in range(n_children(self)):
            self.scores[k] += weight * loss(self.loss, y, child(self, k).forecast)
            observe(child(self, k), y, weight)

    def step(self) -> None:
        best = np.inf
        for k in range(n_children(self)):
            step(child(self, k))
            best = min(best, self.scores[k])
        for k in range(n_children(self) - 1, -1, -1):
            if least(self.scores[k], best):
                self.leader = k

    @staticmethod
    def is_sound(fields: SimpleNamespace) -> bool:
        return is_whole(fields.leader, 0, fields.scores.shape[-1] - 1)


@dataclass(frozen=True)
class _Tuning(Tuning):
    params: list[dict[str, object]]

    def chosen(self, report: np.ndarray) -> dict[str, np.ndarray]:
        names = dict.fromkeys(name for params in self.params for name in params)
        rows = np.nan_to_num(report[:, 0], nan=-1).astype(int)
        columns = {name: [p.get(name) for p in self.params] for name in names}
        return {k: pd.Series(v).reindex(rows).to_numpy() for k, v in columns.items()}

    def results(
        self, fields: SimpleNamespace
    ) -> tuple[list[dict[str, object]], np.ndarray, int, np.ndarray | None]:
        scores = fields.scores[0, 0] / (fields.seen[0, 0] or np.nan)
        return deepcopy(self.params), scores, int(fields.leader[0, 0]), None


class Search(Rule):
    """A grid search with its candidates written out."""

    def __init__(self, candidates: list[Rule], params: list[dict[str, object]]) -> None:
        self.candidates = candidates
        self.params = params

    def _inner_rules(self) -> list[Rule]:
        return self.candidates

    def _frozen(self) -> Rule:
        return Search([freeze(rule) for rule in self.candidates], self.params)

    def _node(self, setup: Setup) -> Node:
        nodes = [rule._node(setup) for rule in self.candidates]
        for node in nodes:
            node.kept = ("forecast",)
        sizes = {"candidate": len(nodes), "report": 1}
        convex, tuning = all(node.convex for node in nodes), _Tuning(self.params)
        return Node(SearchKernel, setup, {}, sizes, nodes, convex=convex, tuning=tuning)


@public("skagg.rules")
class OnlineGridSearch(Rule):
    """Tune any rule online: forecast with the parameters that have done best so far.

    Candidates are scored on the true loss of the forecasts they issued, delay
    included. A tie goes to the first. The aggregator's `best_params_`,
    `search_results_` and `history_.params` show the choice.

    Parameters
    ----------
    rule : rule or str
        The rule to tune.
    param_grid : dict or list of dicts
        Values to try, as in `GridSearchCV`; at most 10,000 combinations.

    See Also
    --------
    Blend : Mixes the candidates instead of choosing one.

    References
    ----------
    M. Devaine, P. Gaillard, Y. Goude and G. Stoltz, "Forecasting electricity
    consumption by aggregating specialized experts", Machine Learning 90, 2013.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> search = OnlineGridSearch("ewa", {"eta": [0.001, 1.0]})
    >>> OnlineAggregator(rule=search).fit([[0, 1]] * 9, [1] * 9).best_params_
    {'eta': 1.0}
    """

    def __init__(self, rule: RuleLike, param_grid: Grid | Sequence[Grid]) -> None:
        self.rule = rule
        self.param_grid = param_grid

    def _inner_rules(self) -> list[Rule]:
        return self._frozen().candidates

    def _frozen(self) -> Rule:
        try:
            grid = ParameterGrid(self.param_grid)
            valid = 0 < len(grid) <= MAX_CANDIDATES
        except (TypeError, ValueError) as error:
            raise type(error)(f"param_grid is not valid: {error}") from None
        except OverflowError:
            valid = False
        if not valid:
            raise ValueError(
                f"param_grid must have 1 to {MAX_CANDIDATES:,} combinations."
            )
        rule, params = resolve(self.rule), deepcopy(list(grid))
        return freeze(Search([deepcopy(rule).set_params(**p) for p in params], params))
