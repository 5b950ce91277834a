"""The loss against the number of experts kept."""

from typing import Self

import pandas as pd

from .._estimators.base import Estimator
from .._input.types import Axes
from .._public import public
from ._display import Display, name_rows

_MOST_SHOWN = 25


@public("skagg.plot")
class ImportanceDisplay(Display):
    """The loss with the first experts alone, over the loss with all.

    It shows the first 25.

    Parameters
    ----------
    importance : DataFrame
        What an estimator's `importance` returned.
    """

    def __init__(self, importance: pd.DataFrame) -> None:
        self.importance = importance

    @classmethod
    def from_estimator(
        cls, estimator: Estimator, *, last: int | None = None, ax: Axes | None = None
    ) -> Self:
        """Plot the estimator's `importance`, which replays its history many times."""
        return cls(estimator.importance(last)).plot(ax)

    def _size(self) -> tuple[float, float]:
        return 7, 1.2 + 0.3 * min(len(self.importance), _MOST_SHOWN)

    def _draw(self, ax: Axes) -> None:
        table = self.importance.sort_values("rank")[:_MOST_SHOWN]
        ax.axvline(1, color="black", linewidth=0.5)
        ax.plot(table.up_to_here.to_numpy(), range(len(table)), marker="o")
        name_rows(
            ax, (f"{k}: {'+ ' * (k > 1)}{name}" for name, k in table["rank"].items())
        )
        ax.set(xlabel="loss, over the loss with all experts", ylabel="experts kept")
