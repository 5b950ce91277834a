"""Quantiles at several levels. Each expert has a column for each level."""

from dataclasses import dataclass, replace
from typing import cast

from .._engine.node import Setup
from .._input.rows import Rows
from ..rules._context.contextual import with_context
from ..rules._parts.calibrated import Calibrated
from ..rules._parts.levels import Levels, at_every_level, at_one_level
from ..rules._shared.base import Rule, freeze
from .base import Issued, Model, Run
from .rule_state import CompiledRule, RuleState, Update


@dataclass(frozen=True)
class ByLevel(Model):
    """The columns are all experts at the first level, then all at the next."""

    @classmethod
    def start(
        cls,
        rule: Rule,
        experts: Setup,
        update: Update,
        categorical: tuple[bool, ...],
        levels: tuple[float, ...],
        takes_points: bool,
    ) -> "ByLevel":
        families, setup = [], at_every_level(experts, levels)
        # Smoothing and calibration are learnt from one round to the next.
        is_plain = CompiledRule(
            freeze(rule), replace(experts, loss=setup.loss)
        ).ignores_order
        for family, share in rule._for_quantiles(experts.delay):
            family = with_context(family, categorical)
            if takes_points:
                family = Calibrated(family, 0.0) if is_plain else Calibrated(family)
            families.append((family, share))
        whole = Levels(families, levels, None) if is_plain else Levels(families, levels)
        state = RuleState.start(whole, setup, update=update)
        return cls(state)

    def compute(self, run: Run, rows: Rows) -> Issued:
        issued = run(self.main, rows)
        return issued._replace(quantiles=issued.report[:, :-1])

    @property
    def quantiles(self) -> tuple[float, ...]:
        return cast(Levels, self.compiled.rule).quantiles

    @property
    def takes_points(self) -> bool:
        """Whether the experts give point forecasts, repeated for every level."""
        return isinstance(cast(Levels, self.compiled.rule).families[0][0], Calibrated)

    @property
    def experts(self) -> Setup:
        return at_one_level(self.setup, len(self.quantiles))

    def columns_for(self, experts: Setup) -> Setup:
        return at_every_level(experts, self.quantiles)
