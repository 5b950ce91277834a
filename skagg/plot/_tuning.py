"""Tuned parameters over time."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Self

import pandas as pd

from .._estimators.base import Estimator
from .._input.types import Axes
from .._public import public
from ._display import Display, of_series, record_of, time_axis


@public("skagg.plot")
class TuningDisplay(Display):
    """The parameters that a tuned rule chose for each round.

    Each further parameter gets its own y axis on the right; they are in `axes_`.

    Parameters
    ----------
    params : DataFrame
        By round and parameter.
    """

    def __init__(self, params: pd.DataFrame) -> None:
        self.params = params

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        *,
        series: Hashable = None,
        last: int | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Plot `history_.params`, or its `last` rounds, for one `series` or all."""
        record = of_series(record_of(estimator, quantiles=True).last(last), series)
        if not record.tuned.shape[1]:
            raise ValueError(
                "This rule tunes no parameter. Use one that does, such as 'ewa', "
                "'fixed_share', 'ridge' or an OnlineGridSearch."
            )
        params = record.tuned.set_axis(record.round_labels)
        return cls(params[~params.index.duplicated()]).plot(ax)

    def _draw(self, ax: Axes) -> None:
        x, self.axes_ = time_axis(ax, self.params.index), []
        for k, (name, values) in enumerate(self.params.items()):
            axis, colour = ax.twinx() if k else ax, f"C{k}"
            if k:
                axis.spines[["top", "left"]].set_visible(False)
                axis.spines.right.set_position(("outward", 60 * (k - 1)))
            positive = values[values > 0] if values.dtype.kind in "fi" else None
            if positive is None:
                codes, labels = pd.factorize(values.map(str).to_numpy(), sort=True)
                axis.set_yticks(range(len(labels)), labels, parse_math=False)
                values = pd.Series(codes)
            elif len(positive) and positive.max() > 20 * positive.min():
                if (values <= 0).any():
                    axis.set_yscale("symlog", linthresh=positive.min(), linscale=0.5)
                else:
                    axis.set_yscale("log")
            axis.step(x, values.to_numpy(), where="post", color=colour, linewidth=1.2)
            axis.set_ylabel(name, color=colour, parse_math=False)
            axis.tick_params(axis="y", which="both", labelcolor=colour)
            axis.margins(x=0)
            self.axes_.append(axis)
