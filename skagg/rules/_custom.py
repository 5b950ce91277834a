"""A rule that the user writes in plain NumPy."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._engine.callback import RuleError, array_callback
from .._engine.kernel import constant, scratch, state
from .._engine.lanes import call_address
from .._engine.loss import FAULT
from .._engine.node import Node, Setup
from .._input.params import check
from .._input.types import Floats
from .._public import public
from ._shared.base import Rule
from ._shared.convex import RegretKernel, mix


class CustomKernel(RegretKernel):
    """It calls back into Python, with the addresses of the state and of a row."""

    weights_at = constant()
    update_at = constant()
    own = state("row", "expert")
    row = scratch("expert")  # the forecasts go in, and the weights come out

    def issue(self) -> None:
        for j in range(len(self.f)):
            self.row[j] = self.f[j] if self.awake[j] > 0 else np.nan
        own, row = float(self.own.ctypes.data), float(self.row.ctypes.data)
        if call_address(int(self.weights_at), own, row, 0.0):
            self.loss[FAULT] = 1.0
        for j in range(len(self.f)):
            self.weights[j] = self.row[j] if self.awake[j] > 0 else 0.0
        mix(self)

    def step(self) -> None:
        own, regret = float(self.own.ctypes.data), float(self.instant.ctypes.data)
        if call_address(int(self.update_at), own, regret, 0.0):
            self.loss[FAULT] = 1.0
        for j in range(len(self.f)):
            self.instant[j] = 0.0


def _checked(name: str, result: ArrayLike, shape: tuple[int, ...]) -> Floats:
    values = np.asarray(result, float)
    if values.shape != shape:
        raise RuleError(f"Custom's {name} gave the shape {values.shape}, not {shape}.")
    if name != "weights" and np.isnan(values).any():
        raise RuleError(f"Custom's {name} gave NaN.")
    return values


@public("skagg.rules")
class Custom(Rule):
    """Your own rule, as three functions of NumPy arrays.

    They run in Python, so it is far slower than a built-in rule. To `save` the model,
    define them in a module, and name them as `trusted` when you `load` it.

    Parameters
    ----------
    start : callable
        ``start(prior)`` gives the state: a float array whose last axis is the experts.
    weights : callable
        ``weights(state, forecasts)`` gives a number of 0 or more for each expert. They
        are scaled to sum to 1 over those awake. A sleeper's forecast is NaN.
    update : callable
        ``update(state, regret)`` gives the state after a round. An expert's regret is
        the loss's slope times (the mix − its forecast), and 0 while it sleeps.

    See Also
    --------
    EWA : The built-in rule that the example spells out.

    Examples
    --------
    >>> import numpy as np
    >>> from skagg import OnlineAggregator
    >>> rule = Custom(np.log, lambda s, f: np.exp(s), lambda s, r: s + 0.1 * r)
    >>> OnlineAggregator(rule=rule).fit_predict([[1, 3], [1, 3]], [1, 1]).round(2)
    array([2. , 1.8])
    """

    _stored_as = "CustomRule"

    def __init__(
        self,
        start: Callable[[Floats], ArrayLike],
        weights: Callable[[Floats, Floats], ArrayLike],
        update: Callable[[Floats, Floats], ArrayLike],
    ) -> None:
        self.start = start
        self.weights = weights
        self.update = update

    def _node(self, setup: Setup) -> Node:
        for name, function in self.get_params(deep=False).items():
            check(name, function, callable(function), "a function")
        n, first = len(setup.ids), np.asarray(self.start(setup.prior.copy()), float)
        shape = _checked("start", first, (*first.shape[:-1], n)).shape

        def weigh(own: Floats, row: Floats) -> None:
            found = _checked("weights", self.weights(own.copy(), row.copy()), (n,))
            if not ((found >= 0) & (found < np.inf) | np.isnan(row)).all():
                raise RuleError(
                    f"Custom's weights gave {found}. They must be finite and not "
                    "negative, for the experts that are awake."
                )
            row[:] = found

        def update(own: Floats, regret: Floats) -> None:
            own[...] = _checked("update", self.update(own.copy(), regret.copy()), shape)

        values = {
            "weights_at": array_callback(weigh, shape, (n,)),
            "update_at": array_callback(update, shape, (n,)),
            "own": first.reshape(-1, n),
            "gradient": True,
        }
        return Node(CustomKernel, setup, values, {"row": first.size // n})
