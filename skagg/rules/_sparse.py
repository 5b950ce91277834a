"""Sparse weights: keep a convex rule's largest, and renormalise."""

from .._engine.kernel import constant
from .._engine.node import Node, Setup
from .._engine.view import child, issue
from .._input.params import check, check_count, check_number
from .._public import public
from ._shared.base import Rule, RuleLike, resolve
from ._shared.bounds import refuse_bounded
from ._shared.wrap import Wrapper, adopt_forecast, wrap


class SparseKernel(Wrapper):
    threshold = constant()
    top_k = constant()

    def issue(self) -> None:
        inner, w, n = child(self, 0), self.weights, len(self.f)
        issue(inner)
        if not self.learnt:
            return adopt_forecast(self, inner)
        # Take the largest in turn; with no top_k, only to be sure of keeping one.
        for j in range(n):
            keep = not self.top_k and inner.weights[j] >= self.threshold
            w[j] = inner.weights[j] if keep else 0.0
        for rank in range(max(int(self.top_k), 1)):
            best, largest = 0, 0.0
            for j in range(n):
                if inner.weights[j] > largest * (1 + 1e-12) and not (rank and w[j]):
                    best, largest = j, inner.weights[j]
            if not largest or (rank and largest < self.threshold):
                break
            w[best] = largest
        total = forecast = 0.0
        for j in range(n):
            total += w[j]
        for j in range(n):
            w[j] /= total
            forecast += w[j] * self.f[j]
        self.forecast = forecast


@public("skagg.rules")
class Sparse(Rule):
    """Forecast with only the largest weights of a convex rule.

    The rule itself goes on learning from all experts, so a dropped one can return.
    The largest weight is always kept, and nothing is dropped before the first outcome.

    Parameters
    ----------
    rule : rule or str
        A convex rule.
    threshold : float, optional
        Drop weights below this.
    top_k : int, optional
        Keep at most this many experts on a row.

    See Also
    --------
    OnlineLasso : Few weights, of any sign.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=Sparse("boa", top_k=1))
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([1., 0.])
    """

    def __init__(
        self, rule: RuleLike, threshold: float | None = None, top_k: int | None = None
    ) -> None:
        self.rule = rule
        self.threshold = threshold
        self.top_k = top_k

    def _frozen(self) -> Rule:
        frozen = super()._frozen()
        refuse_bounded(frozen, "Sparse")
        return frozen

    def _node(self, setup: Setup) -> Node:
        check_number(
            "threshold", self.threshold, lambda x: 0 <= x <= 1, "in [0, 1]", None
        )
        check_count("top_k", self.top_k, 1, None)
        inner = resolve(self.rule)._node(setup)
        check("Sparse's rule", type(self.rule).__name__, inner.convex, "a convex rule")
        values = {"threshold": self.threshold or 0, "top_k": self.top_k or 0}
        return wrap(SparseKernel, setup, inner, values)
