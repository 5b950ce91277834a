"""The plain mean."""

from .._engine.kernel import Kernel
from .._engine.node import Node, Setup
from .._input.params import check_flag
from .._public import public
from ._shared.base import Rule
from ._shared.convex import mix_prior


class UniformKernel(Kernel):
    refresh = False
    issue = mix_prior


@public("skagg.rules")
class Uniform(Rule):
    """The mean of the awake experts, weighted by the prior. It learns nothing.

    Parameters
    ----------
    gradient : bool, default=True
        Has no effect; it lets one grid search cover all convex rules.

    See Also
    --------
    Auto : The default, which has the mean among its candidates.

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=Uniform())
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([0.5, 0.5])
    """

    _names = {"uniform": {}}

    def __init__(self, *, gradient: bool = True) -> None:
        self.gradient = gradient

    def _node(self, setup: Setup) -> Node:
        check_flag("gradient", self.gradient)
        return Node(UniformKernel, setup)
