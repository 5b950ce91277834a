"""What rules over a single other rule share."""

from collections.abc import Callable
from typing import Any

from ..._engine.jit import compiled
from ..._engine.kernel import Kernel
from ..._engine.node import Node, Setup
from ..._engine.view import child, observe, step
from .base import Rule


@compiled
def adopt_forecast(s: Kernel, inner: Kernel) -> None:
    """Issue what another kernel issued for the same experts."""
    for j in range(len(s.f)):
        s.weights[j] = inner.weights[j]
    s.forecast, s.offset = inner.forecast, inner.offset


class Wrapper(Kernel):
    """Passes learning on to its one child."""

    refresh = False

    def observe(self, y: float, weight: float) -> None:
        observe(child(self, 0), y, weight)

    def step(self) -> None:
        step(child(self, 0))


class Outermost(Rule):
    """A guard, or caps. Nothing may be put around it, or that would get past it."""

    _is_guarded = True
    rule: Rule

    def _wrapped(self, wrap: Callable[[Rule], Rule]) -> Rule:
        inner = self.rule._wrapped(wrap)
        return type(self)(**self.get_params(deep=False) | {"rule": inner})


def wrap(
    kernel: type[Kernel],
    setup: Setup,
    inner: Node,
    values: dict[str, Any] | None = None,
    sizes: dict[str, int] | None = None,
) -> Node:
    """Return a node over `inner`, which inherits its tuning and its convexity."""
    return Node(
        kernel,
        setup,
        values or {},
        sizes or {},
        [inner],
        convex=inner.convex,
        wraps=inner,
    )
