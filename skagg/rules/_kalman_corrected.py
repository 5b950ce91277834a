"""Correct black-box forecasts by Kalman filters, after Adjakossa et al."""

from dataclasses import replace
from typing import Literal

import numpy as np

from .._engine.node import Node, Setup
from .._input.params import check_choice, check_count
from .._public import public
from ._shared.base import Rule, RuleLike, resolve
from ._shared.bounds import refuse_bounded
from ._shared.filters import KalmanEMKernel, KalmanKernel, filtered


def with_corrections(setup: Setup, suffixes: list[str]) -> Setup:
    """The setup with each expert once per suffix."""
    return replace(
        setup,
        ids=tuple((key, suffix) for suffix in suffixes for key in setup.ids),
        names=tuple(name + suffix for suffix in suffixes for name in setup.names),
        prior=np.tile(setup.prior, len(suffixes)) / len(suffixes),
    )


@public("skagg.rules")
class KalmanCorrected(Rule):
    """Correct each expert's bias and lasting errors, then aggregate.

    An expert's weight is the total over its versions, with the part of their
    corrections that moves with its forecast. The rest makes up the offset.

    Parameters
    ----------
    rule : rule or str
        Aggregates the corrected experts.
    method : {"auto", "em"}, default="auto"
        "auto" needs no tuning: `rule` gets the raw experts, and a slow and a fast
        correction of each. "em" is the paper's form: `rule` gets one correction of
        each, whose variances are fitted by EM once `burn_in` outcomes are in.
    burn_in : int, optional
        Rows for EM; 200 by default. Until then a fixed slow filter corrects.

    See Also
    --------
    KAO : Weighs experts by the risks that such filters state.
    skagg.experts.KalmanRegressor : A filter on features, as an expert.

    References
    ----------
    E. Adjakossa, Y. Goude and O. Wintenberger, "Kalman recursions aggregated online".

    Examples
    --------
    >>> from skagg import OnlineAggregator
    >>> model = OnlineAggregator(rule=KalmanCorrected("mlpoly"))
    >>> model.fit([[10, 14], [11, 15], [12, 16]], [11, 11, 12]).weights_.round(2)
    array([0.91, 0.  ])
    """

    _counts_gaps = True

    def __init__(
        self,
        rule: RuleLike,
        method: Literal["auto", "em"] = "auto",
        burn_in: int | None = None,
    ) -> None:
        self.rule = rule
        self.method = method
        self.burn_in = burn_in

    def _frozen(self) -> Rule:
        frozen = super()._frozen()
        refuse_bounded(frozen, "KalmanCorrected")
        return frozen

    def _node(self, setup: Setup) -> Node:
        check_choice("method", self.method, "auto", "em")
        check_count("burn_in", self.burn_in, 2, None)
        if self.method == "em":
            inner, burn_in = resolve(self.rule)._node(setup), self.burn_in or 200
            return filtered(KalmanEMKernel, setup, inner, (1e-3,), False, True, burn_in)
        inner = resolve(self.rule)._node(
            with_corrections(setup, ["", " (slow)", " (fast)"])
        )
        return filtered(
            KalmanKernel, setup, inner, (1e-4, 1e-2), True, self._counts_gaps
        )


class KalmanCandidate(KalmanCorrected):
    """Ignores rows without an outcome, so that they leave `Auto` unchanged."""

    _counts_gaps = False
