"""Loss beside the experts' and the oracles', overall or by key."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd

from .._estimators.base import Estimator
from .._input.params import check_count
from .._input.types import Axes, Keys
from .._public import public
from .._report.groups import keys_for
from .._report.scores import Contenders, unique_labels
from .._report.summary import table
from ..oracles._compare import oracle_forecasts
from ._display import Display, colours_of, legend, name_rows, record_of, scaled

_COLOURS = {"aggregate": "C0", "mean": "black", "oracle": "0.6"}


@public("skagg.plot")
class LossDisplay(Display):
    """Mean loss, or RMSE for the squared error, with one standard error either side.

    Parameters
    ----------
    scores : DataFrame
        Rows of a summary table, with a `kind` column.
    label : str
        The loss's name.
    experts : list of str, optional
        All the model's experts, whose order sets their colours.
    """

    def __init__(
        self, scores: pd.DataFrame, label: str, experts: Sequence[str] = ()
    ) -> None:
        self.scores = scores
        self.label = label
        self.experts = experts

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        *,
        by: Keys | str | None = None,
        oracles: bool = True,
        max_experts: int | None = None,
        last: int | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Plot the aggregate, the mean, the best experts and the fixed oracles.

        `by` and `last` are as for `summary`; `by` draws lines over the keys. By
        default the 10 best experts are shown, or 3 with `by`. For a combiner of
        several series, errors are scaled as in its `summary`.
        """
        check_count("max_experts", max_experts, 0, None)
        plain = record_of(estimator).with_sizes()
        record = scaled(estimator, plain)
        label = "RMSE" if record.loss._is_squared else record.loss._label
        label = label if record is plain else f"scaled {label}"
        if record.classes:
            label, oracles = "brier_score" if record.loss._is_squared else label, False
        keys = keys_for(record, estimator._keys(by), last)[:1]
        record = record.last(last)
        everyone = Contenders.of(record)
        count = (10 if by is None else 3) if max_experts is None else max_experts
        best = np.argsort(table(record, everyone, []).loss.to_numpy()[2:])[:count]
        shown = [0, 1, *2 + best]
        kinds = ["aggregate", "mean", *["expert"] * len(best)]
        names = [everyone.names[k] for k in shown]
        forecasts, shares = [everyone.forecasts[:, shown]], [everyone.awake[:, shown]]
        if oracles:
            options = {
                "awake": record.awake * ~np.isnan(record.F),
                "sample_weight": record.sample_weight,
            }
            found = oracle_forecasts(record.F, record.y, loss=record.loss, **options)
            del found["best_expert"]  # it is the first of the experts shown
            names += unique_labels(list(found), record.experts)
            kinds += ["oracle"] * len(found)
            forecasts += [forecast for forecast, _ in found.values()]
            shares += [share for _, share in found.values()]
        contenders = Contenders(
            names, np.column_stack(forecasts), np.column_stack(shares)
        )
        scores = table(record, contenders, keys)
        if not record.loss._is_squared:  # the plot is then of the loss, not of the RMSE
            scores = scores.drop(columns="rmse", errors="ignore")
        scores["kind"] = np.tile(kinds, len(scores) // len(kinds))
        return cls(scores, label, record.experts).plot(ax)

    def _draw(self, ax: Axes) -> None:
        measure = "rmse" if "rmse" in self.scores else "loss"
        if self.scores.index.nlevels > 1:
            return self._draw_by_key(ax, measure)
        scores = self.scores.sort_values(measure)
        colours = list(map(self._colour, scores.index, scores.kind))
        errors = scores[f"{measure}_se"].fillna(0)
        ax.barh(
            range(len(scores)),
            scores[measure],
            xerr=errors,
            color=colours,
            ecolor="0.35",
        )
        name_rows(ax, [f"{k}{_coverage_note(v)}" for k, v in scores.awake.items()])
        ax.set_xlabel(f"{self.label}, with its standard error (grey: in hindsight)")

    def _colour(self, name: str, kind: str) -> object:
        return _COLOURS.get(kind) or colours_of([name], self.experts)[0]

    def _draw_by_key(self, ax: Axes, measure: str) -> None:
        names = self.scores.index.unique(-1)
        keys = self.scores.index.droplevel(-1)[:: len(names)]
        numeric = pd.api.types.is_any_real_numeric_dtype(keys)
        x, lines = keys.to_numpy(float) if numeric else np.arange(len(keys)), []
        for k in range(len(names)):
            rows = self.scores.iloc[k :: len(names)]
            kind, value, error = rows.kind.iloc[0], rows[measure], rows[f"{measure}_se"]
            style: dict = {
                "color": self._colour(names[k], kind),
                "marker": "." * (len(x) < 30),
            }
            dashes = ("--", ":", "-.")[k % 3] if kind == "oracle" else "-"
            lines += ax.plot(
                x, value.to_numpy(), linestyle=dashes, linewidth=1.2 + (not k), **style
            )
            if not k:
                ax.fill_between(x, value - error, value + error, alpha=0.2, linewidth=0)
        if numeric and keys.dtype.kind == "i":
            ax.locator_params("x", integer=True)
        if not numeric:
            every = slice(None, None, -(-len(x) // 12))
            ax.set_xticks(
                x[every],
                map(str, keys[every]),
                parse_math=False,
                rotation=30,
                ha="right",
            )
        ax.set_xlabel(keys.name, parse_math=False)
        ax.set_ylabel(self.label)
        shares = self.scores.awake.groupby(level=-1).mean()
        legend(ax, lines, [f"{name}{_coverage_note(shares[name])}" for name in names])


def _coverage_note(share: float) -> str:
    return f" (on {share:.0%} of rows)" if share < 0.995 else ""
