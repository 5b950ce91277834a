"""What every rule is: parameters that build a tree of kernels."""

from collections.abc import Callable
from copy import deepcopy
from typing import ClassVar, Literal, NamedTuple, Self, TypeAlias, get_args

from sklearn.base import BaseEstimator

from ..._engine.node import Node, Setup
from ..._input.params import (
    check,
    checked_members,
    member_params,
    members_of,
    set_members,
)
from ..._input.types import Bounds
from ..._public import parameter_defaults

_BY_NAME: dict[str, type["Rule"]] = {}


#: Who shares one state of a rule: all rows, those of a series, or those of a horizon.
Sharing: TypeAlias = Literal["all", "series", "horizon"]


class Mix(NamedTuple):
    """One of the ways in which a combiner mixes the experts."""

    by: Sharing
    rule: "Rule"


class Rule(BaseEstimator):
    """A parameter object. What is learnt lives on the aggregator."""

    #: The strings that stand for this rule, each with the parameters it means.
    _names: ClassVar[dict[str, dict[str, object]]] = {}
    #: The parameter that holds `[(name, rule), ...]`, if any.
    _members: ClassVar[str] = ""
    #: Whether it keeps wild values out by itself.
    _is_guarded: bool = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("skagg."):
            _BY_NAME.update(dict.fromkeys(vars(cls).get("_names", ()), cls))

    def _node(self, setup: Setup) -> Node:
        """Check the parameters, and build the kernels for these experts."""
        raise NotImplementedError

    def _frozen(self) -> "Rule":
        """Return a copy with every name and default spelt out, as a model keeps it."""
        params = deepcopy(self.get_params(deep=False))
        if "rule" in params:
            params["rule"] = freeze(params["rule"])
        return type(self)(**params)

    def _simplified(self) -> "Rule":
        """Return the rule without any wrapper that adds nothing to it."""
        return self

    def _inner_rules(self) -> list["Rule"]:
        """Return the rules whose forecasts this one passes on or mixes."""
        if self._members:
            return [resolve(rule) for _, rule in checked_members(self, self._members)]
        return [resolve(self.rule)] if hasattr(self, "rule") else []

    def _bounds(self) -> list[Bounds]:
        """Return the `bounds` of each rule inside, or none unless all have some.

        A mix of rules keeps an expert within the loosest of their bounds.
        """
        if (own := getattr(self, "bounds", None)) is not None:
            return [own]
        inner = [rule._bounds() for rule in self._inner_rules()]
        return [bounds for each in inner for bounds in each] if all(inner) else []

    def _trusted(self) -> tuple[str, ...]:
        """Return the experts whom a rule inside trusts, or pins by name."""
        inner = (name for rule in self._inner_rules() for name in rule._trusted())
        return tuple(dict.fromkeys(inner))

    def _wrapped(self, wrap: Callable[["Rule"], "Rule"]) -> "Rule":
        """Put another rule around this frozen one, but inside any guard or caps."""
        return wrap(self)

    # What the rule becomes in each setting. All but the first result are frozen.

    def _for_unordered(self, goes_on: bool) -> "Rule":
        """Return the rule, not frozen, for rows whose order means nothing.

        With `goes_on`, later rows may come in order.
        """
        return self

    def _for_quantiles(self, delay: int) -> list[tuple["Rule", float]]:
        """Return the rules to run at each level, with their starting shares."""
        return [(self._frozen(), 1.0)]

    def _for_classes(self, n_classes: int) -> "Rule":
        """Return the rule that mixes a classifier's probabilities."""
        return self._frozen()

    @property
    def _calibrates_classes(self) -> bool:
        """Whether a classifier runs it for each class, and calibrates around it."""
        return False

    def _for_panel(self) -> dict[str, Mix]:
        """Return the mixes that a combiner runs, and that each series then weighs."""
        return {f"by {by}": Mix(by, self._frozen()) for by in get_args(Sharing)}

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """Get the parameters, and with `deep` those of the nested rules."""
        if not deep:  # scikit-learn reads the signature anew for each call
            return {k: getattr(self, k) for k in sorted(parameter_defaults(type(self)))}
        nested = member_params(getattr(self, self._members, None))
        return nested | super().get_params(deep=deep)

    def set_params(self, **params: object) -> Self:
        """Set parameters, nested ones as ``name__parameter``."""

        def from_name(key: str, text: str) -> object:
            members = dict(members_of(getattr(self, self._members, None)))
            return resolve(text) if key == "rule" or key in members else text

        return super().set_params(**set_members(self, self._members, params, from_name))


RuleLike: TypeAlias = Rule | str


def resolve(rule: object) -> Rule:
    """Return the rule object for a `rule` argument."""
    if isinstance(rule, Rule):
        return rule
    check("rule", rule, False, "an object from skagg.rules", sorted(_BY_NAME))
    kind = _BY_NAME[str(rule)]
    return kind(**kind._names[str(rule)])


def simplified(rule: object) -> Rule:
    """Return the rule that an estimator should ask for its variants."""
    return resolve(rule)._simplified()


def freeze(rule: object) -> Rule:
    return resolve(rule)._frozen()


def by_name(rule: object) -> object:
    """Return the string that stands for just this rule, or else the rule."""
    for name, params in vars(type(rule)).get("_names", {}).items():
        wanted = (parameter_defaults(type(rule)) | params).items()
        given = [(getattr(rule, key), value) for key, value in wanted]
        if all(type(a) is type(b) and a == b for a, b in given):
            return name
    return rule
