"""A panel whose series learn from each other, whatever their sizes.

Four stages run in turn, each on what the earlier ones issued:

1. Each series runs the rule alone, behind its own guard, and measures its scale.
2. The rule runs once more for all, on rows centred and divided by that scale.
3. A regression, also for all, corrects that from each series' latest errors.
4. Each series weighs its own forecast against the shared ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._engine.kernel import Cause
from .._engine.node import Amount, Setup
from .._input.rows import Rows
from ..rules._default import pooling
from ..rules._default.candidates import over_candidates
from ..rules._shared.base import Rule
from ..rules._shared.influence import bounded_weight
from ..rules._stages.series import N_REPORTED, Report, Series
from .bank import Bank, Issued, Job, Recipe
from .panel import Panel
from .setups import centred, unbounded


class Limits(NamedTuple):
    """What keeps any one series from steering the shared stages."""

    error: float = 2.5  # in scales; a larger one counts as one of this size
    feature: float = 6.0
    largest: float = 0.05  # this share of the series, and at least three, count alike


class PooledPanel(NamedTuple):
    own: Panel
    shared: Bank
    correction: Bank | None  # None for a convex rule
    judge: Panel
    limits: Limits = Limits()

    @classmethod
    def start(cls, plain: Recipe, own_rule: Rule) -> "PooledPanel":
        rule, setup, update = plain.rule, plain.setup, plain.update
        shares, correction = dict(list(pooling.SHARES.items())[:2]), None
        if not plain.node.convex:
            features = centred(setup).over(list(pooling.FEATURES))
            shares = pooling.SHARES
            correction = Bank.start(Recipe(pooling.correction(), features, update))
        judge = Recipe(pooling.slow_judge(), over_candidates(setup, shares), update)
        return cls(
            own=Panel.start(Recipe(Series(own_rule), setup, update)),
            shared=Bank.start(Recipe(rule, unbounded(setup), update)),
            correction=correction,
            judge=Panel.start(judge),
        )

    @property
    def recipe(self) -> Recipe:
        return self.own.recipe

    @property
    def tuning(self) -> Amount:
        return Amount("shared")

    @property
    def n_details(self) -> int:
        return 2

    def is_sound(self, least: int, most: int) -> bool:
        banks = [self.shared, self.correction or self.shared]
        return (
            isinstance(self.recipe.rule, Series)
            and all(len(bank.values) == 1 for bank in banks)
            and self.shared.recipe.setup.ids == self.recipe.setup.ids
            and self.own.is_sound(least, most)
            and self.judge.is_sound(least, most)
        )

    def adopt(self, setup: Setup) -> "PooledPanel":
        shared = self.shared.adopt(unbounded(setup))
        return self._replace(own=self.own.adopt(setup), shared=shared)

    def silenced(self, cause: Cause) -> "PooledPanel":
        own, shared = self.own.silenced(cause), self.shared.silenced(cause)
        return self._replace(own=own, shared=shared)

    def learn(
        self, rows: Rows, first_round: int, job: Job, rounds: Any
    ) -> tuple["PooledPanel", Issued]:
        learnt: dict[str, Any] = {}

        def run(name: str, part: Rows) -> Issued:
            how = job if name == "own" else job._replace(progress=None)
            learnt[name], issued = getattr(self, name).learn(
                part, first_round, how, rounds
            )
            return issued

        issued = self._through_stages(rows, run, rounds)
        return self._replace(**learnt), issued

    def predict(self, rows: Rows, job: Job) -> Issued:
        return self._through_stages(
            rows, lambda name, part: getattr(self, name).predict(part, job), None
        )

    def _through_stages(
        self, rows: Rows, run: Callable[[str, Rows], Issued], rounds: Any
    ) -> Issued:
        own, loss = run("own", rows), self.recipe.setup.loss
        known = Report(*np.ascontiguousarray(own.details[:, 1 : 1 + N_REPORTED].T))
        asleep, apart = own.details[:, 1 + N_REPORTED :] > 0, known.shifted > 0
        centre, scale = known.centre, known.scale
        inverse = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
        y = z = weight = None
        if rows.y is not None:
            y = np.where(apart | _untaught(own, asleep), np.nan, rows.y)
            z = (y - centre) * inverse
            size = abs(z)
            if not any(node.guards for node in self.recipe.node.walk()):
                size = np.maximum(
                    size, known.widest * inverse
                )  # it may be a broken feed
            weight = self._row_weights(rows, own, known, size, rounds)

        part = Rows(
            np.where(asleep, np.nan, rows.F), y, rows.awake, weight, risk=rows.risk
        )._replace(given=rows.given)
        if loss._has_no_origin:
            part.F[...] = (part.F - centre[:, None]) * inverse[:, None]
            risk = None if rows.risk is None else rows.risk * inverse[:, None] ** 2
            shared = run("shared", part._replace(y=z, risk=risk))
            common = centre + scale * shared.forecast
        else:
            shared = run("shared", part)
            common = shared.forecast

        candidates = [own.forecast, common]
        if self.correction is not None:
            gaps = common - centre, own.forecast - common, known.last_outcome - centre
            features = np.column_stack([*gaps, known.last_error, known.usual_error])
            features *= inverse[:, None]
            features.clip(-self.limits.feature, self.limits.feature, out=features)
            target = None if y is None else (y - common) * inverse
            extra = run("correction", Rows(features, target, weight=weight))
            candidates += [common + scale * extra.forecast, common + known.usual_error]
        F = np.column_stack(candidates).clip(
            known.floor[:, None], known.ceiling[:, None]
        )
        F[:, 0] = own.forecast
        F[apart, 1:] = np.nan
        final = run("judge", Rows(F, y, weight=rows.weight, series=rows.series))

        lean = 1 - final.weights[:, :1]
        weights = (1 - lean) * own.weights + lean * shared.weights
        kept, offset = slice(len(F) - len(weights), None), np.zeros(len(weights))
        if self.correction is not None:
            # What moves with the centre is spread over the experts who make it.
            awake = np.isfinite(part.F[kept]) * (
                1.0 if rows.awake is None else rows.awake[kept]
            )
            centres = awake / np.maximum(awake.sum(axis=1, keepdims=True), 1e-300)
            centred = (1 - shared.weights.sum(axis=1, keepdims=True)) * centres
            commons = shared.weights + loss._has_no_origin * centred
            slopes = final.weights[:, 2:3] * extra.weights
            weights += lean * (commons - shared.weights)
            moving = commons - centres, own.weights - commons, -centres
            weights += sum(slope[:, None] * w for slope, w in zip(slopes.T, moving))
        if self.correction is not None or np.isfinite(self.recipe.setup.y_range).any():
            mixed = np.where(weights != 0, rows.F[kept], 0) * weights
            offset = final.forecast[kept] - mixed.sum(axis=1)
        return own._replace(
            forecast=final.forecast,
            scale=np.where(apart, own.scale, final.scale),
            details=np.column_stack([offset, lean]),
            weights=weights,
        )

    def _row_weights(
        self, rows: Rows, own: Issued, known: Report, size: np.ndarray, rounds: Any
    ) -> np.ndarray:
        """Larger series count for more, as in the user's loss, up to a point."""
        loss, scale = self.recipe.setup.loss, np.nan_to_num(known.scale)
        weight = bounded_weight(size, self.limits.error, loss)
        if rounds is not None:
            cap = _caps(scale, rows.series, rounds, self.limits.largest)
            unit = cap if loss._has_no_origin else scale
            ratio = np.minimum(scale, cap) / np.where(unit > 0, unit, 1)
            weight *= ratio if loss._is_linear else ratio**2
        # A series that stands still has nothing to tell the others.
        weight[(scale == 0) | (own.idle & (rows.y == known.last_outcome))] = 0
        return np.nan_to_num(weight) * (1 if rows.weight is None else rows.weight)


def _untaught(own: Issued, asleep: np.ndarray) -> Any:
    """The rows whose outcome was wild, or showed a trusted forecast to be."""
    if not own.n_aside or own.aside is None:
        return False
    return own.aside[:, -1] | (own.aside[:, :-1] & ~asleep).any(axis=1)


def _caps(
    scale: np.ndarray, series: np.ndarray, rounds: np.ndarray, share: float
) -> np.ndarray:
    """For each row, the scale of the last of the largest series in its round."""
    order = np.lexsort((-scale, rounds))
    keys = pd.Index(rounds[order] * (series.max() + 1) + series[order])
    order = order[~keys.duplicated() & (scale[order] > 0)]
    counts = np.bincount(rounds[order], minlength=rounds[-1] + 1)
    rank = np.minimum(np.maximum(2, (share * counts).astype(int)), counts - 1)
    return np.append(scale[order], 0)[np.cumsum(counts) - counts + rank][rounds]
