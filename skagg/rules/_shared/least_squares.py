"""The Gram matrix that ridge and lasso share.

It is kept for z = (1, f_1 − c, f_2 − f_1, …, f_N − f_1, y − f_1). Forecasts are large
and nearly equal, and products of raw ones would round away their differences.
"""

from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from ..._engine.kernel import Change, LaneKernel, constant, memory, scratch, state
from ..._engine.loss import difference
from ..._engine.node import Node, Setup
from ..._input.params import check_flag, check_positive
from ..._input.types import Discount, Tuned
from .base import Rule
from .forgetting import Forgetful, forgetting
from .grid import grid
from .linear import carry_coefficients, combine, fill_sleepers


class GramKernel(LaneKernel, Forgetful):
    refresh = False
    fit_intercept = constant()
    coefficients = state("expert", lanes=True)
    intercept = state(lanes=True)
    centre = memory(start=np.nan)  # c: the first forecast, or 0 with no intercept
    instant = memory("z", "z")
    sums = memory("z", "z")
    latest = memory("z", "z")
    past = memory("slot", "z", "z")
    filled = scratch("expert")
    shares = scratch("expert")
    z = scratch("z")

    def issue(self) -> None:
        fill_sleepers(self)
        self.offset = self.intercept
        combine(self, self.coefficients)

    def observe(self, y: float, weight: float) -> None:
        z, first = self.z, self.filled[0]
        if np.isnan(self.centre):
            self.centre = first if self.fit_intercept else 0.0
        z[0] = self.fit_intercept
        z[1] = first - self.centre
        z[-1] = difference(y, first)
        for j in range(1, len(self.f)):
            z[1 + j] = difference(self.filled[j], first)
        for i in range(len(z)):
            factor = weight * z[i]
            for j in range(len(z)):
                self.instant[i, j] += factor * z[j]

    @staticmethod
    def adopt(old: SimpleNamespace, new: SimpleNamespace, change: Change) -> None:
        # The new z is linear in the old, taking a newcomer to have been asleep.
        basis = np.eye(len(change.old_prior) + 2)
        gaps = np.vstack([0 * basis[0], basis[2:-1]])
        gaps = np.vstack([gaps, change.old_prior @ gaps])[change.source]
        first = gaps[0]
        to_new = np.vstack(
            [basis[0], basis[1] + first, gaps[1:] - first, basis[-1] - first]
        )
        for name in ("sums", "latest", "past"):
            getattr(new, name)[...] = to_new @ getattr(old, name) @ to_new.T
        carry_coefficients(old.coefficients, new.coefficients, change)


class LeastSquares(Rule):
    _kernel: ClassVar[type[GramKernel]]

    def __init__(
        self,
        penalty: Tuned = "auto",
        fit_intercept: bool = False,
        window: int | None = None,
        discount: Discount = None,
    ) -> None:
        self.penalty = penalty
        self.fit_intercept = fit_intercept
        self.window = window
        self.discount = discount

    def _node(self, setup: Setup) -> Node:
        if not setup.loss._is_squared:
            raise ValueError(
                f"{type(self).__name__} can only minimise loss='squared_error', not "
                f"{setup.loss._label}. Use rule='auto' or a convex rule."
            )
        check_positive("penalty", self.penalty, "auto")
        check_flag("fit_intercept", self.fit_intercept)
        values: dict[str, Any]
        values, sizes = forgetting(self.window, self.discount)
        values["fit_intercept"] = self.fit_intercept
        values["coefficients"] = setup.prior[:, None]
        sizes["z"] = len(setup.ids) + 2
        block = Node(self._kernel, setup, values, sizes, convex=False)
        return grid(block, "penalty", self.penalty)
