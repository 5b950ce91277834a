"""Probabilities of classes, each mixed as the forecast of an outcome of 0 or 1.

Each sample comes as a row for every class, with the class as its series. The rule sees
every class before the outcome, and so cannot tell the true one from the rows it gets.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._engine.node import Setup
from .._input.rows import Rows
from ..rules._default import classes as default
from .bank import Bank, Issued, Job, Recipe

Run = Callable[[str, Rows, Job], Issued]
_LEAST = 1e-9  # of any probability that is issued


def spread(rows: Rows) -> Rows:
    """From forecasts by sample, class and expert, and each true class's position."""
    n, n_classes, n_experts = rows.F.shape
    long = rows._replace(F=None).take(np.arange(n).repeat(n_classes))
    series = np.tile(np.arange(n_classes), n)
    y = None if long.y is None else np.where(np.isnan(long.y), np.nan, long.y == series)
    return long._replace(F=rows.F.reshape(-1, n_experts), y=y, series=series)


def rows_per_sample(model: Any) -> int:
    return model.n_classes if type(model) is ByClass else 1


class ByClass(NamedTuple):
    n_classes: int
    mix: Bank  # with a series for each class, or one that they share
    #: The default makes each expert, and then the result, as sure as it deserves.
    before: Bank | None = None  # a series for each expert
    after: Bank | None = None
    shapes: tuple[tuple[float, float], ...] = ()  # (power, floor), which those weigh
    least_share: float = 0.0  # of the experts' mean, that a correction must leave

    @classmethod
    def plain(cls, n_classes: int, recipe: Recipe) -> "ByClass":
        return cls(n_classes, Bank.start(recipe))

    @classmethod
    def calibrated(cls, n_classes: int, recipe: Recipe) -> "ByClass":
        judge = Recipe(default.judge(), default.over_shapes(recipe.setup), "round")
        return cls(
            n_classes,
            Bank.start(recipe, n_classes),
            Bank.start(judge, len(recipe.setup.ids)),
            Bank.start(judge),
            default.SHAPES,
            default.LEAST_SHARE,
        )

    @property
    def recipe(self) -> Recipe:
        return self.mix.recipe

    @property
    def tuning(self) -> Any:
        return self.mix.tuning

    @property
    def n_details(self) -> int:
        return self.mix.n_details

    def is_sound(self, least: int, most: int) -> bool:
        return self.n_classes == most > 1 and len(self.mix.values) in (1, most)

    def adopt(self, setup: Setup) -> "ByClass":
        new, old = self._replace(mix=self.mix.adopt(setup)), self.recipe.setup.ids
        if self.before is None:
            return new
        values = self.before.copy(len(old) + 1).values
        source = [old.index(key) if key in old else -1 for key in setup.ids]
        return new._replace(before=Bank(self.before.recipe, values[source]))

    def learn(
        self, rows: Rows, first_round: int, job: Job, rounds: Any
    ) -> tuple["ByClass", Issued]:
        learnt: dict[str, Any] = {}

        def run(name: str, part: Rows, how: Job) -> Issued:
            by_sample = rounds[:: self.n_classes]
            own = by_sample.repeat(len(part.F) // len(by_sample))
            learnt[name], issued = getattr(self, name).learn(
                part, first_round, how, own
            )
            return issued

        issued = self._through_stages(rows, run, job)
        return self._replace(**learnt), issued

    def predict(self, rows: Rows, job: Job) -> Issued:
        def run(name: str, part: Rows, how: Job) -> Issued:
            return getattr(self, name).predict(part, how)

        return self._through_stages(rows, run, job)

    def _through_stages(self, rows: Rows, run: Run, job: Job) -> Issued:
        F = rows.trusted().reshape(-1, self.n_classes, rows.F.shape[1])
        if self.before is not None:
            F = self._reshaped("before", F, rows, run)
        part = rows._replace(F=F.reshape(rows.F.shape))
        if len(self.mix.values) == 1:
            part = part._replace(series=None)
        if self.n_classes == 2 and rows.y is not None:  # each row repeats the other
            weight = np.ones(len(rows.y)) if rows.weight is None else rows.weight
            part = part._replace(weight=weight / 2)
        issued = run("mix", part, job)
        mean = np.nansum(F, axis=2) / np.maximum((~np.isnan(F)).sum(axis=2), 1)
        P = np.maximum(issued.forecast.reshape(mean.shape), self.least_share * mean)
        P = np.maximum(P, _LEAST)
        P /= P.sum(axis=1, keepdims=True)
        if self.after is not None:
            P = self._reshaped("after", P[..., None], rows, run)
        kept = slice(len(rows.F) - len(issued.weights), None)
        mixed = (issued.weights * np.nan_to_num(rows.F[kept])).sum(axis=1)
        issued.details[:, 0] = P.ravel()[kept] - mixed
        return issued._replace(forecast=P.ravel())

    def _reshaped(self, name: str, P: np.ndarray, rows: Rows, run: Run) -> np.ndarray:
        """P, by sample, class and source, in a learnt mix of the shapes.

        The judge gets each shape's probability of the true class. That is safe, as its
        weights never depend on the row, and nothing else that it issues is used.
        """
        n, n_classes, n_sources = P.shape

        def shaped(power: float, floor: float) -> np.ndarray:
            table = (P + floor / n_classes) ** power
            return table / table.sum(axis=1, keepdims=True)

        series = np.tile(np.arange(n_sources), n)
        part = Rows(np.ones((n * n_sources, len(self.shapes))), series=series)
        if rows.y is not None:
            truth = rows.y.reshape(n, n_classes, 1)
            hits = np.stack([(shaped(*s) * truth).sum(axis=1) for s in self.shapes], -1)
            hits = hits.reshape(part.F.shape)
            weight = rows.weight
            weight = None if weight is None else weight[::n_classes].repeat(n_sources)
            y = np.where(np.isnan(hits[:, 0]), np.nan, 1.0)
            part = part._replace(F=np.nan_to_num(hits, nan=1.0), y=y, weight=weight)
        shares = run(name, part, Job(None)).weights.T.reshape(-1, n, 1, n_sources)
        result = sum(share * shaped(*s) for share, s in zip(shares, self.shapes))
        return np.maximum(result, _LEAST**2)
