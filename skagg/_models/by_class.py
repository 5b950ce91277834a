"""Probabilities of classes, each mixed as the forecast of an outcome of 0 or 1.

Each sample comes as a row for every class, with the class as its series. The rule sees
every class before the outcome, and so cannot tell the true one from the rows it gets.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from .._engine.node import Setup
from .._input.rows import Rows
from .._input.types import Floats
from ..rules._context.contextual import with_context
from ..rules._default import classes as default
from ..rules._shared.base import Rule
from .base import Issued, Model, Parts, Run
from .rule_state import RuleState, Update

#: No probability that is issued is smaller, so that the log loss stays finite.
LEAST_PROBABILITY = 1e-9

Candidate = TypeVar("Candidate")


def rows_by_class(rows: Rows) -> Rows:
    """Give each sample a row for every class.

    `rows.F` is by sample, class and expert, and `rows.y` has the true class's position.
    """
    n, n_classes, n_experts = rows.F.shape
    long = rows._replace(F=np.empty((n, 0))).take(np.arange(n).repeat(n_classes))
    series = np.tile(np.arange(n_classes), n)
    y = np.where(np.isnan(long.y), np.nan, long.y == series)
    return long._replace(F=rows.F.reshape(-1, n_experts), y=y, series=series)


@dataclass(frozen=True)
class Calibration(Parts):
    """What the default runs around its mix of probabilities.

    `before` learns how confident each expert should be, and `after` does so for the
    result. `fallback` weighs the result against the plain mean. A rare class has too
    few cases to learn corrections from, and the mean is then the safer forecast.
    """

    before: RuleState  # with a row of state for each expert
    after: RuleState
    fallback: RuleState

    @classmethod
    def start(cls, setup: Setup) -> "Calibration":
        selector, over = default.judge(), default.over_shapes(setup)
        return cls(
            RuleState.start(selector, over, "series").copy(len(setup.ids)),
            RuleState.start(selector, over),
            RuleState.start(default.fallback_judge(), default.over_fallback(setup)),
        )


@dataclass(frozen=True)
class ByClass(Model):
    n_classes: int
    calibration: Calibration | None = None

    @classmethod
    def start(
        cls,
        rule: Rule,
        setup: Setup,
        update: Update,
        categorical: tuple[bool, ...],
        n_classes: int,
    ) -> "ByClass":
        setup = replace(setup, y_range=(0.0, 1.0))
        mix = with_context(rule._for_classes(n_classes), categorical)
        if not rule._calibrates_classes:
            return cls(RuleState.start(mix, setup, "all", update), n_classes)
        main = RuleState.start(mix, setup, "series", update).copy(n_classes)
        return cls(main, n_classes, Calibration.start(setup))

    @property
    def rows_per_sample(self) -> int:
        return self.n_classes

    def is_sound(self, n_series: int) -> bool:
        n_rows = len(self.main.values)
        return self.n_classes == n_series > 1 and n_rows in (1, n_series)

    def with_setup(self, setup: Setup) -> Self:
        new, old = super().with_setup(setup), self.setup.ids
        if self.calibration is None:
            return new
        # A newcomer takes the blank row that is added at the end.
        before = self.calibration.before.copy(len(old) + 1)
        source = [old.index(key) if key in old else -1 for key in setup.ids]
        before = before._replace(values=before.values[source])
        return replace(new, calibration=replace(self.calibration, before=before))

    def compute(self, run: Run, rows: Rows) -> Issued:
        F = given = rows.awake_forecasts().reshape(-1, self.n_classes, rows.F.shape[1])
        if (calibration := self.calibration) is not None:
            F = self._calibrated(run, calibration.before, F, rows)
        part = rows._replace(F=F.reshape(rows.F.shape))
        if self.n_classes == 2:  # each of a sample's two rows repeats the other
            weight = np.ones(len(rows.y)) if rows.weight is None else rows.weight
            part = part._replace(weight=weight / 2)
        issued = run(self.main, part)

        mean = _mean(F)
        least = default.LEAST_SHARE * mean if calibration else 0
        P = np.maximum(issued.forecast.reshape(mean.shape), least)
        P = np.maximum(P, LEAST_PROBABILITY)
        P /= P.sum(axis=1, keepdims=True)
        if calibration is not None:
            P = self._calibrated(run, calibration.after, P[..., None], rows)
            plain = np.maximum(_mean(given), LEAST_PROBABILITY)
            tables = [(plain / plain.sum(axis=1, keepdims=True))[..., None], P]
            P = _weighed(
                run, calibration.fallback, range(2), tables.__getitem__, P.shape, rows
            )

        kept = slice(len(rows.F) - len(issued.weights), None)
        mixed = (issued.weights * np.nan_to_num(rows.F[kept])).sum(axis=1)
        return issued._replace(forecast=P.ravel(), offset=P.ravel()[kept] - mixed)

    def _calibrated(self, run: Run, part: RuleState, P: Floats, rows: Rows) -> Floats:
        """Return P, which is by sample, class and source, in a learnt mix of shapes."""

        def shaped(power: float, floor: float) -> Floats:
            table = (P + floor / self.n_classes) ** power
            return table / table.sum(axis=1, keepdims=True)

        return _weighed(run, part, default.SHAPES, lambda s: shaped(*s), P.shape, rows)


def _mean(F: Floats) -> Floats:
    return np.nansum(F, axis=2) / np.maximum((~np.isnan(F)).sum(axis=2), 1)


def _weighed(
    run: Run,
    part: RuleState,
    candidates: Sequence[Candidate],
    table_of: Callable[[Candidate], Floats],
    shape: tuple[int, ...],
    rows: Rows,
) -> Floats:
    """Mix the candidates' tables, which are made one at a time to spare memory.

    The part gets each one's probability of the true class. That is safe, since its
    weights never depend on the row, and nothing else that it issues is used.
    """
    n, n_classes, n_sources = shape
    hits = np.full((n * n_sources, len(candidates)), np.nan)
    if not np.isnan(truth := rows.y.reshape(n, n_classes, 1)).all():
        each = [(table_of(candidate) * truth).sum(axis=1) for candidate in candidates]
        hits = np.stack(each, -1).reshape(hits.shape)
    samples = np.arange(n).repeat(n_sources) * n_classes
    scores = Rows(
        np.nan_to_num(hits, nan=1.0),
        np.where(np.isnan(hits).any(axis=1), np.nan, 1.0),
        weight=None if rows.weight is None else rows.weight[samples],
        times=None if rows.times is None else rows.times[samples],
        series=np.tile(np.arange(n_sources), n),
    )
    shares = run(part, scores, all_weights=True).weights.T.reshape(-1, n, 1, n_sources)
    result = sum(share * table_of(each) for share, each in zip(shares, candidates))
    return np.maximum(result, LEAST_PROBABILITY**2)
