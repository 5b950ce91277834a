"""Cumulative regret."""

from typing import Self

import numpy as np
import pandas as pd

from .._estimators.base import Estimator
from .._input.params import check_count
from .._input.types import Axes
from .._public import public
from .._report.scores import Contenders, scores_of
from ._display import (
    MUTED,
    Display,
    colours_of,
    draw_bars,
    legend,
    record_of,
    time_axis,
)


@public("skagg.plot")
class RegretDisplay(Display):
    """The aggregate's summed loss less that of the mean and of each expert.

    Below zero the aggregate is ahead. Each expert counts on the rows where it is
    awake, so its line is flat while it sleeps. Where the rows' order means nothing,
    only the totals are drawn. The loss is that of `summary`.

    Parameters
    ----------
    regret : DataFrame
        By round; the first column is against the mean.
    max_experts : int, default=8
        How many of the closest baselines to name. They set the scale; others are grey.
    """

    def __init__(self, regret: pd.DataFrame, max_experts: int = 8) -> None:
        self.regret = regret
        self.max_experts = max_experts

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        *,
        max_experts: int = 8,
        last: int | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Plot the regret over `history_`, or over its `last` rounds."""
        check_count("max_experts", max_experts, 1)
        record = record_of(estimator).last(last)
        contenders, samples = Contenders.of(record), record.samples()
        scores = scores_of(record, contenders)
        regret = (
            np.nan_to_num(scores.regrets)
            * scores.awake
            * samples.sample_weight[:, None]
        )
        table = pd.DataFrame(regret[:, 1:], samples.round_labels, contenders.names[1:])
        if record.is_unordered:
            return cls(table.sum().to_frame().T, max_experts).plot(ax)
        return cls(table.groupby(level=0).sum().cumsum(), max_experts).plot(ax)

    def _draw(self, ax: Axes) -> None:
        if len(self.regret) == 1:
            totals = self.regret.iloc[0].nlargest(self.max_experts + 1)
            return draw_bars(
                ax, totals, "total regret (below 0: ahead)", list(self.regret)[1:]
            )
        x, experts = time_axis(ax, self.regret.index), self.regret.iloc[:, 1:]
        baselines = experts.iloc[-1].nlargest(self.max_experts).index
        ax.axhline(0, color="black", linewidth=0.5)
        lines = ax.plot(
            x, self.regret.iloc[:, 0].to_numpy(), color="black", linewidth=2
        )
        ax.set_prop_cycle(color=colours_of(baselines, list(experts)))
        lines += ax.plot(x, experts[baselines].to_numpy(), linewidth=1.2)
        labels = [self.regret.columns[0], *baselines]
        others = experts.drop(columns=baselines)
        if others.shape[1]:
            ax.set_ylim(ax.get_ylim())
            lines += ax.plot(
                x, others.to_numpy(), color=MUTED, linewidth=0.5, zorder=1
            )[:1]
            labels.append(f"{others.shape[1]} others")
        ax.set_ylabel("summed regret (below 0: ahead)")
        legend(ax, lines, labels)
