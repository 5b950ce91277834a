"""The median."""

from .._engine.kernel import Kernel
from .._engine.node import Node, Setup
from .._public import public
from ._shared.base import Rule
from ._shared.convex import mix
from ._shared.middle import weigh_middle


class MedianKernel(Kernel):
    refresh = False

    def issue(self) -> None:
        weigh_middle(self.f, self.awake, self.prior, self.weights)
        mix(self)


@public("skagg.rules")
class Median(Rule):
    """The median of the awake experts, weighted by the prior. It learns nothing.

    On each row the weight goes to the experts in the middle, so read it from
    `predict_weights`; `weights_` shows the prior.

    See Also
    --------
    Uniform : The mean.
    Auto : The default, which starts from the median.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> OnlineAggregator(rule=Median()).fit_predict([[10, 14, 900]], [11])
    array([14.])
    """

    _names = {"median": {}}

    def _node(self, setup: Setup) -> Node:
        return Node(MedianKernel, setup, observes_alone=True)
