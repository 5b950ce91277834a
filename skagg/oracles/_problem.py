"""An oracle's checked input, and its result."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import Bunch

from .._engine.loss import Loss
from .._input import numbers as read
from .._input.by_expert import awake_table
from .._input.mistakes import warn_of_reordering
from .._input.tables import as_table, expert_names
from .._input.types import Indexable
from .._report.scores import plain_mean
from ..losses import _resolve


class Problem(NamedTuple):
    F: np.ndarray  # with the mean of the awake in place of sleepers
    awake: np.ndarray
    y: np.ndarray
    weight: np.ndarray  # 0 on rows that do not count
    loss: Loss

    @classmethod
    def read(
        cls, X: object, y: object, loss: object, awake: Indexable, sample_weight: object
    ) -> "Problem":
        X, loss, given_y = as_table(X), _resolve(loss), y
        F = np.array(read.forecast_table(X), float)
        names = expert_names(X)
        n = X.shape[0]
        read.refuse_infinite(F, names)
        y, weight = read.outcomes(y, n), read.row_weights(sample_weight, n)
        loss._check_domain(y)
        loss._check_forecasts(F, names)
        masks = awake if np.ndim(awake) == 2 else None
        warn_of_reordering(X, y=given_y, sample_weight=sample_weight, awake=masks)
        awake = awake_table(awake, n, names)
        awake = ~np.isnan(F) * (1.0 if awake is None else awake)
        counts = awake.any(axis=1) & ~np.isnan(y)
        weight = counts * (1.0 if weight is None else weight)
        if not weight.any():
            raise ValueError("No row has both an outcome and an awake expert.")
        return cls(
            np.where(awake > 0, F, plain_mean(F, awake)[:, None]),
            awake,
            y,
            weight,
            loss,
        )

    def scored(self, rows: np.ndarray | slice = slice(None)) -> "Problem":
        """Those of the rows that count."""
        counts = self.weight[rows] > 0
        F, awake, y, weight = (
            a[rows][counts] for a in (self.F, self.awake, self.y, self.weight)
        )
        return Problem(F, awake, y, weight, self.loss)

    def expert_losses(self) -> np.ndarray:
        """Each expert's weighted loss on each row: inf if asleep, 0 if unscored."""
        losses = np.nan_to_num(
            self.loss(self.y[:, None], self.F) * self.weight[:, None]
        )
        return np.where(self.awake > 0, losses, np.inf)

    def filled(self) -> np.ndarray:
        """The forecasts as linear rules see them."""
        mean = plain_mean(self.F, self.awake)[:, None]
        return self.awake * self.F + (1 - self.awake) * mean

    def result(
        self,
        predictions: np.ndarray,
        weights: np.ndarray,
        share: np.ndarray | float = 1.0,
        **more: Any,
    ) -> Bunch:
        """`share` is how much each row counts, besides its sample weight."""
        weight = self.weight * share
        counts = weight > 0
        losses = self.loss(self.y[counts], predictions[counts])
        mean = float(np.average(losses, weights=weight[counts]))
        return Bunch(
            loss=mean,
            predictions=predictions,
            weights=weights,
            share=share * np.ones(len(weight)),
            **more,
        )

    def following(self, experts: np.ndarray, **more: Any) -> Bunch:
        """The result of taking one expert on each row."""
        weights = np.zeros(self.F.shape)
        rows = np.arange(len(experts))
        weights[rows, experts] = present = self.awake[rows, experts] > 0
        return self.result(
            np.where(present, self.F[rows, experts], np.nan), weights, **more
        )
