"""Private rules that a blend runs side by side, up to eight in one kernel's lanes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from ..._engine.kernel import Field, Kernel, fields_of
from ..._engine.lanes import WIDTH
from ..._engine.node import Node, Setup
from .base import Rule


class LaneRule(Rule):
    """A candidate of a blend. Arguments named after lane constants go to those.

    Forecasts issued within one delay share their errors, so 1 + delay rounds carry
    about one round's evidence. The constant `penalty` is therefore multiplied by that.
    """

    _kernel: ClassVar[type]  # a LaneKernel
    _single: ClassVar[type | None] = (
        None  # the same for one candidate, if that is worth having
    )

    def _common(self) -> dict[str, object]:
        """Return the arguments on which all the lanes of one kernel must agree."""
        fields, params = fields_of(self._kernel), self.get_params(deep=False)
        return {
            k: v for k, v in params.items() if k not in fields or not fields[k].lanes
        }

    def _complete(self, node: Node) -> None:
        """Add what the node needs besides its lane constants."""


def without_lanes(kernel: type) -> type:
    """Return a kernel with the same code for one candidate, in far less memory."""
    declared = {k: v for k, v in vars(kernel).items() if isinstance(v, Field)}

    def as_lanes(fields: Any) -> Any:
        if not isinstance(fields, SimpleNamespace):
            return fields
        each = {k: v[..., None] for k, v in vars(fields).items() if k in per_lane}
        return SimpleNamespace(**vars(fields) | each)

    def adapted(method: Callable) -> staticmethod:
        return staticmethod(lambda *arguments: method(*map(as_lanes, arguments)))

    per_lane = {name for name, field in declared.items() if field.lanes}
    scope: dict[str, Any] = {k: replace(v, lanes=False) for k, v in declared.items()}
    scope |= {k: getattr(kernel, k) for k in ("issue", "observe", "step", "refresh")}
    scope |= {k: adapted(getattr(kernel, k)) for k in ("adopt", "silence")}
    return type(f"Single{kernel.__name__}", (Kernel,), scope)


def single_node(rule: LaneRule, setup: Setup) -> Node:
    node = _lanes_node([rule], setup)
    lanes = {k for k, field in fields_of(node.kernel).items() if field.lanes}
    values = {k: v[0] if k in lanes else v for k, v in node.values.items()}
    del values["n_lanes"]
    return replace(node, kernel=rule._single or rule._kernel, values=values)


def _lanes_node(rules: Sequence[LaneRule], setup: Setup) -> Node:
    first, padded = rules[0], [rules[k % len(rules)] for k in range(WIDTH)]
    values: dict[str, Any] = {
        name: np.array([getattr(rule, name) for rule in padded], float)
        for name in first.get_params(deep=False).keys() - first._common().keys()
    }
    values["penalty"] *= 1 + setup.delay
    node = Node(first._kernel, setup, {**values, "n_lanes": len(rules)})
    first._complete(node)
    return node


def packed(rules: Sequence[Rule], setup: Setup) -> Iterator[Node]:
    """Yield the rules' nodes, with neighbours of one kind sharing a kernel's lanes."""

    def kind(rule: Rule) -> tuple | None:
        return (type(rule), rule._common()) if isinstance(rule, LaneRule) else None

    for shared, run in groupby(rules, kind):
        group = list(run)
        if shared is None:
            yield from (rule._node(setup) for rule in group)
        elif len(group) < WIDTH // 2 and shared[0]._single:
            yield from (single_node(rule, setup) for rule in group)
        else:
            for start in range(0, len(group), WIDTH):
                yield _lanes_node(group[start : start + WIDTH], setup)
